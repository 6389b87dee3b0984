"""A closer look at some clusters, in their own genes and PCA, beside all the others."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.columns import read_samples
from .._data.features import gene_names
from .._settings import workers
from .._store.following import is_as_refined
from .._store.own_clusters import find_cluster
from .._study.labels import Labels, read_labels
from .._study.study import Study
from ..core.markers.units import Units
from ..core.separation.clustering import Clustering
from ..core.separation.measure import MIN_JUDGED_CELLS
from ..core.valleys.tree import graft, grow_tree
from .assessment import assess, find_units
from .counted_cells import count_cells
from .embedding import embed_some_cells
from .excerpt import Reading
from .origins import count_origins
from .refining import Refinement, States, align, numbered, refine


def read_restriction(study: Study, restrict_to: Any) -> tuple[Labels, list[int]]:
    """The parents' column, and which of its clusters get the closer look."""
    is_pair = isinstance(restrict_to, tuple | list) and len(restrict_to) == 2
    if not is_pair or not isinstance(restrict_to[0], str):
        raise ValueError(
            'restrict_to must be a column and some of its clusters: ("refined", ["A1", "A2"]).'
        )
    column, names = restrict_to
    labels = read_labels(study, column)
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not names:
        raise ValueError(
            f"restrict_to names no cluster. Pass some of {list(labels.names.values())}."
        )
    chosen = {find_cluster(labels.names, name) for name in names}
    return labels, [cluster for cluster in labels.names if cluster in chosen]


def subcluster(
    labels: Labels, parents: list[int], alpha: float, rng: np.random.Generator, *, split: bool
) -> Refinement:
    """Refine the cells of ``parents`` anew. The other clusters stay, and all get verdicts."""
    is_inside = np.isin(labels.given, parents)
    inner = refine(_in_own_embedding(labels, parents, is_inside), alpha, rng, split=split)

    # The subclusters stand where the first parent stood.
    order = [own for own in labels.names if own not in parents[1:]]
    first = order.index(parents[0])
    numbers = first + np.arange(len(inner.names))
    names = [labels.names[own] for own in order]
    prefix = "+".join(labels.names[own] for own in parents)
    names[first : first + 1] = numbered([prefix] * len(numbers), ",")
    if len(set(names)) < len(names):
        raise ValueError(
            f"The subclusters of {prefix} would take another cluster's name. Rename it."
        )
    position = np.zeros(len(labels.names), np.int64)
    position[order] = np.delete(np.arange(len(names)), numbers[1:])
    codes = position[labels.given]
    codes[is_inside] = numbers[inner.codes]

    of_all = np.full(len(labels.codes), -1)
    of_all[labels.labelled] = codes
    joint = replace(labels, codes=of_all, names=dict(enumerate(names)))
    counted = count_cells(joint, rng)
    clustering = counted.clustering
    reading = Reading.of(joint, codes)
    findings = reading.technical(clustering)
    outer = grow_tree(clustering, counted.hosts, rng, workers(), left_out=list(findings))
    tree = graft(outer, inner.assessment.tree, numbers)
    units = _units(labels, clustering, reading, numbers, rng)

    given = labels.categorical.codes[labels.labelled]
    history = {
        "given": np.array(list(labels.names.values()), object),
        "origins": count_origins(given, codes, codes, len(labels.names)),
        "linked_given": np.zeros((0, len(labels.names)), bool),
    }
    return Refinement(
        codes=codes,
        names=names,
        assessment=assess(reading, clustering, codes, tree, findings, units, alpha),
        states=_states(inner.states, codes, is_inside, numbers),
        lone_genes=[(int(numbers[cluster]), gene) for cluster, gene in inner.lone_genes],
        history=history,
        aligned=align(counted, clustering, tree.groups(alpha)),
    )


def _in_own_embedding(labels: Labels, parents: list[int], is_inside: np.ndarray) -> Labels:
    study = labels.study
    if study.matrices.counts is None:
        raise ValueError(
            "restrict_to makes its own genes and PCA from the counts, and adata has none. Put them "
            "in adata.layers['counts'], or subset the cells, run a PCA, and refine that."
        )
    if is_inside.sum() < 2 * MIN_JUDGED_CELLS:
        raise ValueError(
            f"restrict_to has {is_inside.sum()} cells, and two subclusters need "
            f"{2 * MIN_JUDGED_CELLS}. "
            "Name larger clusters."
        )
    cells = np.isin(labels.codes, parents)
    matrix = study.matrices.open(study.counts)
    points, selected = embed_some_cells(matrix, cells)
    codes = np.where(cells, labels.codes, -1)
    samples = read_samples(study.adata, labels.samples.columns, cells, may_lack=True)
    names = {own: labels.names[own] for own in parents}
    genes = gene_names(matrix.var)[selected]
    return replace(
        labels, codes=codes, names=names, points=points, samples=samples, own_genes=genes
    )


def _units(
    labels: Labels,
    clustering: Clustering,
    reading: Reading,
    numbers: np.ndarray,
    rng: np.random.Generator,
) -> Units:
    """Subclusters are their own units, as are the others if refining made them."""
    each = np.arange(clustering.n_clusters)
    if is_as_refined(labels.adata, labels.column) is not None:
        return Units(each, each)
    units = find_units(clustering, reading, rng)
    for codes in units:
        codes[numbers] = len(each) + numbers
    return units


def _states(inner: States, codes: np.ndarray, is_inside: np.ndarray, numbers: np.ndarray) -> States:
    """Those of the subclusters. Each other cluster is one state."""
    first = int(numbers[0])
    n_after = int(codes.max()) - int(numbers[-1])
    clusters = np.concatenate(
        [np.arange(first), numbers[inner.clusters], numbers[-1] + 1 + np.arange(n_after)]
    )
    states = np.searchsorted(clusters, codes)
    states[is_inside] = first + inner.codes
    return States(states, clusters, [""] * first + inner.genes + [""] * n_after)
