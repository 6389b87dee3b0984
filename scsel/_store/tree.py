"""The one record of merged, refined and assessed labels: the tree of their borders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from anndata import AnnData

from ..core.refining.verdicts import least_separated
from ..core.valleys.tree import Tree
from ..core.valleys.valley import UNSHARED
from ..core.valleys.windows import EDGES
from .pair_tests import as_table
from .results import find_results

#: The entries of the results about a column: the tree that made it, and that of its assessment.
MADE = "tree"
ASSESSED = "assessment"
REFINED = "refined"
#: What refining adds to the name of its column for the groups, and for the states.
GROUP = "_group"
STATE = "_state"
#: What the name of their aligned embedding ends in.
_ALIGNED = "_aligned"


@dataclass(frozen=True)
class StoredTree:
    """Clusters are positions in ``names``; ``splits`` has an array per column, a row per split."""

    params: Mapping[str, Any]
    names: list[str]
    sizes: np.ndarray
    absorbed_into: np.ndarray  # per cluster: itself, or the one whose borders stand for its own
    counterparts: (
        np.ndarray
    )  # per merged cluster, whether it was joined it to those in other samples
    genes: np.ndarray  # per cluster, the single genes across whose gaps it was joined
    merged: list[str]  # per cluster, the name of its group
    groups: np.ndarray  # per cluster, the number that its cells have in the column of labels
    splits: Mapping[str, np.ndarray]
    sides: np.ndarray  # splits x clusters: 1 for the low side, 2 for the high side, else 0
    edges: np.ndarray  # of the histograms
    parts_unshared: bool  # whether sides that share no sample are apart, as in merged labels
    #: The verdicts, and all else about each cluster. Merged labels have none.
    refinement: Mapping[str, Any] | None

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "StoredTree":
        """From what :func:`pack_tree` gave."""
        return cls(
            params=record["params"],
            names=[str(name) for name in record["names"]],
            sizes=record["sizes"],
            absorbed_into=record["hosts"],
            counterparts=record["counterparts"],
            genes=record["genes"],
            merged=[str(name) for name in record["merged"]],
            groups=record["groups"],
            splits=record["splits"],
            sides=record["sides"],
            edges=record["edges"],
            parts_unshared=bool(record["parts_unshared"]),
            refinement=record.get("refinement"),
        )

    @property
    def is_significant(self) -> np.ndarray:
        """For each split, whether its valley is proven at the stored level."""
        return self.splits["log10_pval_adj"] <= np.log10(self.params["alpha"])

    @property
    def holds(self) -> np.ndarray:
        """For each split, whether it parts two groups."""
        return self.is_significant | (self.parts_unshared & (self.splits["note"] == UNSHARED))

    @property
    def log10_matrix(self) -> np.ndarray:
        """Between two clusters, the adjusted p-value of the split that parts them."""
        return _between(self.sides, self.splits["log10_pval_adj"])

    @property
    def ends(self) -> np.ndarray:
        """For each split, the two clusters that meet at its border."""
        return np.column_stack([self.splits["low"], self.splits["high"]])

    def least_separated(self, nodes: np.ndarray) -> np.ndarray:
        """For each cluster its least separated border among ``nodes``; -1 if it has none."""
        return least_separated(nodes, self.ends, self.splits["separation"], len(self.names))


def find_tree(adata: AnnData, key: str, entry: str = MADE) -> StoredTree | None:
    """The tree that made ``obs[key]``, or that of another ``entry``."""
    record = find_results(adata, key).get(entry)
    return None if record is None else StoredTree.of(record)


def is_refined(adata: AnnData, key: str) -> bool:
    """Whether ``tl.refine_clusters`` wrote ``obs[key]``."""
    return "refinement" in find_results(adata, key).get(MADE, {})


def aligned_key(key: str) -> str:
    """The entry of ``obsm`` with the aligned cells of the refined clusters ``key``."""
    return f"X_{key}{_ALIGNED}"


def aligned_clusters(use_rep: str) -> str | None:
    """The reverse of :func:`aligned_key`; None for any other embedding."""
    is_aligned = use_rep.endswith(_ALIGNED)
    return use_rep.removeprefix("X_").removesuffix(_ALIGNED) if is_aligned else None


def load_tree(adata: AnnData, key: str) -> StoredTree:
    """The tree that made ``obs[key]``, or else that of its assessment."""
    if tree := find_tree(adata, key) or find_tree(adata, key, ASSESSED):
        return tree
    others = [name for name in (f"{key}_merged", REFINED) if find_tree(adata, name)]
    raise ValueError(
        f"adata has no tree for {key!r}. Run scsel.tl.refine_clusters or scsel.tl.assess_clusters "
        "first, and pass its column as key."
        + "".join(f" Or pass key={name!r}." for name in others[:1])
    )


def pack_tree(
    tree: Tree,
    params: dict[str, Any],
    *,
    names: list[str],
    sizes: np.ndarray,
    merged: list[str],
    numbers: np.ndarray,
    genes: Sequence[tuple[int, str]] = (),
) -> dict[str, Any]:
    """The record. The tree's clusters are positions in the other arguments.

    ``genes`` has each cluster that was joined across one gene's gap, with that gene.
    """

    def genes_of(clusters: np.ndarray) -> str:
        return ", ".join(dict.fromkeys(gene for cluster, gene in genes if cluster in clusters))

    splits = tree.splits
    sides = np.zeros((len(splits), len(names)), np.int8)
    for row, split in zip(sides, splits, strict=True):
        row[np.isin(tree.absorbed_into, split.low)] = 1
        row[np.isin(tree.absorbed_into, split.high)] = 2

    def column(name: str, dtype: type, *shape: int) -> np.ndarray:
        return np.array(list(map(attrgetter(name), splits)), dtype).reshape(-1, *shape)

    ends = [(split.border.low, split.border.high) for split in splits]
    histograms = column("border.valley.histogram", int, 3, len(EDGES) - 1)
    columns = {
        "parent": column("parent", int),
        "low": column("border.low", int),
        "high": column("border.high", int),
        "separation": column("border.separation.value", float),
        "separation_error": column("border.separation.error", float),
        "evidence": np.full(len(splits), "gap", object),
        "note": column("border.valley.note", object),
        "gene": np.array(
            [genes_of(np.flatnonzero(np.isin(tree.absorbed_into, own))) for own in ends], object
        ),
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
        "counterparts": np.zeros(len(names), bool),
        "genes": np.array([genes_of(own) for own in np.arange(len(names))[:, None]], object),
        "merged": np.array(merged, object),
        "groups": numbers,
        "splits": columns,
        "sides": sides,
        "edges": EDGES,
        "parts_unshared": False,
        "pvals_adj": as_table(matrix, dict(enumerate(names))),
    }


def _between(sides: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix = np.full((sides.shape[1],) * 2, np.nan)
    for row, value in zip(sides, values, strict=True):
        matrix[np.ix_(row == 1, row == 2)] = matrix[np.ix_(row == 2, row == 1)] = value
    return matrix
