"""Each gene's covariance with the embedding, within blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics.cell_sums import Members, Sum, weigh
from ..numerics.groups import group_rows
from ..numerics.slabs import Slab
from ..numerics.workers import slices

#: Cells that are copied at once, which bounds the memory beside the embedding.
_CHUNK = 65_536


class Features:
    """The embedding of some cells, in groups that each have a covariance of their own.

    Parameters
    ----------
    points
        The embedding of all labelled cells.
    rows
        The cells, which are centred within each group's part of each block.
    blocks, groups
        For each of ``rows``, numbered from zero.
    bases
        Per group, the directions that matter, as dimensions x features.
    """

    def __init__(
        self,
        points: np.ndarray,
        rows: np.ndarray,
        blocks: np.ndarray,
        groups: np.ndarray,
        bases: Sequence[np.ndarray],
    ) -> None:
        self._points = points
        self._bases = bases
        self._widths = [basis.shape[1] for basis in bases]
        kinds, parts = np.unique(blocks * len(bases) + groups, return_inverse=True)
        sizes = np.bincount(parts)
        self._df = np.bincount(kinds % len(bases), sizes - 1, len(bases))
        self._means = np.zeros((len(sizes), points.shape[1]))
        for chunk in slices(len(rows), _CHUNK):
            own = parts[chunk]
            shape = len(sizes), len(own)
            shares = sparse.csc_array((1 / sizes[own], own, np.arange(len(own) + 1)), shape)
            self._means += shares @ points[rows[chunk]]
        self._members = Members.of(rows, groups, parts)

    def __getitem__(self, cells: slice) -> Members:
        """The weights of a range of cells. They are made when asked for, to save memory."""
        members = self._members[cells]
        groups, parts = members.values
        weights = np.zeros((len(groups), max(self._widths)))
        for group, own in enumerate(group_rows(groups, len(self._bases))):
            centred = self._points[cells.start + members.rows[own]] - self._means[parts[own]]
            basis = self._bases[group] / max(self._df[group], 1)
            weights[own, : self._widths[group]] = centred @ basis
        return Members(members.rows, (groups, weights))

    @property
    def covariances(self) -> Sum:
        """The sum that gives, for each group, genes x features."""
        return Sum(_covariances, self, self._widths)


def _covariances(slab: Slab, cells: Members, widths: list[int]) -> list[Any]:
    groups, weights = cells.values
    return [
        weigh(slab, cells.rows[own], weights[own, :width]) if len(own) else None
        for own, width in zip(group_rows(groups, len(widths)), widths, strict=True)
    ]
