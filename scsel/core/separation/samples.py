"""What the samples do to the cells, and which clusters can be compared within them.

Comparing within each of many small samples would spend most cells on the samples' own means. So
each sample's shift is estimated from all its cells, shrunk as far as it is uncertain, and taken
off. Samples that then look alike in every cluster are one *batch*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..numerics.groups import adding, group_rows
from ..numerics.workers import slices
from .direction import whitening
from .embedding import CHUNK, Embedding

#: Samples differ if a cluster's means in them are so many standard deviations apart. Two peaks
#: need twice that distance to have any valley between them.
_APART = 1.0
#: The standard errors by which they must top that. It is high, since there can be a million pairs,
#: and the noise has longer tails than a normal's.
_CLEARLY = 8
#: The fewest cells whose mean speaks for a cluster in a sample.
_LEAST_CELLS = 5
#: Clusters share no sample if they meet in one under this share as often as by chance. The cells
#: that do are then mislabelled or doublets: some 5% of either.
_LEAST_MEETING = 0.2
#: With fewer meetings to be expected, as for a few cells in many samples, none says nothing.
_LEAST_EXPECTED = 2.0
#: An eigenvalue under this many cells is a contrast between samples that no cluster shows.
_UNKNOWN = 1e-6


class Portions(NamedTuple):
    """Each cluster's cells in each sample, if it has any, in the order of the clusters."""

    clusters: np.ndarray
    samples: np.ndarray
    sizes: np.ndarray
    means: np.ndarray  # about the embedding's centre

    @classmethod
    def of(cls, embedding: Embedding, labels: np.ndarray) -> tuple["Portions", np.ndarray]:
        """The portions, and each cell's."""
        combined = labels.astype(np.int64) * embedding.n_samples + embedding.samples
        found, numbers, sizes = np.unique(combined, return_inverse=True, return_counts=True)
        totals = np.zeros((len(found), embedding.points.shape[1]))
        for part in slices(len(labels), CHUNK):
            present, own = np.unique(numbers[part], return_inverse=True)
            totals[present] += adding(own, len(present)) @ embedding.centred(part)
        clusters, samples = np.divmod(found, embedding.n_samples)
        return cls(clusters, samples, sizes, totals / sizes[:, None]), numbers


def share_samples(
    first: np.ndarray, others: np.ndarray, least: float = _LEAST_MEETING
) -> np.ndarray:
    """Whether clusters with these cells in each sample meet enough to be compared within them.

    ``others`` is one cluster, or has a row for each of several.
    """
    both = first + others
    meetings = (first * others / np.maximum(both, 1)).sum(axis=-1)
    share = first.sum() / np.maximum(both.sum(axis=-1), 1)
    by_chance = share * (1 - share) * np.maximum(both - 1, 0).sum(axis=-1)
    return (meetings >= least * by_chance) | (by_chance < _LEAST_EXPECTED)


def align_samples(embedding: Embedding, labels: np.ndarray) -> Embedding:
    """The cells without their samples' shifts, in batches of like samples."""
    if embedding.n_samples == 1:
        return embedding
    portions, numbers, scale = _whitened_portions(embedding, labels)
    shifts = _shifts(portions, embedding.n_samples)

    squares = np.empty(len(labels))
    for part in slices(len(labels), CHUNK):
        residuals = embedding.centred(part) @ scale - portions.means[numbers[part]]
        squares[part] = np.einsum("ij,ij->i", residuals, residuals)
    df = np.bincount(portions.clusters, portions.sizes - 1)
    noise = np.bincount(labels, squares) / np.maximum(df, 1)
    aligned = portions._replace(means=portions.means - shifts[portions.samples])
    batches = _sort_into_batches(_differing(aligned, noise, embedding.n_samples))

    points = embedding.points
    if shifts.any():
        points = -(shifts @ np.linalg.inv(scale)).astype(points.dtype)[embedding.samples]
        points += embedding.points
    return replace(embedding, points=points, batches=batches[embedding.samples])


def align_cells(embedding: Embedding, labels: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """The points without each sample's shift, nor each population's further shift in each sample.

    Shifts are fitted beside the clusters' means, so a sample's mix of types is no shift. Labels
    beyond those that have ``populations`` get the first step alone. It is fitted to the labels, so
    no test may use it.
    """
    portions, numbers, scale = _whitened_portions(embedding, labels)
    n_samples = embedding.n_samples
    shifts = _shifts(portions, n_samples)[portions.samples]
    portions = portions._replace(means=portions.means - shifts)
    for members in group_rows(populations, 0):
        rows = np.flatnonzero(np.isin(portions.clusters, members))
        own = Portions._make(values[rows] for values in portions)
        shifts[rows] += _shifts(own, n_samples)[own.samples] if len(rows) else 0
    points = -(shifts @ np.linalg.inv(scale)).astype(embedding.points.dtype)[numbers]
    points += embedding.points
    return points


def _whitened_portions(
    embedding: Embedding, labels: np.ndarray
) -> tuple[Portions, np.ndarray, np.ndarray]:
    """The portions in units of the cells' noise, each cell's, and the matrix of those units."""
    portions, numbers = Portions.of(embedding, labels)
    scatter = np.zeros((embedding.points.shape[1],) * 2)
    for part in slices(len(labels), CHUNK):
        residuals = embedding.centred(part) - portions.means[numbers[part]]
        scatter += residuals.T @ residuals
    scale = whitening(scatter, len(labels) - len(portions.sizes))
    return portions._replace(means=portions.means @ scale), numbers, scale


def _shifts(portions: Portions, n_samples: int) -> np.ndarray:
    """Each sample's shift, where a portion's mean is its cluster's plus its sample's.

    The cells' noise must have unit variance. The shifts are random effects, with a variance of
    their own along each direction in which they top what noise gives.
    """
    clusters, samples, sizes, means = portions
    in_cluster = np.maximum(np.bincount(clusters, sizes), 1)
    centres = adding(clusters, len(in_cluster), sizes / in_cluster[clusters]) @ means
    excess = adding(samples, n_samples, sizes) @ (means - centres[clusters])
    counts = sparse.csr_array(
        (sizes / np.sqrt(in_cluster[clusters]), (clusters, samples)), (len(in_cluster), n_samples)
    )
    normal = np.diag(np.bincount(samples, sizes, n_samples)) - (counts.T @ counts).toarray()
    precisions, contrasts = np.linalg.eigh(normal)
    is_known = precisions > _UNKNOWN
    if not is_known.any():
        return np.zeros(excess.shape)
    precisions = precisions[is_known, None]
    contrasts = contrasts[:, is_known]
    along = contrasts.T @ excess
    _, lengths, directions = np.linalg.svd(along / np.sqrt(precisions), full_matrices=False)
    of_noise = np.sqrt(along.shape).sum()  # the largest singular value of standard normal noise
    variances = np.maximum(lengths**2 - of_noise**2, 0) / precisions.sum()
    return (
        contrasts @ (along @ directions.T * variances / (1 + precisions * variances)) @ directions
    )


def _differing(portions: Portions, noise: np.ndarray, n_samples: int) -> np.ndarray:
    """Which samples differ in any cluster. ``noise`` is each cluster's total variance."""
    differ = np.zeros((n_samples, n_samples), bool)
    margin = 1 + _CLEARLY * np.sqrt(2 / portions.means.shape[1])
    for cluster, own in enumerate(group_rows(portions.clusters, 0)):
        own = own[portions.sizes[own] >= _LEAST_CELLS]
        by_chance = noise[cluster] / portions.sizes[own]
        squares = cdist(portions.means[own], portions.means[own], "sqeuclidean")
        is_apart = squares > _APART**2 + margin * np.add.outer(by_chance, by_chance)
        differ[np.ix_(portions.samples[own], portions.samples[own])] |= is_apart
    return differ


def _sort_into_batches(differ: np.ndarray) -> np.ndarray:
    """Each sample goes to the first batch in which it differs from none."""
    batches = np.full(len(differ), -1)
    for sample in np.argsort(-differ.sum(axis=1), kind="stable"):
        batches[sample] = np.setdiff1d(np.arange(len(differ)), batches[differ[sample]])[0]
    return batches
