"""Count tables, read a row at a time into a sparse matrix."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain
from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.orientation import genes_are_rows
from .._warnings import in_words, warn
from . import sizes
from .errors import COPY_AGAIN, Unreadable
from .layout import CELL_CORNER, GENE_CORNER, MISSING, TableLayout, find_layout
from .non_genes import are_of_cells, as_annotations, move_annotations
from .text import read_rows, take_head

_TOTALS = re.compile(r"(?:grand |row |col(?:umn)? )?(?:total|sum)s?:?", re.IGNORECASE)
#: Totals are compared in single precision, and may have been rounded when they were written.
_ROUNDING = 1e-4


class _Table(NamedTuple):
    """The counts as they stand in the file, with what it says of each row."""

    matrix: sparse.csr_matrix
    rows: pd.DataFrame
    columns: list[str]


def read_table(path: Path, genes_in: str | None, encoding: str | None) -> AnnData:
    """Counts with genes in rows or in columns, as R, pandas and spreadsheets write them."""
    size = sizes.measure_text(path, sizes.MOST_NAMES)
    delimiter, lines = read_rows(path, encoding, least_width=3)
    head = take_head(lines, lambda line: len(line[1]))
    layout = find_layout(path, [row for _, row in head], delimiter)
    table = _read_counts(path, chain(head[layout.n_above :], lines), layout)
    matrix, by_row, columns = _without_totals(path, table)
    if empty := [layout.header[k] or f"number {k + 1}" for k in layout.empty]:
        warn(f"The columns {in_words([*map(repr, empty)])} of {path} are empty, and were left out.")
    if not size.has_last_line_end:
        warn(f"{path} has no line end after its last row, which may be cut short. Check it.")

    by_column = pd.DataFrame(index=pd.Index(columns, dtype=object))
    by_row = as_annotations(by_row, layout.decimal)
    if _genes_are_rows(path, genes_in, layout, by_row.index.tolist(), columns):
        adata = AnnData(matrix.T.tocsr(), by_column, by_row)
    else:
        if numbers := [repr(name) for name in by_row.select_dtypes("number")]:
            warn(f"{in_words(numbers)} in {path} are no genes, and became annotations.")
        adata = AnnData(matrix, by_row, by_column)
    adata.var_names_make_unique()
    return move_annotations(adata, path)


def _read_counts(path: Path, lines: Iterator[tuple[int, list[str]]], layout: TableLayout) -> _Table:
    header = layout.header
    names: list[str] = []
    notes: list[list[str]] = []
    data = array("f")
    indices = array("i")
    indptr = [0]
    for line, row in lines:
        _check_width(path, line, row, layout, lines)
        row += [""] * (len(header) - len(row))
        names.append(str(len(names)) if layout.naming is None else row[layout.naming].strip())
        if not names[-1]:
            raise Unreadable(f"Line {line} of {path} has no name. Give it one, or remove it.")
        if "\n" in names[-1]:
            raise Unreadable(f"A name in {path} runs on into line {line}. Look for a lone quote.")
        notes.append([row[column].strip() for column in layout.notes])
        for column in layout.empty:
            if row[column].strip().lower() not in MISSING and not _TOTALS.fullmatch(names[-1]):
                raise Unreadable(
                    f"Line {line} of {path} has {row[column]!r} under {header[column]!r}, which is "
                    "empty above it. Write missing counts as 0, or remove the column."
                )
        for index, column in enumerate(layout.counts):
            if row[column] != "0" and (value := _number(row[column], layout.decimal)):
                if not isfinite(value):
                    raise Unreadable(
                        f"Line {line} of {path} has {row[column]!r} under {header[column]!r}, "
                        "which is no plain number. Write missing counts as 0, and use no "
                        "thousands separators."
                    )
                data.append(value)
                indices.append(index)
        indptr.append(len(data))

    parts = np.frombuffer(data, np.float32), np.frombuffer(indices, np.intc), indptr
    matrix = sparse.csr_matrix(parts, (len(names), len(layout.counts)))
    titles = [header[column] for column in layout.notes]
    by_row = pd.DataFrame(notes, pd.Index(names, dtype=object), titles, object)
    return _Table(matrix, by_row, [header[column] for column in layout.counts])


def _check_width(
    path: Path, line: int, row: list[str], layout: TableLayout, following: Iterator[object]
) -> None:
    n_fields = len(layout.header)
    is_short = len(row) <= max(layout.counts[-1], layout.naming or 0)
    if is_short or any(map(str.strip, row[n_fields:])):
        is_cut = is_short and next(following, None) is None
        raise Unreadable(
            f"Line {line} of {path} has too {'few' if is_short else 'many'} fields: {len(row)}, "
            f"not {n_fields}. {COPY_AGAIN if is_cut else 'Mend or remove it.'}"
        )


def _without_totals(path: Path, table: _Table) -> _Table:
    """Leave out a last row, and a last column, that are named and add up as totals."""
    matrix, rows, columns = table
    if _TOTALS.fullmatch(rows.index[-1]):
        _check_totals(path, matrix, "row", rows.index[-1])
        matrix = matrix[:-1]
        rows = rows.iloc[:-1]
    if _TOTALS.fullmatch(columns[-1]):
        _check_totals(path, matrix.T, "column", columns[-1])
        matrix = matrix[:, :-1]
        columns = columns[:-1]
    return _Table(matrix, rows, columns)


def _check_totals(path: Path, matrix: sparse.spmatrix, axis: str, name: str) -> None:
    sums = np.ones(matrix.shape[0] - 1) @ matrix[:-1]
    if not np.allclose(matrix[-1].toarray().ravel(), sums, rtol=_ROUNDING):
        raise Unreadable(
            f"The last {axis} of {path} is {name!r}, but the counts do not add up to it. Check "
            f"that no {axis} is missing, and remove it."
        )
    warn(f"The last {axis} of {path}, {name!r}, holds totals, and was left out.")


def _number(text: str, decimal: str) -> float:
    if "_" in text:  # which Python would skip between digits
        return float("nan")
    try:
        return float(text if decimal == "." else text.replace(".", "!").replace(",", "."))
    except ValueError:
        return float("nan")


def _genes_are_rows(
    path: Path, genes_in: str | None, layout: TableLayout, rows: list[str], columns: list[str]
) -> bool:
    if genes_in is not None:
        return genes_in == "rows"
    if (by_names := genes_are_rows(rows, columns)) is not None:
        return by_names
    corner = "" if layout.naming is None else layout.header[layout.naming]
    is_gene = bool(GENE_CORNER.search(corner))
    is_cell = bool(CELL_CORNER.search(corner)) or are_of_cells(layout.header)
    if is_gene == is_cell:
        raise Unreadable(
            f"The orientation of {path} is ambiguous: the genes may be its {len(rows):,} rows "
            f"({rows[0]!r}, ...) or its {len(columns):,} columns ({columns[0]!r}, ...). Pass "
            'genes_in="rows" or genes_in="columns".'
        )
    return is_gene
