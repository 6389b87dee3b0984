"""The difference in means between each pair of clusters, and its naive test."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dposv

from ..kmeans.lloyd import centroids_of
from ..numerics.groups import group_rows
from ..numerics.intervals import EMPTY
from ..numerics.noise import Noise, with_ridge
from ..numerics.tails import ChiLaw
from ..numerics.workers import Workers, serial_blas

#: Cells that each cluster needs where the covariance is estimated from the pair.
MIN_PAIR_CELLS = 3
#: Entries of the clusters' scatter matrices that are kept from one pair to the next.
_KEPT = 20_000_000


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
    least_pval: float = 0.0  # below which no distance could bring the test
    is_bound: bool = False
    is_tied: bool = False
    inside: np.ndarray = field(default_factory=lambda: EMPTY)
    unexplored: np.ndarray = field(default_factory=lambda: EMPTY)


def measure_pairs(
    points: np.ndarray,
    labels: np.ndarray,
    n_clusters: int,
    noise: Noise,
    workers: Workers,
    then: Callable[[Pair], None] | None = None,
) -> list[Pair]:
    """Each pair with its statistic, the null law of that, and the naive p-value.

    ``then`` goes on with each pair, in the same task.
    """
    sizes = np.bincount(labels, minlength=n_clusters).tolist()
    means = centroids_of(points, labels, n_clusters)
    members = group_rows(labels, n_clusters) if noise.is_estimated else []

    @lru_cache(max(2, _KEPT // points.shape[1] ** 2))
    def scatter(label: int) -> np.ndarray:
        centred = points[members[label]] - means[label]
        return centred.T @ centred

    def measure(clusters: tuple[int, int]) -> Pair:
        a, b = clusters
        solved = difference = means[a] - means[b]
        pair = Pair(a, b, sizes[a], sizes[b], ChiLaw(np.nan, len(difference)), difference)
        if min(sizes[a], sizes[b]) < (MIN_PAIR_CELLS if noise.is_estimated else 1):
            return pair
        if noise.is_estimated:
            # The distance between the clusters stays in the estimate: under the null it is noise.
            between = np.outer(difference, difference) / (1 / sizes[a] + 1 / sizes[b])
            covariance = (scatter(a) + scatter(b) + between) / (sizes[a] + sizes[b] - 1)
            solved = dposv(with_ridge(covariance), difference)[1]
        elif known is not None:
            solved = cho_solve((known, True), difference, check_finite=False)
        pair.statistic = float(np.sqrt(difference @ solved))
        scale = (noise.sigma or 1.0) * np.sqrt(1 / sizes[a] + 1 / sizes[b])
        pair.law = pair.law._replace(scale=float(scale))
        pair.log_pval_naive = pair.law.log_tail(pair.statistic)
        if pair.statistic > 0:
            pair.direction = pair.direction / pair.statistic
        else:
            pair.log_pval = 0.0
        if then is not None:
            then(pair)
        return pair

    with serial_blas():
        known = None if noise.covariance is None else np.linalg.cholesky(noise.covariance)
        clusters = list(combinations(range(n_clusters), 2))
        return list(workers.map(measure, clusters, "pairs" if then else ""))
