"""The tables of refining and merging."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import ndtri

from .._input import arguments
from .._input.results import (
    read_refinement,
    read_tree,
)
from .._store.tree import StoredTree


def clusters_df(adata: AnnData, key: str = "refined", *, confidence: float = 0.95) -> pd.DataFrame:
    """The clusters of :func:`scsel.tl.refine_clusters`, with a row for each, and how sure it is.

    Parameters
    ----------
    adata
        The refined data.
    key
        The column of refined labels.
    confidence
        The level of the separation's interval.

    Returns
    -------
    pandas.DataFrame
        ``cluster``, its ``group`` and ``n_cells``; ``came_from``, the given clusters of which it
        was made, and the ``change``: "kept", "joined", "split", "split and joined" or "new";
        ``n_moved_in``, its cells from any other given cluster, which moved across a border;
        ``nearest``, its least separated neighbour; their ``separation``, from ``separation_low``
        to ``separation_high``; ``pval_adj``, for a valley between them; that border's ``node``,
        as in :func:`splits_df`; ``unproven_to``, the least separated of the neighbours from which
        no proven valley parts it, if any; and the ``verdict``, which is about that border:

        - "distinct": proven valleys part it from all its neighbours.
        - "neighbouring state": it is separated, but clearly runs into a cluster of its group.
        - "apart, valley not proven": the cells show neither a valley nor its absence.
        - "too small to judge": it has under 10 different cells, not counting those that plainly
          belong to another cluster.
        - "cannot be told from a batch": it shares no batch with a neighbour, or barely.
        - "one population": there is no other cluster to judge it against.

        Separation is an effect size and no p-value. A cut through one Gaussian gives about 1.
        Its interval allows for the number of cells, but not for the clustering.
    """
    tree, refinement = read_refinement(adata, key)
    margin = ndtri((1 + arguments.share("confidence", confidence)) / 2)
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
        "change": _changes(origins),
        "n_moved_in": tree.sizes - origins.sum(axis=1) if len(given) else 0,
        "nearest": np.array([*tree.names, ""], object)[refinement["nearest"]],
        "separation": separation,
        "separation_low": np.maximum(separation - margin * error, 0),
        "separation_high": separation + margin * error,
        "pval_adj": 10 ** of_border("log10_pval_adj"),
        "node": nodes,
        "unproven_to": np.where(nodes >= 0, _unproven_neighbours(tree), ""),
        "verdict": [str(verdict) for verdict in refinement["verdicts"]],
    }
    return pd.DataFrame(table)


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
    """The tree of :func:`scsel.tl.merge_clusters`, with a row per split, from the top.

    Each split is one border between two neighbouring clusters, and its sides are all the clusters
    that weaker borders join to those two. Refined labels have such a tree too.

    Parameters
    ----------
    adata
        The merged data.
    key
        The column of merged labels, such as ``"leiden_merged"``.

    Returns
    -------
    pandas.DataFrame
        ``node``, for :func:`scsel.pl.split`, and its ``parent`` (-1 for the root); the clusters of
        ``side_a`` and ``side_b``, and their cells ``n_a`` and ``n_b``; the ``evidence`` that was
        tested; ``pval``; ``pval_adj``, which alone says whether a split holds, and its log;
        ``significant``; ``depth``, the share of the expected cells that the valley lacks; each
        window's ``count_``, ``start_`` and ``stop_`` (``a``, ``valley``, ``b``), on a scale
        with the sides at 0 and 1; ``n_batches``; ``too_small``, the clusters that were joined to
        their nearest; a ``gene``, if the PCA's loadings show that the direction is mostly one; and
        a ``note`` if ``pval`` is 1 because of a "bridge" of cells between the sides, their
        "overlap", a valley that is only "grain" (one gene's gap in counts), or "no shared batch".
    """
    tree = read_tree(adata, key)
    splits = tree.splits
    names = np.array(tree.names, object)
    is_small = tree.absorbed_into != np.arange(len(names))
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
    return pd.DataFrame(table | {"gene": splits["gene"], "note": splits["note"]})
