"""The test of one border: is there a valley in the density between its two sides?"""

from dataclasses import dataclass, field

import numpy as np

from ..separation.leaves import Leaves
from ..separation.measure import are_comparable
from .bridges import find_bridge
from .projection import fit_axis
from .region import Counted, Owner, Side, count_region
from .tails import folded_gap_log_pval, gap_log_pval, lower_peak
from .windows import EDGES, LOW, STEPS, choose_windows, count_bins, count_windows, smooth

#: A side of fewer cells holds out too few to prove a valley, so all its cells are counted.
_FEW_CELLS = 30
#: The note on a border that was not tested, because its sides share no sample.
UNSHARED = "no shared batch"


@dataclass
class Valley:
    """The evidence at a border. On its axis, the low side is at 0 and the high side at 1."""

    note: str = ""  # why the p-value is 1, whatever the counts
    log_pval: float = 0.0
    windows: np.ndarray = field(default_factory=lambda: np.full((3, 2), np.nan))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(3, int))
    #: Of the held-out cells in the region: the low side's, the high side's and all others.
    histogram: np.ndarray = field(default_factory=lambda: np.zeros((3, len(EDGES) - 1), int))
    n_batches: int = 0
    is_flat: bool = False  # whether the sides clearly run into each other
    dip: float = np.nan  # the share of the expected cells that the valley lacks


def test_valley(leaves: Leaves, low: Side, high: Side) -> Valley:
    """Test for a gap, with a p-value that is not adjusted for other borders.

    The training cells give the direction, the region and three windows. The held-out cells in
    the region are counted in those windows; ``tails.py`` has the tests of the counts.
    """
    if not are_comparable(low.near, high.near):
        return Valley(note=UNSHARED, log_pval=np.nan)
    axis = fit_axis(leaves, low.near, high.near)
    if axis is None:
        return Valley(note="same mean")
    cells = count_region(leaves, low, high, axis)
    training = cells.where(leaves.is_training[cells.rows])
    held_out = cells.where(~leaves.is_training[cells.rows])

    windows = choose_windows(_smoothed(training))
    valley = _count(held_out, windows)
    if min(low.near.size, high.near.size) < _FEW_CELLS and cells.n_slots == 1:
        valley = _count_fold_by_fold(cells, leaves.folds[cells.rows], windows)

    bridge = find_bridge(leaves, cells, (low.near, high.near), axis.vector, windows)
    valley.is_flat = bridge.is_clear
    if bridge.is_possible:
        valley.note = "bridge"
    elif not _parts_the_sides(cells, windows):
        valley.note = "overlap"
    if valley.note:
        valley.log_pval = 0.0
    return valley


def _smoothed(training: Counted) -> np.ndarray:
    """The histogram, with each side smoothed on its own. Other cells go with the nearer side."""
    is_of_a_side = np.isin(training.owners, [Owner.LOW_SIDE, Owner.HIGH_SIDE])
    is_high = np.where(is_of_a_side, training.owners == Owner.HIGH_SIDE, training.positions > 0.5)
    sides = training.where(~is_high), training.where(is_high)
    return np.sum([smooth(side.histogram(), side.positions) for side in sides], axis=0)


def _count(held_out: Counted, windows: np.ndarray) -> Valley:
    counts = count_windows(held_out.histogram(), windows)
    widths = np.diff(windows).ravel()
    peak, width = lower_peak(counts, widths)
    expected = peak * widths[1] / width
    owners = np.minimum(held_out.owners, Owner.THIRD)
    histogram = [np.histogram(held_out.positions[owners == k], EDGES)[0] for k in range(3)]
    return Valley(
        log_pval=gap_log_pval(counts, widths),
        windows=(windows - LOW) / STEPS,
        counts=counts.sum(axis=0),
        histogram=np.array(histogram),
        n_batches=len(counts),
        dip=1 - counts[:, 1].sum() / expected if expected > 0 else np.nan,
    )


def _count_fold_by_fold(cells: Counted, folds: np.ndarray, windows: np.ndarray) -> Valley:
    """The gap's test with every cell, each in the windows that the other folds choose.

    Training cells lie where new ones would, so only the windows need the other folds.
    """
    counts, widths = [], []
    for fold in np.unique(folds):
        own = choose_windows(_smoothed(cells.where(folds != fold)))
        counts.append(count_windows(cells.where(folds == fold).histogram(), own)[0])
        widths.append(np.diff(own).ravel())
    valley = _count(cells, windows)
    valley.log_pval = folded_gap_log_pval(np.array(counts), np.array(widths)) if counts else 0.0
    return valley


def _parts_the_sides(cells: Counted, windows: np.ndarray) -> bool:
    """Whether each peak is mostly its own side's. If not, the valley is another border's."""
    by_owner = count_bins(cells.positions, cells.owners, len(Owner))
    low, high, third, _ = count_windows(by_owner, windows)
    return bool(low[0] >= high[0] + third[0] and high[2] >= low[2] + third[2])
