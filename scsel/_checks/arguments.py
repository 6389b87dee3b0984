"""Checks of plain arguments."""

import json
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

RandomState = int | np.random.Generator | np.random.SeedSequence | None


def check_anndata(adata: Any, *, writes: bool = True, copy: bool = False) -> None:
    """Refuse an object that results cannot be read from or written to."""
    if not isinstance(adata, AnnData) and hasattr(adata, "mod"):
        example = next(iter(adata.mod), "rna")
        raise TypeError(f"This is a MuData. Pass one modality, such as mdata[{example!r}].")
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, got {type(adata).__name__}. Wrap a matrix in anndata.AnnData()."
        )
    if not isinstance(adata.obs, pd.DataFrame) or not isinstance(adata.var, pd.DataFrame):
        raise TypeError(
            "adata.obs and adata.var are lazy. Only the matrices may be: load these two with "
            "`adata.obs = adata.obs.to_memory()` and `adata.var = adata.var.to_memory()`."
        )
    if writes and adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData cannot be copied in memory, as copy=True and views require. Work in "
            "place on the whole object, or call `.to_memory()` or `.copy(filename)` first."
        )


def integer(name: str, value: Any, least: int) -> int:
    """``value`` as an int of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Pass an integer of at least {least}.")
    return int(value)


def positive(name: str, value: Any, alternatives: str = "", *, or_zero: bool = False) -> float:
    """``value`` as a finite float above zero."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (0 < value < np.inf or (or_zero and value == 0)):
        raise ValueError(f"{name} is {value!r}. Pass a positive, finite number{alternatives}.")
    return float(value)


def share(name: str, value: Any) -> float:
    """``value`` as a float between 0 and 1, both left out."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} is {value!r}. Pass a number between 0 and 1.")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """``value``, if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}. Pass one of {', '.join(map(repr, options))}.")
    return value


def flag(name: str, value: Any, alternatives: str = "") -> bool:
    """``value`` as a bool, so that a share or a string is not mistaken for True."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}. Pass True or False{alternatives}.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    """The generator for an ``rng`` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng is {rng!r}. Pass a non-negative integer, a numpy.random.Generator or None."
        ) from error


def seeded(rng: Any) -> tuple[np.random.Generator, int | str]:
    """The generator, and what to store so that it can be made again.

    That is the seed, or else the state of the generator as JSON.
    """
    made = generator(rng)
    if isinstance(rng, Integral) and int(rng) <= np.iinfo(np.int64).max:
        return made, int(rng)
    return made, json.dumps(made.bit_generator.state, default=np.ndarray.tolist)


def initial_cells(init: Any, n_clusters: int, usable: np.ndarray) -> np.ndarray:
    """Rows of ``adata``, one list per start, as positions among the ``usable`` cells."""
    try:
        rows = np.atleast_2d(np.asarray(init))
    except ValueError:
        rows = np.empty((0, 0))
    if rows.ndim != 2 or rows.dtype.kind not in "iu" or rows.shape[1] != n_clusters:
        raise ValueError(
            f"init must be a list of {n_clusters} row indices, one per cluster, or one such list "
            "per start. Centroids and k-means++ look at the data, which the test cannot allow "
            "for. Leave init out to draw the cells at random."
        )
    if rows.min() < 0 or rows.max() >= len(usable):
        raise ValueError(f"init has a row outside adata. Pass rows from 0 to {len(usable) - 1}.")
    if (np.diff(np.sort(rows), axis=1) == 0).any():
        raise ValueError("init has the same cell twice. Pass a different row for each cluster.")
    if not usable[rows].all():
        raise ValueError(
            f"init has row {rows[~usable[rows]][0]}, a cell that failed QC. "
            "Pass rows where adata.obs['scsel_qc'] is True."
        )
    return (np.cumsum(usable) - 1)[rows]
