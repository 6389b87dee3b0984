"""The counts of each cluster in each sample, from which donors' markers and conditions follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .cell_sums import Members, Sum, as_rows
from .slabs import Slab


class PortionSums(NamedTuple):
    """A *portion* is a set of cells that no labels or samples cut."""

    values: np.ndarray  # portions x genes, in single precision, which is exact up to 16 million
    cells: np.ndarray  # one cell of each portion

    def by(self, groups: np.ndarray, n_groups: int) -> np.ndarray:
        """The sums of ``groups``, which has an entry for each portion, and -1 for none."""
        used = np.flatnonzero(groups >= 0)
        ones = np.ones(len(used), self.values.dtype)
        return sparse.csr_array((ones, (groups[used], used)), (n_groups, len(groups))) @ self.values


def cut_into_portions(partitions: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's portion, and one cell of each. ``partitions`` number the cells from -1 up."""
    portions = cells = np.zeros(len(partitions[0]), np.int64)
    for codes in partitions:
        combined = portions * (int(codes.max()) + 2) + codes + 1
        _, cells, portions = np.unique(combined, return_index=True, return_inverse=True)
    return portions, cells


def portion_sums(portions: np.ndarray) -> Sum:
    """The sum that gives the values."""
    cells = Members.of(np.arange(len(portions)), portions)
    return Sum(_add_up, cells, int(portions.max()) + 1, is_linear=True)


def _add_up(slab: Slab, cells: Members, n_portions: int) -> list[Any]:
    rows = as_rows(slab)
    places = cells.values[0], cells.rows.astype(np.int32)
    ones = np.ones(len(cells.rows), rows.dtype)
    sums = sparse.csr_array((ones, places), (n_portions, rows.shape[0])) @ rows
    return [
        sparse.csr_array(
            (sums.data.astype(np.float32, copy=False), sums.indices, sums.indptr), sums.shape
        )
    ]
