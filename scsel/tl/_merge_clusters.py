"""Which clusters are real?"""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._input import arguments
from .._input.arguments import RandomState
from .._input.columns import BatchKey, Partition
from .._input.suspects import lone_genes
from .._kinds import read_labels
from .._kinds.labels import Labels
from .._kinds.options import Options
from .._settings import workers
from .._store.tree import check_merged_key, merged_key, pack_tree, save_tree
from .._warnings import listed, warn
from ..core.comparisons.blocks import Cells
from ..core.holdout.split import draw_held_out_within
from ..core.merging.hosts import MIN_HELD_OUT, MIN_TRAINING, find_hosts
from ..core.merging.ties import dither, first_copies
from ..core.merging.tree import Tree, grow_tree
from ._gaps import BATCH_EFFECT


def merge_clusters(
    adata: AnnData,
    groupby: str = "scsel",
    *,
    evidence: Literal["gap", "shoulder"] = "gap",
    alpha: float = 0.05,
    use_rep: str | None = None,
    batch_key: BatchKey = None,
    rng: RandomState = 0,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Merge the clusters between which the cells show no valley.

    One population has one peak along every direction. 40% of the cells choose a tree of splits,
    each with a direction and three windows on it. The others test whether the middle window is
    emptier than one peak allows. Only the embedding is read, and no Gaussian model is assumed.

    "Merged" means no evidence of a valley, which is not proof of one type.

    Parameters
    ----------
    adata
        Cells with labels and an embedding.
    groupby
        The column of ``obs`` with the labels: scanpy's, an annotation, or scsel's own.
    evidence
        What keeps clusters apart. ``"gap"`` is a dip in density, as between distinct types.
        ``"shoulder"`` is also any departure from a log-concave density, as between CD4 and CD8
        T cells; curved trajectories and some heavy tails then count too. A shoulder must
        also hold among cells of the same noise, or it may be one of sequencing depth.
    alpha
        The chance of any false split in the whole tree. The tree does not depend on it.
    use_rep
        The ``obsm`` key of the embedding, or ``"X"``. The default is the one that scsel
        clustered; for other labels ``"X_pca"``, or else ``"X_scsel"``. It should not be an
        integrated one, even if the labels come from one.
    batch_key
        The ``obs`` column of samples, or a list of columns. A valley must then show within
        batches. A type that is alone in its batch cannot be told from a batch effect.
    rng
        A seed or a :class:`numpy.random.Generator`, for the split of the cells. scsel's holdout
        clusters keep their own split.
    key_added
        The column for the merged labels; ``f"{groupby}_merged"`` by default.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``obs[key_added]``, with names such as ``"0+3+7"``,
        and ``uns[f"scsel_{key_added}"]["tree"]``, which :func:`scsel.get.splits_df`,
        :func:`scsel.pl.tree`, :func:`scsel.pl.split` and :func:`scsel.pl.heatmap` read. Clusters
        of under about 10 cells are joined to their nearest, large or small, with a warning.
    """
    arguments.check_anndata(adata, copy=copy)
    arguments.choice("evidence", evidence, ("gap", "shoulder"))
    alpha, generator = arguments.share("alpha", alpha), arguments.generator(rng)
    labels = read_labels(adata, groupby, Options(use_rep, batch_key), to_merge=True)
    key_added = merged_key(groupby) if key_added is None else key_added
    check_merged_key(adata, key_added, groupby)
    labels.check_sums()
    labels.check_embedding()

    given = labels.categorical
    names, codes = list(labels.names.values()), given.codes[labels.labelled].astype(np.int64)
    kinds = ["gap", "shoulder"] if evidence == "shoulder" else ["gap"]
    cells, hosts = _judged_cells(labels, codes, generator)
    tree = grow_tree(cells, hosts, kinds, workers())
    genes = lone_genes(adata, labels.source.use_rep, [split.vector for split in tree.splits])
    holds = [split.log_adjusted / np.log(10) <= np.log10(alpha) for split in tree.splits]
    _warn_of_gaps(tree, names, holds)
    _warn_of_genes(genes, holds)

    groups = _cut(tree, holds)
    group_names = _name_groups(groups, names)
    merged = pd.Categorical.from_codes(np.append(groups, -1)[given.codes], group_names)
    # Stored results number groups by their first cell.
    numbers = np.argsort(pd.unique(groups[codes]))[groups]
    checksum = Partition(numbers[codes], {}).checksum
    params = labels.params | {"groupby": groupby, "evidence": evidence, "alpha": alpha}
    params["partition"] = checksum
    of_clusters = [group_names[group] for group in groups]
    record = pack_tree(tree, names, np.bincount(codes), of_clusters, genes, params)
    adata = adata.copy() if copy else adata
    save_tree(adata, key_added, merged, checksum, record | {"groups": numbers})
    return adata if copy else None


def _judged_cells(
    labels: Labels, codes: np.ndarray, rng: np.random.Generator
) -> tuple[Cells, np.ndarray]:
    """The cells that count, split into training and held-out ones, and each cluster's host."""
    points, batches, held_out = labels.source.points, labels.batches.codes, labels.source.held_out
    everyone = Cells(points, codes, len(labels.names), np.ones(len(codes), bool), batches, None)
    kept = first_copies(points)
    if (n_copies := int((~kept).sum())) > 0:
        points, codes, batches = points[kept], codes[kept], batches[kept]
    if n_copies > 0.01 * len(kept):
        warn(
            f"{n_copies:,} of {len(kept):,} cells are copies of others in the embedding. "
            "Each is counted once, which costs power. Remove duplicate cells, or use an embedding "
            "with continuous values."
        )
    # Training cells must include those that scsel's own clustering saw.
    tested = None if held_out is None else held_out[labels.labelled][kept]
    if tested is None or tested.all():
        tested = draw_held_out_within(codes, rng)
    cells = Cells(dither(points, rng), codes, len(labels.names), tested, batches, None)
    return cells, find_hosts(everyone, cells)


def _cut(tree: Tree, holds: list[bool]) -> np.ndarray:
    """Each cluster's merged group. Groups are in the order of their first clusters."""
    groups = np.zeros(len(tree.hosts), np.int64)
    for node, split in enumerate(tree.splits):
        if holds[node]:
            groups[split.high] = node + 1
    return pd.factorize(groups[tree.hosts])[0]


def _name_groups(groups: np.ndarray, names: list[str]) -> list[str]:
    joined: list[str] = []
    for group in range(groups.max() + 1):
        name = "+".join(names[cluster] for cluster in np.flatnonzero(groups == group))
        while name in joined:  # as when "a" and "b" merge beside "a+b"
            name += "*"
        joined.append(name)
    return joined


def _warn_of_gaps(tree: Tree, names: list[str], holds: list[bool]) -> None:
    if small := [f"{names[k]} to {names[host]}" for k, host in enumerate(tree.hosts) if host != k]:
        warn(
            f"Clusters of under about {MIN_TRAINING + MIN_HELD_OUT} cells are too small to judge, "
            f"and were joined to their nearest: {listed(small)}. If you know them to be types of "
            "their own, keep their labels."
        )
    failed = [
        (split, "+".join(names[leaf] for leaf in np.sort([*split.low, *split.high])))
        for node, split in enumerate(tree.splits)
        if not holds[node] and (split.parent < 0 or holds[split.parent])
    ]
    if apart := [group for split, group in failed if split.note == "no shared batch"]:
        warn(f"The clusters in {listed(apart)} were merged: they share no batch, {BATCH_EFFECT}")
    if grainy := [group for split, group in failed if split.met_grain]:
        warn(
            f"The clusters in {listed(grainy)} were merged despite a valley, because it is finer "
            "than the noise, like one gene's gap between no count and one. If the embedding's "
            "columns have different units, rescale them. If one gene is what defines your types, "
            "keep their labels."
        )


def _warn_of_genes(genes: list[str], holds: list[bool]) -> None:
    if lone := [f"{node} ({gene})" for node, gene in enumerate(genes) if gene and holds[node]]:
        warn(
            f"Splits {listed(lone)} each rest on one gene. Counts have a gap between none and one "
            "in any population, which shows in small panels and in scaled genes. Look at the "
            "gene's counts. If they are low, run the PCA without it, or with fewer components."
        )
