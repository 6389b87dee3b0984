"""Reading one matrix, in whichever format it is."""

import zlib
from pathlib import Path

import anndata
import numpy as np
from anndata import AnnData
from scipy import sparse

from .._data.features import gene_mask
from . import containers, sizes
from .errors import COPY_AGAIN, Unreadable
from .folders import is_matrix, read_folder
from .non_genes import mark_other_features
from .tables import read_table

FORMATS = (
    "an .h5ad, .h5mu or .loom file, a zarr store, Cell Ranger's .h5 file, a matrix folder or a CSV "
    "or TSV table"
)
TABLES = (".csv", ".tsv", ".txt", ".tab")
HDF5 = (".h5ad", ".h5", ".h5mu", ".loom")
_SPATIAL = ("images", "labels", "points", "shapes")
#: What to do with sound files of other kinds.
_ADVICE = {
    (".rds", ".rdata", ".rda", ".qs", ".h5seurat"): "is R's. Save it as h5ad there, with anndataR",
    (".xlsx", ".xls", ".ods", ".parquet"): "is no plain table. Save it as CSV",
    (".zip", ".tar", ".tgz", ".bz2", ".xz", ".zst", ".7z"): "is packed. Unpack it first",
}


def read_file(
    path: Path, genome: str | None, genes_in: str | None, encoding: str | None, modality: str | None
) -> AnnData:
    """A file or a store, whole or not at all."""
    if modality is not None and path.suffix.lower() != ".h5mu" and not _tables_of(path):
        raise ValueError(
            f"modality= is for .h5mu files and SpatialData, and {path} is neither. Leave it out."
        )
    try:
        adata, genome = _read(path, genome, genes_in, encoding, modality)
    except (MemoryError, Unreadable, Warning):
        raise
    except Exception as error:  # the readers raise a dozen types for a damaged file
        raise ValueError(
            f"{path} cannot be read ({type(error).__name__}: {error}). {_remedy(path, error)}"
        ) from error
    return adata if genome is None else _of_genome(adata, genome, path)


def is_zarr(path: Path) -> bool:
    """Whether it is the folder of a zarr store."""
    return any((path / marker).exists() for marker in ("zarr.json", ".zgroup"))


def suffix_of(path: Path) -> str:
    """That of a file, in lower case, and without any ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix if path.is_file() else ""


def _remedy(path: Path, error: Exception) -> str:
    is_empty = path.is_file() and not path.stat().st_size
    if is_empty or isinstance(error, EOFError | zlib.error) or "truncated" in str(error).lower():
        return COPY_AGAIN
    if isinstance(error, PermissionError | BlockingIOError):
        return "Check that you may read it, and that no other program has it open."
    if type(error).__name__ == "IORegistryError":
        return "A newer anndata seems to have written it. Upgrade anndata."
    if "unable to lock" in str(error).lower():
        return "Close it in other programs, or set HDF5_USE_FILE_LOCKING=FALSE."
    return f"It is damaged, or not what its name says. Pass {FORMATS}."


def _tables_of(path: Path) -> dict[str, Path]:
    """The tables of a SpatialData store, each of which is an AnnData."""
    return {own.parent.name: own.parent for own in sorted(path.glob("table*/*/obs"))}


def _choose_table(path: Path, modality: str | None) -> Path:
    tables = _tables_of(path)
    if not tables:
        if (path / "obs").exists() or not any((path / name).exists() for name in _SPATIAL):
            return path
        raise Unreadable(f"{path} has images or shapes, but no table. Aggregate its counts first.")
    if modality in tables or (modality is None and len(tables) == 1):
        return tables[modality or next(iter(tables))]
    raise Unreadable(f"{path} holds the tables {list(tables)}. Name one of them with modality=.")


def _read(
    path: Path, genome: str | None, genes_in: str | None, encoding: str | None, modality: str | None
) -> tuple[AnnData, str | None]:
    """The counts, and ``genome`` unless the choice of a file has already settled it."""
    suffix = suffix_of(path)
    for suffixes, advice in _ADVICE.items():
        if suffix in suffixes:
            raise Unreadable(f"{path} {advice}.")
    if suffix in HDF5:
        if path.suffix.lower() == ".gz":
            raise Unreadable(f"{path} is gzipped. Unpack it first.")
        sizes.check_hdf5(path)
        containers.check_filters(path)

    adata = None
    if suffix == ".h5ad":
        adata = anndata.read_h5ad(path)
    elif suffix == ".h5mu":
        adata = containers.read_modality(path, modality)
    elif is_zarr(path):
        store = _choose_table(path, modality)
        sizes.check_zarr(store)
        adata = anndata.read_zarr(store)
    if adata is not None:  # its author has said what the genes are
        _check_indices(adata)  # transposing trusts them
        return adata.T.copy() if genes_in == "rows" else adata, genome

    if suffix in TABLES:
        adata = read_table(path, genes_in, encoding)
    elif suffix == ".h5":
        adata, genome = containers.read_cell_ranger(path, genome)
    elif suffix == ".loom":
        adata = containers.read_loom(path)
        adata = adata.T.copy() if genes_in == "columns" else adata
    elif path.is_file() and is_matrix(path):
        adata = read_folder(path, genes_in, encoding)
        genome = None if genome == path.parent.name else genome
    else:
        raise Unreadable(f"{path} is not {FORMATS}. Convert it to h5ad with scanpy first.")
    _check_indices(adata)
    mark_other_features(adata, path)
    return adata, genome


def _check_indices(adata: AnnData) -> None:
    """Refuse sparse matrices that point outside themselves, which would crash the process."""
    matrices = [adata.X, *adata.layers.values(), *adata.obsm.values()]
    for matrix in matrices if adata.raw is None else [*matrices, adata.raw.X]:
        if sparse.issparse(matrix) and matrix.format in ("csr", "csc"):
            matrix.check_format(full_check=True)


def _of_genome(adata: AnnData, genome: str, path: Path) -> AnnData:
    """That genome's genes, by a column or by Cell Ranger's prefix, and the other features."""
    if "genome" in adata.var:
        kept = (adata.var["genome"].astype(str) == genome).to_numpy()
        known = f"its genomes are {sorted(set(adata.var['genome'].astype(str)) - {''})}"
    else:
        kept = np.array([str(name).startswith(f"{genome}_") for name in adata.var_names])
        known = f"no gene's name starts with '{genome}_'"
    if not kept.any():
        raise ValueError(
            f"genome={genome!r} does not fit {path}: {known}. Change it or leave it out."
        )
    return adata[:, kept | ~gene_mask(adata.var)].copy()
