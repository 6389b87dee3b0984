"""Per-gene differences within blocks, and their variances, from one pass over the matrix.

A cell's *contrast* for a side is 1 if it is on that side, less the side's share of its block. The
difference is the sum of contrast times value, over the weight of all blocks. That is the side's
coefficient in a regression with a mean for each block.
"""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.blocks import Layout
from ..numerics.cell_sums import Members, Sum, pool, weigh_by_group, weigh_sides
from ..numerics.slabs import Slab

#: The cells that a cluster needs, and in which a gene must be seen, to be tested.
MIN_MARKER_CELLS = 10
#: The cells of a side in blocks that have the other. A cluster of ten may meet it in few strata.
MIN_COMPARED_CELLS = 5
#: What rounding leaves of a constant gene's sum of squares, as a share of it, is no variance.
_ROUNDING = 1e-11


class Contrasts(NamedTuple):
    """Some sides, each against all others, as sides x genes."""

    difference: np.ndarray  # the blocks' differences in means, weighted by their precision
    pooled: np.ndarray  # its variance, if both sides have one variance in a block
    welch: np.ndarray  # its variance, from each side's own
    level: np.ndarray  # the blocks' means, weighted like their differences
    seen: np.ndarray  # the cells that express the gene, in blocks that have both sides
    is_testable: np.ndarray  # whether there are enough cells for a normal approximation

    @property
    def variance(self) -> np.ndarray:
        """The larger of the two, which guards against rare genes and unequal clusters."""
        return np.maximum(self.pooled, self.welch)


class BlockSums(NamedTuple):
    """What a pass gives of one layout."""

    sums: np.ndarray  # blocks x genes, as are the next two
    squares: np.ndarray
    seen: np.ndarray
    #: Sides x genes x 4: a side's values and squares, weighted as its own cells and as the others.
    weighted: np.ndarray


def block_sums(layout: Layout, sides: list[int]) -> Sum:
    """The sum that gives the :class:`BlockSums` for comparing ``sides``."""
    slots = np.full(len(layout.clusters), -1)
    slots[sides] = np.arange(len(sides))
    cells = Members.of(layout.rows, layout.blocks, slots[layout.sides])
    return Sum(_block_sums, cells, _squared_contrasts(layout, sides))


def measure_contrasts(
    layout: Layout, sides: list[int], blocks: BlockSums, totals: np.ndarray
) -> Contrasts:
    """``totals`` has the sum of each gene over each of the ``sides``."""
    sizes = layout.sizes.sum(axis=1)
    shares = layout.shares[:, sides].T
    weights = layout.weights[:, sides].T
    total = layout.total_weights[sides, None]
    difference = (totals - shares @ blocks.sums) / total

    squared_sums = blocks.sums**2
    per_degree = weights / np.maximum(sizes - 1, 1)
    uncentred = per_degree @ blocks.squares
    scatter = uncentred - (per_degree / sizes) @ squared_sums
    scatter[scatter <= _ROUNDING * uncentred] = 0
    welch = _scatter_of_sides(layout, sides, blocks, squared_sums, difference)

    seen = (weights > 0) @ blocks.seen
    return Contrasts(
        difference=difference,
        pooled=scatter / total / total,
        welch=welch / total / total,
        level=(weights / sizes) @ blocks.sums / total,
        seen=seen,
        is_testable=_has_cells(layout, sides, seen) & (scatter > 0),
    )


def side_sums(layouts: list[Layout]) -> Sum:
    """The sum for :func:`measure_pair`. It has two rows for each layout, whatever its blocks."""
    rows, slots, weights = [], [], []
    for number, layout in enumerate(layouts):
        blocks = layout.blocks
        is_used = layout.weights[blocks, 0] > 0
        contrasts = (layout.sides == 0) - layout.shares[blocks, 0]
        rows.append(layout.rows[is_used])
        slots.append(2 * number + layout.sides[is_used])
        weights.append(np.column_stack([contrasts, layout.shares.prod(axis=1)[blocks]])[is_used])
    order = np.argsort(np.concatenate(rows), kind="stable")
    in_order = [np.concatenate(own)[order] for own in (rows, slots, weights)]
    return Sum(_side_sums, Members(in_order[0], tuple(in_order[1:])), 2 * len(layouts))


def measure_pair(layout: Layout, sums: np.ndarray) -> Contrasts:
    """The first side against the second, from their two rows of :func:`side_sums`.

    The difference is that of :func:`measure_contrasts`. Its variance is a little larger, since
    without the blocks' own means their differences count as noise.
    """
    contrasted, weighted, squares, level, level_squares, seen = np.moveaxis(sums, -1, 0)
    total = layout.total_weights[0]
    of_sides = (layout.sizes * layout.shares[:, ::-1] ** 2).sum(axis=0)[:, None]
    n_cells = np.maximum(layout.compared[0, :, None], 2)
    welch = (squares - weighted**2 / np.maximum(of_sides, 1e-300)) * n_cells / (n_cells - 1)
    mean = level.sum(axis=0, keepdims=True) / total
    uncentred = level_squares.sum(axis=0, keepdims=True)
    scatter = uncentred - total * mean**2
    scatter[scatter <= _ROUNDING * uncentred] = 0
    seen = seen.sum(axis=0, keepdims=True)
    return Contrasts(
        difference=contrasted.sum(axis=0, keepdims=True) / total,
        pooled=scatter * n_cells.sum() / (n_cells.sum() - 1) / total / total,
        welch=np.maximum(welch, 0).sum(axis=0, keepdims=True) / total / total,
        level=mean,
        seen=seen,
        is_testable=_has_cells(layout, [0], seen) & (scatter > 0),
    )


def _has_cells(layout: Layout, sides: list[int], seen: np.ndarray) -> np.ndarray:
    """A marker of the smallest sides cannot be seen often. Elsewhere rare genes only dilute."""
    n_cells = layout.compared[sides].min(axis=1, keepdims=True)
    least_seen = np.clip(n_cells / 2, MIN_COMPARED_CELLS, MIN_MARKER_CELLS)
    return (n_cells >= MIN_COMPARED_CELLS) & (seen >= least_seen)


def _side_sums(slab: Slab, cells: Members, n_slots: int) -> list[Any]:
    slots, weights = cells.values
    return [weigh_sides(slab, cells.rows, slots, n_slots, weights)]


def _squared_contrasts(layout: Layout, sides: list[int]) -> np.ndarray:
    """Of a side's own cells and of the others, as blocks x sides x 2.

    Each is raised for the degree of freedom that its block's mean takes.
    """
    shares = layout.shares[:, sides]
    sizes = layout.sizes.sum(axis=1, keepdims=True)
    factors = (layout.weights[:, sides] > 0) * sizes / np.maximum(sizes - 1, 1)
    return np.stack([factors * (1 - shares) ** 2, factors * shares**2], axis=-1)


def _scatter_of_sides(
    layout: Layout,
    sides: list[int],
    blocks: BlockSums,
    squared_sums: np.ndarray,
    difference: np.ndarray,
) -> np.ndarray:
    """The sum of squared contrast times squared residual, over both sides of each comparison.

    Residuals about the blocks' means would take a second pass. So each side's scatter is taken
    about its overall mean, less the scatter of the means that the regression fits to it.
    """
    sizes = layout.sizes.sum(axis=1)
    shares = layout.shares[:, sides].T
    as_own, as_other = _squared_contrasts(layout, sides).T
    own_sums, own_squares, sums_as_other, squares_as_other = np.moveaxis(blocks.weighted, -1, 0)
    other_sums = as_other @ blocks.sums - sums_as_other
    other_squares = as_other @ blocks.squares - squares_as_other

    scatter = np.zeros(difference.shape)
    for weights, n_cells, sums, squares in (
        (as_own * shares * sizes, layout.compared[sides, :1], own_sums, own_squares),
        (as_other * (1 - shares) * sizes, layout.compared[sides, 1:], other_sums, other_squares),
    ):
        total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        offsets = shares - (weights * shares).sum(axis=1, keepdims=True) / total
        # Up to a constant, the fitted mean is the block's, less its offset times the difference.
        fitted = (weights / sizes**2) @ squared_sums - (
            (weights / sizes) @ blocks.sums
        ) ** 2 / total
        fitted -= 2 * difference * ((weights * offsets / sizes) @ blocks.sums)
        fitted += difference**2 * (weights * offsets**2).sum(axis=1, keepdims=True)
        residual = np.maximum(squares - sums**2 / total - fitted, 0)
        scatter += residual * (n_cells / np.maximum(n_cells - 1, 1))
    return scatter


def _block_sums(slab: Slab, cells: Members, weights: np.ndarray) -> list[Any]:
    blocks, slots = cells.values
    n_blocks, n_slots, _ = weights.shape
    own = np.flatnonzero(slots >= 0)
    per_cell = weights[blocks[own], slots[own]]
    return [
        *pool(slab, cells.rows, blocks, n_blocks),
        weigh_by_group(slab, cells.rows[own], slots[own], n_slots, per_cell),
    ]
