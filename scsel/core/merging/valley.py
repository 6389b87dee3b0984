"""The test of one border: is there a valley in the density between its two sides?"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..clusters.leaves import Cluster, Leaves
from ..clusters.separation import share_batches
from .bends import Bends, Stretch
from .discreteness import is_discrete
from .projection import Axis, fit_axis
from .region import cells_in_region
from .strata import count_in_strata
from .tails import gap_log_pval, lower_peak, shoulder_log_pval
from .windows import LOW, STEPS, choose_windows, count_bins, count_windows, is_bridge, smooth

#: The bins in which the held-out cells are kept for plots. The windows end on their edges.
EDGES = np.linspace(-1, 2, 6 * STEPS + 1)
#: How far the sides' meeting point may lie from the middle. Half of the stretch then remains.
_MOST_SHIFT = 0.25
#: Whose a cell is: the low side's, the high side's, a third cluster's, or nobody's.
_LOW_SIDE, _HIGH_SIDE, _THIRD, _UNLABELLED = range(4)


class Side(NamedTuple):
    """One side of a border."""

    near: Cluster  # the leaves at the border, which give the direction and the region
    leaves: Sequence[int]  # those, and all that have been joined to them


@dataclass
class Valley:
    """The evidence at a border. On its axis, the low side is at 0 and the high side at 1."""

    evidence: str = "gap"
    note: str = ""  # why the p-value is 1, whatever the counts
    log_pval: float = 0.0
    windows: np.ndarray = field(default_factory=lambda: np.full((3, 2), np.nan))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(3, int))
    #: Of the held-out cells in the region: the low side's, the high side's and all others.
    histogram: np.ndarray = field(default_factory=lambda: np.zeros((3, len(EDGES) - 1), int))
    vector: np.ndarray | None = None  # the direction
    n_batches: int = 0
    is_flat: bool = False  # whether the sides clearly run into each other
    dip: float = np.nan  # the share of the expected cells that the valley lacks


class _Sample(NamedTuple):
    """Cells in the region."""

    rows: np.ndarray
    positions: np.ndarray
    slots: np.ndarray  # each one's batch, as a row of a histogram
    owners: np.ndarray
    n_slots: int

    def where(self, mask: np.ndarray) -> "_Sample":
        return _Sample(
            self.rows[mask], self.positions[mask], self.slots[mask], self.owners[mask], self.n_slots
        )

    def histogram(self) -> np.ndarray:
        return count_bins(self.positions, self.slots, self.n_slots)

    def stretch(self, start: float, stop: float) -> Stretch:
        return Stretch(self.rows[(self.positions >= start) & (self.positions < stop)], stop - start)

    def thirds(self) -> list[Stretch]:
        """The thirds of the stretch about the sides' meeting point, up to a median.

        Two Gaussians of the sides' sizes and spread would meet there. Beside a far larger side,
        that is well beyond the middle.
        """
        near = self.where((self.positions > EDGES[0]) & (self.positions < EDGES[-1]))
        low, high = (near.positions[near.owners == side] for side in (_LOW_SIDE, _HIGH_SIDE))
        shift = 0.0
        if len(low) and len(high):
            variance = (len(low) * low.var() + len(high) * high.var()) / (len(low) + len(high))
            shift = np.clip(variance * np.log(len(low) / len(high)), -_MOST_SHIFT, _MOST_SHIFT)
        edges = np.linspace(max(2 * shift, 0), 1 + min(2 * shift, 0), 4)
        return [self.stretch(*ends) for ends in pairwise(edges)]


def test_valley(leaves: Leaves, low: Side, high: Side, *, shoulders: bool = False) -> Valley:
    """Test for a gap or, with ``shoulders``, for whichever looks better on the training cells.

    The training cells give the direction, the region and three windows. The held-out cells in
    the region are counted in those windows; ``tails.py`` has the tests of the counts.

    Parameters
    ----------
    leaves
        The cells, with their split and the sums of each cluster.
    low, high
        The two sides. Their medians are at 0 and 1 along the direction.
    shoulders
        Whether any departure from a log-concave density may count.

    Returns
    -------
    The evidence, whose p-value is not adjusted for other borders.
    """
    if not share_batches(low.near, high.near):
        return Valley(note="no shared batch")
    axis = fit_axis(leaves, low.near, high.near)
    if axis is None:
        return Valley(note="no shared batch" if leaves.embedding.n_batches > 1 else "same mean")
    cells = _sample_region(leaves, low, high, axis)
    training = cells.where(leaves.is_training[cells.rows])
    held_out = cells.where(~leaves.is_training[cells.rows])

    expected = _smoothed(training)
    evidence = "gap"
    of_gap, windows = choose_windows(expected, evidence)
    bends = Bends(leaves, (low.near, high.near), axis.vector)
    is_bridged, is_flat = _find_bridge(cells, bends, windows)
    if shoulders:
        of_shoulder, its_windows = choose_windows(expected, "shoulder")
        if is_bridged or of_shoulder > of_gap:
            evidence = "shoulder"
            windows = its_windows

    valley = _count(held_out, evidence, windows)
    valley.vector = axis.vector
    valley.is_flat = is_flat
    if evidence == "shoulder" and valley.log_pval < 0:
        strata = count_in_strata(leaves, held_out.rows, held_out.positions, axis.vector)
        valley.log_pval = max(valley.log_pval, shoulder_log_pval(count_windows(strata, windows)))

    if evidence == "gap" and is_bridged:
        valley.note = "bridge"
    elif not _parts_the_sides(cells, windows):
        valley.note = "overlap"
    elif is_discrete(leaves, cells.rows, axis, valley.windows[1].mean()):
        valley.note = "grain"
    if valley.note:
        valley.log_pval = 0.0
    return valley


def _sample_region(leaves: Leaves, low: Side, high: Side, axis: Axis) -> _Sample:
    rows = axis.counted(leaves, cells_in_region(leaves, low.near, high.near, axis.factor))
    owners = np.full(len(leaves.clusters), _THIRD)
    owners[leaves.n_leaves :] = _UNLABELLED
    owners[list(low.leaves)] = _LOW_SIDE
    owners[list(high.leaves)] = _HIGH_SIDE
    slots = axis.slots[leaves.embedding.batches[rows]]
    positions = axis.place(leaves, rows)
    return _Sample(rows, positions, slots, owners[leaves.labels[rows]], axis.slots.max() + 1)


def _smoothed(training: _Sample) -> np.ndarray:
    """The histogram, with each side smoothed on its own. Other cells go with the nearer side."""
    is_high = np.where(
        training.owners <= _HIGH_SIDE, training.owners == _HIGH_SIDE, training.positions > 0.5
    )
    sides = training.where(~is_high), training.where(is_high)
    return np.sum([smooth(side.histogram(), side.positions) for side in sides], axis=0)


def _find_bridge(cells: _Sample, bends: Bends, windows: np.ndarray) -> tuple[bool, bool]:
    """Whether the sides may run into each other, and whether they clearly do."""
    thirds = cells.thirds()
    in_thirds = np.array([len(third.rows) for third in thirds])
    if is_bridge(in_thirds, clearly=True) or bends.explain_the_dip(thirds):
        return True, True
    if is_bridge(in_thirds, clearly=False):
        return True, False
    first, (start, stop), last = (windows - LOW) / STEPS
    peaks = [cells.stretch(*first), cells.stretch(*last)]
    halves = [cells.stretch(start, (start + stop) / 2), cells.stretch((start + stop) / 2, stop)]
    return bends.explain_a_peak(peaks, halves), False


def _count(held_out: _Sample, evidence: str, windows: np.ndarray) -> Valley:
    counts = count_windows(held_out.histogram(), windows)
    widths = np.diff(windows).ravel()
    if evidence == "gap":
        log_pval = gap_log_pval(counts, widths)
        peak, width = lower_peak(counts, widths)
        expected = peak * widths[1] / width
    else:
        log_pval = shoulder_log_pval(counts)
        expected = np.sqrt(counts[:, 0] * counts[:, 2]).sum()
    owners = np.minimum(held_out.owners, _THIRD)
    histogram = [np.histogram(held_out.positions[owners == k], EDGES)[0] for k in range(3)]
    return Valley(
        evidence=evidence,
        log_pval=log_pval,
        windows=(windows - LOW) / STEPS,
        counts=counts.sum(axis=0),
        histogram=np.array(histogram),
        n_batches=len(counts),
        dip=1 - counts[:, 1].sum() / expected if expected > 0 else np.nan,
    )


def _parts_the_sides(cells: _Sample, windows: np.ndarray) -> bool:
    """Whether each peak is mostly its own side's. If not, the valley is another border's."""
    low, high, third = count_windows(count_bins(cells.positions, cells.owners, 4), windows)[:3]
    return bool(low[0] >= high[0] + third[0] and high[2] >= low[2] + third[2])
