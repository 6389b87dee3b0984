"""Which genes have enough counts to test, and how large each library really is.

Counts are genes x replicates. All constants but one are edgeR's defaults.
"""

import numpy as np

#: A gene needs so many counts in a library of median size, and so many in all (Chen et al. 2016).
_LEAST_COUNT = 10
_LEAST_TOTAL = 15
#: It needs them in as many replicates as the smallest condition has; beyond ten, in 70% of these.
_MANY_REPLICATES = 10
_SHARE_OF_MANY = 0.7
#: And it must expect so many in a typical library of each condition. The mean of log(count + 1/2)
#: is too high by 0.17 at one count, 0.02 at two and under 0.01 from three, which would pass for a
#: rise in the condition with the smaller libraries.
_LEAST_EXPECTED = 3
#: The shares that are cut off each end of the genes' log ratios, and of their log means.
_TRIM_RATIOS = 0.3
_TRIM_MEANS = 0.05
#: So that a value which equals its limit passes, however it was rounded.
_ROUNDING = 1e-14


def expressed_genes(counts: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """A mask of the genes that could show a difference. It does not look at which way they go."""
    needed = float(np.unique(conditions, return_counts=True)[1].min())
    if needed > _MANY_REPLICATES:
        needed = _MANY_REPLICATES + (needed - _MANY_REPLICATES) * _SHARE_OF_MANY
    libraries = counts.sum(axis=0)
    n_enough = (counts >= _LEAST_COUNT * (libraries / np.median(libraries))).sum(axis=1)
    smaller = min(np.median(libraries[conditions == own]) for own in np.unique(conditions))
    is_unbiased = (counts @ (1 / libraries)) / len(libraries) * smaller >= _LEAST_EXPECTED
    return (n_enough >= needed - _ROUNDING) & (counts.sum(axis=1) >= _LEAST_TOTAL) & is_unbiased


def effective_libraries(counts: np.ndarray) -> np.ndarray:
    """The libraries' sizes, corrected so that the typical gene does not change.

    A few genes that rise would else make all others seem to fall. This is the trimmed mean of
    M-values of Robinson and Oshlack (2010).
    """
    libraries = counts.sum(axis=0)
    quartiles = np.quantile(counts, 0.75, axis=0) / libraries
    typical = np.abs(quartiles - quartiles.mean()).argmin()
    if not np.median(quartiles):
        typical = np.sqrt(counts).sum(axis=0).argmax()
    log_factors = np.array([_trimmed_log_ratio(own, counts[:, typical]) for own in counts.T])
    return libraries * 2 ** (log_factors - log_factors.mean())


def _trimmed_log_ratio(own: np.ndarray, typical: np.ndarray) -> float:
    both = np.stack([own, typical])
    seen = both[:, (both > 0).all(axis=0)]
    shares = seen / both.sum(axis=1, keepdims=True)
    variances = ((1 - shares) / seen).sum(axis=0)
    if not variances.any():
        return 0.0
    ratios = np.log2(shares[0] / shares[1])
    kept = _is_central(ratios, _TRIM_RATIOS) & _is_central(np.log2(shares).sum(axis=0), _TRIM_MEANS)
    return float(np.average(ratios[kept], weights=1 / variances[kept])) if kept.any() else 0.0


def _is_central(values: np.ndarray, trim: float) -> np.ndarray:
    """Whether a value's rank is outside the shares ``trim`` at both ends. Ties share their rank."""
    ordered = np.sort(values)
    n_cut = int(len(values) * trim)
    ends = ordered[[n_cut, -1 - n_cut]]
    ranks = (ordered.searchsorted(ends) + ordered.searchsorted(ends, "right") - 1) / 2
    is_above = values >= ends[0] if ranks[0] >= n_cut else values > ends[0]
    is_below = values <= ends[1] if ranks[1] <= len(values) - 1 - n_cut else values < ends[1]
    return is_above & is_below
