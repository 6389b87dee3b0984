"""The test of each type's cells, as counts, against those of the types that do not change.

Counts are binomial with a further variance between donors. The score test of that model is a linear
model of the plain shares, which unlike their logits do not depend on a sample's size.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.moderation import PRIOR_DF_OF_DONORS, moderate
from .design import Model
from .linear import Effects, Fit, donor_variance, least_squares

#: A side without any cell of a type counts as having so many, which keeps its odds finite.
_LEAST_CELLS = 0.5
#: The usual squared coefficient of variation between donors, as in blood. The fit starts there.
_USUAL_DISPERSION = 0.1
#: It only weighs small samples against large, so a few steps are enough.
_N_STEPS = 4
#: The standard errors within which a type's change is that of the typical type.
_TYPICAL = 2
#: A population must show this share of its part's change. Else most of it went to the other parts.
_NOT_OFFSET = 0.5


class ShareTests(NamedTuple):
    """The results of one model."""

    effects: Effects  # log odds ratios
    is_baseline: np.ndarray  # the types that each is counted against; all, if none is typical
    has_typical: bool


def compare_shares(cells: np.ndarray, model: Model) -> ShareTests:
    """Test ``cells``, which are types x the model's replicates."""
    is_typical = _typical_types(cells, model)
    has_typical = bool(is_typical.sum() >= max(2, len(cells) / 2) and len(cells) > 2)
    is_baseline = is_typical if has_typical else np.ones(len(cells), bool)
    others = is_baseline @ cells - cells * is_baseline[:, None]
    return ShareTests(compare_odds(cells, others, model), is_baseline, has_typical)


def are_shifts(
    cells: np.ndarray, relatives: np.ndarray, model: Model, tests: ShareTests, level: float
) -> np.ndarray:
    """For each type, whether its population fails to change as it does.

    ``relatives`` is types x types, and marks those that make up the populations of each.
    """
    is_outside = ~relatives & tests.is_baseline
    is_outside = np.where(is_outside.any(axis=1, keepdims=True), is_outside, ~relatives)
    of_populations = compare_odds(relatives @ cells, is_outside @ cells, model)
    n_populations = len(np.unique(relatives, axis=0))
    # In cells, about the mean of both sides, so that a type which one side lacks has a size.
    change = cells.sum(axis=1) * np.tanh(tests.effects.differences / 2)
    of_population = relatives @ cells.sum(axis=1) * np.tanh(of_populations.differences / 2)
    is_offset = of_population * change < _NOT_OFFSET * change**2
    return is_offset | (of_populations.pvals * n_populations >= level)


def compare_odds(own: np.ndarray, others: np.ndarray, model: Model) -> Effects:
    """The log odds ratios of ``own`` cells to ``others``, which are rows x replicates."""
    sizes = np.maximum(own + others, 1e-9)
    shares = own / sizes
    least = _LEAST_CELLS / np.maximum(sizes.sum(axis=1, keepdims=True), 2)
    dispersion = _USUAL_DISPERSION
    weights = np.minimum(sizes, 1)
    for _ in range(_N_STEPS):
        expected = np.clip(_level(shares, weights, model), least, 1 - least)
        slopes = expected * (1 - expected)
        of_sampling = 1 / (sizes * slopes)
        weights = 1 / (of_sampling + dispersion)
        scores = (shares - expected) / slopes
        fit = least_squares(scores, model, donor_variance(scores, model), weights)
        excess = (fit.pooled - 1) * weights.sum(axis=1) / (weights**2).sum(axis=1)
        dispersion = max(dispersion + float(np.median(excess)), 0)

    # Sampling alone makes shares vary, so replicates that agree better are no further evidence.
    variances, df = _shared_variances(fit)
    least_variances = (weights**2 * of_sampling).sum(axis=1) / weights.sum(axis=1)
    errors = np.sqrt(np.maximum(variances, least_variances) * fit.unscaled)
    ratios = _log_odds_ratios(fit.differences, shares, sizes, weights, model.is_treated)
    # The interval is that of the test, so the two never disagree.
    errors *= np.divide(ratios, fit.differences, out=np.ones(len(own)), where=ratios != 0)
    if not model.is_all_paired:
        # Nor are a few unrelated donors, whose log odds agree better than donors' usually do.
        usual = _USUAL_DISPERSION * min(PRIOR_DF_OF_DONORS / model.df, 1)
        least_variances += usual * (weights**2).sum(axis=1) / weights.sum(axis=1)
        errors = np.maximum(errors, np.sqrt(least_variances * fit.unscaled))
    return Effects(ratios, errors, df)


def _level(shares: np.ndarray, weights: np.ndarray, model: Model) -> np.ndarray:
    """Each replicate's share if the condition does nothing: its donor's, or that of all."""
    if not model.is_all_paired:
        return np.average(shares, 1, weights, keepdims=True)
    pairs = len(shares), -1, 2
    return np.average(shares.reshape(pairs), 2, weights.reshape(pairs)).repeat(2, axis=1)


def _shared_variances(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Shares add up to one, so two types have one variance. Only further types teach anything."""
    variances = np.maximum(fit.pooled, fit.robust)
    if len(variances) <= 2:
        return variances, fit.robust_df
    df = float(np.median(fit.robust_df))
    shared, shared_df = moderate(variances, df, min(PRIOR_DF_OF_DONORS, len(variances) - 2))
    return shared, fit.robust_df + shared_df - df


def _log_odds_ratios(
    differences: np.ndarray,
    shares: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    is_treated: np.ndarray,
) -> np.ndarray:
    """From the differences in scores, which are their first-order terms."""
    level = np.average(shares, 1, weights)
    of_treated = weights @ is_treated / weights.sum(axis=1)
    change = differences * level * (1 - level)
    sides = np.array([level + change * (1 - of_treated), level - change * of_treated])
    least = np.minimum(_LEAST_CELLS / sizes.sum(axis=1), np.minimum(level, 1 - level) / 2)
    sides = np.clip(sides, np.maximum(least, 1e-12), 1 - np.maximum(least, 1e-12))
    treated, reference = np.log(sides / (1 - sides))
    return treated - reference


def _typical_types(cells: np.ndarray, model: Model) -> np.ndarray:
    """The types whose share changes by about the same factor as that of the median type."""
    sizes = cells.sum(axis=0)
    effects = compare_odds(cells, sizes - cells, model)
    before = (cells / sizes)[:, ~model.is_treated].mean(axis=1)
    log_ratios = effects.differences - np.log1p(before * np.expm1(effects.differences))
    errors = effects.errors * (1 - (cells / sizes).mean(axis=1))
    # Rare types' ratios are mostly noise. The common ones count alike, or one would decide alone.
    weights = cells.mean(axis=1) / (_USUAL_DISPERSION * cells.mean(axis=1) + 1)
    order = np.argsort(log_ratios, kind="stable")
    middle = order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]
    return np.abs(log_ratios - log_ratios[middle]) <= _TYPICAL * errors
