"""Clusters that are too small to test are tested with their nearest."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..numerics.groups import crosstab, nearest_others
from ..separation.folds import N_FOLDS, N_TRAINING_FOLDS
from ..separation.measure import MIN_JUDGED_CELLS


def absorb_small_clusters(
    labels: np.ndarray, folds: np.ndarray, centroids: np.ndarray
) -> np.ndarray:
    """Per cluster: itself, or the largest of those with which it is tested.

    The nearest may be small too, so that a type in many tiny pieces is tested as one.
    """
    n_clusters = len(centroids)
    shape = max(n_clusters, int(labels.max()) + 1), 2
    counts = crosstab(labels, folds >= N_TRAINING_FOLDS, shape)[:n_clusters]
    least = MIN_JUDGED_CELLS * np.array([N_TRAINING_FOLDS, N_FOLDS - N_TRAINING_FOLDS]) // N_FOLDS
    is_large = (counts >= least).all(axis=1)
    sizes = np.maximum(counts.sum(axis=1), 1)
    pools = np.arange(n_clusters)
    while True:
        members = coo_array((np.ones(n_clusters), (pools, np.arange(n_clusters)))).tocsr()
        small = np.flatnonzero((members @ counts < least).any(axis=1))
        if not len(small) or not pools.any():
            break
        centres = members @ (sizes[:, None] * centroids) / (members @ sizes)[:, None]
        links = (np.ones(len(small)), (small, nearest_others(centres, 1)[small, 0]))
        pools = connected_components(coo_array(links, (len(centres),) * 2))[1][pools]
    order = np.lexsort((-sizes, ~is_large, pools))
    return order[np.unique(pools[order], return_index=True)[1]][pools]
