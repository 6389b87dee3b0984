"""Strata of noise, which stand in for sequencing depth.

Shallow cells lie apart from deep ones, so a run of them makes a shoulder. The embedding does not
hold their depth, but they also scatter more widely in all other directions.
"""

from functools import cache

import numpy as np

from ..comparisons.blocks import Cells, lay_out
from .leaves import Leaves
from .projection import Axis
from .windows import count_bins, count_windows


class Strata:
    """The held-out ``rows`` of each leaf, about its centroid in a ``view`` of all dimensions."""

    def __init__(self, cells: Cells, rows: list[np.ndarray], view: Leaves) -> None:
        self._cells, self._rows, self._view = cells, rows, view
        self._squares = cache(self._squared_distances)

    def count(
        self, axis: Axis, windows: np.ndarray, leaves: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """Blocks x windows, from the ``positions`` of the leaves' cells that the axis counts."""
        parts = []
        for leaf in leaves:
            own = self._cells.batches[self._rows[leaf]]
            centres = self._view.means_of(leaf) @ axis.vector - axis.origins
            is_counted = axis.slots[own] >= 0
            parts.append([part[is_counted] for part in (own, centres[own], self._squares(leaf))])
        batches, centres, squares = map(np.concatenate, zip(*parts, strict=True))
        if not len(batches):
            return np.zeros((1, 3), int)
        noise = squares - (positions - centres) ** 2 / (axis.vector @ axis.vector)
        # On a line only rounding is left, which grows with the distance along it.
        noise *= noise > 1e-6 * squares
        is_tested = np.ones(len(batches), bool)
        layout = lay_out(Cells(positions, 0 * batches, 1, is_tested, batches, noise), [0])
        sizes = np.diff(layout.edges)
        blocks = np.repeat(np.arange(len(sizes)), sizes)
        return count_windows(count_bins(positions[layout.rows], blocks, len(sizes)), windows)

    def _squared_distances(self, leaf: int) -> np.ndarray:
        rows = self._rows[leaf]
        residuals = self._cells.points[rows] - self._view.means_of(leaf)[self._cells.batches[rows]]
        return np.einsum("ij,ij->i", residuals, residuals)
