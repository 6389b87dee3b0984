"""The tables of clusters and of their borders."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import ndtri

from .._checks import arguments
from .._steps.assessment import verdicts_of
from .._store.following import default_key, read_tree
from .._store.tree import StoredTree
from .._warnings import in_words
from ..core.refining.technical import Cause
from ..core.refining.verdicts import Verdict

#: The cause of each verdict that has one, from the clusters and the detail that are stored.
_CAUSES: dict[str, str] = {
    Cause.DOUBLETS: "a mixture of {first} and {second}",
    Cause.ONE_GENE: "differs from {first} in {detail} alone",
    Cause.DEPTH: "like {first}, at another depth",
    Cause.LOW_QUALITY: "like {first}, with {detail}",
    Verdict.STATE: "runs into {first}",
    Verdict.UNPROVEN: "no valley is proven to {first}",
    Verdict.NOT_SHOWN: "no other genes confirm its border with {first}",
    Verdict.BATCH: "shares no sample with {first}, or only through a few strays",
}
_HIDDEN_COUNTERPART = "the counterpart of {first} in other samples of {detail!r}"


def clusters_df(adata: AnnData, key: str = "refined", *, confidence: float = 0.95) -> pd.DataFrame:
    """A row for each cluster, with its verdict and the evidence.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.refine_clusters` or :func:`scsel.tl.assess_clusters`.
    key
        The column of labels. One that has no stored verdicts is assessed with default settings.
    confidence
        The level of the separation's interval.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, its ``group`` and ``n_cells``; its ``verdict``, as :doc:`verdicts` explains
        them, and the ``cause`` in words; and what it was ``judged_by``: "counts", "scaled counts",
        which show only single genes, or the embedding's "geometry" alone.

        ``nearest`` is its least separated neighbour; their ``separation`` lies from
        ``separation_low`` to ``separation_high``; ``pval_adj`` is for a valley between them, and
        ``node`` is as in :func:`splits_df`. A border that was not judged has NaN. ``unproven_to``
        is the least separated neighbour from which no proven valley parts it, if any. A distinct
        cluster can have one, if that is a crumb of its own group: its verdict rests on
        ``group_pval_adj``, which is for the weakest valley around the whole group.

        ``came_from`` has the given clusters of which it was made, and ``change`` is "kept",
        "joined", "split", "split and joined" or "new". ``n_moved_in`` counts its cells from other
        given clusters. ``states`` names its parts with graded borders, and ``joined_genes`` the
        single genes on which a border within it had rested.

        With batches, ``samples`` names the ``n_samples`` in which it has cells, most first, and
        ``counterparts`` the parts that were joined across samples.
    """
    confidence = arguments.share("confidence", confidence)
    return tabulate_clusters(verdicts_of(adata, default_key(adata, key)), confidence)


def tabulate_clusters(tree: StoredTree, confidence: float = 0.95) -> pd.DataFrame:
    """The table of :func:`clusters_df`."""
    refinement = tree.refinement
    assert refinement is not None
    margin = ndtri((1 + confidence) / 2)
    nodes = refinement["nodes"]

    def of_border(column: str) -> np.ndarray:
        return np.append(tree.splits[column], np.nan)[nodes]

    separation = of_border("separation")
    error = of_border("separation_error")
    origins = refinement["origins"]
    given = np.array(refinement["given"], object)
    table = {
        "cluster": tree.names,
        "group": tree.merged,
        "n_cells": tree.sizes,
        "came_from": [", ".join(given[row > 0]) for row in origins],
        "change": _changes(origins) if "split" in tree.params else "kept",
        "n_moved_in": tree.sizes - origins.sum(axis=1) if len(given) else 0,
        "nearest": np.array([*tree.names, ""], object)[refinement["nearest"]],
        "separation": separation,
        "separation_low": np.maximum(separation - margin * error, 0),
        "separation_high": separation + margin * error,
        "pval_adj": np.where(np.isnan(separation), np.nan, 10 ** of_border("log10_pval_adj")),
        "node": nodes,
        "group_pval_adj": _group_pvals(tree),
        "unproven_to": np.where(nodes >= 0, _unproven_neighbours(tree), ""),
        "verdict": [str(verdict) for verdict in refinement["verdicts"]],
        "cause": _causes(refinement, tree.names),
        "judged_by": refinement["judged_by"],
        "states": _states(refinement, len(tree.names)),
        "joined_genes": tree.genes,
    }
    return pd.DataFrame(table | (_samples(refinement) if len(refinement["samples"]) else {}))


def _group_pvals(tree: StoredTree) -> np.ndarray:
    """For each cluster, the largest adjusted p-value among the borders of its group."""
    groups = pd.factorize(np.array(tree.merged, object))[0]
    largest = np.full(groups.max() + 1, np.nan)
    for node in np.flatnonzero(tree.holds):
        ends = groups[tree.ends[node]]
        largest[ends] = np.fmax(largest[ends], 10 ** tree.splits["log10_pval_adj"][node])
    return largest[groups]


def _causes(refinement: Mapping[str, Any], names: list[str]) -> list[str]:
    causes = []
    for cluster, (first, second) in enumerate(refinement["cause_clusters"]):
        verdict, detail = refinement["verdicts"][cluster], str(refinement["causes"][cluster])
        text = (
            _HIDDEN_COUNTERPART if verdict == Verdict.BATCH and detail else _CAUSES.get(verdict, "")
        )
        causes.append(
            text.format(first=names[first], second=names[second], detail=detail) * int(first >= 0)
        )
    return causes


def _states(refinement: Mapping[str, Any], n_clusters: int) -> list[str]:
    states = refinement.get("states", {"names": [], "clusters": np.zeros(0, int)})
    names = np.array(states["names"], object)
    parts = [names[states["clusters"] == cluster] for cluster in range(n_clusters)]
    return [", ".join(own) if len(own) > 1 else "" for own in parts]


def _samples(refinement: Mapping[str, Any]) -> dict[str, Any]:
    samples, given = (np.array(refinement[name], object) for name in ("samples", "given"))
    in_samples = refinement["in_samples"]
    parts: list[list[str]] = [[] for _ in in_samples]
    for part, cluster in enumerate(refinement["linked"]):
        clusters = "+".join(given[refinement["linked_given"][part]]) or "cells"
        parts[cluster].append(
            f"{clusters} in {in_words(samples[refinement['linked_samples'][part]].tolist())}"
        )
    return {
        "n_samples": np.count_nonzero(in_samples, axis=1),
        "samples": [
            ", ".join(samples[np.argsort(-row, kind="stable")[: np.count_nonzero(row)]])
            for row in in_samples
        ],
        "counterparts": ["; ".join(dict.fromkeys(own)) for own in parts],
    }


def _unproven_neighbours(tree: StoredTree) -> list[str]:
    """For each cluster, the one at the border that decides its verdict, or else an empty name."""
    ends = tree.ends
    nodes = tree.least_separated(np.flatnonzero(~tree.is_significant))
    return [
        "" if node < 0 else tree.names[ends[node].sum() - cluster]
        for cluster, node in enumerate(nodes)
    ]


def _changes(origins: np.ndarray) -> list[str]:
    """What became of the given clusters, from the cells that each refined one has of them."""
    has = origins > 0
    is_split = (has & (has.sum(axis=0) > 1)).any(axis=1)
    is_joined = has.sum(axis=1) > 1
    words = np.array(["kept", "joined", "split", "split and joined"])[2 * is_split + is_joined]
    return np.where(has.any(axis=1), words, "new").tolist()


def splits_df(adata: AnnData, *, key: str = "scsel_merged") -> pd.DataFrame:
    """The tree of borders between clusters, with a row per split, from the top.

    Each split is one border between two neighbouring clusters, and its sides are all the clusters
    that weaker borders join to those two.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.refine_clusters` or :func:`scsel.tl.assess_clusters`.
    key
        The column of labels; by default the refined ones.

    Returns
    -------
    pandas.DataFrame
        ``node``, for :func:`scsel.pl.split`, and its ``parent`` (-1 for the root); the clusters of
        ``side_a`` and ``side_b``, and their cells ``n_a`` and ``n_b``; the ``evidence`` that was
        tested; ``pval``; ``pval_adj``, which alone says whether a split holds, and its log;
        ``significant``; ``depth``, the share of the expected cells that the valley lacks; each
        window's ``count_``, ``start_`` and ``stop_`` (``a``, ``valley``, ``b``), on a scale
        with the sides at 0 and 1; ``n_batches``; ``too_small``, the clusters that were tested
        with their nearest, and ``counterparts``, those that were joined across samples; a
        ``gene`` across whose gap in counts either of the two had taken in a cluster; and a ``note``
        if ``pval`` is 1 because of a "bridge" of cells between the sides or their "overlap", or is
        NaN because they have "no shared batch".
    """
    return tabulate_splits(read_tree(adata, default_key(adata, key)))


def tabulate_splits(tree: StoredTree) -> pd.DataFrame:
    """The table of :func:`splits_df`."""
    splits = tree.splits
    names = np.array(tree.names, object)
    is_small = (tree.absorbed_into != np.arange(len(names))) & ~tree.counterparts
    is_small &= tree.genes == ""
    if tree.refinement is not None:  # technical clusters have no borders either
        is_small &= ~np.isin(tree.refinement["verdicts"], list(Cause))
    table: dict[str, Any] = {"node": np.arange(len(tree.sides)), "parent": splits["parent"]}
    sides = {"a": tree.sides == 1, "b": tree.sides == 2}
    table |= {f"side_{s}": ["+".join(names[row]) for row in rows] for s, rows in sides.items()}
    table |= {f"n_{side}": rows @ tree.sizes for side, rows in sides.items()}
    table |= {
        "evidence": splits["evidence"],
        "pval": 10 ** splits["log10_pval"],
        "pval_adj": 10 ** splits["log10_pval_adj"],
        "log10_pval_adj": splits["log10_pval_adj"],
        "significant": tree.is_significant,
        "depth": splits["depth"],
    }
    for index, window in enumerate(("a", "valley", "b")):
        table[f"count_{window}"] = splits["counts"][:, index]
        table[f"start_{window}"], table[f"stop_{window}"] = splits["windows"][:, index].T
    table["n_batches"] = splits["n_batches"]
    table["too_small"] = ["+".join(names[is_small & (row > 0)]) for row in tree.sides]
    table["counterparts"] = ["+".join(names[tree.counterparts & (row > 0)]) for row in tree.sides]
    return pd.DataFrame(table | {"gene": splits["gene"], "note": splits["note"]})
