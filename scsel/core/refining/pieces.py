"""Cutting clusters into pieces, among which a hidden type would be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from ..numerics.groups import group_rows
from ..numerics.workers import Workers
from ..preprocessing.neighbours import leiden_labels
from ..separation.embedding import Embedding
from ..separation.measure import MIN_JUDGED_CELLS

#: The most cells in one graph. Up to here an exact search for neighbours takes less time than
#: Leiden does. More are cut into patches first, whose borders are judged like any others.
PATCH_CELLS = 8000
#: The least share of a patch on either side of its cut, so that outliers do not make one.
_LEAST_SHARE = 0.1
#: A cell's neighbours, which are few enough for the smallest cluster to have its own.
_N_NEIGHBOURS = MIN_JUDGED_CELLS - 1
#: In a piece of more cells, a stray or two do not matter.
_SMALL = 3 * MIN_JUDGED_CELLS


class _Patch(NamedTuple):
    """Some cells of one cluster."""

    cluster: int
    rows: np.ndarray
    means: np.ndarray  # of the cluster, in each batch

    def points(self, embedding: Embedding) -> np.ndarray:
        """The cells without the shifts of their batches, which would else make the pieces."""
        return embedding.points[self.rows] - self.means[embedding.batches[self.rows]]


def cut_into_pieces(
    embedding: Embedding, clusters: list[np.ndarray], rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """For each cell its piece, numbered from zero in each of ``clusters``, and zero elsewhere.

    ``clusters`` has the rows of each. The pieces are Leiden's, and large enough to judge.
    """
    patches: list[_Patch] = []
    for cluster, rows in enumerate(clusters):
        if len(rows) >= 2 * MIN_JUDGED_CELLS:
            whole = _Patch(cluster, rows, embedding.centre + _batch_means(embedding, rows))
            patches += _halve(embedding, whole, rng)
    pieces = np.zeros(len(embedding.points), np.int64)
    n_pieces = np.zeros(len(clusters), np.int64)
    for patch in workers.progress(patches, len(patches), "splitting"):
        points = patch.points(embedding)
        found = _without_tiny(points, leiden_labels(points, _N_NEIGHBOURS, rng))
        pieces[patch.rows] = n_pieces[patch.cluster] + found
        n_pieces[patch.cluster] += found.max() + 1
    return pieces


def _batch_means(embedding: Embedding, rows: np.ndarray) -> np.ndarray:
    """A cluster's mean in each batch, pulled towards its overall one as James and Stein do.

    The plain mean of a few cells is mostly their noise, and taking it off would heap them up.
    """
    sums = embedding.sums(rows)
    overall = sums.totals.sum(axis=0) / len(rows)
    noise = sums.scatter.trace() / max(sums.df, 1) / np.maximum(sums.counts, 1)
    squares = ((sums.means - overall) ** 2).sum(axis=1)
    kept = np.maximum(1 - noise / np.maximum(squares, 1e-30), 0)
    return overall + kept[:, None] * (sums.means - overall)


def _without_tiny(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cells of sets that are too small to judge go to the nearest of the others.

    So do the strays of a small set, which would else triple its width: Leiden gives a dozen
    megakaryocytes a monocyte or two.
    """
    large = [rows for rows in group_rows(labels, 0) if len(rows) >= MIN_JUDGED_CELLS]
    if not large:
        return np.zeros(len(labels), np.int64)
    nearest = vq(points, np.array([points[rows].mean(axis=0) for rows in large]))[0]
    found = nearest.copy()
    for number, rows in enumerate(large):
        if len(rows) >= _SMALL or np.count_nonzero(nearest[rows] == number) < MIN_JUDGED_CELLS:
            found[rows] = number
    return found


def _halve(embedding: Embedding, patch: _Patch, rng: np.random.Generator) -> Iterator[_Patch]:
    """Compact parts of at most ``PATCH_CELLS``. k-means cuts between types where it can."""
    from sklearn.cluster import KMeans

    if len(patch.rows) <= PATCH_CELLS:
        yield patch
        return
    sample = patch._replace(rows=rng.choice(patch.rows, PATCH_CELLS, replace=False))
    two_means = KMeans(2, n_init=1, random_state=int(rng.integers(2**31)))
    first, second = two_means.fit(sample.points(embedding)).cluster_centers_
    vector = second - first
    along = embedding.along(patch.rows, vector, patch.means @ vector)
    n_least = round(_LEAST_SHARE * len(along))
    n_first = int(np.count_nonzero(along < (first + second) @ vector / 2))
    n_first = min(max(n_first, n_least), len(along) - n_least)
    for half in np.split(np.argpartition(along, n_first), [n_first]):
        yield from _halve(embedding, patch._replace(rows=patch.rows[np.sort(half)]), rng)
