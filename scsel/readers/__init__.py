"""Reading the files that users have."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Literal

import pandas as pd
from anndata import AnnData

from .._checks import arguments
from .._data.columns import as_name, label_columns, read_partition
from .._store.study import save_study
from .._study.suspects import well_numbers
from .discovery import find_samples
from .joining import SAMPLE, join_samples
from .one_file import FORMATS, TABLES, read_file, suffix_of
from .sheet import Sheet, add_sheet, read_sheet


def read(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    samples: str | PathLike[str] | pd.DataFrame | None = None,
    genome: str | None = None,
    genes_in: Literal["rows", "columns"] | None = None,
    encoding: str | None = None,
    modality: str | None = None,
) -> AnnData:
    """Read counts as other programs wrote them, of one sample or of many, whole or not at all.

    :doc:`files` lists the formats. Columns that are no genes become annotations or other features,
    with a warning that names them. A file that cannot be read gives a ValueError with the cause.

    Parameters
    ----------
    path
        An h5ad, h5mu or loom file, a zarr or SpatialData store, the .h5 file of Cell Ranger or
        CellBender, a Matrix Market file or its folder, or a CSV or TSV table. Or a folder of such
        samples, as a core or GEO hands them over; or a list of them.
    samples
        A sheet with a row for each sample: a CSV, TSV or Excel file, or a table. Its columns go to
        ``obs``. One that is named like donors or patients goes to the :doc:`study` too.
    genome
        The genome to read, if there are several.
    genes_in
        The orientation, where the names do not show it.
    encoding
        That of text files, if it is neither Unicode nor Western European.
    modality
        The modality of an h5mu file, or the table of a SpatialData store, if there are several.

    Returns
    -------
    AnnData
        Cells x features, in memory. Several samples have the genes that all of them list, their
        names in ``obs["sample"]`` and before each barcode, and that column as the study's.
    """
    if genes_in is not None:
        arguments.choice("genes_in", genes_in, ("rows", "columns"))
    paths = [
        Path(own).expanduser() for own in ([path] if isinstance(path, str | PathLike) else path)
    ]
    if not paths:
        raise ValueError(f"There is no path to read. Pass {FORMATS}.")
    for own in (own for own in paths if not own.exists()):
        raise ValueError(f"{own} does not exist. Pass {FORMATS}.")
    sheet = None if samples is None else read_sheet(samples, encoding)
    sources = find_samples(
        paths, genome, Path(samples) if isinstance(samples, str | PathLike) else None
    )
    read_one = partial(
        read_file, genome=genome, genes_in=genes_in, encoding=encoding, modality=modality
    )

    column: str | None
    if len(sources) > 1:
        rows = sheet and sheet.rows_of(list(sources))  # before the long read
        adata = join_samples(sources, read_one)
        column = SAMPLE
    else:
        ((name, source),) = sources.items()
        adata = read_one(source)
        column = _own_samples(adata, name, source, sheet)
        rows = sheet and sheet.rows_of(list(read_partition(adata, str(column)).names.values()))
    if column is not None:
        save_study(adata, {"batch_key": [column]})
    if rows is not None:
        add_sheet(adata, str(column), rows)
    return adata


def _own_samples(adata: AnnData, name: str, source: Path, sheet: Sheet | None) -> str | None:
    """The column of one file's samples: the wells of cellranger aggr, or that of the sheet's."""
    is_raw = suffix_of(source) in (".h5", ".mtx", *TABLES)
    if is_raw and SAMPLE not in adata.obs and (wells := well_numbers(adata.obs_names)) is not None:
        adata.obs[SAMPLE] = pd.Categorical(wells).rename_categories(str)
        return SAMPLE
    if sheet is None:
        return None
    columns = [
        own for own in label_columns(adata) if adata.obs[own].nunique() <= 2 * len(sheet.table)
    ]
    matches = {
        own: sheet.count_matches([as_name(value) for value in adata.obs[own].dropna().unique()])
        for own in columns
    }
    if any(matches.values()):
        return max(matches, key=lambda own: (matches[own], own == SAMPLE))
    if SAMPLE not in adata.obs:
        adata.obs[SAMPLE] = pd.Categorical([name] * adata.n_obs)
    return SAMPLE
