"""Separation: how far apart two clusters are, against the two parts of one Gaussian.

It is an effect size and no test. It needs no more cells to show, so it also serves clusters that
are too small to prove a valley.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..holdout.direction import batch_precisions, train_direction
from .leaves import Cluster

#: The separation up to which two clusters differ no more than the parts of one population. A cut
#: through a Gaussian gives 1, and one along a strong trace of sequencing depth up to 1.25.
ONE_POPULATION = 1.25
#: The fewest cells from which a cluster is judged: two in each fold.
MIN_JUDGED_CELLS = 10
#: The standard errors by which a cluster with fewer cells must be too near to another to be joined.
#: Without a margin, it would be joined for lack of evidence.
SMALL_MARGIN = 1
#: The nearest clusters from which each one's separation is measured. Distance ranks neighbours
#: only roughly, so the nearest alone would not do.
N_NEAREST = 5
#: The distance, in standard deviations, at which two Gaussians hardly overlap.
FAR = 4.5
#: Clusters barely share a batch if under this share of the smaller meets the other in one. Such
#: cells are mislabelled or doublets, and do not speak for their cluster.
_LEAST_OVERLAP = 0.1
#: The cells per dimension from which a covariance is trusted, by the usual rule of thumb. With
#: fewer, its noise would turn the direction, and small types would look less separated than large.
CELLS_PER_DIMENSION = 10


class Separation(NamedTuple):
    """Two clusters along the direction that best tells them apart."""

    value: float
    error: float  # its standard error
    distance: float  # between the means, in standard deviations
    widening: float  # the smaller cluster's standard deviation over the larger's

    def bound(self, n_errors: float) -> float:
        """The value plus so many standard errors."""
        return self.value + n_errors * self.error


UNKNOWN = Separation(np.nan, np.nan, np.nan, np.nan)


def overlap(first: Cluster, second: Cluster) -> int:
    """The cells of one cluster that can be paired with a cell of the other in their batch."""
    return int(np.minimum(first.total.counts, second.total.counts).sum())


def share_batches(first: Cluster, second: Cluster) -> bool:
    """Whether enough cells meet in a batch to tell the clusters' difference from the batches'."""
    smaller = min(first.size, second.size)
    return overlap(first, second) >= max(
        min(MIN_JUDGED_CELLS, smaller / 2), _LEAST_OVERLAP * smaller
    )


def measure_separation(first: Cluster, second: Cluster) -> Separation:
    """The separation within batches, or ``UNKNOWN`` if the clusters hardly share one.

    Each cell is projected on the direction that the other folds give. With ``m`` and ``s`` the
    mean and standard deviation of a cluster's projections, it is::

        (m_1 - m_2) / ((s_1 + s_2) / 2) / cut_distance(share of the smaller)

    The standard error is that of normal projections, and takes the direction as given.
    """
    if not share_batches(first, second):
        return UNKNOWN
    directions = np.zeros((len(first.folds), first.total.totals.shape[1]))
    for fold, (own, other) in enumerate(zip(first.others, second.others, strict=True)):
        direction = train_direction(own, other, CELLS_PER_DIMENSION)
        if direction is not None and (square := direction.vector @ direction.difference) > 0:
            directions[fold] = direction.vector / np.sqrt(square)

    both = first.total + second.total
    origins = directions @ both.means.T
    high = _project(first, directions, origins)
    low = _project(second, directions, origins)
    precisions = batch_precisions(first.total, second.total)
    difference = precisions @ (high.means - low.means) / precisions.sum()
    spread = (high.spread + low.spread) / 2
    if not spread > 0:
        return Separation(0.0, 0.0, 0.0, 1.0)

    distance = max(difference / spread, 0.0)
    share = first.size / (first.size + second.size)
    of_difference = ((1 - share) * high.spread**2 + share * low.spread**2) / precisions.sum()
    of_spread = (high.spread**2 / high.df + low.spread**2 / low.df) / 8
    error = np.sqrt(of_difference + distance**2 * of_spread) / spread
    yardstick = cut_distance(share)
    smaller, larger = (high, low) if share < 0.5 else (low, high)
    widening = smaller.spread / larger.spread if larger.spread > 0 else np.inf
    return Separation(distance / yardstick, error / yardstick, distance, widening)


def cut_distance(share: float) -> float:
    """The distance, in their own standard deviations, of the parts of a Gaussian cut in two.

    ``share`` is that of either part. Halves are 2.65 apart.
    """
    cut = ndtri(share)
    density = np.exp(-cut * cut / 2) / np.sqrt(2 * np.pi)
    means = np.array([-density / share, density / (1 - share)])
    spreads = np.sqrt(1 + means * (cut - means))
    return float((means[1] - means[0]) / spreads.mean())


class _Projection(NamedTuple):
    means: np.ndarray  # per batch
    spread: float  # the standard deviation within batches
    df: int


def _project(cluster: Cluster, directions: np.ndarray, origins: np.ndarray) -> _Projection:
    """From the sums alone. ``directions`` has a row per fold, ``origins`` folds x batches.

    The spread is about the cluster's own mean, as each fold projects it. With few cells, those
    projections differ by a share of the distance, which would pass for spread.
    """
    own_means = directions @ cluster.total.means.T
    totals = np.zeros(origins.shape[1])
    squares = 0.0
    for fold, direction, mean in zip(cluster.folds, directions, own_means, strict=True):
        along = fold.totals @ direction
        totals += along - fold.counts * mean
        squares += direction @ fold.products @ direction
        squares += mean @ (fold.counts * mean - 2 * along)
    counts = np.maximum(cluster.total.counts, 1)
    df = max(cluster.total.df, 1)
    spread = np.sqrt(max(squares - totals @ (totals / counts), 0.0) / df)
    offsets = ((own_means - origins) * [fold.counts for fold in cluster.folds]).sum(axis=0)
    return _Projection((totals + offsets) / counts, spread, df)
