"""The answer, in a few sentences."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._data.columns import read_partition
from .._store.fields import QC, QC_REASON
from .._store.tree import StoredTree
from .._study.donors import read_donors
from .._study.study import Study
from .._warnings import counted, in_words, silenced
from ..core.numerics.groups import crosstab
from ..core.refining.technical import Cause
from ..core.refining.verdicts import Verdict

#: The most lists in one sentence. The tables have them all.
_MOST_LISTS = 8
#: The genes that stand for a cluster, or for a change.
N_FIRST = 5

_TYPES = "Report as types"
_STATES = "Report as states"
_TECHNICAL = "Looks technical"
_OPEN = "Do not report yet"
_REASONS = {
    _TYPES: "A gap parts each from all other cells, apart from any small states of its own.",
    _STATES: "They differ from their neighbours, but no gap is proven, as with subtypes.",
    _TECHNICAL: "Doublets, depth, low quality or a single gene explain them.",
    _OPEN: "Nothing shows yet that they are more than a cut through their neighbours, or a batch.",
}
#: A cluster is one donor's with this share of its cells, if there are enough donors to tell.
_OF_ONE_DONOR = 0.9
_LEAST_DONORS = 3
#: The names that a headline of three lines has room for, and those in a line of advice.
_MOST_IN_HEADLINE = 12
_MOST_IN_ADVICE = 30
#: What to do with the clusters of each verdict, and what it means.
MEANINGS: dict[str, tuple[str, str]] = {
    Verdict.DISTINCT: (
        _TYPES,
        "it is most of a population, which a proven gap parts from all other cells",
    ),
    Verdict.STATE: (
        _STATES,
        "it differs from its neighbour but runs into it, as subtypes and stages do",
    ),
    Verdict.UNPROVEN: (
        _STATES,
        "it differs from its neighbour, but the cells do not show whether a gap lies between them",
    ),
    Cause.DOUBLETS: (
        _TECHNICAL,
        "its counts are a mixture of two other clusters', and it has more of them",
    ),
    Cause.ONE_GENE: (_TECHNICAL, "only one or two genes set it apart"),
    Cause.DEPTH: (
        _TECHNICAL,
        "it differs from its neighbour in sequencing depth, and in nothing else",
    ),
    Cause.LOW_QUALITY: (
        _TECHNICAL,
        "few genes or much mitochondrial RNA set it apart, and it has no markers of its own",
    ),
    Verdict.NOT_SHOWN: (_OPEN, "it may be a piece of one population that the clustering cut up"),
    Verdict.BATCH: (
        _OPEN,
        "it comes from other samples than its neighbour, which may be all that differs",
    ),
    Verdict.TOO_SMALL: (_OPEN, "it has too few cells for any test"),
    Verdict.ALONE: (
        _OPEN,
        "nothing parts these cells, though a type of only a few cells would not show",
    ),
}


class Advice(NamedTuple):
    """What to do with some clusters, and why."""

    action: str
    clusters: str
    reason: str


def headline(clusters: pd.DataFrame) -> str:
    """How many populations and clusters there are, from the table of ``get.clusters_df``."""
    cells = counted(clusters["n_cells"].sum(), "cell")
    n_groups = clusters["group"].nunique()
    if len(clusters) == 1:
        return f"The {cells} show no sign of being more than one population."
    if n_groups == 1:
        return f"The {cells} form {len(clusters)} clusters, but no proven valley parts any of them."
    holding = f", which hold {len(clusters)} clusters" * (n_groups < len(clusters))
    return f"The {cells} form {n_groups} separate populations{holding}."


def describe_types(names: pd.DataFrame | None) -> str:
    """The types that have a name, largest first, from ``get.names_df``."""
    if names is None:
        return ""
    is_named = names["name"].notna()
    sizes = names[is_named & ~names["name"].isin(list(Cause))].groupby("name")["n_cells"].sum()
    largest = sizes.sort_values(ascending=False, kind="stable").index.tolist()
    unnamed = f" No name for {counted((~is_named).sum(), 'cluster')}." * (not is_named.all())
    return f"Cell types: {in_words(largest, _MOST_IN_HEADLINE)}.{unnamed}"


def advise(clusters: pd.DataFrame) -> list[Advice]:
    """A line for each action. A population is a type, even if no one cluster stands for it."""
    actions = clusters["verdict"].map(lambda verdict: MEANINGS[verdict][0])
    listed = {action: clusters["cluster"][actions == action].tolist() for action in _REASONS}
    is_part = (actions == _STATES) | (clusters["verdict"] == Verdict.NOT_SHOWN)
    listed[_TYPES] = []
    for group, own in clusters.groupby("group", sort=False):
        parts = own[is_part[own.index]]
        if (actions[own.index] == _TYPES).any():
            listed[_TYPES] += own["cluster"][actions[own.index] == _TYPES].tolist()
        elif clusters["group"].nunique() > 1 and 2 * parts["n_cells"].sum() > own["n_cells"].sum():
            listed[_TYPES].append(f"all of {group} ({' + '.join(parts['cluster'])})")
    return [
        Advice(action, in_words(names, _MOST_IN_ADVICE), _REASONS[action])
        for action, names in listed.items()
        if names and len(clusters) > 1
    ]


def describe_lone_donors(adata: AnnData, key: str) -> list[str]:
    """A caution for the clusters that come from one donor."""
    labels = read_partition(adata, key)
    cells = labels.codes >= 0
    study = Study.of(adata).without(key)
    with silenced():
        donors = read_donors(study, study.samples(cells), cells)
    if len(donors.names) < _LEAST_DONORS:
        return []
    table = crosstab(labels.codes[cells], donors.of_cells + 1)[:, 1:]
    # A donor who gave most of all cells would fill many clusters by size alone.
    is_minority = table.sum(axis=0) < table.sum() / 2
    is_lone = is_minority & (table > _OF_ONE_DONOR * table.sum(axis=1, keepdims=True))
    lone = [
        f"{name} ({donors.names[is_lone[code].argmax()]})"
        for code, name in labels.names.items()
        if is_lone[code].any()
    ]
    unit = "donor" if donors.columns else "sample"
    return [
        f"Nearly all cells of {in_words(lone)} come from one {unit}, so they may be peculiar to it."
    ] * bool(lone)


def describe_changes(tree: StoredTree, clusters: pd.DataFrame) -> list[str]:
    """What refining joined and split, and what lay behind the joins."""
    refinement = tree.refinement
    assert refinement is not None
    given = np.array(refinement["given"], object)
    names = np.array(tree.names, object)
    has_cells = refinement["origins"] > 0  # refined x given
    # Given clusters that were joined and then split in another way belong to one clause.
    _, families = connected_components(sparse.csr_array(has_cells @ has_cells.T))
    changes: dict[str, list[str]] = {"Joined": [], "Split": [], "Joined and split anew": []}
    for family in dict.fromkeys(families):
        parts = names[families == family].tolist()
        sources = given[has_cells[families == family].any(axis=0)].tolist()
        clause = f"{in_words(sources)} into {in_words(parts)}"
        if len(sources) > 1 and len(parts) > 1:
            changes["Joined and split anew"].append(clause)
        elif len(sources) > 1:
            changes["Joined"].append(clause)
        elif len(parts) > 1:
            changes["Split"].append(clause)
    sentences = []
    if len(given) and "split" in tree.params:
        start = f"{counted(len(given), 'cluster')} in “{tree.params['groupby']}”"
        listed = [f"{change}: {_clauses(own)}." for change, own in changes.items() if own]
        sentences = [" ".join([f"The start was the {start}.", *(listed or ["None was changed."])])]
    if graded := [own for k in range(len(names)) if (own := describe_states(tree, k))]:
        sentences.append(
            "A real gradient lies behind some joins, and its states are kept in a column of their "
            f"own: {_clauses(graded)}."
        )
    if lone := [
        f"{row.cluster} ({row.joined_genes})" for row in clusters.itertuples() if row.joined_genes
    ]:
        sentences.append(f"Parts that differed in a single gene were joined in {in_words(lone)}.")
    if linked := names[np.unique(refinement["linked"])].tolist():
        sentences.append(
            f"Counterparts in different samples were joined as one type in {in_words(linked)}. "
            "Close relatives that share no sample can be joined in this way too."
        )
    return sentences


def describe_states(tree: StoredTree, cluster: int) -> str:
    """Such as "A1.1 (CCR7, SELL) and A1.2 (S100A4)". Empty if the cluster has no states."""
    states = (tree.refinement or {}).get("states")
    if not states or len(own := np.flatnonzero(states["clusters"] == cluster)) < 2:
        return ""
    genes = [states["genes"][k] or "no higher gene" for k in own]
    return in_words([f"{states['names'][k]} ({text})" for k, text in zip(own, genes, strict=True)])


def describe_left_out(adata: AnnData, key: str) -> list[str]:
    """How many cells have no cluster, and why."""
    is_unlabelled = adata.obs[key].isna().to_numpy()
    if not is_unlabelled.any():
        return []
    reasons = pd.Series("no label", range(adata.n_obs))
    if QC in adata.obs and QC_REASON in adata.obs:
        has_failed = adata.obs[QC].eq(False).to_numpy(bool, na_value=False)
        reasons[has_failed] = adata.obs[QC_REASON][has_failed].astype(str).to_numpy()
    return [f"Left out: {count_reasons(reasons[is_unlabelled], adata.n_obs)}."]


def count_reasons(reasons: pd.Series, n_cells: int) -> str:
    """Such as "5 of 2,700 cells (few genes: 3; mitochondrial: 2)"."""
    counts = "; ".join(f"{reason}: {n:,}" for reason, n in reasons.value_counts().items() if n)
    return f"{len(reasons):,} of {n_cells:,} cells ({counts})"


def _clauses(lists: list[str]) -> str:
    more = [f"and {len(lists) - _MOST_LISTS} more"] if len(lists) > _MOST_LISTS else []
    return "; ".join(lists[:_MOST_LISTS] + more)
