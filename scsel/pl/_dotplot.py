"""Which clusters have which genes."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .. import get, tl
from .._data.columns import Partition, read_given_labels, read_partition
from .._data.features import gene_names, gene_symbols
from .._store.fields import transaction
from .._store.following import shown_key, whole_ranking
from .._study.study import Study
from .._warnings import in_words
from ..core.markers.levels import group_sums
from ..get._markers import is_marker
from ._style import axes_or_new, finish, shorten

#: The first markers that are drawn of a cluster, and the genes for which a page has room.
_PER_CLUSTER = 4
_MOST_GENES = 60
_SCRATCH_KEY = "scsel_dotplot"


def dotplot(
    adata: AnnData,
    key: str | None = None,
    genes: str | Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each cluster's share of cells with each gene, and its mean expression.

    A dot's area is the share. Its colour is the mean, as a part of the gene's highest.

    Parameters
    ----------
    adata
        Cells with labels and expression. It is not changed.
    key
        The column of labels; by default the named types, or else the refined clusters.
    genes
        Names or symbols, or a dict of lists of them. By default they are each cluster's first
        markers, which are ranked for the plot if no ranking is stored.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    key = shown_key(adata, key)
    labels = read_given_labels(adata, key)
    shares, means = (
        _of_first_markers(adata, key) if genes is None else _of_genes(adata, labels, genes)
    )
    symbols = gene_symbols(adata)
    columns = [shorten(symbols.get(name, name), 18) for name in shares.columns]
    rows = [shorten(name, 32) for name in shares.index]
    step = min(0.2, 12 / max(len(columns), len(rows)))  # inches
    margins = [0.075 * max(map(len, names)) for names in (rows, columns)]
    height = max(step * len(rows), 1.5)
    ax = axes_or_new(ax, (step * len(columns) + margins[0] + 2.3, height + margins[1] + 0.4))

    lowest = np.minimum(means.min(), 0)
    levels = ((means - lowest) / (means.max() - lowest)).fillna(0)
    y, x = np.indices(shares.shape).reshape(2, -1)
    area = (62 * step) ** 2
    drawn = ax.scatter(
        x, y, area * shares.to_numpy().ravel(), levels.to_numpy().ravel(),
        cmap="Reds", vmin=0, vmax=1, edgecolors="0.5", linewidths=0.3,
    )  # fmt: skip
    font: dict[str, Any] = {"fontsize": 45 * step, "parse_math": False}
    ax.set_xticks(range(len(columns)), columns, rotation=90, fontstyle="italic", **font)
    ax.set_yticks(range(len(rows)), rows, **font)
    ax.set(xlim=(-0.7, len(columns) - 0.3), ylim=(len(rows) - 0.3, -0.7))
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=min(1, 1.5 / height), aspect=10, pad=0.01)
    bar.set_label("Mean, of the\ngene's highest", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    sizes = (0.1, 0.5, 1.0)
    handles = [
        Line2D([], [], marker="o", ls="", color="0.5", ms=np.sqrt(area * own)) for own in sizes
    ]
    ax.legend(
        handles, [f"{own:.0%}" for own in sizes], title="Cells with\nthe gene", title_fontsize=8,
        loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, labelspacing=0.9,
    )  # fmt: skip
    return finish(ax, show)


def _of_first_markers(adata: AnnData, key: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The shares and the means, as clusters x genes."""
    stored = whole_ranking(adata, key, "rest")
    adata = adata.copy() if adata.is_view and stored is None else adata
    with nullcontext() if stored else transaction(adata, keep=False):
        if stored is None:
            tl.rank_genes_groups(adata, key, key_added=_SCRATCH_KEY)
        table = get.rank_genes_groups_df(adata, key=stored or _SCRATCH_KEY, sort_by="specificity")
    markers = table[is_marker(table)]
    n_first = min(max(_MOST_GENES // table["group"].nunique(), 1), _PER_CLUSTER)
    first = list(markers.groupby("group", observed=True).head(n_first)["names"].unique())
    if not first:
        raise ValueError(f"No cluster of {key!r} has a marker. Pass the genes to draw.")
    if table["mean"].isna().all():  # an earlier release stored none
        return _of_genes(adata, read_partition(adata, key), first)
    dots = table[table["names"].isin(first)].drop_duplicates(["group", "names"])
    shares, means = (
        dots.pivot(index="group", columns="names", values=own)[first]
        for own in ("pct_nz_group", "mean")
    )
    return shares, means


def _of_genes(adata: AnnData, labels: Partition, genes: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    lists = genes.values() if isinstance(genes, Mapping) else [genes]
    wanted = [str(gene) for own in lists for gene in ([own] if isinstance(own, str) else own)]
    expression = Study.of(adata).expression()
    names = gene_names(expression.matrix.var)
    symbols = gene_symbols(adata)
    columns = {
        text: k for k, name in reversed([*enumerate(names)]) for text in (symbols.get(name), name)
    }
    if (unknown := [gene for gene in wanted if gene not in columns]) or not wanted:
        raise ValueError(
            f"{expression.matrix.name} has no gene {in_words([*map(repr, unknown)])}. Pass names "
            "as var has them."
        )
    used = [columns[gene] for gene in dict.fromkeys(wanted)]
    codes = labels.codes[labels.codes >= 0]
    ((sums, _, seen),) = expression.read(labels.codes >= 0, [group_sums(codes, len(labels.names))])
    shares, means = (
        pd.DataFrame(
            (own[:, used] / np.bincount(codes)[:, None])[list(labels.names)],
            list(labels.names.values()),
            names[used],
        )
        for own in (seen, sums)
    )
    return shares, means
