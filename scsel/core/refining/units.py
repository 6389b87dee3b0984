"""What the gene test needs to know of a clustering: which borders are real, and who is nearest."""

import numpy as np
from scipy.spatial.distance import cdist

from ..clusters.leaves import Leaves
from ..clusters.separation import MIN_JUDGED_CELLS, N_NEAREST, measure_separation
from .joining import Joiner

#: The chance that a valley keeps any two parts of one population in units of their own.
_LEVEL = 0.05


def find_units(leaves: Leaves) -> np.ndarray:
    """Each leaf's unit: the leaves that are no more separated than one population share one."""
    joiner = Joiner(leaves, _LEVEL / max(leaves.n_leaves - 1, 1), second_looks=False)
    judged = [cluster for cluster in leaves.clusters if cluster.size >= MIN_JUDGED_CELLS]
    first_leaves = np.arange(leaves.n_leaves)
    for unit in joiner.join(judged):
        first_leaves[list(unit.leaves)] = min(unit.leaves)
    return np.unique(first_leaves, return_inverse=True)[1]


def find_nearest(leaves: Leaves) -> np.ndarray:
    """Each leaf's least separated neighbour. Where there is no separation, distance decides."""
    distances = cdist(leaves.places, leaves.places)
    np.fill_diagonal(distances, np.inf)
    is_small = leaves.sizes < MIN_JUDGED_CELLS
    nearest = np.empty(leaves.n_leaves, np.int64)
    for leaf, cluster in enumerate(leaves.clusters):
        order = np.lexsort((distances[leaf], is_small))
        others = order[order != leaf][:N_NEAREST]
        values = [
            np.nan if is_small[k] else measure_separation(cluster, leaves.clusters[k]).value
            for k in others
        ]
        nearest[leaf] = others[np.argsort(values, kind="stable")[0]]
    return nearest
