"""Columns of ``obs`` that name groups of cells: labels and samples."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .._checks import limits
from ..core.numerics.fingerprint import fingerprint

BatchKey = str | Sequence[str] | Literal[False] | None

#: What ``astype(str)`` and spreadsheets make of a missing value.
_MISSING = ("nan", "<NA>", "")


class Partition(NamedTuple):
    """Groups, numbered by their first cell so that neither their names nor their order matter."""

    codes: np.ndarray  # per cell; -1 for none
    names: dict[int, str]  # in the order of the categories

    @classmethod
    def numbering(cls, codes: np.ndarray) -> tuple[np.ndarray, str]:
        """The number that each of ``codes`` will have in a column, and that column's checksum."""
        numbers = np.argsort(pd.unique(codes))
        return numbers, cls(numbers[codes], {}).checksum

    @property
    def checksum(self) -> str:
        """What changes if any labelled cell changes its group."""
        return fingerprint(self.codes[self.codes >= 0, None].astype(float))

    def among(self, cells: np.ndarray) -> "Partition":
        """The groups of some cells, which must all have one. The others have none."""
        codes = np.full(len(cells), -1, np.int32)
        codes[cells], found = pd.factorize(self.codes[cells])
        numbers = {old: new for new, old in enumerate(found.tolist())}
        return Partition(
            codes, {numbers[k]: name for k, name in self.names.items() if k in numbers}
        )

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """The numbers of the groups ``names``, by which a stored result knows them again."""
        number_of = {name: number for number, name in self.names.items()}
        return np.array([number_of[name] for name in names], np.int64)


def read_partition(adata: AnnData, key: str) -> Partition:
    """The groups in a categorical, text, integer or boolean column."""
    if not isinstance(key, str) or key not in adata.obs:
        raise ValueError(f"adata.obs has no column {key!r}. Pass one of {label_columns(adata)}.")
    column = adata.obs[key]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"adata.obs has several columns named {key!r}. Rename all but one.")
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        raise ValueError(
            f"adata.obs[{key!r}] holds fractions, not groups. Pass a column of labels, or bin "
            "these values with pandas.cut."
        )
    try:
        categorical = column.astype("category").array
    except TypeError as error:
        raise ValueError(f"adata.obs[{key!r}] holds no labels ({error}). Make it text.") from error
    texts = [as_name(category) for category in categorical.categories]
    ordered = texts if isinstance(column.dtype, pd.CategoricalDtype) else natsorted(texts)
    # Categories with one text are one group, and the last entry serves the code -1.
    position = {text: index for index, text in enumerate(ordered) if text not in _MISSING}
    ranks = np.array([*(position.get(text, -1) for text in texts), -1])[categorical.codes]
    codes = np.full(len(ranks), -1, np.int32)
    codes[ranks >= 0], found = pd.factorize(ranks[ranks >= 0])
    return Partition(codes, {int(code): ordered[found[code]] for code in np.argsort(found)})


def read_given_labels(adata: AnnData, key: str) -> Partition:
    """A column of clusters."""
    labels = read_partition(adata, key)
    if not labels.names:
        raise ValueError(f"adata.obs[{key!r}] labels no cell. Pass a column of clusters.")
    limits.LABELS.check(len(labels.names), f"Check that adata.obs[{key!r}] holds clusters.")
    return labels


def label_columns(adata: AnnData) -> list[str]:
    """The columns that could hold labels."""
    return [str(name) for name, dtype in adata.obs.dtypes.items() if dtype.kind != "f"]


class Samples(NamedTuple):
    """The sample of each of some cells. Without any columns there is one."""

    codes: np.ndarray  # numbered in the order of the names
    names: list[str]
    columns: list[str]

    def cut_by(self, column: str, part: Partition, cells: np.ndarray) -> "Samples":
        """Each combination with a group of ``part``, or with none. ``cells`` is a mask of them."""
        texts = ["none", *part.names.values()]
        ranks = np.append(np.argsort(list(part.names)) + 1, 0)[part.codes[cells]]
        found, codes = np.unique(self.codes * len(texts) + ranks, return_inverse=True)
        pairs = ((self.names[own // len(texts)], texts[own % len(texts)]) for own in found)
        names = [", ".join(filter(None, pair)) for pair in pairs]
        return Samples(codes, names, [*self.columns, column])


def column_names(option: str, value: Any) -> list[str]:
    """The one column, or the several, that an argument names."""
    is_list = isinstance(value, list | tuple | np.ndarray | pd.Index)
    columns = list(value) if is_list else [value]
    if not columns or not all(isinstance(column, str) for column in columns):
        raise ValueError(f"{option} must name a column of adata.obs, or be a list of such names.")
    return list(dict.fromkeys(map(str, columns)))


def read_samples(
    adata: AnnData, columns: Sequence[str], cells: np.ndarray, *, may_lack: bool = False
) -> Samples:
    """The combinations of values that ``cells`` have in some columns."""
    samples = Samples(np.zeros(int(cells.sum()), np.int64), [""], [])
    for column in columns:
        part = read_partition(adata, column)
        if not may_lack and (n_missing := int((part.codes[cells] < 0).sum())):
            raise ValueError(
                f"adata.obs[{column!r}] gives no batch for {n_missing:,} cell(s), so they cannot "
                "be compared within one. Fill in their batch, or remove them."
            )
        samples = samples.cut_by(column, part, cells)
    if len(samples.names) > max(len(samples.codes) / 2, 1):
        raise ValueError(
            f"{samples.columns} gives {len(samples.names):,} batches for {len(samples.codes):,} "
            "cells, which leaves nothing to compare within them. Pass a column of samples or "
            "donors, and single cells, not counts that were already summed."
        )
    return samples


def is_constant(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each cell, whether its value is that of its sample's last cell."""
    last = np.empty(samples.max() + 1, values.dtype)
    last[samples] = values
    return last[samples] == values


def as_name(value: Any) -> str:
    """A label as text. An integer column with a missing value has become floats."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
