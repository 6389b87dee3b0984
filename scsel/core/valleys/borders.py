"""The borders between leaves: a minimum spanning tree of their distances, each edge tested."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import minimum_spanning_tree

from ..numerics.groups import distances_to_others, neighbouring_pairs
from ..numerics.workers import Workers
from ..separation.direction import whitening
from ..separation.leaves import Leaves
from ..separation.measure import N_NEAREST, Separation, are_comparable, measure_separation
from .region import Side
from .valley import Valley, test_valley

#: A side with under this share of the smaller group is too thin to speak for it. It may be a few
#: doublets in a valley, and if it is part of a real bridge, that still holds with more cells.
_THIN = 0.1
#: Leaves lend their cells to each other's borders unless they are apart at this level. It is
#: fixed, so that no p-value depends on the user's level.
_APART = 0.05


_Pair = tuple[int, int]


class Border(NamedTuple):
    """Two neighbouring leaves, and the evidence that they are apart."""

    low: int
    high: int
    separation: Separation
    valley: Valley
    log_adjusted: float  # the log p-value, times the number of borders; NaN without a test


def test_borders(leaves: Leaves, workers: Workers) -> list[Border]:
    """Test each border once, from the closest up."""
    return list(workers.progress(_borders(leaves), leaves.n_leaves - 1, "borders"))


def _borders(leaves: Leaves) -> Iterator[Border]:
    """Kruskal's algorithm, in which a pair waits its turn by the sides that would be tested.

    A few doublets lie near to all types, and would come between two neighbours, whose border would
    then go untested. For that reason too, pairs go by their distance in standard deviations: a
    separation is lower the smaller one cluster is.
    """
    separations, queue = _neighbours(leaves)
    connected, groups = (DisjointSet(range(leaves.n_leaves)) for _ in range(2))
    while queue:
        rank, ends = heapq.heappop(queue)
        if connected.connected(*ends):
            continue
        mates = sorted(groups.subset(ends[0])), sorted(groups.subset(ends[1]))
        low, high = _sides(leaves, ends, mates)
        if (of_sides := measure_separation(low.near, high.near).distance) > rank:
            heapq.heappush(queue, (of_sides, ends))
            continue
        connected.merge(*ends)
        valley = test_valley(leaves, low, high)
        log_adjusted = np.minimum(valley.log_pval + np.log(leaves.n_leaves - 1), 0.0)
        if not log_adjusted <= np.log(_APART):
            groups.merge(*ends)
        yield Border(*ends, separations[ends], valley, log_adjusted)


def _neighbours(leaves: Leaves) -> tuple[dict[_Pair, Separation], list[tuple[float, _Pair]]]:
    """Near pairs that connect all leaves: their separations, and a queue of them."""
    places = leaves.places[: leaves.n_leaves]
    distances = distances_to_others(places)
    pairs = set(map(tuple, neighbouring_pairs(places, N_NEAREST).tolist()))
    # The nearest may all lie on one island. SciPy takes a distance of zero for no edge.
    links = minimum_spanning_tree(np.triu(1 + distances, 1)).nonzero()
    pairs |= set(zip(*(ends.tolist() for ends in links), strict=True))
    separations = {
        (low, high): measure_separation(leaves.clusters[low], leaves.clusters[high])
        for low, high in sorted({(min(pair), max(pair)) for pair in pairs})
    }

    def rank(pair: _Pair) -> float:
        distance = separations[pair].distance
        # Leaves that share no batch go by their distance once the batches' shifts are removed.
        return distances[pair] if np.isnan(distance) else distance

    return separations, sorted((rank(pair), pair) for pair in separations)


def _sides(leaves: Leaves, ends: _Pair, mates: tuple[list[int], list[int]]) -> tuple[Side, Side]:
    """The two leaves, each with its ``mates`` that lie up to half their distance beyond them.

    Across a gap, that takes in the pieces of a type. Along a curve the next pieces are further,
    and must stay out: sides that go round a bend look like two peaks.
    """
    # By the pair's own spread, so that clusters elsewhere have no say.
    first, second = (leaves.clusters[end].total for end in ends)
    places = leaves.means @ whitening(first.scatter + second.scatter, first.df + second.df)
    start, stop = places[list(ends)]
    length = float(np.linalg.norm(stop - start))
    beyond = np.linalg.norm(places - (start + stop) / 2, axis=1) - length / 2
    near = [leaves.clusters[end] for end in ends]
    waiting = [
        sorted(set(own) - {end}, key=lambda leaf: -beyond[leaf])
        for end, own in zip(ends, mates, strict=True)
    ]

    def borrow(side: int, *, reach: float = np.inf, n_cells: float = np.inf) -> None:
        while waiting[side] and beyond[waiting[side][-1]] < reach and near[side].size < n_cells:
            near[side] += leaves.clusters[waiting[side].pop()]

    for side in (0, 1):
        borrow(side, reach=length / 2)
        borrow(side, n_cells=_THIN * min(leaves.sizes[own].sum() for own in mates))
    # Alone, a rare type proves no valley, and would link the large types on either side of it.
    smaller = int(near[1].size < near[0].size)
    n_wanted = near[1 - smaller].size / 2
    # Doublets lead to a large cluster, however far. A thin trajectory leads only round a bend.
    has_large_mate = leaves.sizes[mates[smaller]].max() >= n_wanted
    borrow(smaller, reach=np.inf if has_large_mate else length, n_cells=n_wanted)
    # With batches, only cells that meet the other side in one are of use.
    while any(waiting) and not are_comparable(*near):
        for side in (0, 1):
            if waiting[side]:
                near[side] += leaves.clusters[waiting[side].pop()]
    return Side(near[0], mates[0]), Side(near[1], mates[1])
