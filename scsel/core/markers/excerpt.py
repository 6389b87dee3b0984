"""The expression of a few hundred cells of each cluster, which is enough to judge its borders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.blocks import Cells, Depth, lay_out
from ..numerics.cell_sums import as_slab, pool
from ..numerics.groups import group_rows
from ..numerics.slabs import Slab
from .contrasts import BlockSums, block_sums, measure_contrasts
from .depth_effects import beyond, depth_effects, depth_imbalance

#: The cells of a side. With them, a difference of 0.4 standard deviations is five standard errors.
EXCERPT_CELLS = 300
#: The share of the cells compared in which a gene must be seen. Rarer genes only dilute.
LEAST_SEEN = 0.05


class Differences(NamedTuple):
    """Per gene, within blocks and beyond what depth could make. NaN where it was not tested."""

    scores: np.ndarray  # in standard errors
    effects: np.ndarray  # in standard deviations between cells
    overlap: float  # the share of its precision that the comparison keeps within blocks


def choose_cells(labels: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The rows of each label with the lowest ``turns``, in rising order. Copies share a turn."""
    chosen = [
        rows[np.unique(turns[rows], return_index=True)[1][:EXCERPT_CELLS]]
        for rows in group_rows(labels, 0)
    ]
    return np.sort(np.concatenate(chosen))


@dataclass(frozen=True)
class Excerpt:
    """The cells that :func:`choose_cells` gave. All but ``genes`` have a row for each."""

    values: sparse.csr_array
    genes: np.ndarray  # each column's number in the whole matrix
    labels: np.ndarray
    turns: np.ndarray
    batches: np.ndarray
    depth: Depth | None
    log_base: float | None  # of the values, if they are log-normalised

    @cached_property
    def slab(self) -> Slab:
        """The values, as the engine for sums takes them."""
        return as_slab(self.values)

    def of_genes(self, is_wanted: np.ndarray) -> "Excerpt":
        """Those of the genes ``is_wanted`` that any cluster has often enough to test."""
        sizes = np.bincount(self.labels)
        seen = pool(self.slab, np.arange(len(self.labels)), self.labels, len(sizes)).seen
        is_common = seen.data >= LEAST_SEEN * np.repeat(sizes, np.diff(seen.indptr))
        kept = np.intersect1d(seen.indices[is_common], np.flatnonzero(is_wanted[self.genes]))
        return replace(self, values=self.values[:, kept], genes=self.genes[kept])

    def pooled(self, pools: np.ndarray) -> "Excerpt":
        """The excerpt in which cluster ``k`` has become ``pools[k]``."""
        return replace(self, labels=pools[self.labels])

    def rows_of(self, clusters: Sequence[int]) -> np.ndarray:
        """The cells that stand for these clusters together: an even sample of them all."""
        rows = np.flatnonzero(np.isin(self.labels, clusters))
        return rows[np.argsort(self.turns[rows], kind="stable")[:EXCERPT_CELLS]]

    def compare(self, first: Sequence[int], second: Sequence[int]) -> Differences:
        """The plain test of each gene between two sets of clusters."""
        members = self.rows_of(first), self.rows_of(second)
        sides = np.full(len(self.labels), -1)
        for side, rows in enumerate(members):
            sides[rows] = side
        cells = Cells(np.empty((len(sides), 0)), sides, 2, sides >= 0, self.batches, self.depth)
        layout = lay_out(cells, [0, 1])
        if not layout.weights.any():
            return Differences(
                np.full(len(self.genes), np.nan), np.full(len(self.genes), np.nan), 0.0
            )
        rows = np.concatenate(members)
        sums, squares, _ = (own.toarray() for own in pool(self.slab, rows, sides[rows], 2))
        blocks = BlockSums(*block_sums(layout, [0]).of_slab(self.slab))
        contrasts = measure_contrasts(layout, [0], blocks, sums[:1])
        imbalance = depth_imbalance(layout, [0], self.depth and self.depth.logs)
        of_depth = depth_effects(layout, [0], contrasts, imbalance, self.log_base)

        is_tested = contrasts.is_testable & (
            contrasts.seen >= LEAST_SEEN * layout.compared[0].sum()
        )
        difference = np.where(is_tested, beyond(contrasts.difference, of_depth), np.nan)[0]
        sizes = np.maximum([[len(rows)] for rows in members], 1)
        spreads = np.maximum(squares / sizes - (sums / sizes) ** 2, 1e-300)
        errors = np.sqrt(contrasts.variance[0])
        precision = sizes.prod() / sizes.sum()
        effects = difference / np.sqrt(spreads.mean(axis=0))
        return Differences(difference / errors, effects, layout.total_weights[0] / precision)
