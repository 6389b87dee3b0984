"""The borders as a tree of splits, with the strongest evidence at the top."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.cluster.vq import vq

from ..numerics.groups import by_first_row
from ..numerics.workers import Workers
from ..separation.clustering import Clustering
from .borders import Border, test_borders
from .small_clusters import absorb_small_clusters
from .valley import UNSHARED


class Split(NamedTuple):
    """A border, and all the clusters that are joined to either side below it."""

    parent: int
    low: np.ndarray
    high: np.ndarray
    border: Border

    def renumbered(self, numbers: np.ndarray) -> "Split":
        """The split in which cluster ``k`` has become ``numbers[k]``."""
        low, high = numbers[[self.border.low, self.border.high]].tolist()
        border = self.border._replace(low=low, high=high)
        return Split(self.parent, numbers[self.low], numbers[self.high], border)


class Tree(NamedTuple):
    """Splits, each before those below it. Leaves are numbered as the clusters that they are."""

    splits: list[Split]
    absorbed_into: np.ndarray  # per cluster: itself, or the one whose borders stand for its own

    def holds(self, alpha: float) -> np.ndarray:
        """Whether each split parts two groups."""
        weaknesses = [_weakness(split.border) for split in self.splits]
        return np.array(weaknesses) / np.log(10) <= np.log10(alpha)

    def open_borders(self, alpha: float) -> list[Border]:
        """Those without a proven valley whose separation was measured, the least first."""
        borders = [
            split.border
            for split, holds in zip(self.splits, self.holds(alpha), strict=True)
            if not holds
        ]
        measured = [border for border in borders if not np.isnan(border.separation.value)]
        return sorted(measured, key=lambda border: border.separation.value)

    def groups(self, alpha: float) -> np.ndarray:
        """Each cluster's group, numbered in the order of the groups' first clusters."""
        groups = np.zeros(len(self.absorbed_into), np.int64)
        for node in np.flatnonzero(self.holds(alpha)):
            groups[self.splits[node].high] = node + 1
        return by_first_row(groups[self.absorbed_into])

    def reordered(self, order: np.ndarray) -> "Tree":
        """The tree in which cluster ``order[k]`` has the number ``k``."""
        numbers = np.argsort(order)
        splits = [split.renumbered(numbers) for split in self.splits]
        return Tree(splits, numbers[self.absorbed_into[order]])


def grow_tree(
    clustering: Clustering,
    hosts: np.ndarray,
    rng: np.random.Generator,
    workers: Workers,
    *,
    left_out: Sequence[int] = (),
) -> Tree:
    """Test the borders between clusters, with p-values that control the family-wise error.

    ``K`` clusters that are large enough have ``K - 1`` borders, and each p-value is multiplied by
    that.

    Parameters
    ----------
    clustering
        The cells.
    hosts
        Per cluster: itself, or the one with which it is tested.
    rng
        Splits the cells.
    workers
        For the progress bar.
    left_out
        Clusters that get no border, and so link no others. Their cells still fill a valley.
    """
    folds = clustering.deal(rng)
    is_in = ~np.isin(hosts, left_out)
    heads, pools = np.unique(hosts[is_in], return_inverse=True)
    kept = _with_only(clustering, is_in, pools)
    absorbed = absorb_small_clusters(kept.labels, folds, kept.centroids)
    tested, leaf_of = np.unique(absorbed, return_inverse=True)
    absorbed_into = np.empty(len(hosts), np.int64)
    absorbed_into[is_in] = heads[absorbed[pools]]
    if not is_in.all():
        absorbed_into[~is_in] = heads[absorbed[vq(clustering.centroids[~is_in], kept.centroids)[0]]]

    borders = test_borders(kept.pooled(leaf_of).leaves(folds), workers)
    splits = [split.renumbered(heads[tested]) for split in _nest(borders)]
    return Tree(splits, absorbed_into)


def graft(outer: Tree, inner: Tree, numbers: np.ndarray) -> Tree:
    """The ``outer`` tree, with the borders of a closer look at its clusters ``numbers``.

    The p-values are adjusted for all borders together.
    """
    heads = outer.absorbed_into.copy()
    heads[numbers] = numbers[inner.absorbed_into]
    heads = heads[heads]
    borders = [split.renumbered(numbers).border for split in inner.splits]
    borders += sorted((split.renumbered(heads).border for split in outer.splits), key=_weakness)[
        ::-1
    ]
    connected = DisjointSet(heads.tolist())
    kept = [border for border in borders if connected.merge(border.low, border.high)]
    if not inner.splits or connected.n_subsets > 1:
        return outer
    adjusted = np.minimum([border.valley.log_pval + np.log(len(kept)) for border in kept], 0.0)
    kept = [border._replace(log_adjusted=own) for border, own in zip(kept, adjusted, strict=True)]
    return Tree(_nest(kept), heads)


def _with_only(clustering: Clustering, is_in: np.ndarray, pools: np.ndarray) -> Clustering:
    """The clusters ``is_in`` in their ``pools``, and each other as a set of unlabelled cells."""
    n_pools = int(pools.max()) + 1
    numbers = n_pools + np.cumsum(~is_in) - 1
    numbers[is_in] = pools
    return clustering.pooled(numbers, n_pools)


def _weakness(border: Border) -> float:
    """The adjusted log p-value. A border without one is the weakest."""
    return 0.0 if border.valley.note == UNSHARED else border.log_adjusted


def _nest(borders: list[Border]) -> list[Split]:
    """Join the leaves from the weakest border up, so that any level cuts the tree in one place."""
    weakest_first = sorted(borders, key=lambda border: -_weakness(border))
    joined = DisjointSet(end for border in borders for end in (border.low, border.high))
    parents = np.full(len(borders), -1)
    top_node: dict[int, int] = {}
    splits = []
    for node, border in zip(reversed(range(len(borders))), weakest_first, strict=True):
        ends = border.low, border.high
        low, high = (np.array(sorted(joined.subset(end))) for end in ends)
        splits.append(Split(-1, low, high, border))
        for end in ends:
            if (below := top_node.pop(joined[end], None)) is not None:
                parents[below] = node
        joined.merge(*ends)
        top_node[joined[border.low]] = node
    return [split._replace(parent=int(parents[node])) for node, split in enumerate(splits[::-1])]
