"""Refining a clustering: join what is one population, split what hides types, and join again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics.groups import group_rows
from ..numerics.workers import Workers
from ..separation.clustering import Clustering
from ..separation.embedding import Embedding
from ..separation.folds import N_FOLDS
from ..separation.leaves import Cluster
from ..separation.samples import align_cells, align_samples
from .counterparts import link_counterparts
from .fragments import absorb_fragments
from .joining import Origin, join_clusters
from .pieces import cut_into_pieces
from .settling import settle

#: How often the parts of a split are split in turn: lineages, their types, and those types' states.
_MAX_ROUNDS = 3


class Refined(NamedTuple):
    """The refined clusters, and how they came about. Arrays have an entry for each cell."""

    clustering: Clustering
    start: np.ndarray  # the given clusters, or scsel's own pieces
    unsettled: np.ndarray  # the clusters before cells moved across borders
    #: For each round of linking that joined any: the labels before it, and after.
    links: list[tuple[np.ndarray, np.ndarray]]


class Refiner:
    """The steps of refining. No clusters with a valley at the level ``alpha`` are joined."""

    def __init__(self, alpha: float, rng: np.random.Generator, workers: Workers) -> None:
        self._alpha = alpha
        self._rng = rng
        self._workers = workers
        self._links: list[tuple[np.ndarray, np.ndarray]] = []

    def refine(
        self, start: Clustering, *, is_given: bool, split: bool, are_parents: bool = False
    ) -> Refined:
        """Without given clusters, scsel's own Leiden cuts the cells.

        If the clusters of ``start`` ``are_parents`` of a closer look, it sees them aligned.
        """
        if not is_given:
            seen = start.embedding
            if are_parents and seen.n_samples > 1:
                aligned = align_cells(seen, start.labels, np.arange(start.n_clusters))
                seen = replace(seen, points=aligned)
            whole = start.pooled(np.zeros(start.n_clusters, np.int64))
            start, _ = self._cut(whole, np.ones(1, bool), seen.as_one_batch())
        origin = Origin.GIVEN if is_given else Origin.LEIDEN
        clustering = self._link(start.pooled(self.join(start, origin)))
        # If scsel's own Leiden left one cluster, splitting would only cut the same cells again.
        if split and (is_given or clustering.n_clusters > 1):
            clustering = self._link(self._split(clustering))
        settled = settle(clustering, self._workers) if split else clustering
        return Refined(settled, start.labels, clustering.labels, self._links)

    def join(self, clustering: Clustering, origin: Origin = Origin.GIVEN) -> np.ndarray:
        """For each cluster, the population that it is part of. Small ones stay in doubt."""
        leaves = clustering.leaves(self._rng)
        clusters = leaves.clusters[: leaves.n_leaves]
        while True:
            # A separation needs a cell in every fold.
            judged = [own for own in clusters if own.size >= N_FOLDS]
            joined = join_clusters(leaves, judged, self._alpha, origin)
            joined += [own for own in clusters if own.size < N_FOLDS]
            clusters = absorb_fragments(leaves, joined)
            # A cluster that got its fragments back is wider, so its borders are judged again.
            if len(clusters) == len(joined):
                return _pools(clusters, leaves.n_leaves)

    def _link(self, clustering: Clustering) -> Clustering:
        """Join counterparts. They then share samples with further clusters, which may join them."""
        while (pools := link_counterparts(clustering)).max() + 1 < clustering.n_clusters:
            linked = clustering.pooled(pools)
            self._links.append((clustering.labels, linked.labels))
            clustering = linked.pooled(self.join(linked))
        return clustering

    def _split(self, clustering: Clustering) -> Clustering:
        """Split the clusters that hide types, and join the parts to any others that they match."""
        is_open = np.ones(clustering.n_clusters, bool)
        for _ in range(_MAX_ROUNDS):
            parts, parents = self._split_once(clustering, is_open)
            is_new = np.bincount(parents)[parents] > 1
            if not is_new.any():
                break
            pools = self.join(parts)
            clustering = parts.pooled(pools)
            is_open = np.bincount(pools, is_new) > 0
        return clustering

    def _split_once(
        self, clustering: Clustering, is_open: np.ndarray
    ) -> tuple[Clustering, np.ndarray]:
        """The parts of the open clusters that are clearly apart, and the cluster of each part."""
        pieces, parents = self._cut(
            clustering, is_open, align_samples(clustering.embedding, clustering.labels)
        )
        leaves = pieces.leaves(self._rng)
        families = group_rows(parents, clustering.n_clusters)
        parts = []
        for family in self._workers.progress(families, len(families), "joining"):
            members = [leaves.clusters[piece] for piece in family]
            parts += join_clusters(leaves, members, self._alpha, Origin.SPLIT)
        first_pieces = [part.leaves[0] for part in parts]
        return pieces.pooled(_pools(parts, len(parents))), parents[first_pieces]

    def _cut(
        self, clustering: Clustering, is_open: np.ndarray, seen: Embedding
    ) -> tuple[Clustering, np.ndarray]:
        """The pieces of the open clusters as ``seen``, the others whole, and each one's cluster."""
        embedding = clustering.embedding
        members = group_rows(clustering.labels, clustering.n_clusters)
        opened = [members[cluster] for cluster in np.flatnonzero(is_open)]
        within = cut_into_pieces(seen, opened, self._rng, self._workers)
        n_pieces = np.ones(len(members), np.int64)
        np.maximum.at(n_pieces, clustering.labels, within + 1)
        labels = (n_pieces.cumsum() - n_pieces)[clustering.labels] + within
        parents = np.repeat(np.arange(clustering.n_clusters), n_pieces[: clustering.n_clusters])
        return Clustering(embedding, labels, len(parents)), parents


def _pools(clusters: list[Cluster], n_leaves: int) -> np.ndarray:
    """For each leaf, the position of its cluster."""
    pools = np.full(n_leaves, -1)
    for number, cluster in enumerate(clusters):
        pools[list(cluster.leaves)] = number
    return pools
