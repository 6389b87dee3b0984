"""Joining, from the bottom up, the clusters that differ no more than parts of one population."""

from enum import Enum, auto

import numpy as np

from ..separation.leaves import Cluster, Leaves
from ..separation.measure import (
    MIN_JUDGED_CELLS,
    ONE_POPULATION,
    SMALL_MARGIN,
    Separation,
    cut_distance,
)
from ..valleys.region import Side
from ..valleys.valley import test_valley
from ..valleys.windows import EDGES
from .pool import Pool

#: The standard errors by which a new border's separation must top that of one population.
#: Without them, 1.3% of simulated populations of 30 to 200 cells are split; with them, 0.5%.
_NEW_MARGIN = 0.5
#: The distance between any two parts of a flat gradient, in their standard deviations. Its given
#: stages may stay, but a new border must beat it.
_FLAT = np.sqrt(12)


#: No notch makes the parts of one population seem so far apart, so none is looked for.
_NO_NOTCH = 2 * ONE_POPULATION


class Origin(Enum):
    """Where borders come from, which decides how they are judged."""

    #: From the user, or an earlier step. They stay where there is doubt.
    GIVEN = auto()
    #: From scsel's own Leiden of all cells. They too stay in doubt, but can be thousands.
    LEIDEN = auto()
    #: From cutting up a cluster. They must prove themselves, within samples.
    SPLIT = auto()


def join_clusters(
    leaves: Leaves, clusters: list[Cluster], alpha: float, origin: Origin = Origin.GIVEN
) -> list[Cluster]:
    """Join the least separated pair and refit, until no pair is one population.

    A border with a valley stays. The chance of any false one is ``alpha``.
    """
    log_level = np.log(alpha / max(leaves.n_leaves - 1, 1))

    def stays(low: Cluster, high: Cluster, separation: Separation, is_nearest: bool) -> bool:
        if np.isnan(separation.value):  # they share no sample
            return origin is not Origin.SPLIT
        if _is_well_separated(low, high, separation, origin):
            # Notches are k-means' doing. A nearer neighbour of either may really lie between them.
            may_be_notched = origin is Origin.GIVEN and is_nearest and separation.value < _NO_NOTCH
            factor = _without_notch(leaves, low, high) if may_be_notched else 1.0
            return factor == 1 or factor * separation.value >= ONE_POPULATION
        # scsel's own pieces are too many to test, unless they beat a gradient's. A given cluster
        # may hold several types, and be so wide that it has a valley at any distance.
        if origin is not Origin.GIVEN and separation.distance < _FLAT:
            return False
        valley = test_valley(leaves, Side(low, low.leaves), Side(high, high.leaves))
        return valley.log_pval <= log_level

    pool = Pool(leaves, clusters, across_samples=origin is Origin.SPLIT)
    bordered: set[int] = set()
    for first, second, separation in pool.least_separated():
        is_nearest = not bordered & {first, second}
        if stays(pool.clusters[first], pool.clusters[second], separation, is_nearest):
            bordered |= {first, second}
        else:
            pool.join(first, second)
    return list(pool.clusters.values())


def _is_well_separated(low: Cluster, high: Cluster, separation: Separation, origin: Origin) -> bool:
    if origin is Origin.SPLIT:
        of_gradient = _FLAT / cut_distance(low.size / (low.size + high.size))
        return separation.bound(-_NEW_MARGIN) >= max(ONE_POPULATION, of_gradient)
    is_small = min(low.size, high.size) < MIN_JUDGED_CELLS
    return separation.bound(SMALL_MARGIN * is_small) >= ONE_POPULATION


def _without_notch(leaves: Leaves, low: Cluster, high: Cluster) -> float:
    """The factor on the separation if the cells of others that lie between the two count.

    k-means cuts a round cloud into cones, and other cones take a notch out of any two.
    """
    if len(leaves.clusters) == len(low.leaves) + len(high.leaves):
        return 1.0
    valley = test_valley(leaves, Side(low, low.leaves), Side(high, high.leaves))
    own, others = valley.histogram[:2], valley.histogram[2]
    if not valley.is_flat or not own.any(axis=1).all():
        return 1.0
    positions = (EDGES[1:] + EDGES[:-1]) / 2
    between = np.array([(positions > 0) & (positions < 0.5), (positions > 0.5) & (positions < 1)])
    # In a notch the others have most of the cells. A few cells between two types are none.
    if (others * between).sum() < (own * between).sum(axis=1).max():
        return 1.0
    return _distance(own + others * between, positions) / _distance(own, positions)


def _distance(histograms: np.ndarray, positions: np.ndarray) -> float:
    """Between the means of two histograms, in their standard deviations."""
    shares = histograms / histograms.sum(axis=1, keepdims=True)
    means = shares @ positions
    spreads = np.sqrt(np.maximum(shares @ positions**2 - means**2, 1e-12))
    return float(abs(means[1] - means[0]) / spreads.mean())
