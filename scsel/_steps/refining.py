"""From the refiner's clusters to named ones with verdicts and states."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import limits
from .._settings import workers
from .._study.labels import Labels
from ..core.markers.units import Units, part_by_witnesses
from ..core.markers.witnesses import find_witnesses
from ..core.numerics.groups import by_first_row, group_rows
from ..core.refining.lacking import is_lacked
from ..core.refining.lone_genes import hosts_of
from ..core.refining.refine import Refined, Refiner
from ..core.refining.states import find_candidates
from ..core.separation.clustering import Clustering
from ..core.separation.measure import ONE_POPULATION, SMALL_MARGIN
from ..core.separation.samples import align_cells
from ..core.valleys.borders import Border
from ..core.valleys.tree import grow_tree
from .assessment import Assessment, assess, name_groups
from .counted_cells import CountedCells, count_cells
from .excerpt import Reading
from .origins import count_origins, describe_links

#: The genes that are stored for each state.
_N_STATE_GENES = 5


class States(NamedTuple):
    """They are numbered by cluster, and then by size."""

    codes: np.ndarray  # per labelled cell
    clusters: np.ndarray  # per state
    genes: list[str]


class Refinement(NamedTuple):
    """The result for the labelled cells. Clusters are numbered as their names are listed."""

    codes: np.ndarray
    names: list[str]
    assessment: Assessment
    states: States
    lone_genes: list[tuple[int, str]]  # each cluster that was joined across a gene's gap, with it
    history: dict[str, np.ndarray]  # what the record has of origins and counterparts
    aligned: np.ndarray | None


def refine(labels: Labels, alpha: float, rng: np.random.Generator, *, split: bool) -> Refinement:
    """Refine the ``labels``, or start anew if they have no column or get a closer look."""
    counted = count_cells(labels, rng)
    start = counted.clustering.pooled(np.unique(counted.hosts, return_inverse=True)[1])
    is_closer = labels.own_genes is not None
    is_given = bool(labels.column) and not is_closer
    refiner = Refiner(alpha, rng, workers())
    refined = refiner.refine(start, is_given=is_given, split=split, are_parents=is_closer)
    limits.LABELS.check(
        refined.clustering.n_clusters, "Refine a part of the cells, or pass split=False."
    )

    draft = _Draft(labels, counted, refined, rng)
    draft.join_lone_genes()
    assessment = draft.assess(alpha)
    names, assessment = draft.name(assessment, alpha)
    return Refinement(
        codes=draft.codes,
        names=names,
        assessment=assessment,
        states=draft.find_states(),
        lone_genes=draft.lone_genes,
        history=draft.history(),
        aligned=align(counted, draft.clustering, assessment.tree.groups(alpha)),
    )


def align(
    counted: CountedCells, clustering: Clustering, populations: np.ndarray
) -> np.ndarray | None:
    """The labelled cells' aligned embedding, if there are samples."""
    if clustering.embedding.n_samples == 1:
        return None
    return align_cells(clustering.embedding, clustering.labels, populations)[counted.rows]


def numbered(wholes: list[str], mark: str) -> list[str]:
    """The names of parts, from that of each one's whole. A whole of one part keeps its name."""
    parts = pd.Series(wholes).groupby(wholes)
    rows = zip(wholes, parts.transform("size"), parts.cumcount(), strict=True)
    return [whole if n_parts == 1 else f"{whole}{mark}{k + 1}" for whole, n_parts, k in rows]


class _Draft:
    """Clusters that may yet be joined. Each is a set of candidate states, which are read once."""

    def __init__(
        self, labels: Labels, counted: CountedCells, refined: Refined, rng: np.random.Generator
    ) -> None:
        self.clustering = refined.clustering
        self._labels = labels
        self._counted = counted
        self._refined = refined
        self._rng = rng
        candidates = find_candidates(refined.clustering, refined.start, rng)
        self._candidates = candidates._replace(of_cells=counted.of_labelled(candidates.of_cells))
        self._of_candidates = Reading.of(labels, self._candidates.of_cells)
        #: Per cluster of the refiner: the cluster that it is part of now.
        self._owners = np.arange(refined.clustering.n_clusters)
        #: For those that many samples lack, a number that keeps them apart as states; else -1.
        self._kept_apart = np.full(len(self._owners), -1)
        self._lone: dict[int, str] = {}

    @property
    def codes(self) -> np.ndarray:
        """Each labelled cell's cluster."""
        return self._clusters[self._candidates.of_cells]

    @property
    def lone_genes(self) -> list[tuple[int, str]]:
        """See :class:`Refinement`."""
        return [(int(self._owners[cluster]), gene) for cluster, gene in self._lone.items()]

    @property
    def _clusters(self) -> np.ndarray:
        return self._owners[self._candidates.clusters]

    @property
    def _reading(self) -> Reading:
        return self._of_candidates.pooled(self._clusters)

    def join_lone_genes(self) -> None:
        """Join the clusters that one gene alone parts from a larger one."""
        reading = self._reading
        findings = reading.one_gene(self.clustering)
        self._lone = {
            cluster: reading.name_genes(own.genes[:1]) for cluster, own in findings.items()
        }
        self._join(hosts_of(findings, self.clustering.n_clusters))

    def assess(self, alpha: float) -> Assessment:
        """Test the borders, and join across those that do not hold up, until all do."""
        while True:
            reading = self._reading
            findings = reading.technical(self.clustering)
            each = np.arange(self.clustering.n_clusters)
            tree = grow_tree(self.clustering, each, self._rng, workers(), left_out=list(findings))
            if not self._join_open_borders(tree.open_borders(alpha)):
                return assess(
                    reading, self.clustering, self.codes, tree, findings, Units(each, each), alpha
                )

    def name(self, assessment: Assessment, alpha: float) -> tuple[list[str], Assessment]:
        """Number the clusters by population and size, and name them so."""
        groups = assessment.tree.groups(alpha)
        sizes = np.bincount(self.codes)
        order = np.lexsort((-sizes, groups, -np.bincount(groups, sizes)[groups]))
        self._join(np.argsort(order))
        letters = name_groups(by_first_row(groups[order]), sizes[order])
        return numbered(letters, ""), assessment.reordered(order)

    def find_states(self) -> States:
        """Join each cluster's candidates, unless witnesses part them."""
        of_cells, homes, places = self._candidates
        clusters = self._clusters
        sizes = np.bincount(of_cells, minlength=len(places))
        witnesses = self._of_candidates.witnesses()
        blends = by_first_row(clusters * (len(self._owners) + 1) + self._kept_apart[homes] + 1)
        members = group_rows(part_by_witnesses(places, sizes, blends, witnesses), 0)
        members.sort(key=lambda own: (clusters[own[0]], -sizes[own].sum()))

        state_of = np.empty(len(places), np.int64)
        genes = []
        for state, own in enumerate(members):
            state_of[own] = state
            others = np.setdiff1d(np.flatnonzero(clusters == clusters[own[0]]), own)
            higher = []
            if witnesses is not None and len(others):
                found = find_witnesses(witnesses, own.tolist(), others.tolist())
                higher = found.genes[found.is_higher][:_N_STATE_GENES].tolist()
            genes.append(self._of_candidates.name_genes(tuple(higher)))
        return States(state_of[of_cells], clusters[[own[0] for own in members]], genes)

    def history(self) -> dict[str, np.ndarray]:
        """What each cluster has of the given ones, and which of its parts were counterparts."""
        labels = self._labels
        of_labelled = self._counted.of_labelled
        given = np.array(list(labels.names.values()) if labels.column else [], object)
        links = [(of_labelled(before), of_labelled(after)) for before, after in self._refined.links]
        found = describe_links(labels, links, self.codes, self._counted.given, len(given))
        if not len(given):
            return found
        unsettled = self._owners[of_labelled(self._refined.unsettled)]
        origins = count_origins(self._counted.given, self.codes, unsettled, len(given))
        return found | {"given": given, "origins": origins}

    def _join(self, hosts: np.ndarray) -> None:
        pools = np.unique(hosts, return_inverse=True)[1]
        self.clustering = self.clustering.pooled(pools)
        self._owners = pools[self._owners]

    def _join_open_borders(self, borders: list[Border]) -> bool:
        """Join neighbours of which many samples lack one, or that are clearly too near.

        Each cluster is judged by its nearest border alone. Returns whether any were joined.
        """
        in_samples = self.clustering.in_samples
        sizes = in_samples.sum(axis=1)
        hosts = np.arange(len(sizes))
        bordered: set[int] = set()
        joined: set[int] = set()
        for border in borders:
            ends = sorted((border.low, border.high), key=lambda end: sizes[end])
            lacked = [
                own
                for own, other in (ends, ends[::-1])
                if own not in bordered and is_lacked(in_samples[own], in_samples[other])
            ]
            bordered.update(ends)
            is_near = border.separation.bound(SMALL_MARGIN) < ONE_POPULATION
            if (lacked or is_near) and joined.isdisjoint(ends):
                joined.update(ends)
                hosts[ends[0]] = ends[1]
                if not is_near:
                    parts = np.flatnonzero((self._owners == lacked[0]) & (self._kept_apart < 0))
                    self._kept_apart[parts] = parts[:1]
        self._join(hosts)
        return bool(joined)
