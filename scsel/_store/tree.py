"""The tree of borders, which is kept with the results about merged or refined labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.merging.tree import Tree
from ..core.merging.windows import EDGES
from ..core.refining.verdicts import least_separated
from . import fields
from .pair_tests import as_table
from .ranking import retire_rankings
from .results import check_results_key, find_results, results_key, save_results


@dataclass(frozen=True)
class StoredTree:
    """Clusters are positions in ``names``; ``splits`` has an array per column, a row per split."""

    params: Mapping[str, Any]
    names: list[str]
    sizes: np.ndarray
    absorbed_into: np.ndarray  # per cluster: itself, or the one that it joined for being too small
    merged: list[str]  # per cluster, the name of its merged group
    groups: np.ndarray  # per cluster, the number of that group among the merged labels
    splits: Mapping[str, np.ndarray]
    sides: np.ndarray  # splits x clusters: 1 for the low side, 2 for the high side, else 0
    edges: np.ndarray  # of the histograms
    #: For refined labels, what ``refinement.py`` stores. The clusters are then the labels' own,
    #: and ``groups`` has their numbers among them.
    refinement: Mapping[str, Any] | None = None

    @property
    def is_significant(self) -> np.ndarray:
        """For each split, whether its valley is proven at the stored level."""
        return self.splits["log10_pval_adj"] <= np.log10(self.params["alpha"])

    @property
    def log10_matrix(self) -> np.ndarray:
        """Between two clusters, the adjusted p-value of the split that parts them."""
        return _between(self.sides, self.splits["log10_pval_adj"])

    @property
    def ends(self) -> np.ndarray:
        """For each split, the two clusters that meet at its border. Format 2 lacks them."""
        return np.column_stack([self.splits["low"], self.splits["high"]])

    def least_separated(self, nodes: np.ndarray) -> np.ndarray:
        """For each cluster its least separated border among ``nodes``; -1 if it has none."""
        return least_separated(nodes, self.ends, self.splits["separation"], len(self.names))


def check_merged_key(adata: AnnData, key: str, groupby: str) -> None:
    """Refuse to overwrite anything but earlier merged labels."""
    fields.check_key(key)
    is_ours = is_tree(adata, key) and not is_refined(adata, key)
    if key == groupby or results_key(adata, key) == key or (key in adata.obs and not is_ours):
        raise ValueError(
            f"adata.obs[{key!r}] would be overwritten, and holds no earlier merged labels. Pass "
            "another key_added, or delete it first."
        )
    check_results_key(adata, key)


def is_tree(adata: AnnData, key: str) -> bool:
    """Whether ``obs[key]`` was written with a tree."""
    return "tree" in find_results(adata, key)


def is_refined(adata: AnnData, key: str) -> bool:
    """Whether ``tl.refine_clusters`` wrote ``obs[key]``."""
    return "refinement" in find_results(adata, key).get("tree", {})


def merged_key(groupby: str) -> str:
    """The default column for merged labels."""
    return f"{fields.storable(groupby)}_merged"


def pack_tree(
    tree: Tree,
    names: list[str],
    sizes: np.ndarray,
    merged: list[str],
    genes: list[str],
    params: dict[str, Any],
) -> dict[str, Any]:
    """The record, but for ``groups``. The tree's clusters are positions in ``names``."""
    splits = tree.splits
    sides = np.zeros((len(splits), len(names)), np.int8)
    for row, split in zip(sides, splits, strict=True):
        row[np.isin(tree.absorbed_into, split.low)] = 1
        row[np.isin(tree.absorbed_into, split.high)] = 2

    def column(name: str, dtype: type, *shape: int) -> np.ndarray:
        return np.array(list(map(attrgetter(name), splits)), dtype).reshape(-1, *shape)

    histograms = column("border.valley.histogram", int, 3, len(EDGES) - 1)
    columns = {
        "parent": column("parent", int),
        "low": column("border.low", int),
        "high": column("border.high", int),
        "separation": column("border.separation.value", float),
        "separation_error": column("border.separation.error", float),
        "evidence": column("border.valley.evidence", object),
        "note": column("border.valley.note", object),
        "gene": np.array(genes, object),
        "windows": column("border.valley.windows", float, 3, 2),
        "counts": column("border.valley.counts", int, 3),
        "histogram": histograms[:, :2].copy(),
        "others": histograms[:, 2].copy(),
        "n_batches": column("border.valley.n_batches", int),
        "depth": column("border.valley.dip", float),
        "log10_pval": column("border.valley.log_pval", float) / np.log(10),
        "log10_pval_adj": column("border.log_adjusted", float) / np.log(10),
    }
    matrix = 10 ** _between(sides, columns["log10_pval_adj"])
    return {
        "params": params,
        "names": np.array(names, object),
        "sizes": sizes,
        "hosts": tree.absorbed_into,
        "merged": np.array(merged, object),
        "splits": columns,
        "sides": sides,
        "edges": EDGES,
        "pvals_adj": as_table(matrix, dict(enumerate(names))),
    }


def save_tree(
    adata: AnnData, key: str, labels: pd.Categorical, checksum: str, record: dict[str, Any]
) -> None:
    """Write the merged labels and their tree, in place of earlier ones."""
    with fields.transaction(adata):
        if key in adata.obs and find_results(adata, key).get("partition") != checksum:
            retire_rankings(adata, key)
            adata.uns.pop(f"{key}_colors", None)
        adata.obs[key] = labels
        save_results(adata, key, checksum, {"tree": record})


def load_tree(adata: AnnData, key: str) -> StoredTree:
    """The stored tree."""
    tree = find_results(adata, key).get("tree")
    if tree is None:
        merged = merged_key(str(key))
        hint = f" Or pass key={merged!r}." if is_tree(adata, merged) else ""
        hint = hint or " Or pass key='refined'." * is_refined(adata, "refined")
        raise ValueError(
            f"adata has no tree for {key!r}. Run scsel.tl.refine_clusters or "
            f"scsel.tl.merge_clusters first, and pass the column that it sets as key.{hint}"
        )
    names, merged_names = ([str(name) for name in tree[field]] for field in ("names", "merged"))
    return StoredTree(
        tree["params"],
        names,
        tree["sizes"],
        tree["hosts"],
        merged_names,
        tree["groups"],
        tree["splits"],
        tree["sides"],
        tree["edges"],
        tree.get("refinement"),
    )


def _between(sides: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix = np.full((sides.shape[1],) * 2, np.nan)
    for row, value in zip(sides, values, strict=True):
        matrix[np.ix_(row == 1, row == 2)] = matrix[np.ix_(row == 2, row == 1)] = value
    return matrix
