"""Each gene's difference for each cluster, and all that it must exceed to count."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics.blocks import Cells, Layout, lay_out
from ..numerics.cell_sums import Sum
from ..numerics.groups import adding
from .contrasts import (
    MIN_MARKER_CELLS,
    BlockSums,
    Contrasts,
    block_sums,
    measure_contrasts,
    measure_pair,
    side_sums,
)
from .depth_effects import depth_effects, depth_imbalance
from .levels import Describer, Levels, group_sums
from .redrawing import Redrawing

#: The most sums of blocks for pairs of clusters: 200 MB. With more, as with a hundred samples,
#: each pair is measured from its two sides alone.
_MOST_SUMS = 25_000_000


class Comparison(NamedTuple):
    """A layout, and those of its sides that are ranked."""

    layout: Layout
    sides: list[int]
    is_pair: bool  # whether the second side is a reference

    @property
    def batch_weights(self) -> np.ndarray:
        """The precision of each side's difference in each batch, as batches x sides."""
        return (
            adding(self.layout.batches, self.layout.n_batches) @ self.layout.weights[:, self.sides]
        )


class Estimates(NamedTuple):
    """Each is ranked clusters x genes."""

    plain: np.ndarray  # the z-score without any correction; NaN where a gene cannot be tested
    difference: np.ndarray  # less what drawing the labels alone would give
    variance: np.ndarray  # of the difference, between cells
    depth_effect: np.ndarray  # the largest difference that depth could make
    seen: np.ndarray  # the cells that express the gene


def compare(cells: Cells, groups: list[int], references: list[int] | None) -> list[Comparison]:
    """Each of ``groups`` against its reference, or with None against the rest."""
    if references is None:
        return [Comparison(lay_out(cells, list(range(cells.n_clusters))), groups, False)]
    pairs = zip(groups, references, strict=True)
    return [Comparison(lay_out(cells, list(pair)), [0], True) for pair in pairs]


@dataclass
class Estimator:
    """Compares ``groups`` with their ``references``, or with None against the rest.

    Parameters
    ----------
    given
        The cells with the user's labels, which the levels describe.
    redrawing
        The labels that are tested.
    n_genes
        Of the matrix.
    log_base
        Of the expression, if it is log-normalised.
    """

    given: Cells
    redrawing: Redrawing
    groups: list[int]
    references: list[int] | None
    n_genes: int
    log_base: float | None

    def __post_init__(self) -> None:
        cells = self.redrawing.cells
        self.comparisons = compare(cells, self.groups, self.references)
        logs = cells.depth and cells.depth.logs
        #: Per comparison and side, the difference in log depth that its strata leave.
        self.imbalances = [depth_imbalance(own.layout, own.sides, logs) for own in self.comparisons]
        self.describer = Describer(self.given, self.groups, self.references)
        n_blocks = sum(len(own.layout.sizes) for own in self.comparisons)
        self._is_by_sides = self.references is not None and 3 * n_blocks * self.n_genes > _MOST_SUMS

    @property
    def sums(self) -> list[Sum]:
        """All that one pass over the matrix must give."""
        sums = list(self.describer.sums)
        if (features := self.redrawing.features) is not None:
            drawn = self.redrawing.cells
            sums += [features.covariances, group_sums(drawn.labels, drawn.n_clusters)]
        if self._is_by_sides:
            return [*sums, side_sums([own.layout for own in self.comparisons])]
        return sums + [block_sums(own.layout, own.sides) for own in self.comparisons]

    def measure(self, read: list[list[np.ndarray]]) -> tuple[Estimates, Levels]:
        """From the results of ``sums``."""
        n_described = len(self.describer.sums)
        levels = self.describer.levels(read[:n_described])
        totals = read[0][0]
        covariances: list[np.ndarray] = []
        read = read[n_described:]
        if self.redrawing.features is not None:
            covariances, (totals, *_), *read = read

        estimates = []
        for number, (layout, sides, _) in enumerate(self.comparisons):
            if self._is_by_sides:
                contrasts = measure_pair(layout, read[0][0][2 * number : 2 * number + 2])
            else:
                of_sides = totals[np.array(layout.clusters)[sides]]
                contrasts = measure_contrasts(layout, sides, BlockSums(*read[number]), of_sides)
            estimates.append(self._correct(number, contrasts, covariances))
        return Estimates._make(map(np.concatenate, zip(*estimates, strict=True))), levels

    def _correct(
        self, number: int, contrasts: Contrasts, covariances: list[np.ndarray]
    ) -> Estimates:
        """With ``c`` a gene's covariance, and ``r`` and ``F`` the slope and information of a pull,
        the difference loses ``c^T r``, and its variance gains ``c^T F c``.
        """
        layout, sides, is_pair = self.comparisons[number]
        is_small = self.describer.sizes.sum(axis=1)[layout.clusters] < MIN_MARKER_CELLS
        is_left_out = is_small[sides] | (is_pair and is_small[1])
        is_tested = contrasts.is_testable & ~is_left_out[:, None]
        variance = np.where(is_tested, contrasts.variance, np.nan)
        plain = contrasts.difference / np.sqrt(variance)
        difference = contrasts.difference.copy()
        for pull in self.redrawing.pulls(layout, sides, is_pair=is_pair):
            related = covariances[pull.band]
            difference[pull.sides] -= pull.slopes @ related.T
            for side, information in zip(pull.sides, pull.information, strict=True):
                added = np.einsum("gj,gj->g", related @ information, related)
                variance[side] += np.maximum(added, 0)
        of_depth = depth_effects(layout, sides, contrasts, self.imbalances[number], self.log_base)
        return Estimates(plain, difference, variance, of_depth, contrasts.seen)
