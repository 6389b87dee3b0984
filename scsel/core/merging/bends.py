"""Bends: a trajectory that turns aside beyond a border.

Its cells then pile up in the projection, and the stretch before the turn looks like a valley.
But that stretch is only narrower than the pile, and no less dense.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..clusters.leaves import Cluster, Leaves
from .windows import BRIDGE

#: The fewest cells that have quartiles of their own: those two, the median and the two ends.
_LEAST_CELLS = 5


class Stretch(NamedTuple):
    """The cells in an interval of the direction."""

    rows: np.ndarray
    length: float


@dataclass
class Bends:
    """Compares stretches of the direction ``vector`` as if they were equally wide.

    The width is the distance between quartiles, along a side's longest axis across ``vector``.
    """

    leaves: Leaves
    sides: tuple[Cluster, Cluster]
    vector: np.ndarray

    def explain_the_dip(self, thirds: list[Stretch]) -> bool:
        """Whether three equal stretches have no dip at all.

        Real types too are often narrower where they meet, but not by as much as they thin out.
        """
        first, middle, last = thirds
        if min(len(third.rows) for third in thirds) < _LEAST_CELLS:
            return False
        densities = self._narrowed([first, last], middle.rows)
        return bool((len(middle.rows) / middle.length) ** 2 >= np.prod(densities))

    def explain_a_peak(self, peaks: list[Stretch], halves: list[Stretch]) -> bool:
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
            if n_cells + np.sqrt(n_cells) <= BRIDGE * lower * half.length:
                return False
        return True

    def _narrowed(self, flanks: list[Stretch], middle: np.ndarray) -> list[float]:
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
