"""Rows in memory, of any array type, as the slabs that the core works on."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.numerics.cell_sums import PerCell, add_rows, as_rows
from ..core.numerics.slabs import Slab
from ..core.numerics.workers import slices

#: Rows per slab: enough to outweigh a call's overhead, and few enough to share among threads.
SLAB_ROWS = 2048
#: Slabs of wide dense matrices have fewer rows, so that their copies stay within some 50 MB.
_DENSE_VALUES = 4_000_000
#: A matrix stored by columns is read in bands of at most this many rows, each a scan of it all.
_BAND_ROWS = 50_000

Combine = Callable[[Iterable[Any]], Any]


class Work(NamedTuple):
    """What is done with each chunk; see :func:`apply_to_chunk`."""

    func: Callable[..., Any]
    combine: Combine
    scale: int = 1


def add_up(results: Iterable[list[Any]], *, keep_sparse: bool = False) -> list[Any]:
    """Sum lists of arrays, or of such lists, in order. None stands for zero.

    No array of ``results`` is changed, since Dask may need it again.
    """
    totals = None
    for result in results:
        totals = _add(totals, result, keep_sparse)
        del result  # before the next is computed
    assert totals is not None
    return totals


def add_up_sparsely(results: Iterable[list[Any]]) -> list[Any]:
    """The same, for sums that are yet to travel."""
    iterator = iter(results)
    first = next(iterator)
    second = next(iterator, None)
    return first if second is None else add_up(chain([first, second], iterator), keep_sparse=True)


def _add(total: Any, term: Any, keep_sparse: bool) -> Any:
    if term is None:
        return total
    if isinstance(term, list):
        totals = [None] * len(term) if total is None else total
        return [_add(*both, keep_sparse) for both in zip(totals, term, strict=True)]
    if not sparse.issparse(term):
        return np.array(term) if total is None else np.add(total, term, out=total)
    if keep_sparse:
        return term if total is None else total + term
    total = np.zeros(term.shape, term.dtype) if total is None else total
    add_rows(total, term)
    return total


def stack_up(results: Iterable[np.ndarray]) -> np.ndarray:
    """Join arrays of rows."""
    return np.concatenate(list(results))


def rows_of(slab: Slab, is_wanted: np.ndarray | None = None) -> sparse.csr_array:
    """A slab, or some of its rows, as a matrix."""
    rows = as_rows(slab)
    return rows if is_wanted is None else rows[np.flatnonzero(is_wanted)]


def stack_sparsely(results: Iterable[sparse.csr_array]) -> sparse.csr_array:
    """Join sparse matrices of rows."""
    return sparse.vstack(list(results), "csr")


def cut_into_slabs(n_rows: int, n_columns: int, *, is_dense: bool, scale: int = 1) -> list[slice]:
    """The rows of each slab. Work whose result is large for any slab takes a larger ``scale``."""
    rows = min(SLAB_ROWS, _DENSE_VALUES // n_columns) if is_dense else SLAB_ROWS
    return slices(n_rows, rows * scale)


def row_bands(n_rows: int, n_total: int) -> list[slice]:
    """Bands of ``n_rows``, none of which is more than a sixth of the matrix."""
    return slices(n_rows, min(_BAND_ROWS, -(-n_total // 6)))


def by_rows(chunk: Any) -> Any:
    """``chunk`` as an ndarray, or as CSR without duplicate entries. It is never modified."""
    if not sparse.issparse(chunk):
        return np.asarray(chunk)
    if chunk.dtype == np.float16:
        chunk = chunk.astype(np.float32)
    chunk = sparse.csr_array(chunk)
    if not chunk.has_canonical_format:
        # Duplicates are summed in floating point, where small integer types cannot overflow.
        chunk = sparse.csr_array(
            (
                chunk.data.astype(np.promote_types(chunk.dtype, np.float32)),
                chunk.indices.copy(),
                chunk.indptr.copy(),
            ),
            shape=chunk.shape,
        )
        chunk.sum_duplicates()
    return chunk


def join_columns(parts: Sequence[Any]) -> Any:
    """Chunks that lie side by side, as one."""
    if len(parts) == 1:
        return parts[0]
    return sparse.hstack(parts) if sparse.issparse(parts[0]) else np.hstack(parts)


def slab_of(chunk: Any, rows: slice) -> Slab:
    """Some rows of what :func:`by_rows` returned."""
    if sparse.issparse(chunk):
        indptr = chunk.indptr[rows.start : rows.stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        data = chunk.data[entries]
        indices = chunk.indices[entries]
        indptr -= indptr[0]
    else:
        dense = chunk[rows]
        present = dense != 0
        data = dense[present]
        indices = np.broadcast_to(np.arange(dense.shape[1], dtype=np.int32), dense.shape)[present]
        indptr = np.concatenate([[0], present.sum(axis=1).cumsum()])
    data = np.require(data, np.float32 if data.dtype == np.float32 else np.float64, ["C", "W"])
    indices = np.require(indices, np.int32, ["C", "W"]).view(np.uint32)
    return Slab(data, indices, indptr, int(chunk.shape[1]))


def apply_to_chunk(
    chunk: Any,
    func: Callable[..., Any],
    combine: Combine,
    per_cell: Sequence[PerCell],
    shared: Sequence[Any],
    scale: int,
) -> Any:
    """Combine ``func(slab, *its parts of per_cell, *shared)`` over the slabs of a chunk."""
    chunk = by_rows(chunk)
    return combine(
        func(slab_of(chunk, rows), *(own[rows] for own in per_cell), *shared)
        for rows in cut_into_slabs(*chunk.shape, is_dense=not sparse.issparse(chunk), scale=scale)
    )


def with_values(
    chunk: Any,
    func: Callable[[Slab, slice], np.ndarray],
    run: Callable[..., Iterable[Any]] = map,
) -> Any:
    """A float32 matrix like ``chunk``, whose entries ``func`` computes for each slab."""
    source = by_rows(chunk)
    is_dense = not sparse.issparse(source)
    values = np.zeros(source.shape if is_dense else source.nnz, np.float32)

    def fill(rows: slice) -> None:
        entries = func(slab_of(source, rows), rows)
        if is_dense:
            values[rows][source[rows] != 0] = entries
        else:
            values[source.indptr[rows.start] : source.indptr[rows.stop]] = entries

    for _ in run(fill, cut_into_slabs(*source.shape, is_dense=is_dense)):
        pass
    if is_dense:
        return values
    kind = sparse.csr_array if isinstance(chunk, sparse.sparray) else sparse.csr_matrix
    return kind((values, source.indices[: source.nnz].copy(), source.indptr.copy()), source.shape)
