"""Reading what users have, and writing results whole or not at all."""

import gzip
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
from anndata import AnnData

_FORMATS = "an .h5ad file, a zarr store, or Cell Ranger's .h5 file or matrix folder"
#: Where Cell Ranger 3+ and Cell Ranger 1 and 2 keep the cells' matrix, in or above ``outs``.
_MATRIX_FOLDERS = [".", "filtered_feature_bc_matrix", "filtered_gene_bc_matrices/*", "*"]


def read(path: Path, genome: str | None) -> AnnData:
    """Read counts, with one kind of error for every way in which that can fail."""
    if not path.exists():
        raise ValueError(f"{path} does not exist. Pass {_FORMATS}.")
    reader = _reader(path, genome)
    try:
        return reader()
    except MemoryError:
        raise
    except Exception as error:  # the readers raise a dozen types for a damaged file
        remedy = (
            f"It may be truncated, or not what its name says. Copy it again, or pass {_FORMATS}."
        )
        if "more than one genome" in str(error):
            remedy = "If it is Cell Ranger's, name a genome with --genome."
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} cannot be read ({cause}). {remedy}") from error


def _reader(path: Path, genome: str | None) -> Callable[[], AnnData]:
    import scanpy as sc

    readers = getattr(sc, "io", sc)  # where scanpy 1.13 moved them
    if path.is_file() and path.suffix.lower() == ".h5ad":
        return lambda: anndata.read_h5ad(path)
    if path.is_file() and path.suffix.lower() == ".h5":
        return lambda: _with_unique_genes(readers.read_10x_h5(path, genome=genome))
    if any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
        return lambda: anndata.read_zarr(path)
    root = path.parent if path.name.startswith("matrix.mtx") else path
    for folder in _MATRIX_FOLDERS if root.is_dir() else []:
        found = [*root.glob(f"{folder}/matrix.mtx*"), *root.glob(f"outs/{folder}/matrix.mtx*")]
        folders = sorted({str(matrix.parent) for matrix in found})
        if len(folders) > 1:
            raise ValueError(f"{path} holds several matrices. Pass one of {', '.join(folders)}.")
        if folders:
            return partial(_read_folder, readers.read_10x_mtx, Path(folders[0]))
    raise ValueError(f"{path} is not {_FORMATS}. Convert it to h5ad with scanpy first.")


def _read_folder(reader: Callable[[Path], AnnData], folder: Path) -> AnnData:
    if not (folder / "features.tsv").exists() or (folder / "features.tsv.gz").exists():
        return reader(folder)
    # scanpy 1.11 reads this layout only zipped, but STARsolo, for one, writes it plain.
    with TemporaryDirectory() as zipped:
        for name in ("matrix.mtx", "features.tsv", "barcodes.tsv"):
            with (
                (folder / name).open("rb") as plain,
                gzip.open(f"{zipped}/{name}.gz", "wb", 0) as out,
            ):
                shutil.copyfileobj(plain, out)
        return reader(Path(zipped))


def _with_unique_genes(adata: AnnData) -> AnnData:
    adata.var_names_make_unique()  # as the reader of matrix folders does
    return adata


def check_output(path: Path, force: bool) -> None:
    """Refuse an output that cannot or should not be written."""
    if path.suffix != ".h5ad" or path.is_dir():
        raise ValueError(f"The output {path} must be a file whose name ends in .h5ad.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"The folder {path.parent} is missing or read-only. Choose another output."
        )
    if os.path.lexists(path) and not force:
        raise ValueError(f"{path} exists. Pass --force to replace it, or choose another output.")


def write(adata: AnnData, path: Path, force: bool) -> None:
    """Write beside ``path`` and rename, so that ``path`` is never half a file."""
    with TemporaryDirectory(dir=path.parent, prefix=".scsel-") as folder:
        draft = Path(folder) / "draft.h5ad"
        with anndata.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_output(path, force)
        draft.replace(path)
