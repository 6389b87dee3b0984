"""Exact tails for the counts in three windows A < B < C, given as batches x windows."""

import numpy as np
from scipy.special import gammaln, logsumexp
from scipy.stats import binom


def gap_log_pval(counts: np.ndarray, widths: np.ndarray) -> float:
    """Under one peak, the density in B is at least the lower of those in A and C.

    Which of them that is may differ between batches, so for several the valley is compared with
    the sum of each batch's lower peak, in the narrower window.
    """
    valley = int(counts[:, 1].sum())
    if len(counts) == 1:
        return max(_log_binomial_tail(valley, counts[0, k], widths[1], widths[k]) for k in (0, 2))
    peak, width = lower_peak(counts, widths)
    return _log_binomial_tail(valley, int(peak), widths[1], width)


def folded_gap_log_pval(counts: np.ndarray, widths: np.ndarray) -> float:
    """The same for one batch, where each row is a fold that has windows of its own ``widths``."""
    valley = int(counts[:, 1].sum())
    tails = []
    for peak in (0, 2):
        shares = widths[:, 1] / (widths[:, 1] + widths[:, peak])
        law = np.zeros(1)  # of the cells in the valley, up to those that there are
        for n_cells, share in zip(counts[:, 1] + counts[:, peak], shares, strict=True):
            own = binom.logpmf(np.arange(min(valley, n_cells) + 1), n_cells, share)
            terms = np.add.outer(law, own)
            law = np.full(len(law) + len(own) - 1, -np.inf)
            np.logaddexp.at(law, np.indices(terms.shape).sum(axis=0), terms)
            law = law[: valley + 1]
        tails.append(logsumexp(law))
    return min(float(max(tails)), 0.0)


def lower_peak(counts: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """The sum over batches of the lower peak's count, and the width to which it is scaled."""
    narrow, wide = sorted(widths[::2].tolist())
    # With one division, at the end, a whole count stays whole.
    peaks = np.minimum(counts[:, 0] * widths[2], counts[:, 2] * widths[0])
    return float(peaks.sum() / wide), float(narrow)


def _log_binomial_tail(valley: int, peak: int, valley_width: float, peak_width: float) -> float:
    """The chance of ``valley`` cells or fewer, out of both windows' cells, at one density."""
    total = valley + int(peak)
    own = np.arange(valley + 1)
    share = valley_width / (valley_width + peak_width)
    logs = gammaln(total + 1) - gammaln(own + 1) - gammaln(total - own + 1)
    return min(float(logsumexp(logs + own * np.log(share) + (total - own) * np.log1p(-share))), 0.0)
