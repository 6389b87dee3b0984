"""Settling: each cell goes to the cluster, its own or a neighbour, in which it is most likely.

Leiden's borders follow a few neighbours of each cell, and joining and splitting keep them. A
cluster's whole shape places a border better. The shape is a multivariate t distribution, since
shallow cells scatter widely. It is fitted again without the cells that leave, but never to those
that come: a rare type would else creep along a gradient, and lose itself in its neighbour.
"""

from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..numerics.groups import nearest_others
from ..numerics.workers import Workers, slices
from ..separation.clustering import Clustering
from ..separation.direction import Sums
from ..separation.embedding import CHUNK, Embedding
from ..separation.leaves import Leaves
from ..separation.measure import CELLS_PER_DIMENSION, MIN_JUDGED_CELLS, N_NEAREST, are_comparable

#: The t distribution's degrees of freedom: the usual choice for data with outliers.
_DEGREES = 4
#: Nearly all cells settle in the first few rounds. A few may go to and fro for ever.
_MAX_ROUNDS = 10
#: A variance under this share of the cells' mean square is rounding: doubles have 16 digits, and
#: sums over many cells lose a few.
_ROUNDING = 1e-12


class _Home(NamedTuple):
    """The cells with which a cluster starts, and where they may go."""

    cluster: int
    rows: np.ndarray
    neighbours: list[int]


class _Shape(NamedTuple):
    """A cluster's t distribution, with a mean and a number of cells in each batch."""

    sums: Sums
    scale: np.ndarray  # puts a cell's difference from the mean into units of the cluster's spread
    log_volume: float  # of that spread, up to a term that all clusters share
    n_dimensions: int  # in which cells vary

    def log_density(self, cells: np.ndarray, batches: np.ndarray) -> np.ndarray:
        """The log of the cluster's cells per volume, where the centred ``cells`` lie."""
        scaled = (cells - self.sums.means[batches]) @ self.scale
        squares = np.einsum("ij,ij->i", scaled, scaled)
        with np.errstate(divide="ignore"):  # it takes no cell of a batch in which it has none
            at_mean = np.log(self.sums.counts) - self.log_volume
        power = (_DEGREES + self.n_dimensions) / 2
        return at_mean[batches] - power * np.log1p(squares / _DEGREES)


def settle(clustering: Clustering, workers: Workers) -> Clustering:
    """The same clusters, once the cells at their borders have gone to the likelier side.

    Clusters that are too small to judge neither give cells nor take any. Each other cluster keeps
    most of its own cells, and enough to be judged, so that none is erased or becomes another.
    """
    # Nothing is tested here, so all cells are in one fold.
    leaves = clustering.leaves(np.zeros(len(clustering.labels), np.int8))
    embedding = leaves.embedding
    labels = clustering.labels.copy()
    homes = _find_homes(leaves)
    if not any(home.neighbours for home in homes):
        return clustering

    for _ in workers.progress(range(_MAX_ROUNDS), _MAX_ROUNDS, "settling"):
        before = labels.copy()
        stayers = {home.cluster: home.rows[labels[home.rows] == home.cluster] for home in homes}
        shapes = _fit_shapes({cluster: embedding.sums(rows) for cluster, rows in stayers.items()})
        choices = workers.map(partial(_choose, embedding, shapes), homes)
        for home, chosen in zip(homes, choices, strict=True):
            n_least = max(len(home.rows) // 2 + 1, MIN_JUDGED_CELLS)
            if np.count_nonzero(chosen == home.cluster) >= n_least:
                labels[home.rows] = chosen
        if np.array_equal(labels, before):
            break
    return clustering._replace(labels=labels)


def _find_homes(leaves: Leaves) -> list[_Home]:
    """The clusters that can be judged, each with the nearest such that share its batches."""
    judged = np.flatnonzero(leaves.sizes[: leaves.n_leaves] >= MIN_JUDGED_CELLS)
    homes = []
    for cluster, order in zip(judged.tolist(), nearest_others(leaves.places[judged]), strict=True):
        neighbours = (
            other
            for other in judged[order].tolist()
            if are_comparable(leaves.clusters[cluster], leaves.clusters[other])
        )
        homes.append(_Home(cluster, leaves.rows[cluster], list(islice(neighbours, N_NEAREST))))
    return homes


def _fit_shapes(sums: dict[int, Sums]) -> dict[int, _Shape]:
    """Each cluster's covariance is pulled towards the pooled one, as far as it lacks cells."""
    df = max(sum(own.df for own in sums.values()), 1)
    variances, axes = np.linalg.eigh(sum(own.scatter for own in sums.values()) / df)
    rounding = _ROUNDING * sum(own.products.trace() for own in sums.values()) / df
    varies = variances > rounding
    to_pooled = axes[:, varies] / np.sqrt(variances[varies])
    n_dimensions = to_pooled.shape[1]
    n_prior = CELLS_PER_DIMENSION * n_dimensions
    # Where no cluster varies, all get one width, or those that are pulled least would seem far the
    # densest. Such a direction is kept, since the clusters may differ along it.
    to_constant = axes[:, ~varies] / np.sqrt(rounding)

    shapes = {}
    for cluster, own in sums.items():
        scatters, own_axes = np.linalg.eigh(to_pooled.T @ own.scatter @ to_pooled)
        widths = np.sqrt((scatters + n_prior) / (own.df + n_prior))
        scale = np.hstack([to_pooled @ own_axes / widths, to_constant])
        shapes[cluster] = _Shape(own, scale, np.log(widths).sum(), n_dimensions)
    return shapes


def _choose(embedding: Embedding, shapes: dict[int, _Shape], home: _Home) -> np.ndarray:
    """The likeliest cluster for each cell of ``home``, which wins a tie."""
    clusters = np.array([home.cluster, *home.neighbours])
    chosen = np.empty(len(home.rows), np.int64)
    for part in slices(len(home.rows), CHUNK):
        cells = embedding.centred(home.rows[part])
        batches = embedding.batches[home.rows[part]]
        densities = [shapes[cluster].log_density(cells, batches) for cluster in clusters]
        chosen[part] = clusters[np.argmax(densities, axis=0)]
    return chosen
