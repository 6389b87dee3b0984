"""Refining a clustering: join what is one population, split what hides types, and join again."""

from typing import NamedTuple

import numpy as np

from ..clusters.clustering import Clustering, find_centroids
from ..clusters.leaves import Cluster, Leaves
from ..clusters.strays import return_strays
from ..comparisons.blocks import group_rows
from ..holdout.split import N_FOLDS
from ..numerics.workers import Workers
from .fragments import absorb_fragments
from .joining import Joiner, Origin
from .pieces import cut_into_pieces

#: How often the parts of a split are split in turn: lineages, their types, and those types' states.
_MAX_ROUNDS = 3


class Joined(NamedTuple):
    """The result of joining clusters."""

    pools: np.ndarray  # per cluster, the number of the one that it becomes part of
    discrete: list[tuple[int, ...]]  # clusters that were joined across one gene's gap in counts


class Refiner:
    """The steps of refining. No clusters with a valley at the level ``alpha`` are joined."""

    def __init__(self, alpha: float, rng: np.random.Generator, workers: Workers) -> None:
        self._alpha = alpha
        self._rng = rng
        self._workers = workers

    def cluster(self, cells: Clustering) -> Clustering:
        """Cluster ``cells``, which have one label, and join what is one population."""
        pieces, _ = self._cut(cells, np.ones(cells.n_clusters, bool))
        return pieces.pooled(self.join(pieces, Origin.LEIDEN).pools)

    def join(self, clustering: Clustering, origin: Origin = Origin.GIVEN) -> Joined:
        """Join the clusters that are one population. Small ones stay unless they plainly are."""
        # scsel's own pieces have lost their strays as they were cut.
        judged = return_strays(clustering) if origin is Origin.GIVEN else clustering
        leaves, joiner = self._start(judged, origin)
        clusters = leaves.clusters[: leaves.n_leaves]
        while True:
            # A separation needs a cell in every fold.
            joined = joiner.join([own for own in clusters if own.size >= N_FOLDS])
            joined += [own for own in clusters if own.size < N_FOLDS]
            clusters = absorb_fragments(leaves, joined)
            # A cluster that got its fragments back is wider, so its borders are judged again.
            if len(clusters) == len(joined):
                return Joined(_pools(clusters, leaves.n_leaves), joiner.discrete)

    def split(self, clustering: Clustering) -> Clustering:
        """Split the clusters that hide types, and join the parts to any others that they match."""
        is_open = np.ones(clustering.n_clusters, bool)
        for _ in range(_MAX_ROUNDS):
            parts, parents = self._split_once(clustering, is_open)
            is_new = np.bincount(parents)[parents] > 1
            if not is_new.any():
                break
            pools = self.join(parts).pools
            clustering = parts.pooled(pools)
            is_open = np.bincount(pools, is_new) > 0
        return clustering

    def _split_once(
        self, clustering: Clustering, is_open: np.ndarray
    ) -> tuple[Clustering, np.ndarray]:
        """The parts of the open clusters that are clearly apart, and the cluster of each part."""
        pieces, parents = self._cut(clustering, is_open)
        leaves, joiner = self._start(pieces, Origin.SPLIT)
        families = group_rows(parents, clustering.n_clusters)
        parts = []
        for family in self._workers.progress(families, len(families), "joining"):
            parts += joiner.join([leaves.clusters[piece] for piece in family])
        first_pieces = [part.leaves[0] for part in parts]
        return pieces.pooled(_pools(parts, len(parents))), parents[first_pieces]

    def _cut(self, clustering: Clustering, is_open: np.ndarray) -> tuple[Clustering, np.ndarray]:
        """The pieces of the open clusters, the others whole, and the cluster of each piece."""
        embedding = clustering.embedding
        members = group_rows(clustering.labels, clustering.n_clusters)
        opened = [members[cluster] for cluster in np.flatnonzero(is_open)]
        within = cut_into_pieces(embedding, opened, self._rng, self._workers)
        n_pieces = np.ones(len(members), np.int64)
        np.maximum.at(n_pieces, clustering.labels, within + 1)
        labels = (n_pieces.cumsum() - n_pieces)[clustering.labels] + within
        parents = np.repeat(np.arange(clustering.n_clusters), n_pieces[: clustering.n_clusters])
        centroids = find_centroids(embedding, labels, len(parents))
        return Clustering(embedding, labels, centroids), parents

    def _start(self, clustering: Clustering, origin: Origin) -> tuple[Leaves, Joiner]:
        embedding = clustering.embedding
        folds = embedding.deal(clustering.labels, self._rng)
        leaves = Leaves(embedding, clustering.labels, clustering.n_clusters, folds)
        level = self._alpha / max(clustering.n_clusters - 1, 1)
        return leaves, Joiner(leaves, level, origin)


def _pools(clusters: list[Cluster], n_leaves: int) -> np.ndarray:
    """For each leaf, the position of its cluster; -1 for none."""
    pools = np.full(n_leaves, -1)
    for number, cluster in enumerate(clusters):
        pools[list(cluster.leaves)] = number
    return pools
