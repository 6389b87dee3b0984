"""CSV tables and a workbook, in which a spreadsheet shows each name as it is."""

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.worksheet import Worksheet

#: A sheet of this many genes takes two seconds to write. The CSV files have all rows.
_MOST_ROWS = 25_000
_COLUMN_WIDTH = 16  # characters

# Spreadsheets run what starts like a formula, and turn MARCH1, 1-2 or 2310009E13 into numbers.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_AT_RISK = re.compile(
    rf"\s|[-=+@'#(.,$€£%\d]|(?:true|false)$|(?:{_MONTHS})[a-z]{{0,6}}[-/., ]*\d[-/., \d]*$",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"0|[1-9]\d{0,10}|\d+(?:\+\d+)+")


def as_text(name: object) -> object:
    """``name``, behind an apostrophe if a spreadsheet would not show it as it is."""
    is_at_risk = isinstance(name, str) and _AT_RISK.match(name) and not _PLAIN.fullmatch(name)
    return f"'{name}" if is_at_risk else name


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write ``table`` without its index."""
    table = table.apply(_as_texts).rename(columns=as_text)
    # The byte-order mark tells Excel that the file is UTF-8.
    table.to_csv(path, index=False, encoding="utf-8-sig")


def _as_texts(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    column = column.astype(object)
    return column.map({name: as_text(name) for name in column.dropna().unique()})


def write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, after one that lists them. Text stays text."""
    sheets, notes = {}, []
    for name, table in tables.items():
        note = ""
        if len(table) > _MOST_ROWS and "pvals_adj" in table:
            table = table[table["pvals_adj"].rank(method="first") <= _MOST_ROWS]
            note = f"The {len(table):,} rows with the smallest p-values. {name}.csv has all."
        if len(table) > _MOST_ROWS:
            note = f"Too long for a sheet. See {name}.csv."
        else:
            sheets[name] = table
        notes.append((name, len(tables[name]), note))
    contents = pd.DataFrame(notes, columns=["table", "rows", "note"])
    with Workbook(path, {"constant_memory": True, "nan_inf_to_errors": True}) as book:
        bold = book.add_format({"bold": True})
        for name, table in ({"contents": contents} | sheets).items():
            sheet = book.add_worksheet(name)
            sheet.add_write_handler(str, Worksheet.write_string)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(table.columns) - 1, _COLUMN_WIDTH)
            sheet.write_row(0, 0, table.columns, bold)
            for number, row in enumerate(table.astype(object).where(table.notna(), None).values, 1):
                sheet.write_row(number, 0, row)
