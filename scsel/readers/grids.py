"""Small tables that people keep in a spreadsheet or a text file."""

import datetime
import warnings
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from .._data.columns import as_name
from . import sizes
from .errors import Unreadable
from .one_file import suffix_of
from .text import read_rows

Grid = list[list[str]]
#: A sheet of samples, names or markers has far fewer rows. More are a file of counts.
_MOST_ROWS = 200_000


def read_grids(path: Path, encoding: str | None = None) -> list[Grid]:
    """Each worksheet's rows that have anything, as texts of one length without outer spaces."""
    if not path.is_file():
        raise Unreadable(f"{path} does not exist. Pass a CSV, TSV or Excel file.")
    if suffix_of(path) in (".xls", ".ods", ".numbers"):
        raise Unreadable(f"{path} is in a format that is not read. Save it as .xlsx or CSV.")
    if suffix_of(path) in (".xlsx", ".xlsm"):
        sheets = _worksheets(path)
    else:
        # A space parts no columns here, since names and conditions have them.
        _, rows = read_rows(path, encoding, "\t;,|")
        sheets = [[row for _, row in islice(rows, _MOST_ROWS + 1)]]
    sizes.check_limit(path, max(map(len, sheets)), _MOST_ROWS, "rows")
    if not (grids := [grid for rows in sheets if (grid := _tidy(rows))]):
        raise Unreadable(f"{path} is empty. Fill it in, and save it again.")
    return grids


def without_titles(grid: Grid) -> Grid:
    """The rows from the header on. A title or a note above it has fewer cells than the rows."""
    widths = [sum(map(bool, row)) for row in grid]
    least = min(2, max(widths))
    usual = np.median([width for width in widths if width >= least])
    return grid[next(k for k, width in enumerate(widths) if width >= max(least, 0.7 * usual)) :]


def cell_text(value: Any) -> str:
    """A cell as it is shown, without the apostrophe that keeps a spreadsheet from changing it."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = "" if value is None or value != value else as_name(value)
    return " ".join(text.replace("\u200b", "").split()).removeprefix("'")


def _worksheets(path: Path) -> list[list[list[Any]]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
            book = openpyxl.load_workbook(path, data_only=True)
    except Exception as error:  # it raises a dozen types for a damaged file
        raise Unreadable(f"{path} is no Excel workbook ({error}). Save it again.") from error
    sheets = []
    for sheet in book.worksheets:
        rows = [list(row) for row in sheet.values]
        # A value that is merged down several rows is that of each.
        for merged in sheet.merged_cells.ranges:
            column = merged.min_col - 1
            for row in rows[merged.min_row : merged.max_row]:
                row[column] = rows[merged.min_row - 1][column]
        sheets.append(rows)
    return sheets


def _tidy(rows: list[list[Any]]) -> Grid:
    texts = [own for row in rows if any(own := [cell_text(value) for value in row])]
    columns = [own for own in zip_longest(*texts, fillvalue="") if any(own)]
    return [list(row) for row in zip(*columns, strict=True)]
