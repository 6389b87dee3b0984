"""What the borders say of each cluster."""

from enum import StrEnum

import numpy as np

from ..merging.borders import Border
from ..merging.tree import Tree


class Verdict(StrEnum):
    """The values are stored, and shown to users."""

    DISTINCT = "distinct"
    STATE = "neighbouring state"
    UNPROVEN = "apart, valley not proven"
    TOO_SMALL = "too small to judge"
    BATCH = "cannot be told from a batch"
    ALONE = "one population"


def _judge_border(border: Border) -> Verdict:
    """The verdict on the two clusters that meet at a border without a proven valley."""
    if border.valley.note == "no shared batch" or np.isnan(border.separation.value):
        return Verdict.BATCH
    return Verdict.STATE if border.valley.is_flat else Verdict.UNPROVEN


def judge_clusters(tree: Tree, is_small: np.ndarray, alpha: float) -> list[Verdict]:
    """Each cluster's verdict: that of its least separated border without a valley, if any."""
    unproven = np.flatnonzero(np.logical_not(tree.holds(alpha)))
    nodes = least_separated(unproven, *_ends_and_separations(tree), len(is_small))
    of_proven = Verdict.DISTINCT if tree.splits else Verdict.ALONE
    verdicts = [
        of_proven if node < 0 else _judge_border(tree.splits[node].border) for node in nodes
    ]
    return [Verdict.TOO_SMALL if is_small[k] else own for k, own in enumerate(verdicts)]


def nearest_borders(tree: Tree, is_small: np.ndarray) -> np.ndarray:
    """For each cluster the node of its least separated border; -1 if it has none to judge."""
    every = np.arange(len(tree.splits))
    nodes = least_separated(every, *_ends_and_separations(tree), len(is_small))
    return np.where(is_small, -1, nodes)


def least_separated(
    nodes: np.ndarray, ends: np.ndarray, separations: np.ndarray, n_clusters: int
) -> np.ndarray:
    """For each cluster its least separated border among ``nodes``; -1 if it has none of them.

    ``ends`` has each border's two clusters. One that could not be measured counts as the least.
    """
    found = np.full(n_clusters, -1)
    for node in nodes[np.argsort(-np.nan_to_num(separations[nodes]), kind="stable")]:
        found[ends[node]] = node
    return found


def _ends_and_separations(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    borders = [split.border for split in tree.splits]
    ends = np.array([(border.low, border.high) for border in borders])
    return ends, np.array([border.separation.value for border in borders])
