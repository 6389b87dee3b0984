"""Bends: a trajectory that turns aside on both sides of a border.

Its cells then pile up in the projection, and the stretch between the turns looks like a valley.
But that stretch is only narrower than its flanks, and no less dense.
"""

import numpy as np

from ..clusters.leaves import Cluster, Leaves

#: The fewest cells that have quartiles of their own: those two, the median and the two ends.
_LEAST_CELLS = 5


def is_bend(
    leaves: Leaves, thirds: list[np.ndarray], sides: tuple[Cluster, Cluster], vector: np.ndarray
) -> bool:
    """Whether three stretches along ``vector`` have no dip at all, once they are equally wide.

    ``thirds`` has the rows of each. An outer one is compared with the middle along its side's
    longest axis across ``vector``, by the distance between quartiles. Real types too are often
    narrower where they meet, but not by as much as they thin out.
    """
    counts = np.array([len(rows) for rows in thirds], float)
    if counts.min() < _LEAST_CELLS:
        return False
    across = np.eye(len(vector)) - np.outer(vector, vector) / (vector @ vector)
    for outer, side in zip((0, 2), sides, strict=True):
        _, axes = np.linalg.eigh(across @ side.total.scatter @ across)
        longest = across @ axes[:, -1]
        of_middle, of_outer = (_width(leaves, thirds[k], longest) for k in (1, outer))
        if of_outer > of_middle:
            counts[outer] *= of_middle / of_outer
    first, middle, last = counts
    return bool(middle**2 >= first * last)


def _width(leaves: Leaves, rows: np.ndarray, axis: np.ndarray) -> float:
    positions = leaves.embedding.along(rows, axis, leaves.shifts @ axis)
    # The usual quartiles lie too close together in a few cells.
    low, high = np.quantile(positions, [0.25, 0.75], method="weibull")
    return float(high - low)
