"""Placing cells on the line between two groups of clusters."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm

from ..holdout.direction import Direction, Sums, train_direction
from .windows import count_bins

#: A side with fewer training cells per dimension has pulled the direction towards its own noise.
_CELLS_PER_DIMENSION = 20


class Sample(NamedTuple):
    """Some cells, with the leaf and the batch of each."""

    points: np.ndarray
    leaves: np.ndarray
    batches: np.ndarray


class Axis(NamedTuple):
    """A scale on which the sides' training medians are 0 and 1, in every batch that has both."""

    vector: np.ndarray
    origins: np.ndarray  # per batch
    slots: np.ndarray  # per batch, its row in a histogram; -1 if it is left out

    def place(self, points: np.ndarray, batches: np.ndarray) -> np.ndarray:
        """The cells' positions."""
        return points @ self.vector - self.origins[batches]

    def histogram(self, positions: np.ndarray, batches: np.ndarray) -> np.ndarray:
        """The cells in each bin of the grid, batches x bins."""
        return count_bins(positions, self.slots[batches], self.slots.max() + 1)


def fit_axis(
    cells: Sample, is_high: np.ndarray, high: Sums, low: Sums
) -> tuple[Axis, np.ndarray] | None:
    """The axis between two sides of the training ``cells``, and where new ones like them fall."""
    direction = train_direction(high, low)
    if direction is None:
        return None
    is_shared, counts = (
        (high.counts > 0) & (low.counts > 0),
        np.maximum(high.counts + low.counts, 1),
    )
    # Where each batch has its low side, if the difference between the sides is the same in all.
    origins = (high.totals + low.totals - np.outer(high.counts, direction.difference)) / counts[
        :, None
    ]
    values = cells.points @ direction.vector - (origins @ direction.vector)[cells.batches]
    used = is_shared[cells.batches]
    sides = np.flatnonzero(is_high & used), np.flatnonzero(~is_high & used)
    for side, rows in enumerate(sides):
        if len(rows) < _CELLS_PER_DIMENSION * len(direction.vector):
            residuals = cells.points[rows] - origins[cells.batches[rows]]
            values[rows] = _left_out(residuals, direction, side)
    top, bottom = (np.median(values[rows]) for rows in sides)
    if not top > bottom:
        # Left out, the cells are no nearer to their own side. The means still give a scale.
        top, bottom = direction.difference @ direction.vector, 0.0
    if not top > bottom:
        return None
    slots = np.where(is_shared, is_shared.cumsum() - 1, -1)
    vector = direction.vector / (top - bottom)
    axis = Axis(vector, origins @ vector + bottom / (top - bottom), slots)
    return axis, (values - bottom) / (top - bottom)


def _left_out(points: np.ndarray, direction: Direction, side: int) -> np.ndarray:
    """Each cell's projection on the direction fitted without it, by Sherman and Morrison."""
    centre = direction.difference * (side == 0)
    residuals, n_cells = points - centre, max(len(points), 2)
    whitened = dtrsm(1.0, direction.factor, residuals.T, lower=True)
    leverage, inflation = np.einsum("ji,ji->i", whitened, whitened), n_cells / (n_cells - 1)
    pull = (1 - 2 * side) * leverage / (n_cells - 1)
    kept = np.maximum(1 - direction.influence[side] * inflation * leverage, 0.1)
    return centre @ direction.vector + inflation * (residuals @ direction.vector - pull) / kept
