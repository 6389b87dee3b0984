"""Judging clusters, whether refining made them or the user did, and what is stored of that."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from .._checks import arguments
from .._checks.arguments import RandomState
from .._data.columns import is_constant
from .._settings import workers
from .._store.following import is_as_refined, read_verdicts
from .._store.tree import StoredTree, find_tree, pack_tree
from .._study.labels import Labels, read_labels
from .._study.study import Study
from .._study.suspects import SUFFIXES, likely_samples
from .._version import __version__
from .._warnings import BATCH_EFFECT, in_words, named, recorded_warnings, recording, warn
from ..core.markers.units import Units, find_blends, part_by_witnesses
from ..core.numerics.groups import crosstab, group_rows, nearest_others
from ..core.numerics.workers import serial_blas
from ..core.refining.counterparts import link_counterparts
from ..core.refining.technical import Finding
from ..core.refining.verdicts import Evidence, Judgement, Verdict, judge_clusters
from ..core.separation.clustering import Clustering
from ..core.separation.embedding import Embedding
from ..core.separation.measure import MIN_JUDGED_CELLS
from ..core.valleys.tree import Tree, grow_tree
from .counted_cells import count_cells
from .excerpt import Reading


class Assessment(NamedTuple):
    """Lists and arrays have an entry for each cluster."""

    tree: Tree
    judgements: list[Judgement]
    causes: list[str]  # the genes, the column of samples, or the damage behind a verdict
    centroids: np.ndarray
    judged_by: str

    def reordered(self, order: np.ndarray) -> "Assessment":
        """The assessment in which cluster ``order[k]`` has the number ``k``."""
        numbers = np.argsort(order)
        judgements = [self.judgements[cluster] for cluster in order]
        return Assessment(
            self.tree.reordered(order),
            [own._replace(clusters=tuple(numbers[list(own.clusters)])) for own in judgements],
            [self.causes[cluster] for cluster in order],
            self.centroids[order],
            self.judged_by,
        )


#: The chance of any false border between populations, unless the user says otherwise.
ALPHA = 0.05


def assess_labels(
    study: Study, key: str, alpha: float = ALPHA, rng: RandomState = 0
) -> tuple[str, dict[str, Any]]:
    """The key of the labels' results, and the record of their verdicts."""
    generator, stored_rng = arguments.seeded(rng)
    with recording(), serial_blas():
        labels = read_labels(study, key)
        names = list(labels.names.values())
        numbers = labels.partition.numbers(names)
        clustering, codes, _, hosts = count_cells(labels, generator)
        reading = Reading.of(labels, codes)
        if (blends := is_as_refined(study.adata, labels.column)) is not None:
            units = Units(blends[numbers], numbers)
        else:
            units = find_units(clustering, reading, generator)
        findings = reading.technical(clustering) | reading.one_gene(clustering)
        tree = grow_tree(clustering, hosts, generator, workers(), left_out=list(findings))
        assessment = assess(reading, clustering, codes, tree, findings, units, alpha)
        params = {"alpha": alpha, "rng": stored_rng, "partition": labels.partition.checksum}
        record = pack_assessment(labels, assessment, codes, names, numbers, params)
    return labels.key, _with_history(record, find_tree(study.adata, labels.column))


def verdicts_of(adata: AnnData, key: str) -> StoredTree:
    """The stored verdicts on ``obs[key]``, or else new ones with default settings, not stored."""
    return read_verdicts(adata, key) or StoredTree.of(assess_labels(Study.of(adata), key)[1])


def find_units(clustering: Clustering, reading: Reading, rng: np.random.Generator) -> Units:
    """The units of clusters that refining did not make."""
    leaves = clustering.leaves(rng)
    blends = find_blends(leaves)
    return Units(
        blends, part_by_witnesses(leaves.places, leaves.sizes, blends, reading.witnesses())
    )


def assess(
    reading: Reading,
    clustering: Clustering,
    codes: np.ndarray,
    tree: Tree,
    findings: dict[int, Finding],
    units: Units,
    alpha: float,
) -> Assessment:
    """Judge the ``clustering``, in which the labelled cells have the ``codes``."""
    counterparts, columns = _hidden_counterparts(reading.labels, codes, clustering.n_clusters)
    evidence = Evidence(tree, alpha, clustering.in_samples, findings, counterparts, units)
    causes = columns | reading.causes(findings)
    of_clusters = [causes.get(cluster, "") for cluster in range(clustering.n_clusters)]
    judgements = judge_clusters(evidence)
    return Assessment(tree, judgements, of_clusters, clustering.centroids, reading.basis)


def _with_history(record: dict[str, Any], made: StoredTree | None) -> dict[str, Any]:
    """If the labels are as refining made them, their origins and states stay with them."""
    params = record["params"]
    if made is None or made.refinement is None or made.params["partition"] != params["partition"]:
        return record
    history = made.refinement
    now = np.argsort(record["groups"])[made.groups]  # each refined cluster's present position
    then = np.argsort(now)
    kept = {name: history[name] for name in ("given", "linked_given")}
    kept |= {"origins": history["origins"][then], "linked": now[history["linked"]]}
    kept["linked_samples"] = history["linked_samples"]
    if list(history["samples"]) != list(record["refinement"]["samples"]):
        kept = {name: kept[name] for name in ("given", "origins")}
    if "states" in history:
        kept["states"] = {**history["states"], "clusters": now[history["states"]["clusters"]]}
    of_refining = {"groupby", "given_partition", "given_numbers", "split"} & made.params.keys()
    return record | {
        "params": params | {name: made.params[name] for name in of_refining},
        "genes": made.genes[then],
        "refinement": record["refinement"] | kept,
    }


def _hidden_counterparts(
    labels: Labels, codes: np.ndarray, n_clusters: int
) -> tuple[dict[int, int], dict[int, str]]:
    """By columns of samples that were not passed: a counterpart of each cluster, and the column."""
    counterparts: dict[int, int] = {}
    columns: dict[int, str] = {}
    sizes = np.bincount(codes)
    found = likely_samples(labels.adata, labels.labelled) if n_clusters > 1 else {}
    for column, samples in found.items():
        if column == labels.column or is_constant(samples, labels.samples.codes).all():
            continue  # the study's samples already tell these apart
        pools = link_counterparts(
            Clustering(Embedding(labels.points, samples, samples), codes, n_clusters)
        )
        for members in group_rows(pools, 0):
            members = members[sizes[members] >= MIN_JUDGED_CELLS]
            for own in members.tolist() if len(members) > 1 else ():
                others = members[members != own]
                counterparts.setdefault(own, int(others[sizes[others].argmax()]))
                columns.setdefault(own, column)
    return counterparts, columns


def name_groups(groups: np.ndarray, sizes: np.ndarray) -> list[str]:
    """Each cluster's group: A, B, ..., Z, AA, ..., with the largest first."""
    ranks = np.argsort(np.argsort(-np.bincount(groups, sizes), kind="stable"))
    return [_letters(rank) for rank in ranks[groups]]


def _letters(number: int) -> str:
    above, last = divmod(number, len(ascii_uppercase))
    return (_letters(above - 1) if above else "") + ascii_uppercase[last]


def pack_assessment(
    labels: Labels,
    assessment: Assessment,
    codes: np.ndarray,
    names: list[str],
    numbers: np.ndarray,
    params: dict[str, Any],
    genes: Sequence[tuple[int, str]] = (),
) -> dict[str, Any]:
    """The record, with warnings of what the user should change.

    The labelled cells have the ``codes``, and the clusters have the ``numbers`` in their column.
    """
    tree, judgements, causes, _, judged_by = assessment
    _warn_of_verdicts(labels, assessment, names)
    sizes = np.bincount(codes)
    params = labels.params | params | {"evidence": "gap", "scsel_version": __version__}
    groups = name_groups(tree.groups(params["alpha"]), sizes)
    record = pack_tree(
        tree, params, names=names, sizes=sizes, merged=groups, numbers=numbers, genes=genes
    )

    samples = labels.samples.names if labels.samples.columns else []
    record["refinement"] = {
        "verdicts": np.array([str(own.verdict) for own in judgements], object),
        "causes": np.array(causes, object),
        "cause_clusters": np.array([(*own.clusters, -1, -1)[:2] for own in judgements]),
        "judged_by": judged_by,
        "nodes": np.array([own.nearest_border for own in judgements]),
        "nearest": _nearest(assessment),
        "samples": np.array(samples, object),
        "in_samples": crosstab(codes, labels.samples.codes)[:, : len(samples)],
        "given": np.array([], object),
        "origins": np.zeros((len(names), 0), np.int64),
        "linked": np.zeros(0, np.int64),
        "linked_given": np.zeros((0, 0), bool),
        "linked_samples": np.zeros((0, len(samples)), bool),
        "warnings": recorded_warnings(),
    }
    return record


def _nearest(assessment: Assessment) -> np.ndarray:
    """Each cluster's least separated neighbour. Without a border, the one that it is most like."""
    tree, judgements, _, centroids, _ = assessment
    nearest = nearest_others(centroids, 1)[:, 0] if len(centroids) > 1 else np.array([-1])
    for cluster, own in enumerate(judgements):
        if own.nearest_border >= 0:
            border = tree.splits[own.nearest_border].border
            nearest[cluster] = border.low + border.high - cluster
        elif own.clusters:
            nearest[cluster] = own.clusters[0]
    return nearest


def _warn_of_verdicts(labels: Labels, assessment: Assessment, names: list[str]) -> None:
    def having(verdict: Verdict, cause: str | None = None) -> list[str]:
        rows = zip(names, assessment.judgements, assessment.causes, strict=True)
        return [name for name, own, why in rows if own.verdict == verdict and cause in (None, why)]

    if small := having(Verdict.TOO_SMALL):
        warn(
            f"Clusters {named(small)} have under {MIN_JUDGED_CELLS} different cells, and are too "
            "small to judge. They stay, in the group of their nearest neighbour."
        )
    for column in dict.fromkeys(assessment.causes):
        if not (unshared := having(Verdict.BATCH, column)):
            continue
        if not column:
            warn(
                f"Clusters {named(unshared)} share no batch with a neighbour, or barely, "
                f"{BATCH_EFFECT}"
            )
            continue
        if column == SUFFIXES:
            warn(
                f"Clusters {named(unshared)} look like the same types in different wells of "
                "cellranger aggr, so none of them is called distinct. To join them, set "
                "adata.obs['sample'] = adata.obs_names.str.split('-').str[-1], and refine with "
                "batch_key='sample'."
            )
            continue
        columns = [*labels.samples.columns, column] if labels.samples.columns else column
        warn(
            f"Clusters {named(unshared)} look like the same types in different samples of "
            f"adata.obs[{column!r}], so none of them is called distinct. To join them, refine with "
            f"batch_key={columns!r}.{_coarser_columns(labels, column)}"
        )


def _coarser_columns(labels: Labels, column: str) -> str:
    """A sentence on the columns, such as donors, that gather the samples of ``column``."""
    found = likely_samples(labels.adata, labels.labelled)
    samples = found.pop(column)
    coarser = [repr(name) for name, own in found.items() if is_constant(own, samples).all()]
    return f" Those samples are gathered by {in_words(coarser)}, which may do too." * bool(coarser)
