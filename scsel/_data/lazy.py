"""Passes over a Dask array. Only imported for one, since Dask is optional."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any

import dask
import dask.array
import numpy as np
from scipy import sparse

from ..core.numerics.cell_sums import PerCell
from ..core.numerics.slabs import layer_values
from ..core.numerics.workers import Workers, slices
from .chunks import Work, apply_to_chunk, join_columns, row_bands, with_values

#: The chunks whose results are combined where they lie, before one result travels to the client.
_CHUNKS_PER_RESULT = 4


class _Parcel:
    """A value that Dask passes on without searching it for its own collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def map_rows(
    array: Any,
    work: Work,
    per_cell: Sequence[PerCell],
    shared: Sequence[Any],
    is_needed: Callable[[slice], bool],
    workers: Workers,
    label: str,
) -> Iterator[Any]:
    """Yield the combined results of a few rows of chunks at a time, in order.

    They are computed on whichever scheduler is active. Tasks are made and submitted in batches, so
    neither chunks, nor weights, nor results pile up in memory.
    """
    bands, is_banded = _bands(array)
    bands = [(rows, pieces) for rows, pieces in bands if is_needed(rows)]
    n_remote = _remote_threads()
    # In one process nothing travels, and results that wait for others only take memory.
    groups = slices(len(bands), _CHUNKS_PER_RESULT if n_remote and not is_banded else 1)

    def task(rows: slice, pieces: list[Any], common: Any) -> Any:
        own = _Parcel((work, [values[rows] for values in per_cell]))
        return dask.delayed(partial(_apply, own), pure=False)(common, *pieces)

    def results() -> Iterator[Any]:
        with _large_graphs():
            # Sent once. Unlike scattered data, it can be made again if its worker is lost.
            (common,) = dask.persist(dask.delayed(partial(copy, _Parcel(shared)), pure=False)())
        n_at_once = 1 if is_banded else n_remote or workers.n_threads
        for batch in slices(len(groups), n_at_once):
            tasks = [[task(*band, common) for band in bands[group]] for group in groups[batch]]
            with _large_graphs():
                done = dask.compute(*(dask.delayed(work.combine, pure=False)(own) for own in tasks))
            yield from done
            del done  # before the next are computed

    return iter(workers.progress(results(), len(groups), label))


def hold_first_rows(array: Any, n_rows: int) -> Any:
    """``array`` with the chunks of its first rows kept where they lie, so a look costs no read."""
    if array.numblocks[1] > 1:  # stored by columns, its first rows are in all chunks
        return array
    n_held = int(np.searchsorted(np.cumsum(array.chunks[0]), n_rows)) + 1
    if n_held >= array.numblocks[0]:
        return array.persist()
    return dask.array.concatenate([array.blocks[:n_held].persist(), array.blocks[n_held:]])


def _bands(array: Any) -> tuple[list[tuple[slice, list[Any]]], bool]:
    """The rows of each task with their chunks, and whether chunks had to be cut for that."""
    bands = []
    is_banded = False
    edges = pairwise(np.cumsum([0, *array.chunks[0]]).tolist())
    for (first, last), parts in zip(edges, array.to_delayed(), strict=True):
        # Tall chunks side by side are a matrix stored by columns, which must not be joined whole.
        cuts = row_bands(last - first, array.shape[0])
        if len(parts) > 1 and len(cuts) > 1:
            is_banded = True
            for cut in cuts:
                pieces = [dask.delayed(getitem)(part, cut) for part in parts]
                bands.append((slice(first + cut.start, first + cut.stop), pieces))
        elif last > first:
            bands.append((slice(first, last), list(parts)))
    return bands, is_banded


@contextmanager
def _large_graphs() -> Iterator[None]:
    """The cells' weights travel in the graph, which the user can do nothing about."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def normalised(array: Any, size_factors: np.ndarray, is_gene: np.ndarray) -> Any:
    """The normalised layer as a lazy array, with the same chunks."""
    meta = dask.array.utils.meta_from_array(array, dtype=np.float32)
    return dask.array.map_blocks(
        _normalise_chunk,
        array,
        dask.array.from_array(size_factors[:, None], chunks=(array.chunks[0], 1)),
        dask.array.from_array(is_gene[None], chunks=(1, array.chunks[1])),
        meta=meta,
        chunks=array.chunks,
    )


def _apply(own: _Parcel, common: _Parcel, *parts: Any) -> Any:
    (func, combine, scale), per_cell = own.value
    return apply_to_chunk(join_columns(parts), func, combine, per_cell, common.value, scale)


def _normalise_chunk(chunk: Any, size_factors: np.ndarray, is_gene: np.ndarray) -> Any:
    size_factors = size_factors.flatten()
    is_gene = is_gene.flatten()
    values = with_values(
        chunk, lambda block, rows: layer_values(block, size_factors[rows], is_gene)
    )
    return values.asformat(chunk.format) if sparse.issparse(chunk) else values


def _remote_threads() -> int:
    """The threads of the active ``distributed`` cluster; 0 if there is none."""
    if "distributed" in sys.modules:
        try:
            return max(1, sum(sys.modules["distributed"].default_client().nthreads().values()))
        except ValueError:  # no client
            pass
    return 0
