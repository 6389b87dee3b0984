"""Rows in numbered groups: their members, sums and means, and which groups lie near each other."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist


def group_rows(codes: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """The positions of each code, in order."""
    ends = np.cumsum(np.bincount(codes, minlength=n_groups))
    # Short integers are sorted by radix.
    order = np.argsort(codes.astype(np.min_scalar_type(len(ends)), copy=False), kind="stable")
    return np.split(order, ends[:-1])


def adding(
    groups: np.ndarray, n_groups: int, weights: np.ndarray | None = None
) -> sparse.csc_array:
    """The matrix that adds up rows by their ``groups``, each times its weight."""
    weights = np.ones(len(groups)) if weights is None else weights
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (n_groups, len(groups)))


def group_means(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The mean row of each group; zero for a number that no row has."""
    sizes = np.bincount(groups)
    return adding(groups, len(sizes), 1 / sizes[groups]) @ points


def crosstab(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int] | None = None
) -> np.ndarray:
    """The rows that have each pair of numbers, such as the cells of each cluster in each sample."""
    shape = shape or (int(first.max()) + 1, int(second.max()) + 1)
    combined = first.astype(np.int64) * shape[1] + second
    return np.bincount(combined, minlength=shape[0] * shape[1]).reshape(shape)


def distances_to_others(places: np.ndarray) -> np.ndarray:
    """Between each two rows. That of a row from itself is infinite."""
    distances = cdist(places, places)
    np.fill_diagonal(distances, np.inf)
    return distances


def nearest_others(places: np.ndarray, n_nearest: int | None = None) -> np.ndarray:
    """For each row the others, nearest first."""
    order = np.argsort(distances_to_others(places), axis=1, kind="stable")
    return order[:, :-1][:, :n_nearest]


def neighbouring_pairs(places: np.ndarray, n_nearest: int) -> np.ndarray:
    """Each row of ``places`` with each of its nearest, once, as rows of (lower, higher)."""
    nearest = nearest_others(places, n_nearest)
    own = np.repeat(np.arange(len(places)), nearest.shape[1])
    return np.unique(np.sort(np.column_stack([own, nearest.ravel()])), axis=0)


def by_first_row(groups: np.ndarray) -> np.ndarray:
    """The groups, numbered in the order of their first rows."""
    _, first, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers]
