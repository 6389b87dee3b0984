"""What the correction does to a cluster's markers."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from scipy.special import log_ndtr

from .._checks import arguments
from .._store.following import ranked_group, read_ranking, reference_of
from ._style import BLUE, GREY, RED, axes_or_new, finish, shorten


def markers(
    adata: AnnData,
    group: str | None = None,
    *,
    key: str = "rank_genes_groups",
    n_genes: int = 10,
    alpha: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each gene's selective against its naive evidence, for one cluster.

    Real markers lie near the diagonal. Genes that differ only because the clustering used them
    lie along the bottom.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.rank_genes_groups`.
    group
        The cluster; by default the first that was ranked.
    key
        The ``key_added`` of the ranking.
    n_genes
        How many of the first markers to name.
    alpha
        Genes with an adjusted p-value below this are coloured.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    n_genes = arguments.integer("n_genes", n_genes, 0)
    ranking = read_ranking(adata, key)
    group = ranked_group(ranking, group)
    groups = list(ranking["names"].dtype.names)
    tested = ~np.isnan(ranking["pvals"][group])
    if not tested.any():
        raise ValueError(f"Cluster {group!r} was too small to test. Pass another of {groups}.")
    names, scores, naive_scores, adjusted = (
        ranking[field][group][tested] for field in ("names", "scores", "scores_naive", "pvals_adj")
    )
    naive = _evidence(naive_scores)
    # Across donors, a score is no z-score.
    pvals = ranking["pvals"][group][tested]
    selective = np.where(pvals > 0, -np.log10(np.maximum(pvals, 1e-320)), _evidence(scores))
    found = adjusted < alpha

    ax = axes_or_new(ax, (5.4, 4.4))
    top = 1.05 * max(naive.max(), selective.max(), 3)
    ax.plot([0, top], [0, top], color="0.75", linewidth=0.8, linestyle="--", zorder=0)
    for genes, colour, label in (
        (~found, GREY, "Not significant"),
        (found & (scores < 0), BLUE, "Lower"),
        (found & (scores > 0), RED, "Higher"),
    ):
        ax.scatter(
            naive[genes],
            selective[genes],
            s=12,
            color=colour,
            linewidths=0,
            alpha=0.8,
            label=f"{label} ({genes.sum():,})",
            rasterized=len(names) > 5000,
        )
    # Names stand in a column at the right, in the order of their points, so none can overlap.
    merits = ranking["specificities"][group][tested] if "specificities" in ranking else 0 * scores
    order = np.argsort(-np.where(found & (scores > 0), np.nan_to_num(merits), -1), kind="stable")
    named = order[[isinstance(name, str) for name in names[order]]][:n_genes]
    step = min(0.06, 0.9 / max(len(named), 1))
    named = named[np.argsort(-selective[named])]
    start = np.clip(selective[named].max(initial=0) / top, step * len(named), 0.97)
    for rank, gene in enumerate(named):
        ax.annotate(
            names[gene],
            (naive[gene], selective[gene]),
            (1.06 * top, (start - rank * step) * top),
            va="center",
            fontsize=8,
            style="italic",
            color="black" if found[gene] else GREY,
            parse_math=False,
            arrowprops={"arrowstyle": "-", "color": "0.7", "lw": 0.5, "relpos": (0, 0.5)},
        )
    ax.set(xlim=(-0.02 * top, 1.28 * top), ylim=(-0.02 * top, top))
    ax.set(xlabel=r"Naive $-\log_{10} p$", ylabel=r"Selective $-\log_{10} p$")
    ax.set_title(
        f"{shorten(group)} against {shorten(reference_of(ranking, group))}",
        fontsize=11,
        parse_math=False,
    )
    ax.legend(
        loc="upper left",
        frameon=False,
        fontsize=8,
        markerscale=1.5,
        handletextpad=0.1,
        title=f"At adjusted p < {alpha:g}",
        title_fontsize=8,
        alignment="left",
        reverse=True,
    )
    return finish(ax, show)


def _evidence(scores: np.ndarray) -> np.ndarray:
    """Minus log10 of the two-sided p-value, from the score, where it does not underflow."""
    return -(log_ndtr(-np.abs(scores.astype(float))) + np.log(2)) / np.log(10)
