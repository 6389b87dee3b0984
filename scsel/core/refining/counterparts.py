"""Counterparts: clusters that share no sample, and are one type seen in different samples.

A type is known by how it differs from the other types in the same sample, which no batch effect
changes. A sample of one type has no such contrast, so sorted samples stay apart.
"""

import heapq

import numpy as np

from ..numerics.groups import adding
from ..separation.clustering import Clustering
from ..separation.measure import MIN_JUDGED_CELLS
from ..separation.samples import Portions, share_samples

#: The cosine of two counterparts' contrasts with all other clusters in their samples. In eight
#: studies, nearly all right pairs had 0.62 to 0.96, and wrong ones at most 0.61.
_LEAST_COSINE = 0.65
#: The same with each single cluster that shares samples with both. Three types that are all
#: equally far apart have this.
_LEAST_SINGLE_COSINE = 0.5
#: Such a cluster counts if it has this share of the cells of the smaller of the two.
_LEAST_SIZE = 0.25
#: They may differ by so many times the most that such a cluster does between the same samples.
#: Right pairs had up to 2.9, and the one wrong pair that had the cosines 9.6.
_MOST_SHIFT = 5
#: Clusters that meet under this share as often as by chance may do so only through stray cells.
#: A seventh of each is then in the other's samples.
_SELDOM = 0.5
#: The likeliest partners that are tried for each cluster at a time.
_N_TRIED = 5


def link_counterparts(clustering: Clustering) -> np.ndarray:
    """For each cluster, the number of the one that it becomes part of. The best pair goes first."""
    if clustering.embedding.n_samples == 1:
        return np.arange(clustering.n_clusters)
    linker = _Linker(clustering)
    while linker.link_all():  # a link can make others possible, through condition 3
        pass
    return np.unique(linker.owners, return_inverse=True)[1]


class _Linker:
    """Arrays have a row for each cluster, and one for each link that can be made."""

    def __init__(self, clustering: Clustering) -> None:
        n_clusters = clustering.n_clusters
        n_samples = clustering.embedding.n_samples
        portions, _ = Portions.of(clustering.embedding, clustering.labels)
        portions = Portions._make(own[portions.clusters < n_clusters] for own in portions)
        self._portions = portions
        self._n_numbers = n_clusters
        self.owners = np.arange(n_clusters)
        self._in_samples = np.zeros((2 * n_clusters, n_samples))
        self._in_samples[portions.clusters, portions.samples] = portions.sizes
        self._is_left = self._in_samples.sum(axis=1) > 0
        by_cluster = adding(portions.clusters, 2 * n_clusters, portions.sizes)
        self._of_portions = _contrasts(portions, n_samples)
        self._contrasts = by_cluster @ self._of_portions
        self._clustering = clustering
        self._directions = _unit(self._contrasts)

    def link_all(self) -> bool:
        """Go through the likely pairs, and say whether any was linked."""
        n_before = self._n_numbers
        queue = [
            pair for own in np.flatnonzero(self._is_left).tolist() for pair in self._partners(own)
        ]
        queue = sorted(set(queue))
        while queue:
            _, first, second = heapq.heappop(queue)
            is_open = self._is_left[[first, second]].all() and not self._meet(first, second)
            if is_open and self._agree_with_others(first, second):
                for pair in self._partners(self._link(first, second)):
                    heapq.heappush(queue, pair)
        return self._n_numbers > n_before

    def _partners(self, own: int) -> list[tuple[float, int, int]]:
        """Condition 1: the clusters that seldom meet one, and have a like contrast."""
        cosines = self._directions[: self._n_numbers] @ self._directions[own]
        others = np.flatnonzero((cosines >= _LEAST_COSINE) & self._is_left[: self._n_numbers])
        others = others[~share_samples(self._in_samples[own], self._in_samples[others], _SELDOM)]
        best = others[np.argsort(-cosines[others])[:_N_TRIED]].tolist()
        return [(-round(cosines[other], 12), min(own, other), max(own, other)) for other in best]

    def _meet(self, first: int, second: int) -> bool:
        """Whether one cluster is also found in the other's samples, so that they are two types.

        Its cells there may be strays, such as weak responders among treated cells. They are, if the
        other cluster has a contrast more like its own than they have.
        """
        pair = self._in_samples[[first, second]]
        if not share_samples(*pair):
            return False
        homes = (pair / pair.sum(axis=1, keepdims=True)).argmax(axis=0)
        n_away = [pair[side, homes != side].sum() for side in (0, 1)]
        side = int(np.argmax(n_away))
        guest, host = (first, second)[side], (second, first)[side]
        owners = self.owners[self._portions.clusters]
        is_home = homes[self._portions.samples] == side
        at_home, away, of_host = (
            np.average(self._of_portions[own], 0, self._portions.sizes[own])
            for own in (
                (owners == guest) & is_home,
                (owners == guest) & ~is_home,
                (owners == host) & ~is_home,
            )
        )
        cells = np.isin(self._clustering.labels, np.flatnonzero(self.owners == guest))
        by_chance = self._clustering.embedding.points[cells].var(axis=0).sum() / n_away[side]
        return bool(((away - at_home) ** 2).sum() - by_chance < ((of_host - at_home) ** 2).sum())

    def _link(self, first: int, second: int) -> int:
        number = self._n_numbers
        self._n_numbers += 1
        self.owners[np.isin(self.owners, [first, second])] = number
        for table in (self._in_samples, self._contrasts):
            table[number] = table[first] + table[second]
        self._directions[number] = _unit(self._contrasts[number])
        self._is_left[[first, second, number]] = False, False, True
        return number

    def _agree_with_others(self, first: int, second: int) -> bool:
        """Conditions 2 and 3, against the clusters that share samples with both."""
        pair = self._in_samples[[first, second]]
        owners = self.owners[self._portions.clusters]
        first_meets, second_meets = (owners[own[self._portions.samples] > 0] for own in pair)
        others = np.setdiff1d(np.intersect1d(first_meets, second_meets), [first, second])
        in_samples = self._in_samples[others]
        is_large = in_samples.sum(axis=1) >= _LEAST_SIZE * pair.sum(axis=1).min()
        others = others[
            is_large & share_samples(pair[0], in_samples) & share_samples(pair[1], in_samples)
        ]
        if not len(others):
            return True
        (own, there), (its_own, its_there) = (
            self._where_they_meet(cluster, others, owners) for cluster in (first, second)
        )
        cosines = (_unit(own - there) * _unit(its_own - its_there)).sum(axis=1)
        difference = np.linalg.norm(self._mean(first, owners) - self._mean(second, owners))
        most = np.linalg.norm(there - its_there, axis=1).max()
        return bool(cosines.min() >= _LEAST_SINGLE_COSINE and difference <= _MOST_SHIFT * most)

    def _mean(self, cluster: int, owners: np.ndarray) -> np.ndarray:
        own = owners == cluster
        return np.average(self._portions.means[own], 0, self._portions.sizes[own])

    def _where_they_meet(
        self, cluster: int, others: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of ``others``: the cluster's mean and its own, in the samples that have both."""
        _, samples, sizes, means = self._portions
        n_own = self._in_samples[cluster]
        own = owners == cluster
        own_means = adding(samples[own], len(n_own), sizes[own] / n_own[samples[own]]) @ means[own]
        theirs = np.flatnonzero(np.isin(owners, others) & (n_own[samples] > 0))
        n_there = n_own[samples[theirs]]
        weights = sizes[theirs] * n_there / (sizes[theirs] + n_there)
        rows = np.searchsorted(others, owners[theirs])
        averaging = adding(rows, len(others), weights / np.bincount(rows, weights)[rows])
        return averaging @ own_means[samples[theirs]], averaging @ means[theirs]


def _contrasts(portions: Portions, n_samples: int) -> np.ndarray:
    """Each portion's mean less that of the others in its sample, which weigh by their sizes' roots.

    It is zero where the others are too few to judge, as are the impurities of a sorted sample.
    """
    _, samples, sizes, means = portions
    weights = np.sqrt(sizes)
    others = (adding(samples, n_samples, weights) @ means)[samples] - weights[:, None] * means
    of_others = np.bincount(samples, weights)[samples] - weights
    n_others = np.bincount(samples, sizes)[samples] - sizes
    contrasts = means - others / np.maximum(of_others, 1)[:, None]
    return contrasts * (n_others >= np.minimum(MIN_JUDGED_CELLS, sizes))[:, None]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
