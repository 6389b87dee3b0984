"""The cells of a clustering, summed by cluster and fold."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add

import numpy as np

from ..numerics.groups import group_rows
from .direction import Sums, separate_batches, whitening
from .embedding import Embedding
from .folds import N_FOLDS, N_TRAINING_FOLDS

#: The values that are kept of clusters' sums: 200 MB. Older ones are computed again when needed.
_KEPT_VALUES = 25_000_000
#: The matrices of one cluster: for each fold, its own products and the others' products and
#: scatter; and the last two for all folds.
_N_MATRICES = 3 * N_FOLDS + 2
#: A border needs its two sides, and their union.
_LEAST_KEPT = 3


@dataclass(frozen=True)
class FoldSums:
    """A cluster's sums in each fold."""

    folds: tuple[Sums, ...]

    @cached_property
    def total(self) -> Sums:
        """Of all cells."""
        return reduce(add, self.folds)

    @cached_property
    def others(self) -> list[Sums]:
        """For each fold, those of all other folds."""
        return [self.total - fold for fold in self.folds]

    @property
    def training(self) -> Sums:
        """Of the training cells."""
        return reduce(add, self.folds[:N_TRAINING_FOLDS])


@dataclass(frozen=True, eq=False)
class Cluster:
    """One or several leaves."""

    leaves: tuple[int, ...]
    in_samples: np.ndarray  # its cells in each sample
    store: "_Store" = field(repr=False)

    def __add__(self, other: "Cluster") -> "Cluster":
        self.store.join(self.leaves, other.leaves)
        return Cluster(self.leaves + other.leaves, self.in_samples + other.in_samples, self.store)

    @cached_property
    def size(self) -> int:
        """The number of cells."""
        return int(self.in_samples.sum())

    @property
    def sums(self) -> FoldSums:
        """The sums of its cells."""
        return self.store.sums(self.leaves)

    @property
    def total(self) -> Sums:
        """The sums of all its cells."""
        return self.sums.total


class _Store:
    """The sums of the clusters that were used last. All would take dimensions squared each."""

    def __init__(self, embedding: Embedding, rows: list[np.ndarray], folds: np.ndarray) -> None:
        self._embedding = embedding
        self._rows = rows
        self._folds = folds
        size = embedding.points.shape[1]
        n_values = _N_MATRICES * size * (size + embedding.n_batches)
        self._room = max(_KEPT_VALUES // n_values, _LEAST_KEPT)
        self._kept: OrderedDict[tuple[int, ...], FoldSums] = OrderedDict()

    def sums(self, leaves: tuple[int, ...]) -> FoldSums:
        if leaves not in self._kept:
            rows = np.concatenate([self._rows[leaf] for leaf in leaves])
            by_fold = group_rows(self._folds[rows], N_FOLDS)
            self._keep(leaves, tuple(self._embedding.sums(rows[own]) for own in by_fold))
        self._kept.move_to_end(leaves)
        return self._kept[leaves]

    def join(self, first: tuple[int, ...], second: tuple[int, ...]) -> None:
        self._keep(first + second, tuple(map(add, self.sums(first).folds, self.sums(second).folds)))

    def _keep(self, leaves: tuple[int, ...], folds: tuple[Sums, ...]) -> None:
        self._kept[leaves] = FoldSums(folds)
        if len(self._kept) > self._room:
            self._kept.popitem(last=False)


class Leaves:
    """The smallest clusters of a clustering, of which larger ones are put together.

    Parameters
    ----------
    embedding
        The cells.
    labels
        Each cell's leaf, numbered from zero.
    n_leaves
        The number of leaves. Higher labels are sets of unlabelled cells, which are never joined
        or tested, but count where they lie in a valley.
    folds
        Each cell's fold.

    Attributes
    ----------
    centroids, shifts
        From the training cells: where each leaf lies, and by how much each batch is shifted.
    means
        The centroids without batch effects, from all cells.
    places
        The means in units of the spread within leaves. In plain distances, a gradient that types
        share would put a leaf nearest to other types.
    """

    def __init__(
        self, embedding: Embedding, labels: np.ndarray, n_leaves: int, folds: np.ndarray
    ) -> None:
        self.embedding = embedding
        self.labels = labels
        self.n_leaves = n_leaves
        self.folds = folds
        self.is_training = folds < N_TRAINING_FOLDS
        self.rows = group_rows(labels, n_leaves)
        self.sizes = np.array([len(rows) for rows in self.rows])
        store = _Store(embedding, self.rows, folds)
        self.clusters = [
            Cluster(
                (leaf,), np.bincount(embedding.samples[rows], minlength=embedding.n_samples), store
            )
            for leaf, rows in enumerate(self.rows)
        ]

        of_all, of_training, chances = [], [], []
        scatter = np.zeros((embedding.points.shape[1],) * 2)
        df = 0
        for cluster in self.clusters:
            total, training = cluster.total, cluster.sums.training
            of_all.append((total.counts, total.totals))
            of_training.append((training.counts, training.totals))
            chances.append(
                training.scatter.diagonal() / max(training.df * training.counts.sum(), 1)
            )
            scatter += total.scatter
            df += total.df
        self.centroids, self.shifts = separate_batches(of_training)
        self.means, _ = separate_batches(of_all)
        self.places = self.means @ whitening(scatter, df)
        # What chance adds to a centroid's variance. Pooled, one large and wide leaf would pass its
        # noise to all others.
        self._chance = np.mean(chances[:n_leaves], axis=0)

    @cached_property
    def signal(self) -> np.ndarray:
        """Per column, the variance of true differences between leaves, from the training cells."""
        between = self.centroids[: self.n_leaves].var(axis=0, ddof=1)
        # What chance gives is taken off with two standard errors.
        return between - self._chance * (1 + 2 * np.sqrt(2 / (self.n_leaves - 1)))

    def join(self, leaves: Sequence[int]) -> Cluster:
        """The cluster of these leaves."""
        return reduce(add, (self.clusters[leaf] for leaf in leaves))

    def rows_of(self, cluster: Cluster) -> np.ndarray:
        """The cells of a cluster."""
        return np.concatenate([self.rows[leaf] for leaf in cluster.leaves])

    def place_of(self, leaves: Sequence[int]) -> np.ndarray:
        """The mean of some leaves' ``places``."""
        sizes = self.sizes[list(leaves)]
        return sizes @ self.places[list(leaves)] / max(sizes.sum(), 1)
