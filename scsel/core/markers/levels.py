"""Each cluster's sums, and from them the means, shares and spreads of a ranking."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..numerics.blocks import Cells
from ..numerics.cell_sums import Members, Sum, pool, weigh_by_group
from ..numerics.groups import crosstab
from ..numerics.slabs import Slab


class Levels(NamedTuple):
    """The first three are 2 x groups x genes: the group, then what it is compared with."""

    means: np.ndarray
    shares: np.ndarray  # of cells that express the gene
    spreads: np.ndarray  # the variance between cells
    variances: np.ndarray  # per gene, over all labelled cells
    cluster_means: np.ndarray  # clusters x genes, whatever the batches

    @property
    def deviations(self) -> np.ndarray:
        """The standard deviation between the cells of a side, with both sides counting alike."""
        return np.sqrt(self.spreads.mean(axis=0))


def group_sums(groups: np.ndarray, n_groups: int) -> Sum:
    """The sum that gives each group's sums, squares, and cells that express the gene."""
    return Sum(_group_sums, Members.of(np.arange(len(groups)), groups), n_groups)


class Describer:
    """Describes ``groups`` against their ``references``, or with None against the rest.

    Both sides' means weight the batches alike, by the precision of their difference there.
    """

    def __init__(self, cells: Cells, groups: list[int], references: list[int] | None) -> None:
        #: Clusters x batches.
        self.sizes = crosstab(cells.labels, cells.batches, (cells.n_clusters, cells.n_batches))
        clusters = np.eye(cells.n_clusters)
        others = 1 - clusters[groups] if references is None else clusters[references]
        self._is_on_side = np.array([clusters[groups], others])
        sizes = self._is_on_side @ self.sizes
        precisions = sizes.prod(axis=0) / np.maximum(sizes.sum(axis=0), 1)
        precisions /= np.maximum(precisions.sum(axis=1, keepdims=True), 1e-300)
        self._weights = precisions / np.maximum(sizes, 1)  # of a cell: 2 x groups x batches

        #: What :meth:`levels` needs.
        self.sums = [group_sums(cells.labels, cells.n_clusters)]
        if cells.n_batches > 1:
            self.sums.append(self._weighted_sums(cells, [*groups, *(references or ())]))
        if cells.n_batches > 1 and references is None:
            self.sums.append(group_sums(cells.batches, cells.n_batches))

    def levels(self, read: Sequence[Sequence[np.ndarray]]) -> Levels:
        """From the results of ``sums``."""
        (sums, squares, seen), *by_batch = read
        in_clusters = self.sizes.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            per_cell = self._is_on_side / (self._is_on_side @ in_clusters)[..., None]
            means, mean_squares, shares = (per_cell @ own for own in (sums, squares, seen))
        spreads = np.maximum(mean_squares - means**2, 0)
        if by_batch:
            as_own, as_other = np.moveaxis(by_batch[0][0][..., ::2], -1, 0)
            n_groups = means.shape[1]
            means[0] = as_own[:n_groups]
            is_against_rest = len(by_batch) > 1
            if is_against_rest:
                means[1] = self._weights[1] @ by_batch[1][0] - as_other
            else:
                means[1] = as_other[n_groups:]
            means[:, ~self._weights[0].any(axis=1)] = np.nan
        mean, mean_square = (own.sum(axis=0) / in_clusters.sum() for own in (sums, squares))
        cluster_means = sums / np.maximum(in_clusters, 1)[:, None]
        return Levels(means, shares, spreads, mean_square - mean**2, cluster_means)

    def _weighted_sums(self, cells: Cells, clusters: list[int]) -> Sum:
        members = [cells.members[cluster] for cluster in clusters]
        rows = np.concatenate(members)
        slots = np.repeat(np.arange(len(members)), list(map(len, members)))
        weighted = Members.of(rows, slots, cells.batches[rows])
        return Sum(_weighted_sums, weighted, (len(members), np.moveaxis(self._weights, 0, -1)))


def _group_sums(slab: Slab, cells: Members, n_groups: int) -> list[Any]:
    return list(pool(slab, cells.rows, cells.values[0], n_groups))


def _weighted_sums(slab: Slab, cells: Members, shared: tuple[int, np.ndarray]) -> list[Any]:
    n_slots, weights = shared
    slots, batches = cells.values
    own = weights[slots % len(weights), batches]
    return [weigh_by_group(slab, cells.rows, slots, n_slots, own)]
