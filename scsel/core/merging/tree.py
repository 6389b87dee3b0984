"""The tree of splits: chosen on the training cells, and tested from the top on the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..comparisons.blocks import Cells, group_rows
from ..holdout.direction import cluster_sums, separate_batches
from ..numerics.workers import Workers, serial_blas
from .search import N_CANDIDATES, rank_splits
from .splits import Split, Tester

#: A cluster with fewer training or held-out cells is too small to judge.
MIN_TRAINING, MIN_HELD_OUT = 4, 6


class Tree(NamedTuple):
    """Splits, each before those below it. Leaves are numbered as the clusters that they are."""

    splits: list[Split]
    hosts: np.ndarray  # per cluster: itself, or if it is too small, the one that it joined


def grow_tree(cells: Cells, kinds: list[str], workers: Workers) -> Tree:
    """Split the clusters down to single ones, with p-values that control the family-wise error."""
    with serial_blas():
        centre = cells.points[~cells.tested].mean(axis=0, dtype=float)
        hosts = _find_hosts(cells, centre)
        leaves, leaf_of = np.unique(hosts, return_inverse=True)
        tester = Tester(cells, group_rows(leaf_of[cells.labels], len(leaves)), centre)
        splits = list(
            workers.progress(_descend(tester, len(leaves), kinds), len(leaves) - 1, "splits")
        )
    for split in splits:
        split.low, split.high = leaves[split.low], leaves[split.high]
    return Tree(splits, hosts)


def _find_hosts(cells: Cells, centre: np.ndarray) -> np.ndarray:
    n_training = np.bincount(cells.labels[~cells.tested], minlength=cells.n_clusters)
    n_held_out = np.array([len(rows) for rows in cells.members])
    is_large = (n_training >= MIN_TRAINING) & (n_held_out >= MIN_HELD_OUT)
    hosts, large = np.arange(cells.n_clusters), np.flatnonzero(is_large)
    if not len(large):
        return np.full(cells.n_clusters, np.argmax(n_training + n_held_out))
    if not is_large.all():
        # A small cluster needs all its cells to have a place.
        rows = ~cells.tested | ~is_large[cells.labels]
        parts = cells.points[rows] - centre, cells.labels[rows], cells.batches[rows]
        means, _ = separate_batches(cluster_sums(*parts, cells.n_clusters, cells.n_batches))
        hosts[~is_large] = large[cdist(means[~is_large], means[large]).argmin(axis=1)]
    return hosts


def _descend(tester: Tester, n_leaves: int, kinds: list[str]) -> Iterator[Split]:
    pending, n_done = [(np.arange(n_leaves), -1, -np.inf)], 0
    while pending:
        leaves, parent, above = pending.pop(0)
        if len(leaves) < 2:
            continue
        # Below a p-value of 1 nothing can be significant, so any sensible split will do.
        choices = rank_splits(tester.training, leaves, kinds, N_CANDIDATES if above < 0 else 1)
        split = tester.test_best(choices, leaves, parent)
        # The highest nodes with one population are disjoint, so their shares of alpha fit in it.
        weighted = split.log_adjusted + np.log((n_leaves - 1) / (len(leaves) - 1))
        split.log_adjusted = min(max(weighted, above), 0.0)
        pending += [(side, n_done, split.log_adjusted) for side in (split.low, split.high)]
        n_done += 1
        yield split
