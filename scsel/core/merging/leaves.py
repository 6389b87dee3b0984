"""Cells by leaf, in all dimensions and in those in which the leaves differ."""

from functools import cache, reduce
from operator import add

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import fdtrc

from ..comparisons.blocks import Cells
from ..holdout.direction import Sums, separate_batches
from .projection import Axis, Sample, fit_axis

#: The nearest pairs of leaves across a split that are checked for a bridge.
N_NEAREST = 3
#: A leaf with under this share of the cells of both sides' largest is passed over. It may be a few
#: doublets in a valley, and if it is part of a real bridge, that still holds without it.
_THIN = 0.1
#: The p-value of the analysis of variance above which a dimension is left out.
_NOISE = 0.01


def centred_sums(cells: Cells, rows: list[np.ndarray], centre: np.ndarray) -> list[Sums]:
    """The sums of each set of ``rows``, centred one set at a time to save memory."""
    return [Sums.of(cells.points[r] - centre, cells.batches[r], cells.n_batches) for r in rows]


def gather(cells: Cells, rows: list[np.ndarray], centre: np.ndarray) -> list["Leaves"]:
    """Some ``rows`` of each leaf: in all dimensions, and in the telling ones if those are fewer.

    For small clusters, the noise of the others fills the valley. But they may also cancel noise
    in the telling ones, or each hold a little of the difference, so both views are tried.
    """
    sums = centred_sums(cells, rows, centre)
    centroids, _ = separate_batches(sums)
    everything, telling = np.arange(len(centre)), _telling_columns(sums, centroids)
    views = [everything, telling] if len(telling) < len(everything) else [everything]
    return [Leaves(cells, rows, centre, sums, columns) for columns in views]


class Leaves:
    """Some ``rows`` of each leaf, in some ``columns``. Cells are copied only when asked for."""

    def __init__(
        self,
        cells: Cells,
        rows: list[np.ndarray],
        centre: np.ndarray,
        sums: list[Sums],
        columns: np.ndarray,
    ) -> None:
        self._cells, self._rows, self._centre, self._columns = cells, rows, centre, columns
        self._sizes, square = np.array([len(own) for own in rows]), np.ix_(columns, columns)
        self.sums = [Sums(own.counts, own.totals[:, columns], own.products[square]) for own in sums]
        self.centroids, self._shifts = separate_batches(self.sums)
        self.distances = cdist(self.centroids, self.centroids)
        self.between = cache(self._fit_pair)

    def sample(self, leaves: np.ndarray) -> Sample:
        """The cells of ``leaves``."""
        rows = np.concatenate([self._rows[leaf] for leaf in leaves])
        points = self._cells.points[rows].take(self._columns, axis=1) - self._centre[self._columns]
        return Sample(points, np.repeat(leaves, self._sizes[leaves]), self._cells.batches[rows])

    def total(self, leaves: np.ndarray) -> Sums:
        """The sums of ``leaves`` together."""
        return reduce(add, (self.sums[leaf] for leaf in leaves))

    def within(self, leaves: np.ndarray) -> np.ndarray:
        """The covariance within ``leaves``."""
        sums = [self.sums[leaf] for leaf in leaves]
        return reduce(add, (own.scatter for own in sums)) / max(sum(own.df for own in sums), 1)

    def means_of(self, leaf: int) -> np.ndarray:
        """Where a leaf lies in each batch, in the cells' own coordinates of these columns."""
        return self._centre[self._columns] + self.centroids[leaf] + self._shifts

    def widen(self, axis: Axis) -> Axis:
        """An axis that was fitted here, for the cells' own coordinates."""
        vector = np.zeros(len(self._centre))
        vector[self._columns] = axis.vector
        return axis._replace(vector=vector, origins=axis.origins + self._centre @ vector)

    def nearest_across(self, high: np.ndarray, leaves: np.ndarray) -> list[tuple[int, int]]:
        """The pairs of leaves through which the two sides would be joined."""
        low = leaves[~np.isin(leaves, high)]
        least = _THIN * min(self._sizes[high].max(), self._sizes[low].max())
        high, low = (side[self._sizes[side] >= least] for side in (high, low))
        nearest = np.argsort(self.distances[np.ix_(high, low)], axis=None)[:N_NEAREST]
        return [(int(high[index // len(low)]), int(low[index % len(low)])) for index in nearest]

    def _fit_pair(self, high: int, low: int) -> tuple[Axis, np.ndarray, np.ndarray] | None:
        """The axis between two leaves, with the positions and histogram of their cells."""
        cells = self.sample(np.array([high, low]))
        fitted = fit_axis(cells, cells.leaves == high, self.sums[high], self.sums[low])
        return fitted and (*fitted, fitted[0].histogram(fitted[1], cells.batches))


def _telling_columns(sums: list[Sums], centroids: np.ndarray) -> np.ndarray:
    """The dimensions in which the leaves' means differ, or at least the best one."""
    total, df = reduce(add, sums), sum(own.df for own in sums)
    if df == 0 or len(sums) < 2:
        return np.arange(centroids.shape[1])
    excess = np.array([own.totals.sum(axis=0) - own.counts @ total.means for own in sums])
    between = np.maximum((centroids * excess).sum(axis=0), 0) / (len(sums) - 1)
    within = np.sum([own.scatter.diagonal() for own in sums], axis=0) / df
    ratios = between / np.maximum(within, 1e-12 * between + 1e-300)
    return np.union1d(np.flatnonzero(fdtrc(len(sums) - 1, df, ratios) < _NOISE), ratios.argmax())
