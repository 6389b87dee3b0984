"""Weighted least squares for many rows at once, with errors that hold in unequal designs."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..numerics.workers import slices
from .design import Model

#: The values of rows x replicates x columns that are held at once: 16 MB.
_VALUES = 2_000_000
#: The most that a donor's two replicates are taken to correlate, if other donors have only one.
_MOST_CORRELATION = 0.95
#: A donor whose residual keeps under this share of its variance is fitted exactly.
_LEAST_KEPT = 1e-6


class Fit(NamedTuple):
    """Each has an entry for each row. Variances are in units of the weights."""

    differences: np.ndarray  # the condition less the reference
    unscaled: np.ndarray  # their variance, for each unit of the next two
    pooled: np.ndarray  # the variance of all residuals
    robust: np.ndarray  # that of the donors' residuals, as each counts in the difference
    robust_df: np.ndarray  # by Satterthwaite's rule: that of all residuals if the design is even
    fitted: np.ndarray  # rows x replicates, without the donors' own levels


class Effects(NamedTuple):
    """The condition less the reference, for each row."""

    differences: np.ndarray
    errors: np.ndarray
    df: float | np.ndarray

    @property
    def pvals(self) -> np.ndarray:
        """Two-sided."""
        return 2 * stdtr(self.df, -np.abs(self.differences / self.errors))


def donor_variance(values: np.ndarray, model: Model) -> float:
    """The variance between donors, in units of that within them; one value for all rows.

    It only decides how far pairs count beside single donors (Smyth, Michaud and Scott 2005).
    """
    if model.is_all_paired or not model.n_pairs:
        return np.inf if model.is_all_paired else 0.0
    residuals = values - least_squares(values, model, 0.0).fitted
    second = np.flatnonzero(np.diff(model.donors) == 0) + 1
    products = (residuals[:, second] * residuals[:, second - 1]).mean(axis=1)
    correlations = products / np.maximum((residuals**2).mean(axis=1), 1e-300)
    correlation = float(np.clip(correlations.mean(), 0, _MOST_CORRELATION))
    return correlation / (1 - correlation)


def least_squares(
    values: np.ndarray, model: Model, of_donors: float, weights: np.ndarray | None = None
) -> Fit:
    """Fit ``values``, which are rows x replicates like their ``weights``."""
    if weights is None:
        weights = np.ones(values.shape)
    parts = slices(len(values), _VALUES // model.columns.size)
    fits = [_fit(values[own], model, of_donors, weights[own]) for own in parts]
    return Fit._make(map(np.concatenate, zip(*fits, strict=True)))


def _fit(values: np.ndarray, model: Model, of_donors: float, weights: np.ndarray) -> Fit:
    """Taking a part of each donor's mean off both sides leaves independent errors.

    That is the whole mean if all donors are paired, and takes a time in step with the donors.
    """
    starts = np.flatnonzero(np.diff(model.donors, prepend=-1))

    def by_donor(terms: np.ndarray) -> np.ndarray:
        return terms if len(starts) == len(model.donors) else np.add.reduceat(terms, starts, axis=1)

    roots = np.sqrt(weights)[..., None]
    columns = np.broadcast_to(model.columns, (len(values), *model.columns.shape))
    both = np.concatenate([columns, values[..., None]], axis=2)
    if of_donors:
        totals = by_donor(weights)[..., None]
        typical = weights.mean(axis=1)[:, None, None]
        taken = 1 - (1 + of_donors * totals / typical) ** -0.5
        both = both - (taken * by_donor(roots**2 * both) / totals)[:, model.donors]
    both = roots * both
    design, response = both[..., :-1], both[..., -1:]
    inverse = np.linalg.inv(design.transpose(0, 2, 1) @ design)
    coefficients = inverse @ (design.transpose(0, 2, 1) @ response)
    residuals = response - design @ coefficients
    fitted = coefficients[..., 0] @ model.columns.T
    if model.is_all_paired:
        fitted += (values - fitted).mean(axis=1, keepdims=True)

    # Each donor's part in the variance of the difference, and what its residual shows of that.
    influence = design @ inverse[..., :1]
    parts = by_donor(influence**2)[..., 0]
    pulls = by_donor(influence * design)
    shown = parts - ((pulls @ inverse) * pulls).sum(axis=2)
    inflation = np.divide(parts, shown, out=np.ones(parts.shape), where=shown > _LEAST_KEPT * parts)
    unscaled = inverse[:, 0, 0]
    return Fit(
        differences=coefficients[:, 0, 0],
        unscaled=unscaled,
        pooled=(residuals**2).sum(axis=(1, 2)) / model.df,
        robust=(by_donor(influence * residuals)[..., 0] ** 2 * inflation).sum(axis=1) / unscaled,
        robust_df=np.clip(unscaled**2 / (parts**2 * inflation).sum(axis=1), 1, model.df),
        fitted=fitted,
    )
