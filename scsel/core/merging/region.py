"""The convex region about a border, in which all cells are counted whatever their labels.

A log-concave density stays so on a convex set. So neither a third cluster nor cells without a
label can cut a notch out of one population, as they would if only the sides' cells were counted.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ..clusters.leaves import CHUNK, Cluster, Leaves
from ..numerics.workers import slices

#: The least distance of a wall from the sides, in their standard deviations. A third cluster that
#: overlaps them then costs few of their cells.
_LEAST_REACH = 2.0


def cells_in_region(leaves: Leaves, low: Cluster, high: Cluster, factor: np.ndarray) -> np.ndarray:
    """The rows inside a wall against every other leaf. Only training cells place the walls.

    Each wall stands halfway between that leaf's centroid and the line from one side to the
    other. ``factor`` is the Cholesky factor of the sides' covariance, which measures distance.
    """
    whitened = solve_triangular(factor, leaves.centroids.T, lower=True, check_finite=False).T
    start, stop = (
        np.average(whitened[list(side.leaves)], axis=0, weights=leaves.sizes[list(side.leaves)])
        for side in (low, high)
    )
    line = stop - start
    along = np.clip((whitened - start) @ line / max(line @ line, 1e-300), 0, 1)
    feet = start + along[:, None] * line
    distances = np.linalg.norm(whitened - feet, axis=1)
    outwards = (whitened - feet) / np.maximum(distances, 1e-300)[:, None]
    outwards[[*low.leaves, *high.leaves]] = 0

    normals = solve_triangular(factor, outwards.T, lower=True, trans="T", check_finite=False).T
    walls = (outwards * feet).sum(axis=1) + np.maximum(distances / 2, _LEAST_REACH)
    walls = walls + (leaves.embedding.centre + leaves.shifts) @ normals.T  # batches x leaves
    return _inside(leaves, normals, walls)


def _inside(leaves: Leaves, normals: np.ndarray, walls: np.ndarray) -> np.ndarray:
    points = leaves.embedding.points
    batches = leaves.embedding.batches
    # In the embedding's own precision, which for scanpy's halves the time.
    normals = normals.astype(points.dtype)
    walls = walls.astype(points.dtype)
    found = []
    for part in slices(len(points), CHUNK):
        # Most cells are behind the wall of their own leaf, and need no look at the others.
        labels = leaves.labels[part]
        heights = np.einsum("ij,ij->i", points[part], normals[labels])
        rows = part.start + np.flatnonzero(heights <= walls[batches[part], labels])
        # Splitting has thousands of walls. Their heights take no more memory than the cells.
        for some in slices(len(normals), points[part].size // max(len(rows), 1)):
            heights = points[rows] @ normals[some].T
            rows = rows[(heights <= walls[batches[rows], some]).all(axis=1)]
        found.append(rows)
    return np.concatenate(found)
