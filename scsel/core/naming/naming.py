"""Names from the top down: a part keeps its whole's name unless most samples show another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics.groups import group_rows
from ..separation.measure import MIN_JUDGED_CELLS
from .scoring import LEAST_SCORE, Profile, Scorer
from .table import TypeTree

#: The cells with which a sample has a say in a name.
_SAMPLE_CELLS = 15
#: The chance with which data whose symbols mean nothing may get any name.
_ANY_BY_CHANCE = 0.01
#: The cells with which a cluster is halved, to see whether its name holds for both halves.
_HALVED_CELLS = 100
#: The subtypes of a subtype, such as naive CD4 T cells, are grades that share their markers. So
#: the weaker half must have this share of the other's score.
_EVEN = 0.8
#: The markers that are listed with a name.
_N_LISTED = 6


class Named(NamedTuple):
    """What the markers say of one cluster. Types are positions in the tree."""

    node: int | None
    score: float
    markers: np.ndarray  # the strongest first
    shares: np.ndarray  # of the cluster's cells that have each
    runner_up: int | None
    runner_up_score: float


class Namer:
    """Names sets of cells, which stand for so many ``weights`` cells each.

    ``levels`` has each one's share of its counts in each gene, and ``points`` any embedding.
    """

    def __init__(
        self,
        tree: TypeTree,
        levels: sparse.csr_array,
        weights: np.ndarray,
        labels: np.ndarray,
        samples: np.ndarray,
        points: np.ndarray | None,
        *,
        is_blind: bool,
    ) -> None:
        self._levels = levels
        self._weights = weights
        self._samples = samples
        self._points = points
        self._clusters = group_rows(labels, 0)
        # A few cells would set the highest levels by their noise.
        large = [rows for rows in self._clusters if len(rows) >= MIN_JUDGED_CELLS] or self._clusters
        self.scorer = Scorer(
            tree, np.max([self._profile(rows).levels for rows in large], axis=0), is_blind=is_blind
        )

    def is_chance(self) -> bool:
        """Whether no cluster fits any type better than with shuffled symbols one would."""
        scorer = self.scorer
        least = min(
            scorer.chances(scorer.markers_on(self._profile(rows))).min() for rows in self._clusters
        )
        return bool(least * len(self._clusters) * scorer.is_measured.sum() > _ANY_BY_CHANCE)

    def name(self, wholes: Sequence[np.ndarray]) -> list[Named]:
        """Each cluster's name. ``wholes`` have each cluster's population, then any finer sets."""
        nodes: list[int | None] = [None] * len(self._clusters)
        for sets in [*wholes, np.arange(len(nodes))]:
            for members in group_rows(sets, 0):
                rows = np.concatenate([self._clusters[cluster] for cluster in members])
                node = self._name_part(rows, nodes[members[0]])
                for cluster in members:
                    nodes[cluster] = node
        return [
            self._explain(rows, self._of_both_halves(rows, node))
            for rows, node in zip(self._clusters, nodes, strict=True)
        ]

    def _of_both_halves(self, rows: np.ndarray, node: int | None) -> int | None:
        """A cluster of naive and memory T cells has the markers of both, and is called neither."""
        if node is None or self._points is None or len(rows) < _HALVED_CELLS:
            return node
        points = self._points[rows].astype(float)
        for own in group_rows(self._samples[rows], 0):
            points[own] -= points[own].sum(axis=0) / max(len(own), 1)
        longest = np.linalg.eigh(points.T @ points)[1][:, -1]
        halves = np.array_split(rows[np.argsort(points @ longest)], 2)
        scorer = self.scorer
        tree = scorer.tree
        scores = np.array([scorer.scores(self._profile(half)) for half in halves])
        names = [own for own in map(scorer.choose, scores) if own is not None]
        shared = tree.common_ancestor([node, *names])
        if shared is None:
            return node
        ranks = [tree.types[own].rank for own in tree.paths[shared]]
        if ranks.count("subtype") > 1 and scores[:, shared].min() < _EVEN * scores[:, shared].max():
            return tree.paths[shared][-2]
        return shared

    def _profile(self, rows: np.ndarray) -> Profile:
        weights = self._weights[rows] / self._weights[rows].sum()
        levels = self._levels[rows]
        return Profile(weights @ (levels > 0), weights @ levels)

    def _name_part(self, rows: np.ndarray, of_whole: int | None) -> int | None:
        scorer = self.scorer
        tree = scorer.tree
        scores = scorer.scores(self._profile(rows))
        node = scorer.choose(scores)
        # The whole's name, as far down as these cells show its markers too.
        inherited = None
        for own in [] if of_whole is None else tree.paths[of_whole]:
            if tree.types[own].rank == "subtype" and tree.paths[own][-2] != inherited:
                break
            if scores[own] >= LEAST_SCORE or (tree.is_a(node, own)):
                inherited = own
        if node is None or tree.is_a(inherited, node):
            return inherited if node is not None else None

        parts = [
            rows[own] for own in group_rows(self._samples[rows], 0) if len(own) >= _SAMPLE_CELLS
        ]
        votes = (
            [scorer.choose(scorer.scores(self._profile(own))) for own in parts]
            if len(parts) > 1
            else [node]
        )
        for own in tree.paths[node][::-1]:
            if tree.is_a(inherited, own):
                return inherited
            if sum(tree.is_a(vote, own) for vote in votes) > len(votes) / 2:
                return own
        return inherited

    def _explain(self, rows: np.ndarray, node: int | None) -> Named:
        scorer = self.scorer
        tree = scorer.tree
        profile = self._profile(rows)
        scores = scorer.scores(profile)
        own = [] if node is None else [node]
        if node is not None and scores[node] < LEAST_SCORE:  # the common ancestor of its best types
            own = sorted(scorer.rivals(node), key=lambda rival: -scores[rival])[:2] or own
        path = [] if node is None else tree.paths[node]
        rivals = {rival for above in (None, *path) for rival in scorer.rivals(above)} - {*path}
        runner_up = max(sorted(rivals), key=lambda rival: scores[rival], default=None)
        if runner_up is not None and not scores[runner_up]:
            runner_up = None

        # A subtype rests on its parents' markers too.
        shown = own + [above for above in path[:-1] if tree.types[above].rank != "lineage"]
        on = scorer.markers_on(profile)
        markers = np.unique([gene for kind in shown for gene in tree.markers[kind]]).astype(int)
        is_own = np.isin(markers, [gene for kind in own for gene in tree.markers[kind]])
        markers = markers[np.lexsort((-on[markers], ~is_own))]
        markers = markers[on[markers] >= LEAST_SCORE / 2][:_N_LISTED]
        return Named(
            node,
            float(scores[own].max()) if own else np.nan,
            markers,
            profile.shares[markers],
            runner_up,
            np.nan if runner_up is None else float(scores[runner_up]),
        )
