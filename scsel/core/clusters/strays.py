"""Strays: cells that have one cluster's label, and plainly lie in another.

Two of them can treble the width of a rare type and turn its direction, which would erase it.
"""

import numpy as np

from ..comparisons.blocks import group_rows
from ..holdout.direction import separate_batches
from ..holdout.split import N_FOLDS
from ..numerics.workers import slices
from .clustering import Clustering
from .leaves import CHUNK, whitening
from .separation import FAR, MIN_JUDGED_CELLS

#: The share of a cluster's cells that mark its extent. A cell beyond is an outlier.
_EXTENT = 0.99


def return_strays(clustering: Clustering, least_core: int = N_FOLDS) -> Clustering:
    """The clustering in which each stray has the label of the cluster that it lies in.

    A cluster's *core* is its cells that are nearest to its own centroid. A stray is nearest to
    another's, and ``FAR`` standard deviations from the core along the line between the two.
    A core must be most of its cluster, and have ``least_core`` cells: by default, one in each fold.
    """
    space = _Space(clustering)
    nearest, is_within = space.nearest()
    sizes = np.bincount(clustering.labels)
    # An outlier widens any cluster that has it, and does the least harm in the larger one.
    may_move = is_within | (sizes[nearest] > sizes[clustering.labels])
    labels = clustering.labels.copy()
    for own, rows in enumerate(space.members[: clustering.n_clusters]):
        is_core = nearest[rows] == own
        if is_core.sum() < max(least_core, len(rows) // 2 + 1):
            continue
        for other in np.unique(nearest[rows[may_move[rows] & ~is_core]]):
            lies_in_other = may_move[rows] & (nearest[rows] == other)
            labels[rows[lies_in_other & _is_far(space, own, other, is_core)]] = other
    return clustering._replace(labels=labels)


def _is_far(space: "_Space", own: int, other: int, is_core: np.ndarray) -> np.ndarray:
    """Which cells of cluster ``own`` are far from its core, in the direction of ``other``."""
    positions = space.along(space.members[own], own, other)
    core = positions[is_core]
    # One is the spread within all clusters. A core may be narrower because it was cut.
    is_far = positions > core.mean() + FAR * max(core.std(), 1)
    if is_far.any():
        # The other's spread counts too, or a diffuse neighbour would take the core's heavy tail.
        of_other = space.along(space.members[other], own, other)
        is_far &= positions > core.mean() + FAR * of_other.std()
    return is_far


class _Space:
    """The cells without their batches' shifts, in units of the spread within clusters."""

    def __init__(self, clustering: Clustering) -> None:
        self._embedding = clustering.embedding
        self._labels = clustering.labels
        self.members = group_rows(clustering.labels, clustering.n_clusters)
        sums = [self._embedding.sums(rows) for rows in self.members]
        centroids, self._shifts = separate_batches(sums)
        self._scale = whitening(sums)
        self._places = centroids @ self._scale

    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's nearest cluster that can be judged, and whether it is within its extent."""
        is_judged = np.array([len(rows) >= MIN_JUDGED_CELLS for rows in self.members])
        offsets = np.where(is_judged, (self._places**2).sum(axis=1) / 2, np.inf)
        n_clusters, n_dimensions = self._places.shape
        # With more clusters than dimensions, the distances take more memory than the cells.
        n_at_once = CHUNK * n_dimensions // max(n_clusters, n_dimensions)
        nearest = np.empty_like(self._labels)
        to_nearest = np.empty(len(nearest))
        to_own = np.empty(len(nearest))
        for part in slices(len(nearest), n_at_once):
            shifts = self._shifts[self._embedding.batches[part]]
            cells = (self._embedding.centred(part) - shifts) @ self._scale
            nearest[part] = (offsets - cells @ self._places.T).argmin(axis=1)
            to_nearest[part] = np.linalg.norm(cells - self._places[nearest[part]], axis=1)
            to_own[part] = np.linalg.norm(cells - self._places[self._labels[part]], axis=1)
        extents = np.zeros(len(self.members))
        for cluster in np.flatnonzero(is_judged):
            extents[cluster] = np.quantile(to_own[self.members[cluster]], _EXTENT)
        return nearest, to_nearest < extents[nearest]

    def along(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Some cells' positions on the line from cluster ``start`` to ``stop``."""
        line = self._places[stop] - self._places[start]
        vector = self._scale @ line / np.linalg.norm(line)
        return self._embedding.along(rows, vector, self._shifts @ vector)
