"""HDF5 files of other programs: Cell Ranger's, loom and h5mu."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import read_elem
from scipy import sparse

from .._data.orientation import are_gene_ids, gene_likeness
from .._warnings import warn
from .errors import Unreadable
from .layout import DISTINCT_SHARE

#: Where loom's writers put the names, in order of preference.
_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "Barcode", "barcodes")
_GENE_NAMES = ("Gene", "var_names", "gene_names", "gene_name", "Accession")
#: CellBender's own limit for its file of filtered cells, and where it lists what it analysed.
_LIKELY_CELL = 0.5
_ANALYSED = "barcode_indices_for_latents"
#: The values of a loom matrix that are dense at one time.
_LOOM_BLOCK = 20_000_000


def read_cell_ranger(path: Path, genome: str | None) -> tuple[AnnData, str | None]:
    """The counts, and ``genome`` unless it has been chosen by its group in the file."""
    import scanpy as sc

    with h5py.File(path, "r") as file:
        members = list(file)
        groups = [name for name in members if f"{name}/barcodes" in file]
    if {"obs", "var"} <= set(members):
        suffix = ".h5mu" if "mod" in members else ".h5ad"
        raise Unreadable(
            f"{path} cannot be read as Cell Ranger's: it is an AnnData. Name it {suffix}."
        )
    if not groups:
        raise Unreadable(
            f"{path} cannot be read as Cell Ranger's or CellBender's: it holds {members[:6]}, and "
            "no matrix with barcodes. Pass the file of counts, or convert it to h5ad."
        )
    is_legacy = "matrix" not in groups  # Cell Ranger 1 and 2 have a group for each genome
    if is_legacy and (genome not in groups if genome else len(groups) > 1):
        raise Unreadable(f"{path} holds the genomes {groups}. Name one of them with genome=.")
    reader = getattr(sc, "io", sc).read_10x_h5  # scanpy 1.13 moved it
    with _with_integers(path, groups) as readable:
        adata = reader(
            readable, genome=(genome or groups[0]) if is_legacy else None, gex_only=False
        )
    adata.var_names_make_unique()
    return _called_cells(adata, path, groups[0]), None if is_legacy else genome


@contextmanager
def _with_integers(path: Path, groups: list[str]) -> Iterator[Path]:
    """The file or, if R has stored its positions as doubles, a copy in which they are integers."""
    with h5py.File(path, "r") as file:
        names = [f"{group}/{name}" for group in groups for name in ("indices", "indptr", "shape")]
        doubles = [name for name in names if name in file and file[name].dtype.kind == "f"]
    if not doubles:
        yield path
        return
    with TemporaryDirectory(prefix="scsel-") as folder:
        copy = Path(shutil.copyfile(path, Path(folder, path.name)))
        with h5py.File(copy, "r+") as file:
            for name in doubles:
                values = file.pop(name)[:]
                if (values % 1 != 0).any():
                    raise ValueError(f"{name} has fractions")
                file[name] = values.astype(np.int64)
        yield copy


def _called_cells(adata: AnnData, path: Path, group: str) -> AnnData:
    """Without the droplets that CellBender, if it wrote the file, found to be empty."""
    with h5py.File(path, "r") as file:
        latents = file.get("droplet_latents", file[group])
        stored = latents.get("cell_probability", latents.get("latent_cell_probability"))
        if stored is None:
            return adata
        rows: Any = slice(None)
        if len(stored) != adata.n_obs:  # it analysed only the fuller droplets
            rows = latents.get(_ANALYSED, file.get("metadata/barcodes_analyzed_inds"))[:]
        probabilities = np.zeros(adata.n_obs)
        probabilities[rows] = stored[:]
    adata.obs["cell_probability"] = probabilities
    is_cell = probabilities > _LIKELY_CELL
    if is_cell.all():
        return adata
    warn(f"CellBender found {(~is_cell).sum():,} droplets of {path} empty. They were left out.")
    adata.X.check_format(full_check=True)
    return adata[is_cell].copy()


def check_filters(path: Path) -> None:
    """Load the plugins that an HDF5 file's compression needs, or say that they are missing."""
    filters: set[int] = set()

    def collect(_: str, member: Any) -> None:
        if isinstance(member, h5py.Dataset):
            pipeline = member.id.get_create_plist()
            filters.update(pipeline.get_filter(k)[0] for k in range(pipeline.get_nfilters()))

    with h5py.File(path, "r") as file:
        file.visititems(collect)
    if not all(map(h5py.h5z.filter_avail, filters)):
        _import("hdf5plugin", f"{path} is compressed with a plugin, such as zstd. Reading it")


def read_loom(path: Path) -> AnnData:
    """The matrix, its layers and annotations, and the embeddings that Seurat adds."""
    loompy = _import("loompy", f"Reading {path}")
    # Seurat's files fail loompy's validation, for entries that are not read here.
    with loompy.connect(path, "r", validate=False) as loom:
        matrices = {name: _by_cells(loom.layers[name]) for name in loom.layers.keys()}  # noqa: SIM118
        n_genes, n_cells = loom.shape
        obs, obsm = _annotations(dict(loom.ca.items()), _CELL_NAMES, n_cells)
        var, varm = _annotations(dict(loom.ra.items()), _GENE_NAMES, n_genes)
    with h5py.File(path, "r") as file:
        for name, reduction in file.get("reductions", {}).items():
            points = reduction["embeddings"][:]
            obsm[f"X_{name}"] = points if len(points) == n_cells else points.T
    adata = AnnData(matrices.pop(""), obs, var, obsm=obsm, varm=varm, layers=matrices)
    adata.var_names_make_unique()
    return adata


def read_modality(path: Path, modality: str | None) -> AnnData:
    """One modality of an h5mu file, with the annotations that all of them share.

    Each modality is stored as an AnnData, so anndata reads it. mudata would load all the others
    too, and its releases up to 0.4.1 do not work beside anndata 0.14.
    """
    with h5py.File(path, "r") as file:
        names = list(file["mod"])
        if modality is None and len(names) == 1:
            modality = names[0]
        if modality is None or modality not in names:
            raise Unreadable(
                f"{path} holds the modalities {names}. Name one of them with modality=."
            )
        adata = read_elem(file["mod"][modality])
        if "obs" not in file:
            return adata
        shared = read_elem(file["obs"])
        rows = _rows_of_modality(file, modality, shared.index, adata.obs_names)
    for column in shared:
        if column not in adata.obs and not column.startswith(f"{modality}:"):
            adata.obs[column] = shared[column].array[rows]
    return adata


def _rows_of_modality(
    file: h5py.File, modality: str, all_cells: pd.Index, own_cells: pd.Index
) -> np.ndarray:
    """The row of each of a modality's cells among those of the whole file."""
    if all_cells.equals(own_cells):
        return np.arange(len(own_cells))
    if modality in file.get("obsmap", ()):
        # Each row has the number of its cell in the modality, from 1, or else 0.
        numbers = np.ravel(file["obsmap"][modality])
        return np.argsort(numbers, kind="stable")[np.count_nonzero(numbers == 0) :]
    if not all_cells.is_unique or not own_cells.isin(all_cells).all():
        raise Unreadable(
            f"The cells of {modality!r} in {file.filename} do not match the file's shared "
            "annotations by name. Save that modality as an .h5ad file, and pass that."
        )
    return all_cells.get_indexer(own_cells)


def _import(package: str, subject: str) -> ModuleType:
    try:
        return import_module(package)
    except Exception as error:  # a release that does not fit the other packages may raise anything
        raise Unreadable(
            f"{subject} needs {package}, which cannot be imported ({error}). Run "
            f"`pip install --upgrade {package}`."
        ) from error


def _by_cells(layer: Any) -> sparse.csr_matrix:
    """A loom matrix, which is dense and has the genes in rows."""
    n_genes, n_cells = layer.shape
    step = max(_LOOM_BLOCK // n_genes, 1)
    blocks = [
        sparse.csr_matrix(layer[:, start : start + step].T.astype(np.float32))
        for start in range(0, n_cells, step)
    ]
    return sparse.vstack(blocks, "csr")


def _annotations(
    attributes: dict[str, np.ndarray], naming: tuple[str, ...], n_rows: int
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """loom's attributes of one axis: a table of those with one value a row, and the others."""
    texts = {
        name: [str(value) for value in values]
        for name, values in attributes.items()
        if values.ndim == 1 and values.dtype.kind in "OSU"
    }
    others = [name for name, own in texts.items() if len(set(own)) > DISTINCT_SHARE * n_rows]
    # Symbols and barcodes come before identifiers, and these before anything else.
    others.sort(key=lambda name: (not gene_likeness(texts[name]), are_gene_ids(texts[name])))
    chosen = next((name for name in (*naming, *others) if name in attributes), None)
    names = range(n_rows) if chosen is None else attributes.pop(chosen)
    index = pd.Index([str(name) for name in names], dtype=object)
    columns = {name: values for name, values in attributes.items() if values.ndim == 1}
    matrices = {name: values for name, values in attributes.items() if values.ndim > 1}
    for name in [name for name, values in columns.items() if values.dtype.names]:
        # SCope keeps embeddings and clusterings as records.
        records = columns.pop(name)
        columns |= {f"{name}_{field}": records[field] for field in records.dtype.names or ()}
    return pd.DataFrame(columns, index), matrices
