"""From a cluster's estimates to its genes' p-values and their order."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..numerics.tails import as_normal
from .depth_effects import beyond
from .estimates import Estimates
from .replicates import AcrossDonors

#: Cells on the wrong side of a real border make a small difference: up to so many standard
#: deviations for each unit of their share. A cut through a Gaussian misplaces a share of 0.2, and
#: a gene that merely correlates with it by 0.03 then differs by 0.05.
_PER_CROSSING = 0.25
#: The usual two-sided level, from which a score grows with the difference that surely holds.
_QUANTILE = 0.975
#: An error is the difference over its score. Below this score it is only known to be large.
_LEAST_SCORE = 0.5


class Scores(NamedTuple):
    """One cluster's result for each gene. It is NaN where a gene was not tested."""

    merit: np.ndarray  # by which the genes are ranked
    normal: np.ndarray  # the z-score with the gene's p-value, which is finite where that is not
    naive: np.ndarray
    difference: np.ndarray
    error: np.ndarray
    df: np.ndarray  # of the t law of difference / error; infinite in a test over cells
    depth_effect: np.ndarray
    margin: np.ndarray  # the difference that cells on the wrong side could make

    @classmethod
    def untested(cls, n_genes: int) -> "Scores":
        """Scores to be filled in."""
        return cls._make(np.full(n_genes, np.nan) for _ in cls._fields)


def crossing_shares(
    crossing: np.ndarray,
    units: np.ndarray,
    sizes: np.ndarray,
    groups: list[int],
    references: list[int] | None,
) -> np.ndarray:
    """Per comparison, the shares of its two sides that a discriminant gives to another unit.

    Of the rest, only those count that go to the group's own unit.
    """
    across = crossing * (units[:, None] != units)
    leaving = across.sum(axis=1)
    if references is not None:
        return leaving[groups] + leaving[references]
    arriving = np.bincount(units, sizes @ across)[units[groups]]
    return leaving[groups] + arriving / np.maximum(sizes.sum() - sizes[groups], 1)


def score_genes(estimates: Estimates, deviations: np.ndarray, crossing: float) -> Scores:
    """Test one cluster's genes over its cells."""
    is_tested = ~np.isnan(estimates.plain)
    difference = np.where(is_tested, estimates.difference, np.nan)
    margin = _PER_CROSSING * crossing * deviations
    error = np.sqrt(estimates.variance)
    normal = beyond(difference, estimates.depth_effect, margin) / error
    dfs = np.where(is_tested, np.inf, np.nan)
    return Scores(
        normal, normal, estimates.plain, difference, error, dfs, estimates.depth_effect, margin
    )


def with_donors(scores: Scores, genes: np.ndarray, donors: AcrossDonors) -> Scores:
    """The scores in which ``genes`` have the larger p-value: over cells, or across ``donors``.

    Across a few donors, p-values mostly show which genes happen to vary least, and would put weak
    markers first. So a significant gene's merit grows with its score over cells, times the part of
    its log ratio that surely holds. The error is widened to fit the p-value.
    """
    over_cells = scores.normal[genes]
    signs = np.sign(over_cells)
    agreeing = np.maximum(donors.scores * signs, 0)
    across = as_normal(agreeing, np.full(len(genes), donors.df))
    is_weaker = across < np.abs(over_cells)
    normal = np.minimum(across, np.abs(over_cells))
    level = ndtri(_QUANTILE)
    sure = 1 - stdtrit(donors.df, _QUANTILE) / np.maximum(agreeing, _LEAST_SCORE)
    merit = np.where(normal > level, level + sure * (np.abs(over_cells) - level), normal)
    widening = np.where(is_weaker, np.abs(over_cells) / np.maximum(agreeing, _LEAST_SCORE), 1)

    found = Scores._make(own.copy() for own in scores)
    found.normal[genes] = signs * normal
    found.merit[genes] = signs * merit
    found.error[genes] *= widening
    found.df[genes[is_weaker]] = donors.df
    return found
