"""Blocks: the sets of cells within which clusters are compared.

They are batches, cut further into strata of sequencing depth. Log-normalised counts keep a trace
of depth: shallow cells have lower means and more noise. In one population that is often the
leading axis, and it is skewed, so a Gaussian test would call the deep and the shallow cells two
populations. Within strata the axis is gone. One block is the plain comparison.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .groups import crosstab, group_rows

#: The fewest cells in a stratum of depth, and in its part of one batch.
STRATUM_CELLS = 10
#: The cells down to which the strata at both ends are halved.
_END_CELLS = 50
#: More strata than that halving can add, so that the batches' numbers never collide.
_END_STRATA = 64
#: The most blocks that strata may make. Each costs the gene test three rows of all genes.
_MOST_BLOCKS = 600
#: Bands of depth have a covariance of their own, and each costs a table of all genes.
_MAX_BANDS = 6
#: The fewest cells of a band, a few for each dimension of a usual embedding.
_BAND_CELLS = 200


class Depth(NamedTuple):
    """Each cell's sequencing depth, or a sign of it."""

    values: np.ndarray
    logs: np.ndarray | None = None  # None if the values have no log

    def of(self, rows: np.ndarray) -> "Depth":
        """That of some cells."""
        return Depth(self.values[rows], None if self.logs is None else self.logs[rows])


@dataclass(frozen=True)
class Cells:
    """The labelled cells. Arrays have a row for each."""

    points: np.ndarray
    labels: np.ndarray
    n_clusters: int
    tested: np.ndarray  # the cells that a test may use
    batches: np.ndarray  # numbered from zero
    depth: Depth | None

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The tested cells of each cluster."""
        rows = np.flatnonzero(self.tested)
        return [rows[own] for own in group_rows(self.labels[rows], self.n_clusters)]

    @cached_property
    def n_batches(self) -> int:
        """The number of batches."""
        return int(self.batches.max()) + 1


@dataclass(frozen=True)
class Layout:
    """Tested cells in the order of their blocks. Each side is compared with all other sides."""

    clusters: list[int]  # the cluster on each side
    rows: np.ndarray
    sides: np.ndarray  # per row
    edges: np.ndarray  # where each block starts in ``rows``, and where the last ends
    batches: np.ndarray  # per block
    sizes: np.ndarray  # blocks x sides
    n_batches: int  # of all cells

    @property
    def blocks(self) -> np.ndarray:
        """The block of each row."""
        return np.repeat(np.arange(len(self.sizes)), np.diff(self.edges))

    @property
    def spans(self) -> list[slice]:
        """Each block's part of ``rows``."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each side's share of each block."""
        return self.sizes / self.sizes.sum(axis=1, keepdims=True)

    @cached_property
    def weights(self) -> np.ndarray:
        """``n_a n_b / (n_a + n_b)`` per block and side: the precision of its difference."""
        return self.sizes * (1 - self.shares)

    @cached_property
    def total_weights(self) -> np.ndarray:
        """Per side, the weight of all blocks. It is never zero, so that it can divide."""
        return np.maximum(self.weights.sum(axis=0), 1e-300)

    @cached_property
    def compared(self) -> np.ndarray:
        """Per side, its own and the other cells in the blocks that have both."""
        others = self.sizes.sum(axis=1, keepdims=True) - self.sizes
        return (np.array([self.sizes, others]) * (self.weights > 0)).sum(axis=1).T


def lay_out(
    cells: Cells, clusters: list[int], stratum_cells: int = STRATUM_CELLS, *, fine_ends: bool = True
) -> Layout:
    """Sort the tested cells of ``clusters`` into blocks. A stratum spans all batches."""
    members = [cells.members[k] for k in clusters]
    rows = np.concatenate(members)
    n_sides = len(clusters)
    sides = np.repeat(np.arange(n_sides), [len(own) for own in members])
    batches = cells.batches[rows].astype(np.int64)
    blocks = batches
    if cells.depth is not None and len(rows):
        # What is left of the trend within strata then shrinks faster than the standard error.
        most = max(2, min(round(len(rows) ** (1 / 3)), len(rows) // stratum_cells))
        if most * cells.n_batches > _MOST_BLOCKS:
            most = max(2, _MOST_BLOCKS // cells.n_batches)
            fine_ends = False
        depth = cells.depth.values[rows]
        blocks = batches * (most + _END_STRATA)
        for own in group_rows(batches, 0) if cells.n_batches > 1 else [np.arange(len(rows))]:
            n_strata = min(most, len(own) // min(stratum_cells, STRATUM_CELLS))
            if len(own) >= 2 * STRATUM_CELLS or cells.n_batches == 1:
                first = sides[own] == 0 if n_sides == 2 else None
                blocks[own] += _strata(
                    depth[own], max(n_strata, 2), first, fine_ends * len(rows) / most
                )
    # Short integers are sorted by radix.
    order = np.argsort(blocks.astype(np.min_scalar_type(blocks.max(initial=0))), kind="stable")
    blocks = blocks[order]
    sides = sides[order]
    starts = np.ones(len(rows), bool)
    starts[1:] = blocks[1:] != blocks[:-1]
    edges = np.append(np.flatnonzero(starts), len(rows))
    sizes = crosstab(starts.cumsum() - 1, sides, (len(edges) - 1, n_sides))
    return Layout(
        clusters, rows[order], sides, edges, batches[order[edges[:-1]]], sizes, cells.n_batches
    )


def _strata(
    depth: np.ndarray, n_strata: int, is_first: np.ndarray | None, overall_size: float
) -> np.ndarray:
    """Each cell's stratum, out of about ``n_strata`` equal ones, and more at the ends if large."""
    ordered = np.sort(depth)
    size = len(depth) / n_strata
    start = size
    if is_first is not None and 0 < (n_first := int(is_first.sum())) < len(depth):
        # One stratum is centred where two clusters would meet if depth alone told them apart.
        is_lower = _median(depth[is_first]) <= _median(depth[~is_first])
        start = ((n_first if is_lower else len(depth) - n_first) + size / 2) % size
    edges = np.arange(start, len(ordered) - 1, size)
    if overall_size >= 2 * _END_CELLS:
        # The deepest and the shallowest stratum span by far the widest range, so they are halved.
        ends = size / 2 ** np.arange(1, int(np.log2(overall_size / _END_CELLS)) + 1)
        ends = ends[ends >= STRATUM_CELLS]
        edges = np.sort(np.concatenate([edges, ends, len(ordered) - ends]))
    return np.searchsorted(ordered[edges.astype(int)], depth, "right")


def _median(values: np.ndarray) -> float:
    """Twice the median, without the overhead of NumPy's, which counts for thousands of pairs."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2])


def depth_bands(cells: Cells, layout: Layout) -> np.ndarray:
    """Each block's band: a few sets of blocks of similar depth, and so of similar noise."""
    sizes = np.diff(layout.edges)
    n_bands = min(_MAX_BANDS, len(layout.rows) // _BAND_CELLS)
    if cells.depth is None or n_bands < 2:
        return np.zeros(len(sizes), np.int32)
    order = np.argsort(np.add.reduceat(cells.depth.values[layout.rows], layout.edges[:-1]) / sizes)
    ranks = np.empty(len(sizes))
    ranks[order] = (sizes[order].cumsum() - sizes[order] / 2) / sizes.sum()
    # Narrower towards the ends, where the noise changes fastest.
    bands = (np.arccos(1 - 2 * ranks) / np.pi * n_bands).astype(int)
    return np.unique(bands, return_inverse=True)[1].astype(np.int32)
