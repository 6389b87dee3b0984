"""Exact tails for the counts in three windows A < B < C, given as batches x windows."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln, logsumexp

#: The steepest tilt of a law. It moves all mass to the top count, for any number of cells.
_MOST_TILT = 80
#: Any tilt gives the exact tail, so the best need not be found closely.
_TILT_TOLERANCE = 1e-4
#: Terms under this share of a tilted law's largest are lost in rounding.
_NEGLIGIBLE = 1e-30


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


def lower_peak(counts: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """The sum over batches of the lower peak's count, and the width to which it is scaled."""
    narrow, wide = sorted(widths[::2].tolist())
    # With one division, at the end, a whole count stays whole.
    peaks = np.minimum(counts[:, 0] * widths[2], counts[:, 2] * widths[0])
    return float(peaks.sum() / wide), float(narrow)


def shoulder_log_pval(counts: np.ndarray) -> float:
    """Under a log-concave density, equal and equally spaced windows have P(B)^2 >= P(A) P(C).

    Given a batch's total and ``n_A - n_C``, the law of its counts at equality is proportional to
    ``1 / (n_A! n_B! n_C!)``. The statistic is the sum over batches of the lower peak count, which
    rises as ``n_B`` falls.
    """
    laws = []
    observed = int(counts[:, ::2].min(axis=1).sum())
    for a, b, c in counts.tolist():
        lower = np.arange(min(a, c) + b // 2 + 1)
        valley = b + 2 * (min(a, c) - lower)
        logs = -gammaln(lower + 1) - gammaln(valley + 1) - gammaln(lower + abs(a - c) + 1)
        laws.append(logs - logsumexp(logs))
    if observed == sum(len(law) - 1 for law in laws):
        return float(sum(law[-1] for law in laws))
    return min(_log_tail_of_sum(laws, observed), 0.0)


def _log_tail_of_sum(laws: list[np.ndarray], observed: int) -> float:
    """The upper tail of a sum of independent counts, given their log probabilities from zero.

    The laws are tilted so that the observed sum is typical, and the convolution cannot underflow.
    """

    def tilted(slope: float) -> list[tuple[np.ndarray, float]]:
        logs = [law + slope * np.arange(len(law)) for law in laws]
        totals = [float(np.logaddexp.reduce(own)) for own in logs]
        return [(np.exp(own - total), total) for own, total in zip(logs, totals, strict=True)]

    def excess(slope: float) -> float:
        return sum(float(law @ np.arange(len(law))) for law, _ in tilted(slope)) - observed

    slope = brentq(excess, 0, _MOST_TILT, xtol=_TILT_TOLERANCE) if excess(0) < 0 else 0.0
    total = np.ones(1)
    first = 0
    scale = 0.0
    for law, log_total in tilted(slope):
        (law, skipped) = _trim(law)
        scale = scale + log_total
        total, more = _trim(np.convolve(total, law))
        first += skipped + more
    beyond = first + np.arange(len(total)) - observed
    tail = total[beyond >= 0] @ np.exp(-slope * beyond[beyond >= 0])
    return float(np.log(tail) + scale - slope * observed)


def _trim(law: np.ndarray) -> tuple[np.ndarray, int]:
    kept = np.flatnonzero(law > _NEGLIGIBLE * law.max())
    return law[kept[0] : kept[-1] + 1], int(kept[0])


def _log_binomial_tail(valley: int, peak: int, valley_width: float, peak_width: float) -> float:
    """The chance of ``valley`` cells or fewer, out of both windows' cells, at one density."""
    total = valley + int(peak)
    own = np.arange(valley + 1)
    share = valley_width / (valley_width + peak_width)
    logs = gammaln(total + 1) - gammaln(own + 1) - gammaln(total - own + 1)
    return min(float(logsumexp(logs + own * np.log(share) + (total - own) * np.log1p(-share))), 0.0)
