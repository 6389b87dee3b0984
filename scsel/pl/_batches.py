"""One gene's difference in each donor."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from .._steps.sample_differences import sample_differences
from .._store.following import ranked_group, read_ranking, reference_of
from ._style import BLUE, RED, axes_or_new, finish, shorten


def batches(
    adata: AnnData,
    gene: str,
    group: str | None = None,
    *,
    key: str = "rank_genes_groups",
    confidence: float = 0.95,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a gene's difference in each batch or donor, and the overall interval.

    A point's area is its batch's weight. Batches that lack a side are left out. The differences
    are computed anew, so the expression and the embedding must still be there. They are those of
    your own cells: only the overall one is corrected for borders that may be invented.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.rank_genes_groups` with a ``batch_key``.
    gene
        The gene's name.
    group
        The cluster; by default the one in which the gene scores highest.
    key
        The ``key_added`` of the ranking.
    confidence
        The level of the interval. Across donors it is that of the mean over all
        donors that could have been sampled.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    table = get.rank_genes_groups_df(adata, group, key=key, confidence=confidence)
    table = table[table["names"] == str(gene)]
    ranking = read_ranking(adata, key)
    params = ranking["params"]
    if "batch_key" not in params:
        raise ValueError("The genes were ranked without batches. Rank again, with batch_key.")
    table = table.dropna(subset="pvals")
    if table.empty:
        raise ValueError(
            f"{gene!r} is not in the ranking, or was too rare to test. Pass one of the tested "
            "genes in scsel.get.rank_genes_groups_df(adata)."
        )
    row = table.loc[table["scores"].idxmax()]
    group = ranked_group(ranking, row["group"])
    found = sample_differences(adata, ranking, group, str(gene))
    names, weights, differences = found.index, found["weight"], found["difference"]

    n_rows = len(names) + 1.5
    ax = axes_or_new(ax, (4.8, float(np.clip(0.2 * n_rows + 1.2, 2.4, 10))))
    font = float(min(9, 520 / n_rows))
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.axvspan(row["ci_low"], row["ci_high"], color=RED, alpha=0.13, linewidth=0)
    areas = 0.8 * font**2 * np.array(weights) / max(weights)
    ax.scatter(
        differences, range(len(names)), s=np.maximum(areas, 4), color=BLUE, linewidths=0, zorder=3
    )
    ax.plot([row["ci_low"], row["ci_high"]], [n_rows - 1] * 2, color=RED)
    ax.plot(row["difference"], n_rows - 1, "D", color=RED, markersize=5)
    has_donors = row.get("tested_across", "donors" if params["replicates"] else "cells") == "donors"
    overall = f"{'Mean over donors' if has_donors else 'These cells'}, {confidence:.0%}"
    labels = [*map(shorten, names), overall]
    ax.set_yticks([*range(len(names)), n_rows - 1], labels, fontsize=font, parse_math=False)
    ax.set(ylim=(n_rows - 0.2, -0.8), xlabel="Difference in mean expression")
    ax.tick_params(axis="y", length=0)
    ax.set_title(
        f"{gene}: {shorten(group)} against {shorten(reference_of(ranking, group))}\n"
        f"adjusted p = {row['pvals_adj']:.1g}, same sign in {row['batches_agreeing']:.0%}",
        fontsize=10,
        parse_math=False,
    )
    return finish(ax, show)
