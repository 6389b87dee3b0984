"""Bridges: dips that a curved trajectory makes in a projection, and that are no valley.

Where a trajectory turns aside, its cells pile up. The stretch before the turn is then narrower
than the pile, but no less dense.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr

from ..separation.direction import whitening
from ..separation.leaves import Cluster, Leaves
from .region import Counted, Owner
from .windows import EDGES, LOW, STEPS

#: A dip to no less than this share of its flanks is a bridge. A circle's projection can give 0.7.
_BRIDGE = 0.6
#: How far the sides' meeting point may lie from the middle. Half of the stretch then remains.
_MOST_SHIFT = 0.25
#: The fewest cells that have quartiles of their own: those two, the median and the two ends.
_LEAST_CELLS = 5
#: A peak is a pile of a trajectory's stages if those span so many times its width.
_PILE = 4
#: Against such a trajectory, half of a valley must have so few cells with under this chance.
_CHANCE = 0.01


class Bridge(NamedTuple):
    """Whether the sides of a border run into each other."""

    is_possible: bool
    is_clear: bool


def find_bridge(
    leaves: Leaves,
    cells: Counted,
    sides: tuple[Cluster, Cluster],
    vector: np.ndarray,
    windows: np.ndarray,
) -> Bridge:
    """Judge the ``cells`` along ``vector``: where the sides meet, and in a gap's ``windows``."""
    bends = _Bends(leaves, sides, vector)
    thirds = _thirds(cells)
    counts = np.array([len(third.rows) for third in thirds])
    if _is_bridge(counts, clearly=True) or bends.explain_the_dip(thirds):
        return Bridge(is_possible=True, is_clear=True)
    first, (start, stop), last = (windows - LOW) / STEPS
    peaks = [_stretch(cells, *ends) for ends in (first, last)]
    halves = [_stretch(cells, *ends) for ends in pairwise(np.linspace(start, stop, 3))]
    is_possible = _is_bridge(counts, clearly=False) or bends.explain_a_peak(peaks, halves)
    is_possible = is_possible or bends.make_a_pile(peaks, halves)
    return Bridge(is_possible, is_clear=False)


def _is_bridge(thirds: np.ndarray, *, clearly: bool) -> bool:
    """Whether two peaks may run into each other or, if ``clearly``, do so by a standard error.

    ``thirds`` has the cells in each third of a stretch between their medians. A curved
    trajectory piles up at the ends of any projection, but is nearly straight there. The geometric
    mean of the outer thirds is what a steady rise would give.
    """
    first, middle, last = thirds
    expected = np.sqrt(first * last)
    if clearly:
        return bool(middle - np.sqrt(middle) > _BRIDGE * expected)
    return bool(middle + np.sqrt(middle + 1) > _BRIDGE * expected)


class _Stretch(NamedTuple):
    """The cells in an interval of the direction."""

    rows: np.ndarray
    length: float


def _stretch(cells: Counted, start: float, stop: float) -> _Stretch:
    return _Stretch(cells.rows[(cells.positions >= start) & (cells.positions < stop)], stop - start)


def _thirds(cells: Counted) -> list[_Stretch]:
    """The thirds of the stretch about the sides' meeting point, up to a median.

    Two Gaussians of the sides' sizes and spread would meet there. Beside a far larger side, that
    is well beyond the middle.
    """
    # Outliers would set the spread.
    near = cells.where((cells.positions > EDGES[0]) & (cells.positions < EDGES[-1]))
    low, high = (near.positions[near.owners == side] for side in (Owner.LOW_SIDE, Owner.HIGH_SIDE))
    shift = 0.0
    if len(low) and len(high):
        variance = (len(low) * low.var() + len(high) * high.var()) / (len(low) + len(high))
        shift = np.clip(variance * np.log(len(low) / len(high)), -_MOST_SHIFT, _MOST_SHIFT)
    edges = np.linspace(max(2 * shift, 0), 1 + min(2 * shift, 0), 4)
    return [_stretch(cells, *ends) for ends in pairwise(edges)]


@dataclass
class _Bends:
    """Compares stretches of the direction ``vector`` as if they were equally wide.

    The width is the distance between quartiles, along a side's longest axis across ``vector``.
    """

    leaves: Leaves
    sides: tuple[Cluster, Cluster]
    vector: np.ndarray

    def explain_the_dip(self, thirds: list[_Stretch]) -> bool:
        """Whether three equal stretches have no dip at all.

        Real types too are often narrower where they meet, but not by as much as they thin out.
        """
        first, middle, last = thirds
        if min(len(third.rows) for third in thirds) < _LEAST_CELLS:
            return False
        densities = self._narrowed([first, last], middle.rows)
        return bool((len(middle.rows) / middle.length) ** 2 >= np.prod(densities))

    def explain_a_peak(self, peaks: list[_Stretch], halves: list[_Stretch]) -> bool:
        """Whether both ``halves`` of a valley may be a bridge to the lower of its ``peaks``.

        Where a trajectory leaves a dense population, the fall from that makes a dip in any case.
        A real valley has the dense population's tail in one half, and few cells in the other.
        """
        valley = np.concatenate([half.rows for half in halves])
        if min(len(valley), *(len(peak.rows) for peak in peaks)) < _LEAST_CELLS:
            return False
        for half in halves:
            n_cells = len(half.rows)
            lower = min(self._narrowed(peaks, half.rows if n_cells >= _LEAST_CELLS else valley))
            if n_cells + np.sqrt(n_cells) <= _BRIDGE * lower * half.length:
                return False
        return True

    def make_a_pile(self, peaks: list[_Stretch], halves: list[_Stretch]) -> bool:
        """Whether the lower peak is a row of clusters, and no denser along that than the valley.

        A curve through several dimensions is longer than it is along any one axis. Its clusters'
        means show its length, in units of the spread within clusters.
        """
        leaves = self.leaves
        members = [leaves.clusters[leaf].total for side in self.sides for leaf in side.leaves]
        scatter = np.sum([own.scatter for own in members], axis=0)
        df = max(sum(own.df for own in members), 1)
        places = leaves.means @ whitening(scatter, df)
        unit = np.sqrt(max(self.vector @ scatter @ self.vector, 0) / df)
        rows = []
        for peak in peaks:
            if len(peak.rows) < _LEAST_CELLS:
                return False
            labels = leaves.labels[peak.rows]
            # That of a uniform law with the same variance.
            length = unit * np.sqrt(12 * places[labels].var(axis=0).sum())
            n_stages = np.count_nonzero(np.bincount(labels) >= _LEAST_CELLS)
            is_pile = n_stages > 1 and length >= _PILE * peak.length
            rows.append((len(peak.rows) / np.hypot(length, peak.length), is_pile))
        density, is_pile = min(rows)
        chances = [pdtr(len(half.rows), density * half.length) for half in halves]
        return bool(is_pile and min(chances) > _CHANCE)

    def _narrowed(self, flanks: list[_Stretch], middle: np.ndarray) -> list[float]:
        """The density of each side's flank, if it were no wider than the cells ``middle``."""
        densities = []
        for flank, axis in zip(flanks, self._longest_axes, strict=True):
            of_middle = self._width(middle, axis)
            of_flank = self._width(flank.rows, axis)
            share = of_middle / of_flank if of_flank > of_middle else 1.0
            densities.append(share * len(flank.rows) / flank.length)
        return densities

    @cached_property
    def _longest_axes(self) -> list[np.ndarray]:
        unit = self.vector / np.linalg.norm(self.vector)
        across = np.eye(len(unit)) - np.outer(unit, unit)
        scatters = (across @ side.total.scatter @ across for side in self.sides)
        return [across @ np.linalg.eigh(scatter).eigenvectors[:, -1] for scatter in scatters]

    def _width(self, rows: np.ndarray, axis: np.ndarray) -> float:
        positions = self.leaves.embedding.along(rows, axis, self.leaves.shifts @ axis)
        # The usual quartiles lie too close together in a few cells.
        low, high = np.quantile(positions, [0.25, 0.75], method="weibull")
        return float(high - low)
