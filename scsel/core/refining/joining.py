"""Joining, from the bottom up, the clusters that differ no more than parts of one population."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np
from scipy.spatial.distance import cdist

from ..clusters.leaves import Cluster, Leaves
from ..clusters.separation import (
    MIN_JUDGED_CELLS,
    ONE_POPULATION,
    Separation,
    measure_separation,
)
from ..merging.borders import N_NEAREST
from ..merging.discreteness import is_discrete
from ..merging.projection import fit_axis
from ..merging.valley import EDGES, Side, Valley, test_valley
from .rare_types import tail_chance

#: The standard errors by which a new border's separation must top that of one population.
#: Without them, 1.3% of simulated populations of 30 to 200 cells are split; with them, 0.5%.
_NEW_MARGIN = 0.5
#: The standard errors by which that of a cluster too small to judge must fall short of it.
_SMALL_MARGIN = 1
#: The distance between any two parts of a flat gradient, in their standard deviations. Its given
#: stages may stay, but a new border must beat it.
_FLAT = np.sqrt(12)
#: The chance under which a given cluster is a rare type, and no tail. One population can have
#: several tails, and should keep none in 95% of runs.
_RARE = 0.01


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
        """Join the least separated pair and refit, until every pair of neighbours is apart."""
        pool = _Pool(self._leaves, clusters)
        bordered: set[int] = set()
        for first, second, separation in pool.least_separated():
            low, high = pool.clusters[first], pool.clusters[second]
            if np.isnan(separation.value):  # they share no batch
                stays = self._origin is Origin.GIVEN
            elif self._origin is Origin.SPLIT:
                stays = self._is_proven(low, high, separation)
            else:
                stays = self._may_be_real(low, high, separation, not bordered & {first, second})
            if stays:
                bordered |= {first, second}
            else:
                pool.join(first, second)
        return list(pool.clusters.values())

    def _is_proven(self, low: Cluster, high: Cluster, separation: Separation) -> bool:
        """Whether a border beats one population and a gradient, is no tail's, or has a valley."""
        bound = separation.bound(-_NEW_MARGIN)
        beats_gradient = separation.distance * bound >= _FLAT * separation.value
        if bound >= ONE_POPULATION and beats_gradient:
            return not self._is_discrete(low, high)
        if tail_chance(self._leaves, low, high) < np.exp(self._log_level):
            return not self._is_discrete(low, high)
        return self._has_valley(low, high, separation)

    def _may_be_real(
        self, low: Cluster, high: Cluster, separation: Separation, is_nearest: bool
    ) -> bool:
        """``is_nearest`` if neither has a less separated neighbour, which may lie between."""
        is_given = self._origin is Origin.GIVEN
        is_small = min(low.size, high.size) < MIN_JUDGED_CELLS
        bound = separation.bound(_SMALL_MARGIN * is_small)
        if bound >= ONE_POPULATION:
            # Notches are k-means' doing, not Leiden's.
            may_be_notched = self._second_looks and is_given and is_nearest
            if may_be_notched and bound * self._without_notch(low, high) < ONE_POPULATION:
                return False
            return not self._is_discrete(low, high)
        if tail_chance(self._leaves, low, high) < _RARE:
            return not self._is_discrete(low, high)
        return self._has_valley(low, high, separation)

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


def _distance(histograms: np.ndarray, positions: np.ndarray) -> float:
    """The distance between two histograms' means, in their standard deviations."""
    shares = histograms / histograms.sum(axis=1, keepdims=True)
    means = shares @ positions
    spreads = np.sqrt(np.maximum(shares @ positions**2 - means**2, 1e-12))
    return max(float((means[1] - means[0]) / spreads.mean()), 1e-12)


class _Pool:
    """The clusters that are left, by number, and the pairs of them that are yet to be judged."""

    def __init__(self, leaves: Leaves, clusters: list[Cluster]) -> None:
        # Copies, so that the sums which a cluster caches are freed when it is joined.
        self.clusters = dict(enumerate(map(replace, clusters)))
        self._leaves = leaves
        self._places = {number: leaves.place_of(own) for number, own in self.clusters.items()}
        self._unvisited = list(self.clusters)
        self._measured: set[tuple[int, int]] = set()
        self._next_number = len(clusters)

    def join(self, first: int, second: int) -> None:
        joined = self.clusters.pop(first) + self.clusters.pop(second)
        del self._places[first], self._places[second]
        self.clusters[self._next_number] = joined
        self._places[self._next_number] = self._leaves.place_of(joined)
        self._unvisited.append(self._next_number)
        self._next_number += 1

    def least_separated(self) -> Iterator[tuple[int, int, Separation]]:
        """Each pair of neighbours, once. Joins that are made meanwhile are taken into account."""
        queue: list[tuple[float, float, int, int, Separation]] = []
        while True:
            if not queue:  # joins elsewhere may have given any cluster new neighbours
                self._unvisited = list(self.clusters)
            for pair, distance in self._new_pairs():
                separation = measure_separation(*(self.clusters[number] for number in pair))
                # Clusters that share no batch wait for all that are plainly one, nearest first.
                rank = ONE_POPULATION if np.isnan(separation.value) else separation.value
                heapq.heappush(queue, (rank, distance, *pair, separation))
            if not queue:
                return
            *_, first, second, separation = heapq.heappop(queue)
            if first in self.clusters and second in self.clusters:
                yield first, second, separation

    def _new_pairs(self) -> Iterator[tuple[tuple[int, int], float]]:
        if not self._unvisited:
            return
        numbers = list(self._places)
        places = np.array(list(self._places.values()))
        while self._unvisited:
            number = self._unvisited.pop()
            distances = cdist(self._places[number][None], places)[0]
            for index in np.argsort(distances)[: N_NEAREST + 1]:
                pair = min(number, numbers[index]), max(number, numbers[index])
                if numbers[index] != number and pair not in self._measured:
                    self._measured.add(pair)
                    yield pair, float(distances[index])
