"""Tests for a difference in means between each pair of clusters."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular

from .final import final_sets
from .holdout import Group, Softmax, weighted_log_tail
from .intervals import EMPTY
from .lloyd import Trace, centroids_of
from .noise import Noise, pair_factor
from .strata import compare_strata, split_by_depth
from .tails import ChiLaw, is_pinned
from .truncation import Lines, contrast_shifts, trace_sets
from .workers import Workers, serial_blas

#: Cells that each cluster needs where the covariance is estimated from the pair.
MIN_CELLS = 3


@dataclass
class Pair:
    """Two clusters and their test. The numbers stay NaN if the clusters are too small."""

    a: int
    b: int
    n_a: int
    n_b: int
    law: ChiLaw
    direction: np.ndarray
    statistic: float = np.nan
    log_pval_naive: float = np.nan
    log_pval: float = np.nan
    is_bound: bool = False
    is_tied: bool = False
    inside: np.ndarray = field(default_factory=lambda: EMPTY)
    unexplored: np.ndarray = field(default_factory=lambda: EMPTY)


def traced_tests(
    points: np.ndarray,
    labels: np.ndarray,
    trace: Trace,
    noise: Noise,
    workers: Workers,
    *,
    final: bool = False,
    budget: float | None = None,
) -> list[Pair]:
    """Test all pairs given the whole trace or, if ``final``, given the final partition only."""
    n_clusters = len(trace.starts[0].init)
    pairs = _measure(points, labels, n_clusters, noise)
    tested = [pair for pair in pairs if pair.statistic > 0]
    if not tested:
        return pairs
    sizes = np.bincount(labels, minlength=n_clusters)
    lines = Lines(
        shifts=np.array([contrast_shifts(sizes, [pair.a], [pair.b]) for pair in tested]),
        directions=np.array([pair.direction for pair in tested]),
        statistics=np.array([pair.statistic for pair in tested]),
        floor=0.0,
    )
    if final:
        found = final_sets(points, labels, trace, lines, [p.law for p in tested], budget, workers)
        for pair, result in zip(tested, found, strict=True):
            pair.inside, pair.unexplored, pair.log_pval, pair.is_bound = result
    else:
        sets = trace_sets(points, labels, trace, lines, workers)
        for pair, inside in zip(tested, sets, strict=True):
            pair.inside, pair.log_pval = inside, pair.law.log_tail(pair.statistic, inside)
    for pair in tested:
        if is_pinned(pair.inside, pair.statistic) and is_pinned(pair.unexplored, pair.statistic):
            pair.log_pval, pair.is_bound, pair.is_tied = 0.0, True, True
    return pairs


def holdout_tests(
    points: np.ndarray,
    labels: np.ndarray,
    depth: np.ndarray | None,
    rule: Softmax,
    noise: Noise,
    workers: Workers,
) -> list[Pair]:
    """Test all pairs on held-out cells, whose labels were drawn by ``rule``.

    With a ``depth`` per cell, only cells of similar depth are compared. The naive p-value is
    that of the plain comparison.
    """
    pairs = _measure(points, labels, len(rule.centroids), noise)
    tested = [pair for pair in pairs if pair.statistic > 0]
    members = [np.flatnonzero(labels == k) for k in range(len(rule.centroids))]

    def test(pair: Pair) -> None:
        sides = members[pair.a], members[pair.b]
        strata = [sides] if depth is None else split_by_depth(*sides, depth, points.shape[1])
        pair.statistic, pair.law, velocities = compare_strata(points, strata, noise)
        groups = [
            Group(points[cells], label, velocity)
            for stratum, moves in zip(strata, velocities, strict=False)
            for cells, label, velocity in zip(stratum, (pair.a, pair.b), moves, strict=True)
        ]
        pair.log_pval = weighted_log_tail(rule, groups, pair.law, pair.statistic) if groups else 0.0

    with serial_blas():
        list(workers.for_work(1000 * len(points)).map(test, tested, "pairs"))
    return pairs


def _measure(points: np.ndarray, labels: np.ndarray, n_clusters: int, noise: Noise) -> list[Pair]:
    """Each pair with its statistic, the null law of that, and the naive p-value."""
    sizes = np.bincount(labels, minlength=n_clusters).tolist()
    means = centroids_of(points, labels, n_clusters)
    members = [np.flatnonzero(labels == k) for k in range(n_clusters) if noise.is_estimated]
    pairs = []
    with serial_blas():
        factor = None if noise.covariance is None else np.linalg.cholesky(noise.covariance)
        for a, b in combinations(range(n_clusters), 2):
            difference = means[a] - means[b]
            pair = Pair(a, b, sizes[a], sizes[b], ChiLaw(np.nan, len(difference)), difference)
            pairs.append(pair)
            if min(sizes[a], sizes[b]) < (MIN_CELLS if noise.is_estimated else 1):
                continue
            if noise.is_estimated:
                factor = pair_factor(points[np.concatenate([members[a], members[b]])])
            if factor is not None:
                difference = solve_triangular(factor, difference, lower=True, check_finite=False)
            pair.statistic = float(np.sqrt(difference @ difference))
            scale = (noise.sigma or 1.0) * np.sqrt(1 / sizes[a] + 1 / sizes[b])
            pair.law = pair.law._replace(scale=float(scale))
            pair.log_pval_naive = pair.law.log_tail(pair.statistic)
            if pair.statistic > 0:
                pair.direction = pair.direction / pair.statistic
            else:
                pair.log_pval = 0.0
    return pairs
