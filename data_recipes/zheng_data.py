"""Fetch the sorted PBMCs of Zheng et al. 2017 from 10x Genomics into a cache."""

import shutil
import tarfile
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory

import pooch
import scanpy as sc
from anndata import AnnData

BASE_URL = "https://cf.10xgenomics.com/samples/cell-exp/1.1.0"
_FILES = ("matrix.mtx", "genes.tsv", "barcodes.tsv")


class DataError(Exception):
    """The data cannot be had; the message says what to do."""


def fetch(name: str, cache: Path, base_url: str = BASE_URL) -> AnnData:
    """One population's counts. 10x publishes no checksum, so an archive counts if it unpacks."""
    archive = cache / f"{name}_filtered_gene_bc_matrices.tar.gz"
    url = f"{base_url}/{name}/{archive.name}"
    try:
        # pooch downloads to a temporary file, and renames it once it is whole.
        pooch.retrieve(url, known_hash=None, fname=archive.name, path=cache)
    except OSError as error:
        raise DataError(
            f"Could not download {url} ({type(error).__name__}). If this machine is offline, copy "
            f"that file into {cache}, or pass a local .h5ad file with --data."
        ) from error
    with TemporaryDirectory(dir=cache) as folder:
        try:
            _unpack(archive, Path(folder))
        except (tarfile.TarError, EOFError, zlib.error) as error:
            archive.unlink()
            raise DataError(
                f"{archive} was damaged ({error}) and has been removed. Run again to download it."
            ) from error
        return getattr(sc, "io", sc).read_10x_mtx(folder)


def _unpack(archive: Path, folder: Path) -> None:
    """Copy out the three files by content, so that no path in the archive is ever written to."""
    with tarfile.open(archive) as tar:
        members = {Path(member.name).name: member for member in tar if member.isfile()}
        for name in _FILES:
            if name not in members:
                raise tarfile.TarError(f"it has no {name}")
            with tar.extractfile(members[name]) as source, (folder / name).open("wb") as target:
                shutil.copyfileobj(source, target)
