"""States: the parts of a refined cluster between which proposed borders have witnesses."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.cluster.vq import vq

from ..numerics.groups import group_means, group_rows
from ..preprocessing.neighbours import N_NEIGHBOURS, leiden_labels
from ..preprocessing.sketch import sketch
from ..separation.clustering import Clustering
from ..separation.measure import MIN_JUDGED_CELLS
from ..separation.samples import align_cells

#: The most candidates in one cluster. Each costs a few hundred cells' expression and some tests.
_MOST_CANDIDATES = 8
#: The cells on which borders are proposed. A graded state has hundreds among them.
_PROPOSING_CELLS = 20_000


class Candidates(NamedTuple):
    """The parts that may be states."""

    of_cells: np.ndarray  # -1 for a cell without a cluster
    clusters: np.ndarray  # per candidate
    places: np.ndarray


def find_candidates(
    clustering: Clustering, given: np.ndarray, rng: np.random.Generator
) -> Candidates:
    """What each cluster has of each proposed part. Crumbs go to the nearest.

    One sample has the ``given`` parts. In several, those would often be the treatment's, so Leiden
    proposes others in the aligned cells.
    """
    points = clustering.embedding.points
    if clustering.embedding.n_samples > 1:
        points = align_cells(
            clustering.embedding, clustering.labels, np.arange(clustering.n_clusters)
        )
        given = propose_parts(points, clustering.labels, rng)
    of_cells = np.full(len(given), -1)
    clusters: list[int] = []
    members = group_rows(clustering.labels, clustering.n_clusters)[: clustering.n_clusters]
    for cluster, rows in enumerate(members):
        own = _sort_into_candidates(points[rows], given[rows])
        of_cells[rows] = len(clusters) + own
        clusters += [cluster] * (own.max() + 1)
    places = group_means(points, np.where(of_cells < 0, len(clusters), of_cells))[: len(clusters)]
    return Candidates(of_cells, np.array(clusters), places)


def propose_parts(points: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Leiden's labels for a sketch of the cells, and -1 for the others."""
    rows = sketch(labels, _PROPOSING_CELLS, rng.permutation(len(labels)))
    parts = np.full(len(labels), -1)
    parts[rows] = leiden_labels(points[rows], N_NEIGHBOURS, rng) if len(rows) > 1 else 0
    return parts


def _sort_into_candidates(points: np.ndarray, given: np.ndarray) -> np.ndarray:
    parts, own, sizes = np.unique(given, return_inverse=True, return_counts=True)
    is_large = (sizes >= MIN_JUDGED_CELLS) & (parts >= 0)
    if is_large.sum() < 2:
        return np.zeros(len(given), np.int64)
    means = group_means(points, own)[is_large]
    is_crumb = ~is_large[own]
    own = (is_large.cumsum() - 1)[own]
    if is_crumb.any():
        own[is_crumb] = vq(points[is_crumb], means)[0]
    if len(means) > _MOST_CANDIDATES:
        return cut_tree(ward(means), _MOST_CANDIDATES)[:, 0][own]
    return own
