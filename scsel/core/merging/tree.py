"""The tree of splits: chosen on the training cells, and tested from the top on the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..comparisons.blocks import Cells, group_rows
from ..numerics.workers import Workers, serial_blas
from .search import N_CANDIDATES, rank_splits
from .splits import Split, Tester


class Tree(NamedTuple):
    """Splits, each before those below it. Leaves are numbered as the clusters that they are."""

    splits: list[Split]
    hosts: np.ndarray  # per cluster: itself, or if it is too small, the one that it joined


def grow_tree(cells: Cells, hosts: np.ndarray, kinds: list[str], workers: Workers) -> Tree:
    """Split the clusters down to single ones, with p-values that control the family-wise error."""
    with serial_blas():
        centre = cells.points[~cells.tested].mean(axis=0, dtype=float)
        leaves, leaf_of = np.unique(hosts, return_inverse=True)
        tester = Tester(cells, group_rows(leaf_of[cells.labels], len(leaves)), centre)
        splits = list(
            workers.progress(_descend(tester, len(leaves), kinds), len(leaves) - 1, "splits")
        )
    for split in splits:
        split.low, split.high = leaves[split.low], leaves[split.high]
    return Tree(splits, hosts)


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
