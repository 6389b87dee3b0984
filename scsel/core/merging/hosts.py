"""Joining the clusters that are too small to judge to their nearest."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..comparisons.blocks import Cells, group_rows
from ..holdout.direction import separate_batches
from ..numerics.workers import serial_blas
from .leaves import centred_sums

#: A cluster with fewer training or held-out cells is too small to judge.
MIN_TRAINING, MIN_HELD_OUT = 4, 6


def find_hosts(everyone: Cells, distinct: Cells) -> np.ndarray:
    """Per cluster: itself, or the largest of those with which it is judged.

    The nearest may be small too, so that a type in many tiny pieces is judged as one. Only the
    ``distinct`` cells count for size, but a cluster of nothing but copies still has a place.
    """
    n_clusters = everyone.n_clusters
    counts = np.bincount(2 * distinct.labels + distinct.tested, minlength=2 * n_clusters)
    counts, least = counts.reshape(-1, 2), [MIN_TRAINING, MIN_HELD_OUT]
    if (is_large := (counts >= least).all(axis=1)).all():
        return np.arange(n_clusters)
    sizes, means = np.bincount(everyone.labels, minlength=n_clusters), _centroids(everyone)
    pools = np.arange(n_clusters)
    while True:
        members = coo_array((np.ones(n_clusters), (pools, np.arange(n_clusters)))).tocsr()
        small = np.flatnonzero((members @ counts < least).any(axis=1))
        if not len(small) or not pools.any():
            break
        centres = members @ (sizes[:, None] * means) / np.maximum(members @ sizes, 1)[:, None]
        distances = cdist(centres[small], centres)
        distances[np.arange(len(small)), small] = np.inf
        links = (np.ones(len(small)), (small, distances.argmin(axis=1)))
        pools = connected_components(coo_array(links, (len(centres),) * 2))[1][pools]
    order = np.lexsort((-sizes, ~is_large, pools))
    return order[np.unique(pools[order], return_index=True)[1]][pools]


def _centroids(cells: Cells) -> np.ndarray:
    rows, centre = group_rows(cells.labels, cells.n_clusters), cells.points.mean(0, dtype=float)
    with serial_blas():
        return separate_batches(centred_sums(cells, rows, centre))[0]
