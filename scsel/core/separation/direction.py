"""The direction that best tells two groups of training cells apart, from per-cluster sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..numerics.groups import adding, group_rows

#: Settles what the batches leave open, such as the level of a cluster alone in one, and no more.
_RIDGE = 1e-8


@dataclass(frozen=True)
class Sums:
    """All that is needed of a group of cells. Groups can be added and subtracted."""

    counts: np.ndarray  # per batch
    totals: np.ndarray  # batches x dimensions
    products: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, batches: np.ndarray, n_batches: int) -> "Sums":
        """From cells, which should be centred, or the scatter loses precision."""
        totals = points.sum(axis=0)[None] if n_batches == 1 else adding(batches, n_batches) @ points
        return cls(np.bincount(batches, minlength=n_batches), totals, points.T @ points)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.counts + other.counts, self.totals + other.totals, self.products + other.products
        )

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(
            self.counts - other.counts, self.totals - other.totals, self.products - other.products
        )

    @cached_property
    def means(self) -> np.ndarray:
        """The mean in each batch; zero where there is no cell."""
        return self.totals * ((self.counts > 0) / np.maximum(self.counts, 1))[:, None]

    @cached_property
    def scatter(self) -> np.ndarray:
        """The sum of squares and products about the means."""
        return self.products - self.totals.T @ self.means

    @cached_property
    def df(self) -> int:
        """The degrees of freedom of the scatter."""
        return int(self.counts.sum() - np.count_nonzero(self.counts))


def cluster_sums(
    points: np.ndarray, labels: np.ndarray, batches: np.ndarray, n_clusters: int, n_batches: int
) -> list[Sums]:
    """The sums of each cluster."""
    members = group_rows(labels, n_clusters)
    return [Sums.of(points[rows], batches[rows], n_batches) for rows in members]


def separate_batches(
    clusters: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The clusters' means and the batches' shifts that best fit their ``counts`` and ``totals``."""
    counts, totals = map(np.array, zip(*clusters, strict=True))
    in_batch = np.maximum(counts.sum(axis=0), 1)
    in_cluster = counts.sum(axis=1)
    sizes = (in_cluster + _RIDGE * (in_cluster + 1))[:, None]
    plain_means = totals.sum(axis=1) / sizes
    # Solved for the batches, since splitting has thousands of clusters.
    normal = np.diag(in_batch) - counts.T @ (counts / sizes)
    shifts = np.linalg.solve(normal, totals.sum(axis=0) - counts.T @ plain_means)
    return plain_means - counts @ shifts / sizes, shifts


def shrink(covariance: np.ndarray, n_cells: float) -> tuple[np.ndarray, float]:
    """``covariance`` pulled towards a multiple of the identity, and the share of it that stays."""
    size = len(covariance)
    kept = n_cells / (size + n_cells)
    level = covariance.trace() / size
    if not level > 0:
        return np.eye(size), 0.0
    shrunk = kept * covariance
    shrunk.flat[:: size + 1] += (1 - kept) * level
    return shrunk, kept


def whitening(scatter: np.ndarray, df: int) -> np.ndarray:
    """The matrix that puts cells into units of the spread that a ``scatter`` shows."""
    within, _ = shrink(scatter / max(df, 1), max(df, 1))
    variances, axes = np.linalg.eigh(within)
    return axes / np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))


def batch_precisions(first: Sums, second: Sums) -> np.ndarray:
    """Per batch, the precision of the difference between two groups' means, at unit variance."""
    return first.counts * second.counts / np.maximum(first.counts + second.counts, 1)


def mean_difference(first: Sums, second: Sums) -> np.ndarray:
    """The first group's mean less the second's, within batches; zero if no batch has both."""
    precisions = batch_precisions(first, second)
    return precisions @ (first.means - second.means) / (precisions.sum() or 1)


class Direction(NamedTuple):
    """``vector = covariance^-1 difference``, along which the first group lies higher."""

    vector: np.ndarray
    difference: np.ndarray
    factor: np.ndarray  # its lower triangle is the Cholesky factor of the covariance
    influence: tuple[float, float]  # the weight of each group's scatter in the covariance


def train_direction(
    first: Sums, second: Sums, cells_per_dimension: int = 1, ridge: np.ndarray | None = None
) -> Direction | None:
    """The direction within batches, or None if no batch has both groups.

    Each group's covariance counts equally, so that a large group does not drown a small one,
    and is first pulled towards the pooled one by twice as many cells as there are dimensions.
    With ``cells_per_dimension``, the result is shrunk halfway towards a multiple of the identity.
    ``ridge`` is added to its diagonal, divided by the precision of the difference.
    """
    precision = batch_precisions(first, second).sum()
    if not precision:
        return None
    difference = mean_difference(first, second)
    prior = 2 * len(difference)
    df = max(first.df + second.df, 1)
    own = 0.5 / (first.df + prior), 0.5 / (second.df + prior)
    of_first, of_second = (weight + sum(own) * prior / df for weight in own)
    n_cells = int(first.counts.sum() + second.counts.sum())
    average = of_first * first.scatter + of_second * second.scatter
    covariance, kept = shrink(average, n_cells / cells_per_dimension)
    if ridge is not None:
        covariance += np.diag(ridge / precision)
    factor, vector, failed = dposv(covariance, difference, lower=True)
    if failed:  # the scatter is nothing but rounding
        factor = np.eye(len(difference))
        vector = difference
        kept = 0.0
    return Direction(vector, difference, factor, (kept * of_first, kept * of_second))
