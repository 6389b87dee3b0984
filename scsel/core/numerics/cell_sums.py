"""The engine for sums over cells: a slab of rows and weights go in, sums that add up come out.

The kernels visit only the non-zeros, and no sum depends on the order of the cells. So slabs can be
reduced wherever they lie, and any number of :class:`Sum` share one pass over the matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .jit import inlined, kernel
from .slabs import Slab

#: Weights are padded to a multiple of this, so that their loop is all vectors and no remainder.
_LANES = 8
#: The sums that fit a second-level cache of 1 MB.
_CACHED_SUMS = 115_000


class PerCell(Protocol):
    """Anything with a part for each range of cells: an array, or what computes its rows."""

    def __getitem__(self, cells: slice, /) -> Any: ...


@dataclass(frozen=True)
class Members:
    """Some of the cells, as rising ``rows``, and arrays with a row for each."""

    rows: np.ndarray
    values: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, rows: np.ndarray, *values: np.ndarray) -> "Members":
        """From ``rows`` in any order, and integers for each."""
        order = np.argsort(rows)
        return cls(_short(rows[order]), tuple(_short(own[order]) for own in values))

    def __getitem__(self, cells: slice) -> "Members":
        part = slice(
            *np.searchsorted(self.rows, np.array([cells.start, cells.stop], self.rows.dtype))
        )
        rows = self.rows[part].astype(np.int64) - cells.start
        return Members(rows, tuple(own[part] for own in self.values))


def _short(numbers: np.ndarray) -> np.ndarray:
    """Numbers of cells or of their groups, which are many and stay for the whole test."""
    return numbers.astype(np.int32)


class Sum(NamedTuple):
    """The sum over all slabs of ``func(slab, its part of per_cell, shared)``.

    ``per_cell`` gives :class:`Members`, and ``func`` a list of arrays, or None for zero. Sparse
    arrays are small while they travel, and come back dense.
    """

    func: Callable[[Slab, Any, Any], list[Any]]
    per_cell: PerCell
    shared: Any = None
    is_linear: bool = False  # whether it takes the counts behind the values that are tested

    def of_slab(self, slab: Slab) -> list[np.ndarray]:
        """The sum, where all cells are in one slab."""
        results = self.func(slab, self.per_cell[0 : len(slab.indptr) - 1], self.shared)
        return [own.toarray() if sparse.issparse(own) else own for own in results]


#: Gives all of some sums over the labelled cells, in one pass over their matrix.
Reader = Callable[[Sequence[Sum]], list[list[np.ndarray]]]


class Pooled(NamedTuple):
    """Groups x genes."""

    sums: sparse.csr_array
    squares: sparse.csr_array
    seen: sparse.csr_array  # the cells that express the gene


def pool(slab: Slab, rows: np.ndarray, groups: np.ndarray, n_groups: int) -> Pooled:
    """Add up the cells ``rows`` of a slab by their ``groups``."""
    order, edges = _by_group(groups, n_groups)
    entries = np.bincount(groups, np.diff(slab.indptr)[rows], n_groups)
    room = int(np.minimum(entries, slab.n_columns).sum()) + 1
    indices = np.empty(room, np.int32)
    indptr = np.zeros(n_groups + 1, np.int32)
    moments = np.empty(room), np.empty(room), np.empty(room)  # apart, so that each can be freed
    _pool(slab, rows[order], edges, np.zeros((slab.n_columns, 4)), indices, indptr, moments)
    used = slice(indptr[-1])
    shape = (n_groups, slab.n_columns)
    return Pooled(*(sparse.csr_array((own[used], indices[used], indptr), shape) for own in moments))


def weigh(slab: Slab, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Add up the cells ``rows`` times each column of their ``weights``, as genes x columns."""
    width = weights.shape[1]
    padded = np.zeros((len(rows), -(-width // _LANES) * _LANES))
    padded[:, :width] = weights
    table = np.zeros((slab.n_columns, padded.shape[1]))
    if width:
        _weigh(slab, rows, slab.indptr[rows], padded, table)
    return table[:, :width]


def weigh_by_group(
    slab: Slab, rows: np.ndarray, groups: np.ndarray, n_groups: int, weights: np.ndarray
) -> np.ndarray:
    """Four sums of the cells ``rows``, as groups x genes x 4.

    With ``g`` a value and ``a, b`` its cell's ``weights``, they are those of ``a g``, ``a g^2``,
    ``b g`` and ``b g^2``.
    """
    order, _ = _by_group(groups, n_groups)
    table = np.zeros((n_groups, slab.n_columns, 4))
    _weigh_by_group(slab, rows[order], groups[order].astype(np.int64), weights[order], table)
    return table


def weigh_sides(
    slab: Slab, rows: np.ndarray, groups: np.ndarray, n_groups: int, weights: np.ndarray
) -> np.ndarray:
    """Six sums of the cells ``rows``, as groups x genes x 6.

    With ``g`` a value and ``c, u`` its cell's ``weights``, they are those of ``c g``, ``c^2 g``,
    ``c^2 g^2``, ``u g`` and ``u g^2``, and the cells that express the gene.
    """
    order, _ = _by_group(groups, n_groups)
    table = np.zeros((n_groups, slab.n_columns, 6))
    _weigh_sides(slab, rows[order], groups[order].astype(np.int64), weights[order], table)
    return table


def as_rows(slab: Slab) -> sparse.csr_array:
    """The reverse of :func:`as_slab`, without a copy of the values."""
    shape = len(slab.indptr) - 1, slab.n_columns
    indptr = slab.indptr.astype(np.int32)
    return sparse.csr_array((slab.data, slab.indices.view(np.int32), indptr), shape)


def add_rows(total: np.ndarray, pooled: sparse.csr_array) -> None:
    """Add pooled rows to a dense ``total``."""
    indices = pooled.indices.astype(np.int32, copy=False)
    _add_rows(total, pooled.data, indices, pooled.indptr.astype(np.int64))


def as_slab(rows: sparse.csr_array) -> Slab:
    """Rows of float32 or float64, as the kernels take them."""
    indices = rows.indices.astype(np.uint32)
    return Slab(rows.data, indices, rows.indptr.astype(np.int64), rows.shape[1])


def _by_group(groups: np.ndarray, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The order in which only one group's table need be in the cache, and each group's range."""
    edges = np.append(0, np.bincount(groups, minlength=n_groups).cumsum())
    return np.argsort(groups, kind="stable"), edges


@inlined
def _four_entries(slab: Slab, first: int, stop: int) -> tuple[tuple[int, float], ...]:
    """Genes and values from ``first``, with zeros for those from ``stop``.

    A processor will not read the next entry before it knows where the last sum is stored. Reading
    four at once doubles the speed.
    """
    last = stop - 1
    a = np.uint64(first)
    b = np.uint64(min(first + 1, last))
    c = np.uint64(min(first + 2, last))
    d = np.uint64(min(first + 3, last))
    return (
        (slab.indices[a], np.float64(slab.data[a])),
        (slab.indices[b], np.float64(slab.data[b]) * (1.0 if first + 1 < stop else 0.0)),
        (slab.indices[c], np.float64(slab.data[c]) * (1.0 if first + 2 < stop else 0.0)),
        (slab.indices[d], np.float64(slab.data[d]) * (1.0 if first + 3 < stop else 0.0)),
    )


@kernel
def _pool(
    slab: Slab,
    rows: np.ndarray,
    edges: np.ndarray,
    scratch: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    filled = 0
    for group in range(len(edges) - 1):
        for position in range(edges[group], edges[group + 1]):
            stop = slab.indptr[rows[position] + 1]
            for first in range(slab.indptr[rows[position]], stop, 4):
                for gene, value in _four_entries(slab, first, stop):
                    scratch[gene, 0] += value
                    scratch[gene, 1] += value * value
                    scratch[gene, 2] += value != 0.0
        # Without a branch, which would often be mispredicted where a group has few cells.
        for column in range(len(scratch) if edges[group + 1] > edges[group] else 0):
            indices[np.uint64(filled)] = column
            filled += scratch[column, 2] > 0
        for entry in range(np.uint64(indptr[group]), np.uint64(filled)):
            found = np.uint32(indices[entry])
            for moment in range(3):
                moments[moment][entry] = scratch[found, moment]
                scratch[found, moment] = 0.0
        indptr[group + 1] = filled


@kernel
def _add_rows(total: np.ndarray, data: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> None:
    for row in range(len(total)):
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total[row, np.uint32(indices[entry])] += data[entry]


@kernel
def _weigh(
    slab: Slab, rows: np.ndarray, starts: np.ndarray, weights: np.ndarray, table: np.ndarray
) -> None:
    width = np.uint64(weights.shape[1])
    # The table is filled a range of genes at a time, which stays in the cache.
    n_genes = max(_CACHED_SUMS // weights.shape[1], 1)
    for limit in range(n_genes, len(table) + n_genes, n_genes):
        for position in range(len(rows)):
            cell = weights[position]
            start = starts[position]
            end = slab.indptr[rows[position] + 1]
            stop = end if limit >= len(table) else start
            while stop < end and slab.indices[stop] < limit:
                stop += 1
            starts[position] = stop
            for first in range(start, stop, 4):
                for gene, value in _four_entries(slab, first, stop):
                    for column in range(width):
                        table[gene, column] += value * cell[column]


@kernel
def _weigh_by_group(
    slab: Slab, rows: np.ndarray, groups: np.ndarray, weights: np.ndarray, table: np.ndarray
) -> None:
    for position in range(len(rows)):
        own = table[groups[position]]
        a = weights[position, 0]
        b = weights[position, 1]
        stop = slab.indptr[rows[position] + 1]
        for first in range(slab.indptr[rows[position]], stop, 4):
            for gene, value in _four_entries(slab, first, stop):
                square = value * value
                own[gene, 0] += a * value
                own[gene, 1] += a * square
                own[gene, 2] += b * value
                own[gene, 3] += b * square


@kernel
def _weigh_sides(
    slab: Slab, rows: np.ndarray, groups: np.ndarray, weights: np.ndarray, table: np.ndarray
) -> None:
    for position in range(len(rows)):
        own = table[groups[position]]
        c = weights[position, 0]
        u = weights[position, 1]
        stop = slab.indptr[rows[position] + 1]
        for first in range(slab.indptr[rows[position]], stop, 4):
            for gene, value in _four_entries(slab, first, stop):
                weighted = c * value
                own[gene, 0] += weighted
                own[gene, 1] += c * weighted
                own[gene, 2] += weighted * weighted
                own[gene, 3] += u * value
                own[gene, 4] += u * value * value
                own[gene, 5] += value != 0.0
