"""Writing the result whole or not at all, and never losing it."""

import io
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from .._data.features import gene_names
from .._store.fields import storable
from .._warnings import warn
from ..report.folder import report_files
from .draft import Draft
from .printing import say
from .signals import postponed


def check_destinations(args: Namespace) -> None:
    """Refuse, before any work is done, an output or a report that should not be written."""
    inputs = [*args.sources, args.samples, args.markers, args.names]
    inputs = [path for path in inputs if path is not None and path.exists()]
    if args.output.exists() and any(map(args.output.samefile, inputs)):
        raise ValueError(f"{args.output} is the input, which is never replaced. Choose another -o.")
    check_output(args.output, args.force)
    if args.report:
        _check_folder(args.report, args.force, [path for path in inputs if path != args.names])


def _check_folder(folder: Path, force: bool, inputs: list[Path]) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"{existing} is a file or read-only. Choose another folder for --report.")
    in_the_way = report_files(folder)
    # A matrix is read with the list of cells beside it, which may have the name of the report's.
    has_matrix = any(folder.glob("*.mtx*"))
    for path in in_the_way:
        is_source = any(map(path.samefile, inputs))
        if is_source or (has_matrix and path.name == "cells.csv" and not _is_ours(path)):
            raise ValueError(
                f"The report would replace {path}, which is input. Choose another --report."
            )
    if in_the_way and not force:
        raise ValueError(
            f"{folder} holds a report, or files with its names, such as {in_the_way[0].name}. Pass "
            "--force to replace it, or choose another."
        )


def _is_ours(table: Path) -> bool:
    with table.open("rb") as file:
        return file.read(8) == "cell,".encode("utf-8-sig")


@contextmanager
def saved(adata: AnnData, args: Namespace | None) -> Iterator[None]:
    """Write the output after the block, also if that fails: the clusters are a finished result."""
    try:
        yield
    except (ValueError, MemoryError):
        _save(adata, args)
        raise
    _save(adata, args)


def _save(adata: AnnData, args: Namespace | None) -> None:
    if args is not None:
        write(adata, args.output, args.force)
        say(f"\nWrote {args.output}")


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


def make_storable(adata: AnnData) -> None:
    """Mend, before any work is done, what anndata reads but cannot write."""
    adata.obs = _mended(adata.obs)
    adata.var = _mended(adata.var)
    if adata.raw is not None and (var := _mended(adata.raw.var)) is not adata.raw.var:
        adata.raw = AnnData(adata.raw.X, adata.obs[[]], var, varm=dict(adata.raw.varm))
    for mapping in (adata.obsm, adata.varm, adata.uns):
        for key in [key for key, value in mapping.items() if isinstance(value, pd.DataFrame)]:
            if mapping is not adata.uns or not _can_write(mapping[key]):
                mapping[key] = _mended(mapping[key])
    for key in [key for key, value in adata.uns.items() if not _can_write(value)]:
        del adata.uns[key]
        warn(f"uns[{key!r}] cannot be saved as h5ad, and is left out. It stays in the input.")


def write(adata: AnnData, path: Path, force: bool) -> None:
    """Write ``path``. If that fails, try the system's temporary folder before giving up."""
    try:
        _write_whole(adata, path, force)
    except (OSError, ValueError) as error:
        spare = Path(mkdtemp(prefix="scsel-")) / path.name
        try:
            _write_whole(adata, spare, False)
        except (OSError, ValueError):
            raise OSError(
                f"{path} could not be written ({error}), nor could the system's temporary folder "
                "take the result. Make room, or choose another output."
            ) from error
        finally:
            if not spare.exists():
                spare.parent.rmdir()
        raise OSError(
            f"{path} could not be written ({error}). The result is in {spare}."
        ) from error


def _write_whole(adata: AnnData, path: Path, force: bool) -> None:
    """Write beside ``path`` and rename, so that ``path`` is never half a file."""
    with TemporaryDirectory(dir=path.parent, prefix=".scsel-") as folder:
        draft = Path(folder) / "draft.h5ad"
        adata.strings_to_categoricals()
        with postponed() as signals, Draft(draft, signals) as file, h5py.File(file, "w") as store:
            anndata.io.write_elem(store, "/", adata)
            if adata.raw is None and "raw" in store:  # as write_h5ad leaves it out
                del store["raw"]
        check_output(path, force)
        draft.replace(path)


def _mended(table: pd.DataFrame) -> pd.DataFrame:
    """``table`` with names and columns that can be saved; itself if it has them."""
    is_text = all(isinstance(name, str) for name in table.index.tolist())
    if is_text and all(storable(str(name)) == name for name in table) and _can_write(table):
        return table
    table = table.set_axis(gene_names(table))
    if "_index" in table and table["_index"].astype(str).tolist() == table.index.tolist():
        table = table.drop(columns="_index")
    table = table.set_axis(pd.Index([storable(str(name)) for name in table], dtype=object), axis=1)
    for name in [name for name in table if not _can_write(table[[name]])]:
        codes, texts = pd.factorize(
            table[name].astype(object).map(str, na_action="ignore"), sort=True
        )
        table[name] = pd.Categorical.from_codes(codes, pd.Index(texts.tolist(), dtype=object))
    return table


def _can_write(element: Any) -> bool:
    try:
        with h5py.File(io.BytesIO(), "w") as file:
            anndata.io.write_elem(file, "element", element)
    except Exception:  # the writers raise many types
        return False
    return True
