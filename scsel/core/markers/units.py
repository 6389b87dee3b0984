"""Units: the sets of clusters between which the borders are real.

A border is real if it is well separated, or has witnesses. Clusters that separation does not part
make one *blend*, and witnesses part a blend into units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..numerics.groups import group_rows, nearest_others, neighbouring_pairs
from ..refining.joining import join_clusters
from ..separation.folds import N_FOLDS
from ..separation.leaves import Leaves
from ..separation.measure import MIN_JUDGED_CELLS, N_NEAREST, measure_separation
from .excerpt import Excerpt
from .redrawing import cross_fit
from .witnesses import MIN_WITNESSES, find_witnesses

#: The chance that a valley keeps any two parts of one population apart.
_LEVEL = 0.05
#: The nearest units against which each must have witnesses. A row of stages has two neighbours.
_N_TESTED = 2


class Units(NamedTuple):
    """For each cluster its blend and its unit, numbered from zero."""

    blends: np.ndarray
    units: np.ndarray

    def reason(self, first: int, second: int) -> str:
        """What makes the border between two clusters real."""
        if self.blends[first] != self.blends[second]:
            return "separation"
        return "neither" if self.units[first] == self.units[second] else "witnesses"


def find_blends(leaves: Leaves) -> np.ndarray:
    """Each leaf's blend: the leaves that are no more separated than the parts of one."""
    judged = [own for own in leaves.clusters[: leaves.n_leaves] if own.size >= MIN_JUDGED_CELLS]
    first_leaves = np.arange(leaves.n_leaves)
    for blend in join_clusters(leaves, judged, _LEVEL):
        first_leaves[list(blend.leaves)] = min(blend.leaves)
    return np.unique(first_leaves, return_inverse=True)[1]


def part_by_witnesses(
    places: np.ndarray, sizes: np.ndarray, blends: np.ndarray, excerpt: Excerpt | None
) -> np.ndarray:
    """Each leaf's unit. In a blend, the closest two without witnesses are joined in turn."""
    if excerpt is None:
        return blends
    first_leaves = np.arange(len(blends))
    for members in group_rows(blends, 0):
        units: list[tuple[int, ...]] = [(int(leaf),) for leaf in members]
        real: set[tuple[tuple[int, ...], ...]] = set()
        while pair := next(
            (own for own in _close_pairs(places, sizes, units) if own not in real), None
        ):
            if len(find_witnesses(excerpt, *pair).genes) >= MIN_WITNESSES:
                real.add(pair)
            else:
                units = [*(unit for unit in units if unit not in pair), pair[0] + pair[1]]
        for unit in units:
            first_leaves[list(unit)] = min(unit)
    return np.unique(first_leaves, return_inverse=True)[1]


def _close_pairs(
    places: np.ndarray, sizes: np.ndarray, units: list[tuple[int, ...]]
) -> Iterator[tuple[tuple[int, ...], ...]]:
    """Each unit with its nearest, the closest pairs first."""
    places = np.array([np.average(places[list(own)], 0, sizes[list(own)] + 1) for own in units])
    pairs = neighbouring_pairs(places, _N_TESTED)
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    for first, second in pairs[np.argsort(lengths, kind="stable")]:
        yield units[first], units[second]


def measure_crossing(leaves: Leaves, rows: np.ndarray) -> np.ndarray:
    """The share of each leaf's cells that a discriminant gives to each leaf, out of fold.

    ``rows`` are the cells from which it is taken.
    """
    embedding = leaves.embedding
    crossing = np.zeros((leaves.n_leaves, leaves.n_leaves))
    rules = cross_fit(leaves, np.arange(leaves.n_leaves))
    for rule, in_fold in zip(rules, group_rows(leaves.folds[rows], N_FOLDS), strict=True):
        for leaf, own in enumerate(group_rows(leaves.labels[rows[in_fold]], leaves.n_leaves)):
            logs = rule.log_probabilities(embedding.points, embedding.batches, rows[in_fold[own]])
            crossing[leaf] += np.exp(logs).sum(axis=0)
    return crossing / np.maximum(crossing.sum(axis=1, keepdims=True), 1)


def find_nearest(leaves: Leaves) -> np.ndarray:
    """Each leaf's least separated neighbour. Where there is no separation, distance decides."""
    is_small = leaves.sizes < MIN_JUDGED_CELLS
    nearest = np.empty(leaves.n_leaves, np.int64)
    for leaf, order in enumerate(nearest_others(leaves.places)):
        cluster = leaves.clusters[leaf]
        others = order[np.argsort(is_small[order], kind="stable")][:N_NEAREST]
        values = [
            np.nan if is_small[k] else measure_separation(cluster, leaves.clusters[k]).value
            for k in others
        ]
        nearest[leaf] = others[np.argsort(values, kind="stable")[0]]
    return nearest
