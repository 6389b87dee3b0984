"""Count discreteness: gaps that are finer than the noise.

Counts are whole numbers, so every gene has a gap between no count and one. With few genes and many
cells, the principal components resolve single genes, and clusters can follow those gaps. A true
type has noise along every direction. The cells without a count are flat along their gene.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import iqr, median_abs_deviation

from ..clusters.leaves import CHUNK, Leaves
from ..clusters.separation import MIN_JUDGED_CELLS
from ..holdout.direction import Sums
from .bridges import is_bridge
from .projection import Axis

#: The most genes that a PCA is expected to have had. From ``n`` cells it overstates the noise of
#: its trailing components by up to ``1 + sqrt(genes / n)``, which makes true types look flat too.
_GENES = 5000
#: The ratio from which a width is unlike the noise: half its variance, or twice.
_UNLIKE = np.sqrt(2)
#: The standard error of the log distance from median to quartile, times the root of the cells.
_WIDTH_ERROR = 1.8
#: The rounds in which a peak and its flattest direction are fitted to each other. Twice as many
#: change no result on the ERCC controls.
_ROUNDS = 8
#: The share of a peak's cells that is fitted, so that the few with a count do not hide the rest.
_CORE = 0.75
#: The least share of its ridge that a flat peak keeps, so that its covariance can be inverted.
_LEAST_RIDGE = 1e-4
#: Columns whose variances are all within this ratio were standardised. No PCA's are so even.
_EVEN_VARIANCES = 1.25


def is_discrete(leaves: Leaves, rows: np.ndarray, axis: Axis, valley: float) -> bool:
    """Whether one peak is flat, and would run into the other if it had the noise that it lacks.

    The peaks are the cells ``rows`` on either side of ``valley``, whatever their labels. Some
    cells find the flat direction, and others measure the width along it. Batches are not shifted
    for that, since no count is no count in all of them.
    """
    embedding = leaves.embedding
    variances = embedding.variances[embedding.variances > 0]
    if not len(variances) or variances.max() < _EVEN_VARIANCES * variances.min():
        # Standardising shrinks the directions that part types, so all true types are flat.
        return False
    # A fit takes more cells than there are dimensions, and a width only a few: one fold. The check
    # only raises p-values, so training and held-out cells serve alike.
    in_first_fold = leaves.folds[rows] == 0
    fitted = _thinned(rows[~in_first_fold])
    measured = _thinned(rows[in_first_fold])
    points = embedding.points[fitted].astype(float, copy=False)
    batches = embedding.batches[fitted]
    length = np.linalg.norm(axis.vector)
    positions = (points @ axis.vector - axis.origins[batches] - valley) / length
    overstated = max(_UNLIKE, 1 + np.sqrt(_GENES / len(embedding.points)))
    for sign in (1, -1):
        is_peak = sign * positions > 0
        noise = _noise(points[is_peak], batches[is_peak])
        if not noise > 0 or not _closes(positions, noise):
            continue
        flattest = _flattest(points, is_peak, sign * axis.vector / length)
        if flattest is None:
            continue
        vector, cut = flattest
        # Cells with a count differ by noise alone. A type's markers, off in the peak, vary more.
        if (points[~is_peak] @ vector).std() > _UNLIKE * noise:
            continue
        values = embedding.points[measured] @ vector
        peak = values[values > cut]
        if len(peak) < MIN_JUDGED_CELLS:
            continue
        # The cut leaves only the outer flank alone, which has half of the interquartile range.
        width = 2 * iqr(peak, rng=(50, 75), scale="normal")
        is_flat = width * np.exp(2 * _WIDTH_ERROR / np.sqrt(len(peak))) * overstated < noise
        if is_flat and _closes(positions, np.sqrt(noise**2 - width**2)):
            return True
    return False


def _thinned(rows: np.ndarray) -> np.ndarray:
    """No more of the cells than are copied at once."""
    return rows[:: len(rows) // CHUNK + 1]


def _noise(points: np.ndarray, batches: np.ndarray) -> float:
    """The cells' width within batches, along the median one of their principal axes.

    It is taken from quartiles, as a peak's width is. In shallow data a few cells carry most of the
    variance, and beside a standard deviation every direction would look flat.
    """
    if len(points) < 2:
        return 0.0
    shifted = points - points[0]  # far from zero, the scatter would lose precision
    sums = Sums.of(shifted, batches, int(batches.max()) + 1)
    _, axes = np.linalg.eigh(sums.scatter)
    centred = shifted - sums.means[batches]
    widths = np.sort(iqr(centred @ axes, axis=0, scale="normal"))
    return float(widths[(len(widths) - 1) // 2])


def _closes(positions: np.ndarray, noise: float) -> bool:
    """Whether so much more ``noise`` would clearly close the gap at zero."""
    sides = positions[positions <= 0], positions[positions > 0]
    if not all(map(len, sides)):
        return False
    edges = np.linspace(np.median(sides[0]), np.median(sides[1]), 4)
    thirds = np.diff([ndtr((edge - positions) / noise).sum() for edge in edges])
    return is_bridge(thirds, clearly=True)


def _flattest(
    points: np.ndarray, is_peak: np.ndarray, border: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The unit direction in which a peak is narrowest for its distance, and where it begins.

    It matters only if it lies mostly along the unit vector ``border``. None if no round's does.
    """
    n_rest = np.count_nonzero(~is_peak)
    rest, core = np.split(points[np.argsort(is_peak)], [n_rest])
    width = np.inf
    found = None
    for _ in range(_ROUNDS):
        vector = _narrow_direction(core, rest.mean(axis=0), width)
        values = points @ vector
        in_rest, in_peak = np.split(np.argsort(values), [n_rest])
        width = median_abs_deviation(values[in_peak], scale="normal")
        deviations = np.abs(values[in_peak] - np.median(values[in_peak]))
        core = points[in_peak[deviations <= np.quantile(deviations, _CORE)]]
        rest = points[in_rest]
        along = vector @ border
        across = np.linalg.norm(vector - along * border)
        if along > across:
            found = vector, float(values[in_rest[-1]])
    return found


def _narrow_direction(cells: np.ndarray, origin: np.ndarray, width: float) -> np.ndarray:
    """The unit direction in which the ``cells`` are narrowest for their distance from ``origin``.

    Their covariance gets a ridge, which falls with ``width``, their width in the round before.
    A fixed one would put noise back into a flat direction.
    """
    centred = cells - cells.mean(axis=0)
    covariance = centred.T @ centred / len(cells)
    n_dimensions = len(covariance)
    variance = covariance.trace() / n_dimensions
    vector = cells.mean(axis=0) - origin
    if variance > 0:
        ridge = np.clip(width**2, _LEAST_RIDGE * variance, variance) * n_dimensions / len(cells)
        vector = np.linalg.solve(covariance + ridge * np.eye(n_dimensions), vector)
    return vector / max(np.linalg.norm(vector), 1e-300)
