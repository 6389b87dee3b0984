"""Where results go, their format version, and writing them whole or not at all."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from hashlib import sha256
from typing import Any
from urllib.parse import quote

from anndata import AnnData

from .upgrade import upgraded

FORMAT_VERSION = 5

QC = "scsel_qc"
QC_REASON = "scsel_qc_reason"
RUN = "scsel_run"
SIZE_FACTOR = "scsel_size_factor"
SELECTED = "scsel_selected"
TOTALS = "scsel_totals"
LAYER = "scsel"
EMBEDDING = "X_scsel"
UMAP = "X_scsel_umap"
MAP = "scsel_umap"
PREPROCESSING = "scsel_preprocess"
INPUT = "scsel_input"
STUDY = "scsel_study"

#: In a report's folder: the checksum of each file that scsel wrote there, by its name.
REPORT_MANIFEST = ".scsel-files.json"
#: zarr makes a folder of each name, and file systems take 255 bytes. A prefix needs room too.
_LONGEST_NAME = 240


def stamped(record: dict[str, Any]) -> dict[str, Any]:
    """``record`` with the format version."""
    return {**record, "format_version": FORMAT_VERSION}


def read_record(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """``uns[key]`` if scsel wrote it, else None."""
    record = adata.uns.get(key)
    if not isinstance(record, Mapping) or "format_version" not in record:
        return None
    if int(record["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{key!r}] has format version {record['format_version']}, written by a newer "
            f"scsel. This one reads up to version {FORMAT_VERSION}: upgrade scsel."
        )
    return record if record["format_version"] == FORMAT_VERSION else upgraded(record)


def is_storable(name: str) -> bool:
    """Whether h5ad and zarr take ``name`` as a key or column name."""
    is_path = name in ("", ".", "..", "_index") or "/" in name or "\\" in name
    return not is_path and len(name.encode()) <= _LONGEST_NAME


def storable(name: str) -> str:
    """Files make a path of each key and column name, so one that would break it is encoded."""
    if is_storable(name):
        return name
    escaped = quote(name, safe=" ")
    if len(escaped) > _LONGEST_NAME:
        return f"{escaped[: _LONGEST_NAME - 20]}...{sha256(name.encode()).hexdigest()[:16]}"
    return escaped if is_storable(escaped) else f"%{name}"


def check_key(key: Any) -> None:
    """Refuse a ``key_added`` that could not be saved, or that preprocessing uses."""
    reserved = QC, QC_REASON, RUN, SIZE_FACTOR, PREPROCESSING, STUDY
    if not isinstance(key, str) or not is_storable(key) or key in reserved:
        raise ValueError(
            f"key_added is {key!r}, which is reserved or cannot be saved to h5ad and zarr. "
            "Pass another name, without slashes."
        )


@contextmanager
def transaction(adata: AnnData, *, keep: bool = True) -> Iterator[None]:
    """Undo the fields set inside the block if it fails or is interrupted.

    Without ``keep`` they are always undone.
    Entries may be added, replaced or deleted there, but not changed in place.
    """
    if adata.is_view:
        # This detaches the view from its parent, without the warning of an implicit change.
        adata.uns = dict(adata.uns)
    obs = adata.obs.copy(deep=False)
    var = adata.var.copy(deep=False)
    saved = {
        name: {key: getattr(adata, name)[key] for key in getattr(adata, name) if key is not None}
        for name in ("uns", "obsm", "varm", "layers")
    }
    is_done = False
    try:
        yield
        is_done = keep
    finally:
        if not is_done:
            adata.obs = obs
            adata.var = var
            for name, entries in saved.items():
                mapping = getattr(adata, name)
                for key in set(mapping) - set(entries) - {None}:
                    del mapping[key]
                mapping.update(entries)
