"""A sheet with a row for each sample."""

import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .._data.columns import read_partition
from .._store.fields import storable
from .._store.study import save_study
from .._study.donors import is_donor_column
from .._warnings import in_words
from .errors import Unreadable
from .grids import cell_text, read_grids, without_titles
from .non_genes import as_annotations

_SAMPLE_TITLE = re.compile(r"sample|library|folder|file|name|^id$|gsm|accession", re.IGNORECASE)
#: GEO puts its accession before the authors' name of a sample, and a sheet may have either.
_ACCESSION = re.compile(r"(GSM\d+)[-_. ]*(.*)")


class Sheet(NamedTuple):
    """Texts under their titles."""

    name: str
    table: pd.DataFrame

    def count_matches(self, samples: list[str]) -> int:
        """How many of these names the sheet's best column has."""
        return max(len(set(own) - {-1}) for own in self._matches(samples).values())

    def rows_of(self, samples: list[str]) -> pd.DataFrame:
        """Each sample's row, with the names' column first. Any misfit is refused, and named."""
        matches = self._matches(samples)
        title = max(
            matches,
            key=lambda own: (len(set(matches[own]) - {-1}), bool(_SAMPLE_TITLE.search(own))),
        )
        table = self.table
        # A note below the table has one cell, with several words.
        is_lone = (table != "").sum(axis=1) < min(2, table.shape[1])
        is_note = is_lone & table.sum(axis=1).str.contains(" ") & (matches[title] < 0)
        is_header = (table == table.columns).all(axis=1)
        table, found = table[~is_note & ~is_header], matches[title][~is_note & ~is_header]

        faults = []
        if lacking := [repr(name) for k, name in enumerate(samples) if k not in found]:
            faults.append(f"has no row for the sample(s) {in_words(lacking)}")
        if extra := [repr(name) if name else "(no name)" for name in table[title][found < 0]]:
            faults.append(f"has a row for {in_words(extra)}, but there is no such sample")
        if doubled := [repr(samples[k]) for k, n in Counter(found[found >= 0]).items() if n > 1]:
            faults.append(f"has several rows for {in_words(doubled)}")
        if faults:
            raise Unreadable(
                f"{self.name} {'; and '.join(faults)}. Give each sample one row, with its name in "
                f"the column {title!r}."
            )
        table = table.iloc[np.argsort(found)].set_axis(samples)
        return table[[title, *table.columns.drop(title)]]

    def _matches(self, samples: list[str]) -> dict[str, np.ndarray]:
        """For each column, the sample that each row names, or -1."""
        exact = {name: number for number, name in enumerate(samples)}
        forms = [(form, number) for number, name in enumerate(samples) for form in _forms(name)]
        n_owners = Counter(form for form, _ in forms)
        loose = {form: number for form, number in forms if n_owners[form] == 1}
        return {
            title: np.array([exact.get(text, loose.get(_bare(text), -1)) for text in column], int)
            for title, column in self.table.items()
        }


def read_sheet(source: str | PathLike[str] | pd.DataFrame, encoding: str | None) -> Sheet:
    """Of a workbook, the first worksheet that has a title for the samples."""
    if isinstance(source, pd.DataFrame):
        name = "The table of samples"
        table = (
            source
            if isinstance(source.index, pd.RangeIndex)
            else source.reset_index(allow_duplicates=True)
        )
        grid = [
            [*map(cell_text, row)]
            for row in (table.columns, *table.astype(object).to_numpy(na_value=""))
        ]
    else:
        name = str(source)
        grids = [without_titles(own) for own in read_grids(Path(source).expanduser(), encoding)]
        grid = next((own for own in grids if any(map(_SAMPLE_TITLE.search, own[0]))), grids[0])
    titles = [title or f"column_{number}" for number, title in enumerate(grid[0], 1)]
    if twice := [title for title in titles if titles.count(title) > 1]:
        raise Unreadable(f"{name} has several columns named {twice[0]!r}. Rename all but one.")
    if len(grid) < 2:
        raise Unreadable(f"{name} has no row below its titles. Give each sample one.")
    return Sheet(name, pd.DataFrame(grid[1:], columns=titles, dtype=object))


def add_sheet(adata: AnnData, column: str, rows: pd.DataFrame) -> None:
    """Give each cell its sample's row, by ``obs[column]``, and the study its donors."""
    samples = read_partition(adata, column)
    positions = np.append(np.argsort(list(samples.names)), -1)[samples.codes]
    donors = [title for title in rows if is_donor_column(title)]
    for number, (title, texts) in enumerate(rows.items()):
        if number == 0 and title.casefold() == column.casefold():
            continue
        values = _values(texts, is_name=number == 0 or title in donors)
        name = storable(title)
        if name in adata.obs:
            adata.obs[f"{name}_in_file"] = adata.obs[name]
        adata.obs[name] = pd.api.extensions.take(values, positions, allow_fill=True)
    if len(donors) == 1:
        save_study(adata, {"donor_key": [storable(donors[0])]})


def _values(texts: pd.Series, *, is_name: bool) -> Any:
    """Numbers, or categories in the order of the samples. Names take their first spelling."""
    if not is_name:
        has_commas = texts.str.fullmatch(r"-?\d+,(?:\d{1,2}|\d{4,})").any()
        numbers = as_annotations(texts.to_frame(), "," if has_commas else ".").iloc[:, 0]
        if numbers.dtype.kind in "iuf":
            return numbers.to_numpy()
    else:
        texts = texts.groupby(texts.str.casefold()).transform("first")
    return pd.Categorical(texts.mask(texts == ""), natsorted(set(texts) - {""}))


def _forms(name: str) -> set[str]:
    found = _ACCESSION.fullmatch(name)
    return {_bare(own) for own in (name, *(found.groups() if found else ())) if own}


def _bare(name: str) -> str:
    """Without case, separators, or the zeros and decimals that spreadsheets add and drop."""
    name = re.sub(r"^0*(\d+)(?:[.,]0+)?$", r"\1", name.rstrip("/\\").rpartition("/")[2])
    return re.sub(r"[\W_]+", " ", name.casefold())
