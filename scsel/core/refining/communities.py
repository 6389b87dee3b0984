"""Leiden's communities among some cells, mended where they would hide a rare type."""

import numpy as np
from scipy.cluster.vq import vq

from ..clusters.clustering import Clustering, find_centroids
from ..clusters.leaves import Embedding
from ..clusters.separation import MIN_JUDGED_CELLS
from ..clusters.strays import return_strays
from ..comparisons.blocks import group_rows
from ..preprocessing.neighbours import leiden_communities, nearest_graph

#: A cell's neighbours, which are few enough for the smallest cluster to have its own.
_N_NEIGHBOURS = MIN_JUDGED_CELLS - 1


def find_communities(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each cell's community, numbered from zero. All are large enough to judge."""
    graph = nearest_graph(points, _N_NEIGHBOURS)
    labels = _without_tiny(points, leiden_communities(graph, int(rng.integers(2**31))))
    embedding = Embedding(points, np.zeros(len(points), np.int64), n_batches=1)
    clustering = Clustering(embedding, labels, find_centroids(embedding, labels, labels.max() + 1))
    # Leiden often puts a common cell or an outlier with a rare type, and one can erase it.
    return return_strays(clustering, least_core=MIN_JUDGED_CELLS).labels


def _without_tiny(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The cells of sets that are too small to judge go to the nearest of the others."""
    large = [rows for rows in group_rows(labels, 0) if len(rows) >= MIN_JUDGED_CELLS]
    if not large:
        return np.zeros(len(labels), np.int64)
    found = vq(points, np.array([points[rows].mean(axis=0) for rows in large]))[0]
    for number, rows in enumerate(large):
        found[rows] = number
    return found
