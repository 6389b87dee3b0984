"""Choosing how to split a set of leaves, on the training cells alone."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from ..holdout.direction import shrink
from .leaves import Leaves
from .projection import Axis, fit_axis
from .windows import choose_windows, count_windows, smooth

#: The candidates of a node that are projected. Of more, the most promising are.
N_CANDIDATES = 24


class Choice(NamedTuple):
    """A split to test. Without an axis there is nothing to test."""

    high: np.ndarray  # the leaves of one side
    kind: str = "gap"
    axis: Axis | None = None
    evidence: float = -np.inf
    windows: np.ndarray | None = None
    is_between: bool = False  # whether the windows have the sides apart


_MERIT = attrgetter("is_between", "evidence")


def rank_splits(
    views: list[Leaves], leaves: np.ndarray, kinds: list[str], n_candidates: int
) -> list[Choice]:
    """The ways to split ``leaves``, each in its best view, by falling evidence."""
    choices = (choice for view in views for choice in _choices(view, leaves, kinds, n_candidates))
    best: dict[tuple[str, bytes], Choice] = {}
    for choice in sorted(choices, key=_MERIT, reverse=True):
        is_high = np.isin(leaves, choice.high)
        best.setdefault((choice.kind, (is_high ^ is_high[0]).tobytes()), choice)
    return list(best.values())


def _choices(
    training: Leaves, leaves: np.ndarray, kinds: list[str], n_candidates: int
) -> list[Choice]:
    cells, total = training.sample(leaves), training.total(leaves)
    choices: list[Choice] = []
    for is_high in _promising(training, leaves, n_candidates):
        high, sums = leaves[is_high], training.total(leaves[is_high])
        is_above = np.isin(cells.leaves, high)
        whole = fit_axis(cells, is_above, sums, total - sums)
        fits = [(*whole, kinds)] if whole else []
        # Where a side is long, the direction between its nearest leaves finds the gap better.
        pair = training.nearest_across(high, leaves)[0]
        if len(leaves) > 2 and (local := training.between(*pair)):
            positions = local[0].place(cells.points, cells.batches)
            own = [np.flatnonzero(cells.leaves == leaf) for leaf in pair]
            positions[np.concatenate(own)] = local[1]
            fits.append((local[0], positions, ["gap"]))
        found = {kind: Choice(high, kind) for kind in kinds}
        for axis, positions, sought in fits:
            sides, expected = [], np.zeros(1)
            for rows in (~is_above, is_above):
                own_positions = positions[rows]
                sides.append(axis.histogram(own_positions, cells.batches[rows]))
                expected = expected + smooth(sides[-1], own_positions, cells.leaves[rows])
            for kind in sought:
                evidence, windows = choose_windows(expected, kind)
                is_between = _parts_the_sides(sides, windows)
                choice = Choice(high, kind, training.widen(axis), evidence, windows, is_between)
                found[kind] = max(found[kind], choice, key=_MERIT)
        choices += found.values()
    return choices


def _promising(training: Leaves, leaves: np.ndarray, n_candidates: int) -> np.ndarray:
    """Masks of the leaves: each one, and each subtree of their average-linkage tree."""
    masks = list(np.eye(len(leaves), dtype=bool))
    distances = squareform(training.distances[np.ix_(leaves, leaves)], checks=False)
    for left, right in linkage(distances, "average")[:-1, :2].astype(int):
        masks.append(masks[left] | masks[right])
    sides = np.array(masks[:-1])  # the last is the rest of another
    sides ^= 2 * sides.sum(axis=1, keepdims=True) > len(leaves)
    if len(sides) <= n_candidates:
        return sides
    # From the sums alone: the margin between the sides' centroids, in units of the leaves' own
    # spread, along the direction that the covariance of the whole node gives.
    centroids = training.centroids[leaves]
    sizes = np.array([training.sums[leaf].counts.sum() for leaf in leaves])
    within, _ = shrink(training.within(leaves), sizes.sum())
    n_high, centroids = sides @ sizes, centroids - sizes @ centroids / sizes.sum()
    covariance = within + (centroids.T * sizes) @ centroids / sizes.sum()
    vectors = np.linalg.solve(covariance, ((sides * sizes) @ centroids).T).T
    along, spread = vectors @ centroids.T, np.sqrt(((vectors @ within) * vectors).sum(axis=1))
    margin = along.min(1, where=sides, initial=np.inf) - along.max(1, where=~sides, initial=-np.inf)
    margin /= np.maximum(spread, 1e-300)
    promise = np.minimum(n_high, sizes.sum() - n_high) * np.clip(margin - 2, 0, 4) ** 2 + margin
    # Half are taken for their margin alone, so that rare types are among them.
    ranks = np.minimum(*(np.argsort(np.argsort(-value)) for value in (promise, margin)))
    return sides[np.argsort(ranks, kind="stable")[:n_candidates]]


def _parts_the_sides(sides: list[np.ndarray], windows: np.ndarray) -> bool:
    """Whether each peak is mostly its own side's. If not, the valley is another split's."""
    low, high = (count_windows(own, windows).sum(axis=0) for own in sides)
    return bool(high[0] <= low[0] and high[2] >= low[2])
