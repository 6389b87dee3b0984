"""Corrections for multiple tests. A NaN is no test: it stays NaN and is not counted."""

import numpy as np
from scipy.stats import false_discovery_control


def adjust(pvals: np.ndarray, method: str) -> np.ndarray:
    """Adjust all of ``pvals`` together by "holm", "bonferroni" or "benjamini-hochberg"."""
    tested = ~np.isnan(pvals)
    values = pvals[tested]
    if method == "holm":
        order = np.argsort(values)
        values[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    elif method == "bonferroni":
        values = values * len(values)
    elif len(values):
        values = false_discovery_control(values)
    adjusted = np.full(pvals.shape, np.nan)
    adjusted[tested] = np.minimum(values, 1.0)
    return adjusted
