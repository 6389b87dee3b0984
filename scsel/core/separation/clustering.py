"""A clustering as refining and assessing see it: each cell once, the unlabelled ones too."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from ..numerics.groups import adding, by_first_row, crosstab
from .embedding import Embedding
from .folds import N_FOLDS, deal_folds
from .leaves import Leaves
from .samples import Portions, align_samples
from .ties import canonical_order, dither, find_originals, hash_rows

#: The sets into which unlabelled cells are put, so that other types among them can be walled off.
_UNLABELLED_SETS = 30
#: The unlabelled cells from which the sets' centres are chosen.
_UNLABELLED_SAMPLE = 5000


class Clustering(NamedTuple):
    """Labels from ``n_clusters`` up are sets of unlabelled cells."""

    embedding: Embedding
    labels: np.ndarray
    n_clusters: int

    @property
    def sizes(self) -> np.ndarray:
        """The cells of each cluster."""
        return np.bincount(self.labels, minlength=self.n_clusters)[: self.n_clusters]

    @property
    def in_samples(self) -> np.ndarray:
        """The cells of each cluster in each sample."""
        shape = max(int(self.labels.max()) + 1, self.n_clusters), self.embedding.n_samples
        return crosstab(self.labels, self.embedding.samples, shape)[: self.n_clusters]

    @property
    def centroids(self) -> np.ndarray:
        """Each cluster's mean, about the embedding's centre."""
        portions, _ = Portions.of(self.embedding, self.labels)
        sizes = np.bincount(self.labels, minlength=self.n_clusters)
        weights = portions.sizes / sizes[portions.clusters]
        return (adding(portions.clusters, len(sizes), weights) @ portions.means)[: self.n_clusters]

    def pooled(self, pools: np.ndarray, n_pools: int | None = None) -> "Clustering":
        """The clustering in which cluster ``k`` has become ``pools[k]``, numbered from zero.

        Pools from ``n_pools`` up become sets of unlabelled cells.
        """
        unlabelled = pools.max() + 1 + np.arange(max(self.labels.max() + 1 - self.n_clusters, 0))
        labels = np.append(pools, unlabelled)[self.labels]
        return Clustering(self.embedding, labels, n_pools or int(pools.max()) + 1)

    def deal(self, rng: np.random.Generator) -> np.ndarray:
        """Each cell's fold."""
        return deal_folds(self.labels, N_FOLDS, rng.permutation(len(self.labels)))

    def leaves(self, folds: np.ndarray | np.random.Generator) -> Leaves:
        """The clusters' sums, with the samples aligned. A generator deals the ``folds``."""
        if isinstance(folds, np.random.Generator):
            folds = self.deal(folds)
        return Leaves(
            align_samples(self.embedding, self.labels), self.labels, self.n_clusters, folds
        )


def distinct_cells(
    everyone: Embedding, labels: np.ndarray, rng: np.random.Generator
) -> tuple[Clustering, np.ndarray]:
    """The clustering without copies of cells, and for each of ``everyone`` its row there.

    The cells are sorted, so that nothing depends on the order in which they came. A label of -1 is
    none. A cluster of nothing but copies has no cell left, but keeps its place.
    """
    order = canonical_order(everyone.points, everyone.samples, labels)
    hashes = hash_rows(everyone.points)[order]
    originals = np.empty(len(labels), np.int64)
    originals[order] = order[find_originals(hashes, labels[order] >= 0)]
    kept = order[originals[order] == order]
    rows = np.empty(len(labels), np.int64)
    rows[kept] = np.arange(len(kept))
    # Samples are numbered by their first cell, so that their names do not matter either.
    samples = by_first_row(everyone.samples[kept])
    embedding = Embedding(dither(everyone.points[kept], rng), samples, samples)
    points = embedding.points

    n_clusters = int(labels.max()) + 1
    codes = labels[kept].astype(np.int64)
    if (codes < 0).any():
        codes[codes < 0] = n_clusters + _sort_into_sets(points[codes < 0], rng)
    return Clustering(embedding, codes, n_clusters), rows[originals]


def _sort_into_sets(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each cell's nearest of a few that lie far apart. Any sets are valid; good ones add power."""
    from sklearn.cluster import kmeans_plusplus

    sample = points[rng.permutation(len(points))[:_UNLABELLED_SAMPLE]]
    n_sets = min(_UNLABELLED_SETS, len(sample))
    centres, _ = kmeans_plusplus(sample, n_sets, random_state=int(rng.integers(2**31)))
    return np.unique(vq(points, centres)[0], return_inverse=True)[1]
