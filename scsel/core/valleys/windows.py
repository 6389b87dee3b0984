"""Choosing the three windows of most evidence, from a histogram of training cells.

The grid has twelfths of the distance between the two sides' medians, and reaches half of that
distance beyond each. Windows are rows of (first bin, last bin + 1).
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import ndtr

from ..numerics.jit import kernel, lean_kernel

#: The bins between the medians. Twelve can be cut into halves, thirds and quarters.
STEPS = 12
#: The bins at which the two medians lie, and the number of bins.
LOW = STEPS // 2
HIGH = STEPS // 2 + STEPS
N_BINS = 2 * STEPS
#: The bins in which the held-out cells are kept for plots. The windows end on their edges.
EDGES = np.linspace(-1, 2, 6 * STEPS + 1)
#: The factor of the normal reference rule for a bandwidth, which falls with the cells' fifth root.
_REFERENCE_RULE = 1.06


def count_bins(positions: np.ndarray, blocks: np.ndarray, n_blocks: int) -> np.ndarray:
    """The cells in each bin of the grid, blocks x bins. Block -1 is passed over."""
    bins = np.floor(positions * STEPS + LOW)
    inside = (bins >= 0) & (bins < N_BINS) & (blocks >= 0)
    cells = blocks[inside] * N_BINS + bins[inside].astype(np.int64)
    return np.bincount(cells, minlength=n_blocks * N_BINS).reshape(-1, N_BINS)


def count_windows(histogram: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The counts in each window, for a histogram of batches x bins."""
    return np.column_stack([histogram[:, start:stop].sum(axis=1) for start, stop in windows])


def smooth(histogram: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """One side's histogram under a Gaussian kernel, so that windows do not fit a few cells' luck.

    The bandwidth is that of the normal reference rule, for the side's ``positions`` on the grid.
    """
    on_grid = positions[(positions * STEPS >= -LOW) & (positions * STEPS < N_BINS - LOW)]
    width = _REFERENCE_RULE * STEPS * on_grid.std() * len(on_grid) ** -0.2 if len(on_grid) else 0.0
    shares_by_distance = np.diff(ndtr((np.arange(N_BINS + 1) - 0.5) / max(width, 1e-9)))
    return histogram @ toeplitz(shares_by_distance)


def choose_windows(histogram: np.ndarray) -> np.ndarray:
    """The windows of the strongest gap, by its deviance, as 3 x 2: a peak, the valley, a peak.

    ``histogram`` is batches x bins. One cell is added to the valley, so that an empty one is not
    taken at face value.
    """
    windows = np.empty((3, 2), np.int64)
    _best_gap(np.append(0.0, histogram.sum(axis=0).cumsum()), windows)
    return windows


@kernel
def _best_gap(cumulative: np.ndarray, windows: np.ndarray) -> None:
    best = -np.inf
    found = np.empty((2, 2), np.int64)
    # For each width and border, only the window with most cells can be the best.
    fullest = np.zeros((2, N_BINS + 1, N_BINS + 1))
    starts = np.zeros((2, N_BINS + 1, N_BINS + 1), np.int64)
    for width in range(1, N_BINS):
        for side in range(2):
            most = -1.0
            where = 0
            for step in range(N_BINS - width + 1):
                start = N_BINS - width - step if side else step
                if cumulative[start + width] - cumulative[start] > most:
                    most = cumulative[start + width] - cumulative[start]
                    where = start
                border = start if side else start + width
                fullest[side, border, width] = most
                starts[side, border, width] = where
    for start in range(LOW, HIGH):
        for stop in range(start + 1, HIGH + 1):
            valley = cumulative[stop] - cumulative[start] + 1
            weaker = np.inf
            for side in range(2):
                border = stop if side else start
                strongest = -np.inf
                for width in range(1, (N_BINS - stop if side else start) + 1):
                    peak = fullest[side, border, width]
                    strength = _gap_strength(valley, peak, float(stop - start), float(width))
                    if strength > strongest:
                        strongest = strength
                        first = starts[side, border, width]
                        found[side, 0] = first
                        found[side, 1] = first + width
                weaker = min(weaker, strongest)
            if weaker > best:
                best = weaker
                windows[1, 0] = start
                windows[1, 1] = stop
                windows[0, 0] = found[0, 0]
                windows[0, 1] = found[0, 1]
                windows[2, 0] = found[1, 0]
                windows[2, 1] = found[1, 1]


@lean_kernel
def _gap_strength(valley: float, peak: float, valley_width: float, peak_width: float) -> float:
    density = (valley + peak) / (valley_width + peak_width)
    deviance = _deviance(valley, density * valley_width) + _deviance(peak, density * peak_width)
    return np.sqrt(max(deviance, 0.0)) * (1 if valley < density * valley_width else -1)


@lean_kernel
def _deviance(count: float, expected: float) -> float:
    return 2 * count * np.log(count / expected) if count > 1e-9 else 0.0
