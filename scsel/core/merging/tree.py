"""The borders as a tree of splits, with the strongest evidence at the top."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..clusters.clustering import Clustering
from ..clusters.leaves import Leaves
from ..numerics.workers import Workers
from .borders import Border, test_borders
from .small_clusters import absorb_small_clusters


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
    absorbed_into: np.ndarray  # per cluster: itself, or if it is too small, the one that it joined

    def holds(self, alpha: float) -> list[bool]:
        """Whether each split is significant."""
        return [s.border.log_adjusted / np.log(10) <= np.log10(alpha) for s in self.splits]

    def groups(self, alpha: float) -> np.ndarray:
        """Each cluster's group, numbered in the order of the groups' first clusters."""
        groups = np.zeros(len(self.absorbed_into), np.int64)
        for node in np.flatnonzero(self.holds(alpha)):
            groups[self.splits[node].high] = node + 1
        _, first, groups = np.unique(
            groups[self.absorbed_into], return_index=True, return_inverse=True
        )
        return np.argsort(np.argsort(first))[groups]

    def reordered(self, order: np.ndarray) -> "Tree":
        """The tree in which cluster ``order[k]`` has the number ``k``."""
        numbers = np.argsort(order)
        splits = [split.renumbered(numbers) for split in self.splits]
        return Tree(splits, numbers[self.absorbed_into[order]])


def grow_tree(
    clustering: Clustering, rng: np.random.Generator, workers: Workers, *, shoulders: bool = False
) -> Tree:
    """Test the borders between clusters, with p-values that control the family-wise error.

    ``K`` clusters that are large enough have ``K - 1`` borders, and each p-value is multiplied by
    that. ``rng`` splits the cells, and ``shoulders`` is as for :func:`test_valley`.
    The ``clustering`` should have been through :func:`return_strays`.
    """
    folds = clustering.embedding.deal(clustering.labels, rng)
    absorbed_into = absorb_small_clusters(clustering.labels, folds, clustering.centroids)
    clusters, leaf_of = np.unique(absorbed_into, return_inverse=True)
    labels = clustering.pooled(leaf_of).labels
    leaves = Leaves(clustering.embedding, labels, len(clusters), folds)
    borders = test_borders(leaves, workers, shoulders=shoulders)
    return Tree([split.renumbered(clusters) for split in _nest(borders)], absorbed_into)


def _nest(borders: list[Border]) -> list[Split]:
    """Join the leaves from the weakest border up, so that any level cuts the tree in one place."""
    weakest_first = sorted(borders, key=lambda border: -border.log_adjusted)
    joined = DisjointSet(range(len(borders) + 1))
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
