"""Clusters that a technical cause explains, judged from a sample of each one's expression.

Profiles are means of each gene's share of a cell's counts. Unlike logs, those do not depend on
depth, and the profile of a mixture of cells is the mixture of their profiles.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from ..markers.excerpt import Excerpt
from ..numerics.corrections import adjust, two_sided
from ..separation.direction import cluster_sums, separate_batches
from ..separation.measure import MIN_JUDGED_CELLS

#: Doublets are at least so many times as deep as either parent.
_DOUBLET_DEPTH = 1.1
#: The mixture leaves under this share of their squared distance from the nearer parent.
_DOUBLET_RESIDUAL = 0.25
#: The ratio from which two clusters differ in depth. Twins that it splits differ by more.
_OTHER_DEPTH = 1.5
#: The ratio by which a cluster of low quality has fewer genes, or more mitochondrial counts.
_POOR = 2
#: Under this share, mitochondrial counts are those of healthy cells in any tissue.
_LEAST_MITO = 0.1
#: The fold change from which a gene differs, and from which it is a marker.
_DIFFERS = 1.5
_MARKS = 2
#: The false discovery rate of those genes, and how many may be chance, or a sign of damage.
_FDR = 0.05
_FEW_GENES = 2
#: The largest clusters, which are tried as parents and as parts of a mixture.
_MOST_SOURCES = 60


class Cause(StrEnum):
    """The values are stored, and shown to users as verdicts."""

    DOUBLETS = "doublets"
    ONE_GENE = "one gene"
    DEPTH = "depth only"
    LOW_QUALITY = "low quality"


class Finding(NamedTuple):
    """Why a cluster is technical."""

    cause: Cause
    clusters: tuple[int, ...]  # the parents, or the cluster that it is most like
    genes: tuple[int, ...] = ()
    is_mitochondrial: bool = False


class Profiles(NamedTuple):
    """Each is per cluster. Mitochondrial genes are not among the columns."""

    means: np.ndarray  # clusters x genes
    noise: np.ndarray  # the variance of those means
    grain: np.ndarray  # what Poisson counts give that variance, for each unit of the mean
    log_depths: np.ndarray
    log_depths_in_samples: np.ndarray  # without what their samples add to all clusters
    detected: np.ndarray  # the genes of a typical cell
    mito: np.ndarray  # a typical cell's share of mitochondrial counts

    @classmethod
    def of(cls, excerpt: Excerpt, n_clusters: int, is_mito: np.ndarray) -> "Profiles":
        """From counts, or from their logs. ``is_mito`` is about the excerpt's genes."""
        assert excerpt.depth is not None
        assert excerpt.depth.logs is not None
        in_samples = _without_samples(excerpt.depth.logs, excerpt.labels, excerpt.batches)
        rows = []
        for cluster in range(n_clusters):
            cells = excerpt.rows_of([cluster])
            counts = excerpt.values[cells].astype(float)
            if excerpt.log_base is not None:
                counts.data = np.expm1(counts.data * np.log(excerpt.log_base))
            mito = counts @ is_mito / np.maximum(counts.sum(axis=1), 1e-300)
            depths = excerpt.depth.logs[cells], in_samples[cells]
            typical = np.median([*depths, np.diff(counts.indptr), mito], axis=1)
            rows.append((*_moments(counts[:, np.flatnonzero(~is_mito)]), *typical))
        return cls._make(map(np.array, zip(*rows, strict=True)))


def find_technical(profiles: Profiles, sizes: np.ndarray) -> dict[int, Finding]:
    """The findings by cluster. The smallest go first, and then explain no other."""
    weights = 1 / np.maximum(profiles.means.mean(axis=0), 1e-12)
    products = profiles.means * weights @ profiles.means.T - np.diag(profiles.noise @ weights)
    judged = [k for k in np.argsort(sizes, kind="stable").tolist() if sizes[k] >= MIN_JUDGED_CELLS]
    findings: dict[int, Finding] = {}
    for own in judged:
        others = np.array([k for k in judged if k != own and k not in findings], int)
        others = others[-_MOST_SOURCES:]
        found = _as_doublets(profiles, products, own, others[sizes[others] > sizes[own]])
        if found := found or _as_poor_copy(profiles, weights, sizes, own, others):
            findings[own] = found
    return findings


def _without_samples(values: np.ndarray, labels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """``values`` less each sample's shift, fitted beside the clusters' means."""
    n_samples = int(samples.max()) + 1
    sums = cluster_sums(values[:, None], labels, samples, int(labels.max()) + 1, n_samples)
    _, shifts = separate_batches([(own.counts, own.totals) for own in sums])
    return values - shifts[samples, 0]


def _moments(counts: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean of the cells' shares, its variance, and the grain."""
    counts.eliminate_zeros()
    n_entries = np.diff(counts.indptr)
    n_cells = max(int(np.count_nonzero(n_entries)), 2)
    shares = counts.data / np.repeat(counts.sum(axis=1), n_entries)
    mean, square = (
        np.bincount(counts.indices, shares**k, counts.shape[1]) / n_cells for k in (1, 2)
    )
    # A cell's least share is that of one count.
    single = np.minimum.reduceat(shares, counts.indptr[:-1][n_entries > 0])
    return mean, np.maximum(square - mean**2, 0) / (n_cells - 1), single.sum() / n_cells**2


def _as_doublets(
    profiles: Profiles, products: np.ndarray, own: int, larger: np.ndarray
) -> Finding | None:
    """The two parents whose mixture fits best. ``products`` are the profiles', less noise."""
    depths = profiles.log_depths_in_samples
    parents = larger[depths[larger] + np.log(_DOUBLET_DEPTH) <= depths[own]]
    if len(parents) < 2:
        return None
    # The products of the parents' differences from the cluster.
    with_own = products[own, parents]
    about = (
        products[np.ix_(parents, parents)] - np.add.outer(with_own, with_own) + products[own, own]
    )
    squares = about.diagonal()
    nearer = np.minimum.outer(squares, squares)
    is_between = (about < 0) & (nearer > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (np.outer(squares, squares) - about**2) / (
            np.add.outer(squares, squares) - 2 * about
        )
    left = np.where(is_between & (left < _DOUBLET_RESIDUAL * nearer), left, np.inf)
    if np.isinf(left.min()):
        return None
    best = np.unravel_index(left.argmin(), left.shape)
    return Finding(Cause.DOUBLETS, tuple(parents[list(best)].tolist()))


def _as_poor_copy(
    profiles: Profiles, weights: np.ndarray, sizes: np.ndarray, own: int, others: np.ndarray
) -> Finding | None:
    """Whether the cluster is other clusters' cells, but for its depth or its damage."""
    is_poorer = profiles.detected[others] >= _POOR * profiles.detected[own]
    is_damaged = profiles.mito[own] >= np.maximum(_POOR * profiles.mito[others], _LEAST_MITO)
    ratios = np.exp(profiles.log_depths[others] - profiles.log_depths[own])
    for cause, is_source in (
        (Cause.LOW_QUALITY, is_damaged),
        (Cause.DEPTH, ratios >= _OTHER_DEPTH),
        (Cause.DEPTH, ratios <= 1 / _OTHER_DEPTH),
        (Cause.LOW_QUALITY, is_poorer),
    ):
        sources = others[is_source]
        if not len(sources):
            continue
        root = np.sqrt(weights)
        mixture, _ = nnls((profiles.means[sources] * root).T, profiles.means[own] * root)
        if not mixture.any() or mixture @ sizes[sources] < mixture.sum() * sizes[own]:
            continue  # a cluster is no copy of smaller ones
        folds = _significant_folds(profiles, own, sources, mixture / mixture.sum())
        is_unexplained = folds >= _MARKS
        if cause is Cause.DEPTH:
            is_unexplained = (folds >= _DIFFERS) | (folds <= 1 / _DIFFERS)
        if np.count_nonzero(is_unexplained) <= _FEW_GENES:
            return Finding(cause, (int(sources[mixture.argmax()]),), (), is_source is is_damaged)
    return None


def _significant_folds(
    profiles: Profiles, own: int, sources: np.ndarray, mixture: np.ndarray
) -> np.ndarray:
    """The fold changes of the genes in which a cluster differs from a ``mixture``."""
    means = profiles.means[own]
    fitted = mixture @ profiles.means[sources]
    # A gene that one side lacks has no variance there, but counts would have had.
    higher = np.maximum(means, fitted)
    variance = np.maximum(profiles.noise[own], higher * profiles.grain[own])
    variance += mixture**2 @ profiles.noise[sources]
    genes = np.flatnonzero(higher > 0)
    scores = (means - fitted)[genes] / np.sqrt(variance[genes])
    genes = genes[adjust(two_sided(scores), "benjamini-hochberg") < _FDR]
    return means[genes] / np.maximum(fitted[genes], 1e-300)
