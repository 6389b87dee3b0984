"""What can be said of each cluster."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..markers.units import Units
from ..separation.measure import MIN_JUDGED_CELLS, ONE_POPULATION
from ..valleys.borders import Border
from ..valleys.tree import Tree
from ..valleys.valley import UNSHARED
from .lacking import meet_through_strays
from .technical import Finding

#: The share of its group's cells with which a cluster stands for the group. A few stray cells
#: beside it then cost it nothing.
MOST_OF_GROUP = 0.75


class Verdict(StrEnum):
    """The values are stored, and shown to users, as are those of technical causes."""

    DISTINCT = "distinct"
    STATE = "neighbouring state"
    UNPROVEN = "apart, valley not proven"
    NOT_SHOWN = "not shown to differ"
    TOO_SMALL = "too small to judge"
    BATCH = "cannot be told from a batch"
    ALONE = "one population"


class Evidence(NamedTuple):
    """All that the verdicts rest on."""

    tree: Tree
    alpha: float
    in_samples: np.ndarray  # clusters x samples, of different cells
    findings: dict[int, Finding]  # of technical clusters
    counterparts: dict[int, int]  # by a column of samples that was not passed: one of each's
    units: Units


class Judgement(NamedTuple):
    """The verdict on one cluster."""

    verdict: str
    clusters: tuple[int, ...] = ()  # those that it is about
    nearest_border: int = -1  # the node of its least separated border, if it has any


def judge_clusters(evidence: Evidence) -> list[Judgement]:
    """The first verdict that applies to each cluster."""
    tree, alpha, in_samples, findings, counterparts, units = evidence
    sizes = in_samples.sum(axis=1)
    groups = tree.groups(alpha)
    is_sound = ~np.isin(np.arange(len(sizes)), list(findings))
    in_group = np.bincount(groups, sizes * is_sound)
    borders = [split.border for split in tree.splits]
    ends = np.array([(border.low, border.high) for border in borders])
    separations = np.array([border.separation.value for border in borders])
    nearest, unproven = (
        least_separated(nodes, ends, separations, len(sizes))
        for nodes in (np.arange(len(borders)), np.flatnonzero(~tree.holds(alpha)))
    )

    totals = in_samples.sum(axis=0)
    for low, high in ends.tolist()[::-1]:
        if sizes[[low, high]].all() and meet_through_strays(
            in_samples[low], in_samples[high], totals
        ):
            counterparts = {low: high, high: low} | counterparts

    def mate(own: int, sets: np.ndarray) -> tuple[int, ...]:
        """The largest other sound cluster of the same set, if there is one."""
        mates = np.flatnonzero((sets == sets[own]) & is_sound & (np.arange(len(sets)) != own))
        return (int(mates[sizes[mates].argmax()]),) if len(mates) else ()

    def judge(own: int) -> tuple[str, tuple[int, ...]]:
        if own in findings:
            return findings[own].cause, findings[own].clusters
        if sizes[own] < MIN_JUDGED_CELLS:
            return Verdict.TOO_SMALL, ()
        if own in counterparts:
            return Verdict.BATCH, (counterparts[own],)
        if sizes[own] >= MOST_OF_GROUP * in_group[groups[own]] and len(in_group) > 1:
            return Verdict.DISTINCT, ()
        if mates := mate(own, units.units):
            return Verdict.NOT_SHOWN, mates
        if mates := mate(own, units.blends):  # only witnesses part them
            return Verdict.STATE, mates
        if unproven[own] >= 0:
            return _judge_border(borders[unproven[own]]), (int(ends[unproven[own]].sum()) - own,)
        # It has no border left to judge: the rest of its group is too small.
        return (Verdict.UNPROVEN, mate(own, groups)) if len(in_group) > 1 else (Verdict.ALONE, ())

    is_judged = sizes >= MIN_JUDGED_CELLS
    return [Judgement(*judge(k), nearest[k] if is_judged[k] else -1) for k in range(len(sizes))]


def _judge_border(border: Border) -> Verdict:
    """The verdict on the two clusters that meet at a border without a proven valley."""
    if border.valley.note == UNSHARED or np.isnan(border.separation.value):
        return Verdict.BATCH
    if border.separation.value < ONE_POPULATION:
        return Verdict.NOT_SHOWN
    return Verdict.STATE if border.valley.is_flat else Verdict.UNPROVEN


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
