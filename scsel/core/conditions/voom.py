"""The test of genes: log counts, weighted by their precision (voom; Law et al. 2014)."""

from typing import NamedTuple

import numpy as np

from ..numerics.moderation import PRIOR_DF_OF_DONORS, moderate
from .design import Model
from .libraries import effective_libraries, expressed_genes
from .linear import Effects, donor_variance, least_squares

#: Fewer genes show neither a library's typical gene nor how variance follows the mean.
_LEAST_GENES = 10
#: The share of the genes that each point of that trend is fitted to, as in the paper.
_SPAN = 0.5
#: The trend is fitted at steps of this share of its range, and interpolated between, as in R.
_STEP = 0.01
#: A design is even if it keeps this share of its degrees of freedom, as arms of up to 3 to 2 do.
#: Up to there, unequal variances hardly disturb a pooled t-test.
_EVEN = 0.8
_MILLION = 1e6


class GeneTests(NamedTuple):
    """The results of one model."""

    genes: np.ndarray  # the rows that were tested
    means: np.ndarray  # of log2 counts per million
    effects: Effects


def log_cpm(counts: np.ndarray, libraries: np.ndarray) -> np.ndarray:
    """log2 counts per million. Half a count keeps zeros finite."""
    return np.log2((counts + 0.5) / (libraries + 1) * _MILLION)


def compare_genes(counts: np.ndarray, model: Model) -> GeneTests | None:
    """Test ``counts``, which are genes x the model's replicates. None if too few have enough."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    genes = np.flatnonzero(expressed_genes(counts, model.is_treated))
    counts = counts[genes].astype(float)
    if len(genes) < _LEAST_GENES or not counts.any(axis=0).all():
        return None
    libraries = effective_libraries(counts)
    values = log_cpm(counts, libraries)
    means = values.mean(axis=1)
    of_donors = donor_variance(values, model)
    plain = least_squares(values, model, of_donors)

    to_counts = np.log2((libraries + 1) / _MILLION)
    roots = plain.pooled**0.25
    trend = lowess(roots, means + to_counts.mean(), frac=_SPAN, delta=_STEP * np.ptp(means))
    if not (trend[:, 1] > 0).all():
        return None
    # Unlike limma's, these weights leave out a paired donor's own level. With it they follow the
    # gene's own noise, and donors who lack the gene would count as exact.
    weights = np.interp(plain.fitted + to_counts, *trend.T) ** -4.0
    fit = least_squares(values, model, of_donors, weights)

    variances, df = fit.pooled, float(model.df)
    if plain.robust_df[0] < _EVEN * model.df:
        # A few donors carry the difference, and the many must not vouch for how those vary.
        variances = variances * np.maximum(plain.robust / np.maximum(plain.pooled, 1e-300), 1)
        df = float(plain.robust_df[0])
    # Two unrelated donors often share a genotype, and other genes do not foretell that.
    most_borrowed = PRIOR_DF_OF_DONORS if model.is_all_paired else min(PRIOR_DF_OF_DONORS, model.df)
    variances, df = moderate(variances, df, most_borrowed)
    return GeneTests(genes, means, Effects(fit.differences, np.sqrt(variances * fit.unscaled), df))
