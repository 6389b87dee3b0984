"""Testing the splits of one node on the held-out cells."""

from dataclasses import dataclass, field

import numpy as np

from ..comparisons.blocks import Cells
from .bridges import has_bridge
from .grain import is_grain
from .leaves import Leaves, gather
from .projection import Axis
from .search import Choice
from .strata import Strata
from .tails import gap_log_pval, lower_peak, shoulder_log_pval
from .windows import LOW, STEPS, count_windows

#: The most splits of a node that are tested.
N_TESTED = 3
#: The bins in which the held-out cells are kept for plots. The windows end on their edges.
EDGES = np.linspace(-1, 2, 6 * STEPS + 1)


@dataclass
class Split:
    """Two groups of leaves and their test. On its axis, ``low`` is at 0 and ``high`` at 1."""

    parent: int
    low: np.ndarray
    high: np.ndarray
    kind: str = "gap"
    note: str = ""  # why the p-value is 1, whatever the counts
    windows: np.ndarray = field(default_factory=lambda: np.full((3, 2), np.nan))
    counts: np.ndarray = field(default_factory=lambda: np.zeros(3, int))
    histogram: np.ndarray = field(default_factory=lambda: np.zeros((2, len(EDGES) - 1), int))
    vector: np.ndarray | None = None  # the direction
    met_grain: bool = False  # whether any split of these leaves was passed over for it
    n_batches: int = 0
    depth: float = np.nan
    log_pval: float = 0.0
    log_adjusted: float = 0.0


class Tester:
    """The training cells, the held-out cells and all cells, by leaf."""

    def __init__(self, cells: Cells, rows: list[np.ndarray], centre: np.ndarray) -> None:
        self._trained = [own[~cells.tested[own]] for own in rows]
        self.training = gather(cells, self._trained, centre)
        self._everyone = gather(cells, rows, centre)
        self._cells, self._held_out = cells, [own[cells.tested[own]] for own in rows]
        self._strata = Strata(cells, self._held_out, self.training[0])

    def test_best(self, choices: list[Choice], leaves: np.ndarray, parent: int) -> Split:
        """Test the first few of ``choices`` without a bridge or grain, and keep the best.

        The training cells fix the queue, and each place in it has its share of the level. So the
        held-out cells may decide between them, and show bridges that the training cells miss.
        """

        def is_open(choice: Choice, views: list[Leaves], clearly: bool) -> bool:
            return choice.kind != "gap" or not has_bridge(
                views, choice.high, leaves, clearly=clearly
            )

        queue = (c for c in choices if c.is_between and is_open(c, self.training, clearly=True))
        splits, n_tested = [], 0
        for turn, choice in enumerate(queue, 1):
            if not is_open(choice, self._everyone, clearly=False):
                continue
            splits.append(split := self._test(choice, leaves, parent))
            # The shares 1/2, 1/6, 1/12, ... add up to 1. The last possible turn takes the rest.
            factor = turn if turn == len(choices) else turn * (turn + 1)
            split.log_adjusted = min(split.log_pval + np.log(factor), 0.0)
            if split.log_adjusted < 0 and self._is_grain(split, choice.axis, leaves):
                split.log_pval, split.log_adjusted, split.note = 0.0, 0.0, "grain"
            elif (n_tested := n_tested + 1) == N_TESTED:
                break
        if splits:
            best = min(splits, key=lambda split: split.log_adjusted)
            best.met_grain = n_tested < len(splits)
            return best
        split = self._test(choices[0], leaves, parent)
        split.log_pval = 0.0
        split.note = split.note or ("bridge" if choices[0].is_between else "overlap")
        return split

    def _is_grain(self, split: Split, axis: Axis | None, leaves: np.ndarray) -> bool:
        if axis is None:
            return False
        halves = self._trained, self._held_out
        rows = [
            np.concatenate([self._counted(axis, own[leaf]) for leaf in leaves]) for own in halves
        ]
        return is_grain(self._cells, rows, axis, split.windows[1].mean())

    def _counted(self, axis: Axis, rows: np.ndarray) -> np.ndarray:
        """Those of ``rows`` whose batch has both sides."""
        return rows[axis.slots[self._cells.batches[rows]] >= 0]

    def _test(self, choice: Choice, leaves: np.ndarray, parent: int) -> Split:
        """Count the held-out cells of ``leaves`` in the chosen windows."""
        split = Split(parent, np.setdiff1d(leaves, choice.high), choice.high, choice.kind)
        if choice.axis is None or choice.windows is None:
            split.note = "no shared batch" if self._cells.n_batches > 1 else "same mean"
            return split
        sides = [self._place(choice.axis, side) for side in (split.low, split.high)]
        histogram = choice.axis.histogram(*sides[0]) + choice.axis.histogram(*sides[1])
        counts = count_windows(histogram, choice.windows)
        widths = np.diff(choice.windows).ravel()
        split.windows, split.counts = (choice.windows - LOW) / STEPS, counts.sum(axis=0)
        split.histogram = np.array([np.histogram(positions, EDGES)[0] for positions, _ in sides])
        split.n_batches, split.vector = len(counts), choice.axis.vector
        if choice.kind == "gap":
            split.log_pval, (peak, width) = gap_log_pval(counts, widths), lower_peak(counts, widths)
            expected = peak * widths[1] / width
        else:
            ordered, placed = np.r_[split.low, split.high], np.r_[sides[0][0], sides[1][0]]
            in_strata = self._strata.count(choice.axis, choice.windows, ordered, placed)
            split.log_pval = max(shoulder_log_pval(counts), shoulder_log_pval(in_strata))
            expected = np.sqrt(counts[:, 0] * counts[:, 2]).sum()
        split.depth = 1 - split.counts[1] / expected if expected > 0 else np.nan
        return split

    def _place(self, axis: Axis, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions and batches of the cells that count, a leaf at a time to save memory."""
        positions, batches = [], []
        for rows in (self._counted(axis, self._held_out[leaf]) for leaf in leaves):
            batches.append(self._cells.batches[rows])
            positions.append(axis.place(self._cells.points[rows], batches[-1]))
        return np.concatenate(positions), np.concatenate(batches)
