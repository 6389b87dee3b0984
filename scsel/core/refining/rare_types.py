"""Telling a rare type from the far tail of a common one.

Separation cannot. The further out a Gaussian is cut, the more separated are its parts, and a rare
type's own width, or one odd cell in it, hides its distance. The order of the cells does not.
"""

import numpy as np
from scipy.special import fdtrc

from ..clusters.leaves import Cluster, Leaves, whitening
from ..clusters.separation import FAR
from ..holdout.direction import Sums, batch_precisions, mean_difference

#: The most cells that show how a tail falls, for each one beyond the rare cluster's median. Those
#: further in fall more slowly, and would hide the type.
_REFERENCE_CELLS = 6


def tail_chance(leaves: Leaves, first: Cluster, second: Cluster) -> float:
    """The chance that the larger cluster's tail puts the smaller one's median so far out.

    It is 1 unless the smaller is ``FAR`` away, in the larger's standard deviations. The clusters
    must share a batch. It is no p-value, since they were chosen for lying apart.
    """
    rare, common = sorted((first, second), key=lambda cluster: cluster.size)
    if not _distance(rare.total, common.total) > FAR:
        return 1.0
    of_rare, of_common = _positions(leaves, rare, common)
    return gap_chance(np.append(of_rare, of_common), float(np.median(of_rare)))


def gap_chance(positions: np.ndarray, far: float) -> float:
    """The chance that a tail has gaps as wide as those between ``far`` and the cells within it.

    ``positions`` are in standard deviations from the centre, and the tail begins at 1. In its order
    ``x_1 > x_2 > ...``, the gaps ``k log(x_k / x_(k+1))`` of a power law are independent and have
    one exponential law. Those of a lighter tail shrink outwards. If ``n`` cells lie at or beyond
    ``far``, the mean of gaps ``n`` to ``2 n`` over that of the next is at most F-distributed.
    """
    n_beyond = int(np.count_nonzero(positions >= far))
    logs = np.log(np.sort(positions[positions > 1])[::-1])
    gaps = -np.diff(logs, append=0) * np.arange(1, len(logs) + 1)
    tested = gaps[n_beyond - 1 : 2 * n_beyond]
    reference = gaps[2 * n_beyond : (2 + _REFERENCE_CELLS) * n_beyond]
    if not reference.any():
        return 1.0
    return float(fdtrc(2 * len(tested), 2 * len(reference), tested.mean() / reference.mean()))


def _distance(rare: Sums, common: Sums) -> float:
    """Between the means, in the common cluster's spread, less what the rare one's noise adds."""
    difference = mean_difference(rare, common) @ whitening([common])
    noise = len(difference) / batch_precisions(rare, common).sum()
    return float(np.sqrt(max(difference @ difference - noise, 0)))


def _positions(leaves: Leaves, rare: Cluster, common: Cluster) -> list[np.ndarray]:
    """Each cluster's cells, from the common one's mean in their batch towards the rare one.

    The other folds give a cell's direction. Only the common cluster's spread counts in it, since
    a rare type that is long would turn it aside.
    """
    embedding = leaves.embedding
    is_shared = (rare.total.counts > 0) & (common.total.counts > 0)
    members = [leaves.rows_of(cluster) for cluster in (rare, common)]
    members = [rows[is_shared[embedding.batches[rows]]] for rows in members]
    positions = [np.empty(len(rows)) for rows in members]
    for fold, (own, other) in enumerate(zip(rare.others, common.others, strict=True)):
        scale = whitening([other])
        difference = mean_difference(own, other) @ scale
        vector = scale @ difference / max(np.linalg.norm(difference), 1e-300)
        origins = (embedding.centre + common.total.means) @ vector
        for rows, found in zip(members, positions, strict=True):
            in_fold = leaves.folds[rows] == fold
            found[in_fold] = embedding.along(rows[in_fold], vector, origins)
    return positions
