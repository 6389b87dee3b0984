"""The test of each pair of clusters in all directions, on held-out cells."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import chdtrc

from ..numerics.blocks import Cells, Layout, lay_out
from ..numerics.jit import kernel
from ..numerics.noise import RIDGE, Noise, ridge_for
from ..numerics.tails import ChiLaw
from ..numerics.workers import Workers
from .cut_off import LikelyLabels, cut_off_slopes, inflation
from .results import Pair, measure_pairs
from .softmax import Rule
from .weighted_tail import Chances, MovingCells, weighted_log_tail

#: Probabilities (cells x clusters) that are kept from one pair to the next.
_KEPT = 40_000_000
#: About the operations that one pair takes for each held-out cell.
_OPERATIONS = 1000


class _Comparison(NamedTuple):
    """The distance between two clusters, and the line along which only it changes."""

    statistic: float
    law: ChiLaw  # under the null
    velocities: np.ndarray  # blocks that have both sides x dimensions
    gradient: np.ndarray  # of the statistic


def holdout_tests(cells: Cells, rule: Rule, noise: Noise, workers: Workers) -> list[Pair]:
    """Test all pairs within blocks. The naive p-value is that of the plain comparison.

    The statistic is ``s = sqrt(d^T S^-1 d)``, for the difference ``d`` and the noise ``S``. Its
    p-value is the tail beyond ``s`` of the chi density times the probability of the labels.

    Parameters
    ----------
    cells
        Only the ``tested`` are used.
    rule
        What drew their labels.
    noise
        ``S``, unless it is to be estimated from each pair.
    workers
        The threads.
    """
    n_kept = max(4, _KEPT // max(int(cells.tested.sum()), 1))

    @lru_cache(n_kept)
    def chances(label: int) -> tuple[np.ndarray, Chances]:
        # In this order the cells of any block lie side by side.
        rows = cells.members[label]
        keys = [] if cells.depth is None else [cells.depth.values[rows]]
        rows = rows[np.lexsort([*keys, cells.batches[rows]])]
        return rows, Chances.of(rule.log_probabilities(cells.points, cells.batches, rows))

    @lru_cache(n_kept)
    def likely(label: int) -> LikelyLabels:
        return LikelyLabels.of(rule, cells.points, cells.batches, chances(label)[0])

    def test(pair: Pair) -> None:
        if not pair.statistic > 0:
            return
        # A rare type may lie in one stratum, whose size caps the squared statistic. So strata
        # are kept to three times the null expectation of that, which is the number of features.
        layout = lay_out(cells, [pair.a, pair.b], 3 * cells.points.shape[1], fine_ends=False)
        shared = layout.weights[:, 0] > 0
        comparison = _compare(cells.points, layout, noise)
        pair.statistic = comparison.statistic
        pair.law = comparison.law
        pair.least_pval = _least_pval(layout, pair.law.df) if noise.is_estimated else 0.0
        pair.log_pval = 0.0
        if pair.statistic > 0:
            rates = comparison.velocities @ rule.weights.T
            ends = layout.sizes.cumsum(axis=0)
            spans = np.stack([ends - layout.sizes, ends], axis=-1)[shared]
            shares = layout.shares[shared]
            sides = [
                MovingCells(chances(pair.a)[1], pair.a, spans[:, 0].copy(), shares[:, 1:] * rates),
                MovingCells(chances(pair.b)[1], pair.b, spans[:, 1].copy(), -shares[:, :1] * rates),
            ]
            pair.log_pval = weighted_log_tail(sides, pair.law, pair.statistic)
            if noise.is_estimated:
                positions = [
                    cells.points[chances(side.label)[0]] @ comparison.gradient for side in sides
                ]
                factor = inflation(
                    _drift(sides, [likely(pair.a), likely(pair.b)], positions, shares)
                )
                if factor > 1:
                    law = pair.law._replace(scale=pair.law.scale * factor**0.5)
                    pair.log_pval = max(
                        weighted_log_tail(sides, law, pair.statistic), pair.log_pval
                    )

    points = cells.points[cells.tested]
    labels = cells.labels[cells.tested]
    workers = workers.for_work(_OPERATIONS * len(points))
    return measure_pairs(points, labels, cells.n_clusters, noise, workers, test)


def _compare(points: np.ndarray, layout: Layout, noise: Noise) -> _Comparison:
    """Measure the two sides of a layout.

    A cell moves by its regression on the overall difference, in its own block's covariance,
    which leaves all else independent of that difference.
    """
    n_features = points.shape[1]
    shared = layout.weights[:, 0] > 0
    if not shared.any():
        return _Comparison(0.0, ChiLaw(np.nan, n_features), np.empty(0), np.empty(0))
    total = layout.weights[:, 0].sum()
    law = ChiLaw((noise.sigma or 1.0) / float(np.sqrt(total)), n_features)
    weights = layout.weights[:, 0] / total
    difference, spread = _spread(points, layout.rows, layout.sides, layout.edges, weights)
    difference /= total

    pulls = np.tile(difference, (int(shared.sum()), 1))
    if noise.is_estimated:
        covariance = spread.T @ spread
        ridge = ridge_for(covariance)
        covariance.flat[:: n_features + 1] += ridge
        solved = dposv(covariance, difference)[1]
        pulls = _block_products(spread, layout.edges, solved)[shared]
        pulls = pulls / weights[shared, None] + ridge * solved
    elif noise.covariance is not None:
        solved = np.linalg.solve(noise.covariance, difference)
    else:
        solved = difference
    statistic = float(np.sqrt(difference @ solved))
    return _Comparison(statistic, law, pulls / (statistic or 1.0), solved / (statistic or 1.0))


def _drift(
    sides: list[MovingCells],
    likely: list[LikelyLabels],
    positions: list[np.ndarray],
    shares: np.ndarray,
) -> float:
    """The covariance of ``positions`` with the slope of the cells' log chance of the pair."""
    is_pair = np.isin(np.arange(sides[0].rates.shape[1]), [side.label for side in sides])
    total = weights = 0.0
    for block, rates in enumerate(sides[0].rates / shares[:, 1:]):
        values = []
        slopes = []
        for side, labels, along in zip(sides, likely, positions, strict=True):
            cells = np.arange(*side.spans[block])
            slopes.append(cut_off_slopes(labels, cells, is_pair, rates[:, None].copy())[:, 0])
            values.append(along[cells])
        centred = np.concatenate(values) - np.concatenate(values).mean()
        weight = len(centred) * shares[block].prod()
        total += weight * (centred @ np.concatenate(slopes)) / (len(centred) - 1)
        weights += weight
    return total / weights


@kernel
def _spread(
    points: np.ndarray, rows: np.ndarray, sides: np.ndarray, edges: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first side's summed deviations from its blocks' means, and all cells' deviations.

    The latter are scaled so that their products add up to the blocks' weighted covariance.
    """
    n_features = points.shape[1]
    excess = np.zeros(n_features)
    spread = np.empty((len(rows), n_features))
    for block in range(len(weights)):
        first = edges[block]
        last = edges[block + 1]
        mean = np.zeros(n_features)
        share = 1 / (last - first)
        scale = np.sqrt(weights[block] / max(last - first - 1, 1))
        for i in range(first, last):
            cell = points[rows[i]]
            for j in range(n_features):
                mean[j] += share * cell[j]
        for i in range(first, last):
            cell = points[rows[i]]
            own = spread[i]
            counts = (sides[i] == 0) * (scale > 0)
            for j in range(n_features):
                excess[j] += counts * (cell[j] - mean[j])
                own[j] = scale * (cell[j] - mean[j])
    return excess, spread


@kernel
def _block_products(spread: np.ndarray, edges: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Each block's part of the covariance, times ``vector``."""
    products = np.zeros((len(edges) - 1, len(vector)))
    along = np.dot(spread, vector)
    for block in range(len(products)):
        for i in range(edges[block], edges[block + 1]):
            for j in range(len(vector)):
                products[block, j] += along[i] * spread[i, j]
    return products


def _least_pval(layout: Layout, n_features: int) -> float:
    """The p-value of clusters infinitely far apart, whose distance is all of the covariance."""
    weights = layout.weights[:, 0]
    if not weights.any():
        return 1.0
    covariance = (weights**2 / np.maximum(np.diff(layout.edges) - 1, 1)).sum() / weights.sum()
    return float(chdtrc(n_features, weights.sum() / ((1 + RIDGE) * covariance)))
