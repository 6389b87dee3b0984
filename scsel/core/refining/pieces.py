"""Cutting clusters into pieces, among which a hidden type would be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..clusters.leaves import Embedding
from ..clusters.separation import MIN_JUDGED_CELLS
from ..numerics.workers import Workers
from .communities import find_communities

#: The most cells in one graph. Up to here an exact search for neighbours takes less time than
#: Leiden does. More are cut into patches first, whose borders are judged like any others.
PATCH_CELLS = 8000
#: The least share of a patch on either side of its cut, so that outliers do not make one.
_LEAST_SHARE = 0.1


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
            whole = _Patch(cluster, rows, embedding.centre + embedding.sums(rows).means)
            patches += _halve(embedding, whole, rng)
    pieces = np.zeros(len(embedding.points), np.int64)
    n_pieces = np.zeros(len(clusters), np.int64)
    for patch in workers.progress(patches, len(patches), "splitting"):
        found = find_communities(patch.points(embedding), rng)
        pieces[patch.rows] = n_pieces[patch.cluster] + found
        n_pieces[patch.cluster] += found.max() + 1
    return pieces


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
