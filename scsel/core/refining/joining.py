"""Joining, from the bottom up, the clusters that differ no more than parts of one population."""

from enum import Enum, auto

import numpy as np

from ..clusters.leaves import Cluster, Leaves
from ..clusters.separation import (
    MIN_JUDGED_CELLS,
    ONE_POPULATION,
    SMALL_MARGIN,
    Separation,
    cut_distance,
    measure_separation,
)
from ..merging.discreteness import is_discrete
from ..merging.projection import fit_axis
from ..merging.region import Side
from ..merging.valley import Valley, test_valley
from ..merging.windows import EDGES
from .pool import Pool
from .rare_types import tail_chance

#: The standard errors by which a new border's separation must top that of one population.
#: Without them, 1.3% of simulated populations of 30 to 200 cells are split; with them, 0.5%.
_NEW_MARGIN = 0.5
#: The distance between any two parts of a flat gradient, in their standard deviations. Its given
#: stages may stay, but a new border must beat it.
_FLAT = np.sqrt(12)
#: The chance under which a given cluster is a rare type, and no tail. One population can have
#: several tails, and should keep none in 95% of runs.
_RARE = 0.01
#: The widening from which a smaller cluster is unlike a Gaussian's tail, which is the narrower
#: side. Exponential and heavier tails that are this wide have a separation under 1.
_WIDE = 2


class Origin(Enum):
    """Where borders come from, which decides how they are judged."""

    #: From the user, or an earlier step. They stay where there is doubt.
    GIVEN = auto()
    #: From scsel's own Leiden of all cells. They too stay in doubt, but must hold within batches.
    #: They can be thousands, so slow checks wait until they are fewer.
    LEIDEN = auto()
    #: From cutting up a cluster. They must prove themselves, within batches.
    SPLIT = auto()


class Joiner:
    """Joins clusters of ``leaves``. A border with a valley at the p-value ``level`` stays.

    With ``second_looks``, a pair that is well separated is still joined if it owes that to a notch
    that other clusters cut, or to one gene's gap in counts.
    """

    def __init__(
        self,
        leaves: Leaves,
        level: float,
        origin: Origin = Origin.GIVEN,
        *,
        second_looks: bool = True,
    ) -> None:
        self._origin = origin
        self._second_looks = second_looks
        self._leaves = leaves
        self._log_level = np.log(level)
        #: The leaves of each pair that was joined across a gap in one gene's counts.
        self.discrete: list[tuple[int, ...]] = []

    def join(self, clusters: list[Cluster]) -> list[Cluster]:
        """Join the least separated pair and refit, until no pair or trio is one population."""
        pool = Pool(self._leaves, clusters)
        bordered: set[int] = set()
        while True:
            for first, second, separation in pool.least_separated():
                low, high = pool.clusters[first], pool.clusters[second]
                if self._stays(low, high, separation, is_nearest=not bordered & {first, second}):
                    bordered |= {first, second}
                else:
                    pool.join(first, second)
            for trio in pool.trios():
                if self._is_one_population(*(pool.clusters[number] for number in trio)):
                    pool.join(*trio)
                    break
            else:
                return list(pool.clusters.values())

    def _stays(
        self, low: Cluster, high: Cluster, separation: Separation, *, is_nearest: bool
    ) -> bool:
        """Whether a border is well separated, is a rare type's, or has a valley.

        ``is_nearest`` if neither has a less separated neighbour, which may lie between them.
        """
        if np.isnan(separation.value):  # they share no batch
            return self._origin is Origin.GIVEN
        ratio = self._over_threshold(low, high, separation)
        if ratio >= 1:
            # Notches are k-means' doing, not Leiden's.
            may_be_notched = self._second_looks and self._origin is Origin.GIVEN and is_nearest
            if may_be_notched and ratio * self._without_notch(low, high) < 1:
                return False
            return not self._is_discrete(low, high)
        if self._is_rare_type(low, high, separation):
            return not self._is_discrete(low, high)
        return self._has_valley(low, high, separation)

    def _is_one_population(self, middle: Cluster, first: Cluster, second: Cluster) -> bool:
        """Whether none of three clusters stands apart from the other two.

        Two of three parts of a population are flatter than the whole, and look better separated.
        From a start in which they were one cluster, the third would have been joined to them.
        """
        cuts = [(first, middle + second), (second, middle + first), (middle, first + second)]
        separations = []
        for cut in cuts:
            separations.append(measure_separation(*cut))
            # NaN, for clusters that share no batch, is no evidence of one population.
            if not self._over_threshold(*cut, separations[-1]) < 1:
                return False
        borders = [(first, middle), (second, middle)]
        # A corner of a triangle is nearer to the opposite side than to another corner. That
        # would join three close types, so their borders must also plainly lack a valley.
        is_row = _lies_between(middle, first, second)
        if not (is_row or all(self._valley(*border).is_flat for border in borders)):
            return False
        separations += [measure_separation(*border) for border in borders]
        for (low, high), separation in zip(cuts + borders, separations, strict=True):
            if self._is_rare_type(low, high, separation) or self._has_valley(low, high, separation):
                return False
        return True

    def _over_threshold(self, low: Cluster, high: Cluster, separation: Separation) -> float:
        """The separation, with its margin, divided by the least with which a border stays."""
        if self._origin is not Origin.SPLIT:
            is_small = min(low.size, high.size) < MIN_JUDGED_CELLS
            return separation.bound(SMALL_MARGIN * is_small) / ONE_POPULATION
        of_gradient = _FLAT / cut_distance(low.size / (low.size + high.size))
        return separation.bound(-_NEW_MARGIN) / max(ONE_POPULATION, of_gradient)

    def _is_rare_type(self, low: Cluster, high: Cluster, separation: Separation) -> bool:
        """Whether the smaller cluster is a ray, or too far out for the larger one's tail."""
        if self._origin is Origin.SPLIT:
            return tail_chance(self._leaves, low, high) < np.exp(self._log_level)
        if _is_ray(separation) and min(low.size, high.size) >= MIN_JUDGED_CELLS:
            return True
        return tail_chance(self._leaves, low, high) < _RARE

    def _has_valley(self, low: Cluster, high: Cluster, separation: Separation) -> bool:
        # scsel's own pieces are too many to test, unless they beat a gradient's. A given cluster
        # may hold several types, and be so wide that it has a valley at any distance.
        if self._origin is not Origin.GIVEN and separation.distance < _FLAT:
            return False
        return self._valley(low, high).log_pval <= self._log_level

    def _valley(self, low: Cluster, high: Cluster) -> Valley:
        return test_valley(self._leaves, Side(low, low.leaves), Side(high, high.leaves))

    def _without_notch(self, low: Cluster, high: Cluster) -> float:
        """The factor on the separation if the cells of others that lie between the two count.

        k-means cuts a round cloud into cones, and other cones take a notch out of any two.
        """
        if len(self._leaves.clusters) == len(low.leaves) + len(high.leaves):
            return 1.0
        valley = self._valley(low, high)
        own = valley.histogram[:2]
        others = valley.histogram[2]
        if not valley.is_flat or not own.any(axis=1).all():
            return 1.0
        positions = (EDGES[1:] + EDGES[:-1]) / 2
        between = np.array(
            [(positions > 0) & (positions < 0.5), (positions > 0.5) & (positions < 1)]
        )
        # In a notch the others have most of the cells. A few cells between two types are none.
        if (others * between).sum() < (own * between).sum(axis=1).max():
            return 1.0
        return _distance(own + others * between, positions) / _distance(own, positions)

    def _is_discrete(self, low: Cluster, high: Cluster) -> bool:
        """Whether a second look shows the border to be a gap in one gene's counts."""
        axis = fit_axis(self._leaves, low, high) if self._second_looks else None
        if axis is None:
            return False
        rows = axis.counted(self._leaves, self._leaves.rows_of(low + high))
        if not is_discrete(self._leaves, rows, axis, 0.5):
            return False
        self.discrete.append(low.leaves + high.leaves)
        return True


def _is_ray(separation: Separation) -> bool:
    """Whether the smaller cluster is wide, and further out than a tail of that width can be.

    In shallow data a type is a long ray from the others. Its width hides its distance, and it has
    no gap to show. The end of a gradient is wide too, beside a thin slice, but no further from it
    than ``_FLAT``.
    """
    is_wide = separation.widening > _WIDE
    # A tail that wide has a separation under 1, so a ray must top 1 by a standard error.
    is_beyond_tail = separation.bound(-1) > 1
    is_beyond_gradient = separation.distance > _FLAT
    return is_wide and is_beyond_tail and is_beyond_gradient


def _lies_between(middle: Cluster, first: Cluster, second: Cluster) -> bool:
    """Whether the angle at ``middle`` is obtuse, by the distances in standard deviations."""
    of_legs = sum(measure_separation(middle, end).distance ** 2 for end in (first, second))
    return bool(measure_separation(first, second).distance ** 2 > of_legs)


def _distance(histograms: np.ndarray, positions: np.ndarray) -> float:
    """The distance between two histograms' means, in their standard deviations."""
    shares = histograms / histograms.sum(axis=1, keepdims=True)
    means = shares @ positions
    spreads = np.sqrt(np.maximum(shares @ positions**2 - means**2, 1e-12))
    return max(float((means[1] - means[0]) / spreads.mean()), 1e-12)
