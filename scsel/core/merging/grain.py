"""Grain: valleys that are finer than the noise.

Counts are whole numbers, so every gene has a gap between no count and one. With few genes and many
cells, the principal components resolve single genes, and clusters can follow those gaps. A true
type has noise along every direction. The cells without a count have none along their gene.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .bridges import is_joined

#: The most genes that a PCA is expected to have had. From ``n`` cells it overstates the noise of
#: its trailing components by up to ``1 + sqrt(genes / n)``, which makes true types look flat too.
_GENES = 5000
#: The relative standard error of the distance from median to quartile, times the root of the cells.
_WIDTH_ERROR = 1.8


def typical_noise(within: np.ndarray) -> float:
    """The standard deviation along the median one of a covariance's axes."""
    return float(np.sqrt(max(np.linalg.eigvalsh(within)[(len(within) - 1) // 2], 0)))


def is_grain(positions: np.ndarray, valley: float, noise: float, n_embedded: int) -> bool:
    """Whether a peak clearly lacks half of the noise's variance, and with it would join the other.

    The peaks are the cells on either side of ``valley``, whatever their labels. Their widths are
    taken on the outer flanks, which that cut leaves alone.
    """
    below, above = positions[positions < valley], positions[positions >= valley]
    if not (len(below) and len(above)):
        return False
    first, low = np.quantile(below, [0.25, 0.5])
    high, last = np.quantile(above, [0.5, 0.75])
    widths = np.array([low - first, last - high]) / ndtri(0.75)
    at_most = widths * (1 + 2 * _WIDTH_ERROR / np.sqrt([len(below), len(above)]))
    if at_most.min() * max(np.sqrt(2), 1 + np.sqrt(_GENES / n_embedded)) >= noise:
        return False
    missing, edges = np.sqrt(noise**2 - widths[at_most.argmin()] ** 2), np.linspace(low, high, 4)
    thirds = np.diff([ndtr((edge - positions) / missing).sum() for edge in edges])
    return is_joined(thirds, clearly=True)
