"""The graph of nearest neighbours, with UMAP's weights, and Leiden on it.

umap-learn computes the weights too, and pynndescent approximate neighbours, but both first compile
code for minutes.
"""

import random

import numpy as np
from scipy import sparse

from ..numerics.groups import group_rows

#: Up to here an exact search takes seconds. Its time grows with the square of the cells.
_EXACT_CELLS = 30_000
#: The patches, unless they would have over so many cells each. A cell's neighbours are sought in
#: the nearest 16, which is a tenth of the cells, and for a million as many as the exact search has.
_N_PATCHES = 150
_PATCH_CELLS = 2000
_N_PROBES = 16
#: The cells per patch that k-means needs to place the patches.
_TRAINING_CELLS = 40
#: Each cell's neighbours in a graph of all cells. scanpy's 15 count the cell itself.
N_NEIGHBOURS = 14
#: Leiden's rounds, as scanpy advises for igraph.
N_ITERATIONS = 2
#: Steps that find a log width within 16 of the first guess, to a millionth.
_BISECTION = 8 * 0.5 ** np.arange(24)


def connectivities(distances: np.ndarray, neighbours: np.ndarray) -> sparse.csr_matrix:
    """The symmetric weights, from each cell's other neighbours, nearest first."""
    n_cells, n_others = distances.shape
    nearest = distances.min(axis=1, keepdims=True, where=distances > 0, initial=np.inf)
    beyond = np.maximum(distances - nearest, 0)
    # Bisect, on the log scale, for the width at which a cell's weights add up to log2(k).
    log_width = np.log(np.maximum(beyond[:, -1:], 1e-200))
    for step in _BISECTION:
        weights = np.exp(-beyond / np.exp(log_width))
        log_width += step * np.sign(np.log2(n_others + 1) - weights.sum(axis=1, keepdims=True))
    starts = n_others * np.arange(n_cells + 1)
    directed = sparse.csr_matrix((weights.ravel(), neighbours.ravel(), starts), (n_cells, n_cells))
    return sparse.csr_matrix(directed + directed.T - directed.multiply(directed.T))


def find_neighbours(points: np.ndarray, n_others: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's nearest others: distances, and rows. The ``seed`` matters only for many cells."""
    from sklearn.neighbors import NearestNeighbors

    if len(points) > _EXACT_CELLS:
        return approximate_neighbours(points, n_others, seed)
    return NearestNeighbors(n_neighbors=min(n_others, len(points) - 1)).fit(points).kneighbors()


def approximate_neighbours(
    points: np.ndarray, n_others: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's nearest others among the k-means patches next to it: distances, and rows."""
    from sklearn.cluster import KMeans
    from sklearn.neighbors import NearestNeighbors

    n_cells = len(points)
    n_patches = max(n_cells // _PATCH_CELLS, min(_N_PATCHES, n_cells // _TRAINING_CELLS), 1)
    sample = np.random.default_rng(seed).permutation(n_cells)[: _TRAINING_CELLS * n_patches]
    centres = KMeans(n_patches, n_init=1, random_state=seed).fit(points[sample]).cluster_centers_
    n_probes = min(_N_PROBES, n_patches)
    probes = NearestNeighbors().fit(centres).kneighbors(points, n_probes, return_distance=False)

    # A cell that finds too few others keeps itself in their place, with a weight of zero.
    distances = np.full((n_cells, n_others), np.inf)
    neighbours = np.repeat(np.arange(n_cells)[:, None], n_others, axis=1)
    members = group_rows(probes[:, 0], n_patches)
    for rows, visits in zip(members, group_rows(probes.ravel(), n_patches), strict=True):
        if not len(rows):
            continue
        visitors = visits // n_probes
        search = NearestNeighbors(algorithm="brute").fit(points[rows])
        found, positions = search.kneighbors(points[visitors], min(n_others + 1, len(rows)))
        found[rows[positions] == visitors[:, None]] = np.inf
        found = np.hstack([distances[visitors], found])
        candidates = np.hstack([neighbours[visitors], rows[positions]])
        best = np.argsort(found, axis=1, kind="stable")[:, :n_others]
        distances[visitors] = np.take_along_axis(found, best, axis=1)
        neighbours[visitors] = np.take_along_axis(candidates, best, axis=1)
    return np.minimum(distances, np.finfo(np.float32).max), neighbours


def leiden_labels(
    points: np.ndarray,
    n_others: int,
    rng: np.random.Generator,
    *,
    resolution: float = 1.0,
) -> np.ndarray:
    """igraph's Leiden on the graph of neighbours, as scanpy runs it. The largest cluster is 0."""
    import igraph

    seed = int(rng.integers(2**31))
    upper = sparse.triu(connectivities(*find_neighbours(points, n_others, seed)), 1, "coo")
    edges = igraph.Graph(
        len(points), list(zip(upper.row.tolist(), upper.col.tolist(), strict=True))
    )
    weights = upper.data.tolist()
    igraph.set_random_number_generator(random.Random(seed))
    try:
        found = edges.community_leiden("modularity", weights, resolution, n_iterations=N_ITERATIONS)
    finally:
        igraph.set_random_number_generator(random)  # its default
    labels = np.array(found.membership)
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
