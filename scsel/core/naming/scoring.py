"""How well some cells fit each type, and the name that this supports."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from .table import TypeTree

#: A marker is half on if this share of the cells has it. Shallow data miss most of a cell's genes.
_HALF_ON = 0.1
#: The same as a share of the counts, for deep data, in which traces of any gene are seen. It is
#: that share of cells at 2,000 counts a cell.
_HALF_LEVEL = 5e-5
#: Under this score there is no name. One marker of three, wholly on, gives a third.
LEAST_SCORE = 0.45
#: Types within this share of the best score cannot be told apart.
_TIE = 0.9
#: The markers that a score rests on, at least. A subtype's parent has already been shown.
_LEAST_MARKERS = {"lineage": 3, "type": 3, "subtype": 2}
#: The share of its score that a type loses if the genes that speak against it are wholly on. A
#: subtype has few markers, and is known as much by what it lacks.
_PENALTY = {"lineage": 0.5, "type": 0.5, "subtype": 1.0}
#: A type does not count if random genes would be as strongly on with this chance, or more.
_CHANCE = 0.01
#: A type is vetoed by another lineage if it has under this share of that one's score.
_VETO = 0.7


class Profile(NamedTuple):
    """Of some cells, for each gene."""

    shares: np.ndarray  # of the cells that have it
    levels: np.ndarray  # its share of their counts


class Scorer:
    """Scores cells against a ``tree``, given each gene's ``highest`` level in any cluster.

    A tree ``is_blind`` if it has types of all tissues, so that one of them could fit by chance.
    """

    def __init__(self, tree: TypeTree, highest: np.ndarray, *, is_blind: bool) -> None:
        self.tree = tree
        self._is_blind = is_blind
        self._highest = np.maximum(highest, 1e-300)
        #: A user's list may be short, and then needs those of its markers that are measured, if
        #: they are most.
        self._needed = [
            min(
                _LEAST_MARKERS[own.rank],
                len(own.markers) if is_blind else max(len(found), len(own.markers) // 2 + 1),
            )
            for own, found in zip(tree.types, tree.markers, strict=True)
        ]
        #: For each type, whether the data have enough of its markers to say anything.
        self.is_measured = np.array(
            [0 < least <= len(own) for own, least in zip(tree.markers, self._needed, strict=True)]
        )
        self._is_subtype = np.array([own.rank == "subtype" for own in tree.types])

    def markers_on(self, profile: Profile) -> np.ndarray:
        """From 0 to 1. The first factor serves data of one type, and the second discounts soup."""
        shares, levels = profile
        is_there = np.minimum(shares / (shares + _HALF_ON), levels / (levels + _HALF_LEVEL))
        return is_there * np.sqrt(np.minimum(levels / self._highest, 1))

    def chances(self, on: np.ndarray) -> np.ndarray:
        """For each type, the chance that as many random genes have some as strongly ``on``."""
        ordered = np.sort(on)
        chances = np.ones(len(self.tree.types))
        for node in np.flatnonzero(self.is_measured):
            own = np.sort(on[self.tree.markers[node]])[::-1]
            as_strong = 1 - ordered.searchsorted(own) / len(on)
            tails = bdtrc(np.arange(len(own)), len(own), as_strong)
            chances[node] = tails[self._needed[node] - 1 :].min()
        return chances

    def scores(self, profile: Profile) -> np.ndarray:
        """For each type, the mean of its markers' better half, less what speaks against it."""
        on = self.markers_on(profile)
        scores = np.zeros(len(self.tree.types))
        is_beyond_chance = self.chances(on) < _CHANCE if self._is_blind else True
        for node in np.flatnonzero(self.is_measured & (is_beyond_chance | self._is_subtype)):
            own = np.sort(on[self.tree.markers[node]])[::-1]
            # Squared, so that traces from other cells do not count.
            against = on[self.tree.absent[node]] ** 2
            penalty = _PENALTY[self.tree.types[node].rank] * (against.mean() if len(against) else 0)
            scores[node] = own[: max(-(-len(own) // 2), self._needed[node])].mean() * (1 - penalty)
        return scores

    def choose(self, scores: np.ndarray) -> int | None:
        """The finest name that the ``scores`` support: a subtype, a type, or else a lineage."""
        tree = self.tree
        rivals = self.rivals(None)
        lineages = [own for own in rivals if tree.types[own].rank == "lineage"]
        types = [own for own in rivals if own not in lineages]
        best = self._best(scores, types)
        for lineage in self._best(scores, lineages):
            best = [
                own
                for own in best
                if tree.is_a(own, lineage) or scores[own] >= _VETO * scores[lineage]
            ]
        best = best or self._best(scores, lineages)
        while len(best) == 1 and tree.types[best[0]].rank != "lineage":
            if len(finer := self._best(scores, self.rivals(best[0]))) != 1:
                break
            best = finer
        return tree.common_ancestor(best) if best else None

    def _best(self, scores: np.ndarray, rivals: list[int]) -> list[int]:
        """Those that cannot be told from the best, without any that is another's ancestor."""
        least = max(LEAST_SCORE, _TIE * scores[rivals].max(initial=0))
        best = [own for own in rivals if scores[own] >= least]
        return [own for own in best if not any(self.tree.is_a(k, own) for k in best if k != own)]

    def rivals(self, node: int | None) -> list[int]:
        """What competes below a node: its subtypes, and any lineages and types."""
        tree = self.tree
        return [
            own
            for own, (kind, path) in enumerate(zip(tree.types, tree.paths, strict=True))
            if (node is None or node in path[:-1]) and (kind.rank != "subtype" or path[-2] == node)
        ]
