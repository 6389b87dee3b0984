"""An expression matrix in any form, read as slabs of rows."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._settings import workers
from ..core.numerics.cell_sums import PerCell
from ..core.numerics.slabs import layer_values
from ..core.numerics.workers import serial_blas, slices
from . import chunks

#: A file stored by columns is read so many at a time, which bounds the memory.
_COLUMNS_PER_READ = 1000


class Place(NamedTuple):
    """Where a matrix lies: in a layer, in ``raw``, or else in ``X``."""

    layer: str | None = None
    use_raw: bool = False


class Matrix:
    """A matrix in memory, in a file or in Dask. Only the first is ever held whole."""

    def __init__(self, array: Any, name: str, var: pd.DataFrame) -> None:
        if array is None:
            raise ValueError(f"{name} is empty. Put the matrix there, or name a layer with layer=.")
        if np.dtype(array.dtype).kind not in "biuf":
            raise ValueError(f"{name} has type {array.dtype}. Convert it to integers or floats.")
        if 0 in array.shape:
            raise ValueError(f"{name} has no cells or no genes. Check the filters applied to it.")
        self.array = array
        self.name = name
        self.var = var
        self.n_cells, self.n_features = (int(size) for size in array.shape)
        dask = sys.modules.get("dask.array")
        self._is_dask = dask is not None and isinstance(array, dask.Array)
        self.in_memory = sparse.issparse(array) or isinstance(array, np.ndarray)
        self._is_dense = not hasattr(array, "format")
        self._rows: Any = None
        self._held = array  # for Dask, with the chunks that were looked at kept for the next pass

    def sum(
        self,
        func: Callable[..., list[Any]],
        per_cell: Sequence[PerCell],
        label: str,
        *,
        shared: Sequence[Any] = (),
        scale: int = 1,
    ) -> list[Any]:
        """Add up ``func(slab, *its parts of per_cell, *shared)`` over all slabs, in one pass."""
        work = chunks.Work(func, chunks.add_up_sparsely, scale)
        with serial_blas():
            return chunks.add_up(self._map(work, per_cell, label, shared))

    def stack(
        self, func: Callable[..., np.ndarray], per_cell: Sequence[np.ndarray], label: str
    ) -> np.ndarray:
        """Collect ``func(slab, *its rows of per_cell)``, which returns a row per cell."""
        stacked = np.empty(0)
        done = 0
        with serial_blas():
            for result in self._map(chunks.Work(func, chunks.stack_up), per_cell, label):
                if not done:
                    stacked = np.empty((self.n_cells, result.shape[1]))
                stacked[done : done + len(result)] = result
                done += len(result)
        return stacked

    def take(self, rows: np.ndarray) -> sparse.csr_array:
        """Some ``rows``, in rising order. Chunks without any are not read."""
        if self.in_memory:
            return chunks.rows_of(chunks.slab_of(self._by_rows()[rows], slice(0, len(rows))))
        needed = np.zeros(self.n_cells, bool)
        needed[rows] = True
        work = chunks.Work(chunks.rows_of, chunks.stack_sparsely)
        return chunks.stack_sparsely(self._map(work, [needed], "cells", needed=needed))

    def glance(self, n_rows: int, *, only_first: bool = False) -> sparse.csr_array:
        """Rows from all over the matrix, for a look at what kind of values it holds.

        Of a Dask array they are the first, since each further chunk would be computed twice.
        """
        n_rows = min(n_rows, self.n_cells)
        rows: Any = np.linspace(0, self.n_cells - 1, n_rows).astype(int)
        if self._is_dask or only_first:
            rows = slice(0, n_rows)
        if self._is_dask:
            from . import lazy

            self._held = lazy.hold_first_rows(self.array, n_rows)
        return chunks.rows_of(chunks.slab_of(chunks.by_rows(self._read(rows)), slice(0, n_rows)))

    def normalised(self, size_factors: np.ndarray, is_gene: np.ndarray) -> Any:
        """The normalised layer: in memory or lazy like the counts, and None for a file."""
        if self._is_dask:
            from . import lazy

            return lazy.normalised(self.array, size_factors, is_gene)
        if not self.in_memory:
            return None
        layer = chunks.with_values(
            self._by_rows(),
            lambda slab, rows: layer_values(slab, size_factors[rows], is_gene),
            partial(workers().map, label="normalising"),
        )
        return sparse.csr_matrix(layer) if isinstance(self.array, sparse.spmatrix) else layer

    def _by_rows(self) -> Any:
        if self._rows is None:
            self._rows = chunks.by_rows(self.array)
        return self._rows

    def _is_by_columns(self) -> bool:
        return not self.in_memory and getattr(self.array, "format", None) == "csc"

    def _read(self, rows: slice | np.ndarray) -> Any:
        if self._is_dask:
            return self._held[rows].compute()
        if self._is_by_columns():
            columns = slices(self.n_features, min(_COLUMNS_PER_READ, self.n_features // 8))
            return chunks.join_columns([self.array[:, part][rows] for part in columns])
        return self._by_rows()[rows] if self.in_memory else self.array[rows]

    def _map(
        self,
        work: chunks.Work,
        per_cell: Sequence[PerCell],
        label: str,
        shared: Sequence[Any] = (),
        needed: np.ndarray | None = None,
    ) -> Iterable[Any]:
        def is_needed(rows: slice) -> bool:
            return needed is None or bool(needed[rows].any())

        if self._is_dask:
            from . import lazy

            return lazy.map_rows(self._held, work, per_cell, shared, is_needed, workers(), label)
        func, combine, scale = work
        source = self._by_rows() if self.in_memory else None

        def apply(rows: slice) -> Any:
            own = [values[rows] for values in per_cell]
            if source is not None:
                return func(chunks.slab_of(source, rows), *own, *shared)
            return chunks.apply_to_chunk(self._read(rows), func, combine, own, shared, scale)

        if self._is_by_columns():
            bands = list(filter(is_needed, chunks.row_bands(self.n_cells, self.n_cells)))
            return workers().progress(map(apply, bands), len(bands), label)
        slabs = chunks.cut_into_slabs(
            self.n_cells, self.n_features, is_dense=self._is_dense, scale=scale
        )
        return workers().map(apply, list(filter(is_needed, slabs)), label)


def layer_names(adata: AnnData) -> list[str]:
    """The layers proper; newer anndata lists ``X`` among them as None."""
    return [name for name in adata.layers if name is not None]


def all_matrices(adata: AnnData) -> dict[Place, Matrix]:
    """Every matrix of numbers."""
    found = {}
    for place in (*map(Place, layer_names(adata)), Place(use_raw=True), Place()):
        with suppress(ValueError):  # it is missing, empty or holds text
            found[place] = open_matrix(adata, *place)
    return found


def open_matrix(adata: AnnData, layer: str | None = None, use_raw: bool = False) -> Matrix:
    """``X``, a layer, or ``raw.X``."""
    if use_raw and layer is not None:
        raise ValueError("layer and use_raw=True name two matrices. Pass only one of them.")
    if use_raw:
        if adata.raw is None:
            raise ValueError("use_raw is True, but adata.raw is not set. Leave use_raw out.")
        return Matrix(adata.raw.X, "adata.raw.X", adata.raw.var)
    if layer is None:
        return Matrix(adata.X, "adata.X", adata.var)
    if layer not in layer_names(adata):
        raise ValueError(
            f"adata has no layer {layer!r}. Pass one of {layer_names(adata)}, "
            "None for adata.X, or use_raw=True for adata.raw."
        )
    return Matrix(adata.layers[layer], f"adata.layers[{layer!r}]", adata.var)
