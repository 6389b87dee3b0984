"""Donors as replicates: a paired test of each donor's sums, of a cluster against its reference."""

from typing import NamedTuple

import numpy as np

from ..numerics.groups import adding, group_means
from ..numerics.moderation import PRIOR_DF_OF_DONORS, moderate

#: The donors that must have a real part of a cluster, if the user asks for replicates.
MIN_DONORS = 3
#: The same by default. With three, a t law on two degrees of freedom would lose plain markers.
DEFAULT_DONORS = 4
#: A donor has a real part if it has this share of a typical donor's weight.
_REAL_SHARE = 0.1
#: It must also have the weight of a few cells, unless a typical donor has under twice that.
_REAL_CELLS = 3
#: The genes that share a level of variance, which follows how often they are seen.
_BIN_GENES = 50
#: Keeps the log finite where all donors agree exactly.
_LEAST_VARIANCE = 1e-8
#: Keeps the log of no counts finite, as in voom. Both sides get it on one scale.
_HALF_COUNT = 0.5


class SideSums(NamedTuple):
    """One side of a comparison, in the samples that have both."""

    sums: np.ndarray  # samples x genes
    sizes: np.ndarray  # per sample: its counts, or for other values its cells


class AcrossDonors(NamedTuple):
    """For each gene."""

    scores: np.ndarray  # with a t law
    df: float


def real_donors(weights: np.ndarray) -> np.ndarray:
    """Those that have a real part of a comparison, from the precision of each one's difference."""
    if not weights.any():
        return np.zeros(0, int)
    typical = weights @ weights / weights.sum()  # that of a random cell's donor
    return np.flatnonzero(weights >= max(_REAL_SHARE * typical, min(_REAL_CELLS, typical / 2)))


def count_agreeing(own: SideSums, other: SideSums, differences: np.ndarray) -> np.ndarray:
    """For each gene, the samples in which it differs with the sign of its overall difference."""
    ratios = (own.sizes / other.sizes).astype(own.sums.dtype)[:, None]
    signs = np.sign(differences).astype(own.sums.dtype)
    return np.count_nonzero((own.sums - ratios * other.sums) * signs > 0, axis=0)


def compare_in_donors(
    own: SideSums, other: SideSums, donors: np.ndarray, seen: np.ndarray, *, are_counts: bool
) -> AcrossDonors:
    """The moderated t of the donors' log ratios, or of their differences for other values.

    ``donors`` has each sample's, from zero. A donor's samples are pooled as by Mantel and
    Haenszel, so that neither a treatment nor the samples' sizes pass for a difference. All donors
    count alike, so one that has a gene to itself gives a t of about 1.
    """
    n_donors = int(donors.max()) + 1
    weights = own.sizes * other.sizes / (own.sizes + other.sizes)
    if not are_counts:
        weights = weights / np.bincount(donors, weights)[donors]
    first, second = (
        adding(donors, n_donors, (weights / side.sizes).astype(side.sums.dtype)) @ side.sums
        for side in (own, other)
    )
    ratios = (
        np.log((first + _HALF_COUNT) / (second + _HALF_COUNT)) if are_counts else first - second
    )
    variances, df = _share_variances(ratios.var(axis=0, ddof=1).astype(float), n_donors - 1, seen)
    return AcrossDonors(ratios.mean(axis=0) / np.sqrt(variances / n_donors), df)


def _share_variances(
    variances: np.ndarray, df: float, seen: np.ndarray
) -> tuple[np.ndarray, float]:
    """Variances and their degrees of freedom, helped by genes that are seen about as often."""
    variances = np.maximum(variances, _LEAST_VARIANCE * variances.max(initial=1e-300))
    if len(variances) < 2 * _BIN_GENES:
        return variances, df
    n_bins = len(variances) // _BIN_GENES
    bins = np.argsort(np.argsort(seen, kind="stable")) * n_bins // len(variances)
    trend = np.exp(group_means(np.log(variances), bins))[bins]
    shared, shared_df = moderate(variances / trend, df, PRIOR_DF_OF_DONORS)
    return trend * shared, shared_df
