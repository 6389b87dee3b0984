"""The valley at one border, or its absence."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._checks import arguments
from .._store.following import default_key, read_tree
from .._store.own_clusters import find_cluster
from .._store.tree import StoredTree
from ._style import BLUE, GREY, RED, axes_or_new, finish, format_pval, shorten

#: Fewer cells get the coarser bins of the windows' own grid.
_FEW_CELLS = 1000
_CAUSES = {
    "bridge": "a bridge joins the sides",
    "overlap": "the sides overlap",
}


def split(
    adata: AnnData,
    node: int | str | Sequence[str] = 0,
    *,
    key: str = "scsel_merged",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the held-out cells along the direction of one border, with the three windows.

    The bar in each window is its mean height. A gap needs the middle bar below both others.
    All cells near the border count, whatever their labels. With batches, the cells are shifted so
    that the batches line up.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.refine_clusters` or :func:`scsel.tl.assess_clusters`.
    node
        A cluster's name, for the border with its nearest neighbour. Or two names, for the border
        between them; if they are no neighbours, the strongest on the way from one to the other.
        Or a number, as in :func:`tree` and :func:`scsel.get.splits_df`, where the root is 0.
    key
        The column of labels; by default the refined ones.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    key = default_key(adata, key)
    stored = read_tree(adata, key)
    node = _find_node(stored, node, key)
    row = {name: values[node] for name, values in stored.splits.items()}
    if np.isnan(row["windows"]).any():
        raise ValueError(
            f"Split {node} has no direction to draw ({row['note']}). Pass another node."
        )
    histogram, edges = border_histogram(stored, node)
    total = histogram.sum(axis=0)

    ax = axes_or_new(ax, (5.6, 3.6))
    tops = histogram.cumsum(axis=0)
    labels = *(f"{stored.names[end]} side" for end in stored.ends[node]), "other cells"
    for top, own, colour, label in zip(tops, histogram, (BLUE, RED, GREY), labels, strict=True):
        if own.any() or colour != GREY:
            ax.stairs(
                top,
                edges,
                baseline=top - own,
                fill=True,
                color=colour,
                alpha=0.75,
                linewidth=0,
                label=f" {shorten(label, 30)}",
            )
    heights = row["counts"] * (edges[1] - edges[0]) / np.diff(row["windows"]).ravel()
    # A rare type's peak, which the test is about, would vanish beside a large one.
    is_lopsided = total.max() > 15 * max(min(heights[0], heights[2]), 1)
    if is_lopsided:
        ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    for index, (start, stop) in enumerate(row["windows"]):
        ax.axvspan(
            start, stop, facecolor="0.86" if index == 1 else "0.94", edgecolor="white", zorder=0
        )
        ax.plot(
            [start, stop], [heights[index]] * 2, color="black", solid_capstyle="butt", clip_on=False
        )
        ax.annotate(
            f"{row['counts'][index]:,}",
            ((start + stop) / 2, 0.93 if index == 1 else 0.99),
            xycoords=("data", "axes fraction"),
            ha="center",
            va="top",
            fontsize=8,
        )
    used = edges[np.flatnonzero(total)]
    low = used.min(initial=row["windows"].min())
    high = used.max(initial=row["windows"].max())
    ax.set(
        xlim=(low - 0.05, high + 0.1), ylim=(0, (1.4 if is_lopsided else 1.2) * max(total.max(), 1))
    )
    ax.set(xlabel="Position between the two sides")
    ax.set(ylabel="Held-out cells" + " (root scale)" * bool(is_lopsided))
    verdict = f"adjusted p = {format_pval(row['log10_pval_adj'])}"
    if row["note"]:
        verdict = _CAUSES.get(row["note"], row["note"])
    if row["separation"] >= 0:
        verdict += f", separation {row['separation']:.2f}"
    ax.set_title(f"Split {node} ({row['evidence']}): {verdict}", fontsize=11)
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        ncols=3,
        frameon=False,
        fontsize=8,
        handlelength=1,
        handletextpad=0.3,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return finish(ax, show)


def border_histogram(stored: StoredTree, node: int) -> tuple[np.ndarray, np.ndarray]:
    """The held-out cells of the two sides and of all others, as 3 x bins; and the bins' edges."""
    sides = stored.splits["histogram"][node]
    others = stored.splits["others"][node]
    step = 2 if sides.sum() < _FEW_CELLS else 1
    return np.vstack([sides, others]).reshape(3, -1, step).sum(axis=2), stored.edges[::step]


def _find_node(stored: StoredTree, node: int | str | Sequence[str], key: str) -> int:
    """The number of the split that the user named."""
    listing = f"scsel.get.splits_df(adata, key={key!r}) lists them."
    if not isinstance(node, str | tuple | list):
        number = arguments.integer("node", node, 0)
        if number >= len(stored.sides):
            raise ValueError(
                f"There is no node {node}: the tree has {len(stored.sides)} split(s), numbered "
                f"from 0. {listing}"
            )
        return number
    names = [node] if isinstance(node, str) else list(node)
    if len(names) not in (1, 2):
        raise ValueError(f"node has {len(names)} names. Pass one cluster, or two.")
    clusters = [find_cluster(dict(enumerate(stored.names)), name) for name in names]
    sides = stored.sides[:, clusters]
    if len(clusters) == 2:
        found = np.flatnonzero(sides.prod(axis=1) == 2)
    else:
        nearest = stored.least_separated(np.arange(len(sides)))[clusters]
        found = nearest[nearest >= 0]
    if not len(found):
        raise ValueError(
            f"No border was tested for {names}: a cluster is too small to judge, is technical, "
            f"or has no neighbour. Pass another border; {listing}"
        )
    return int(found[0])
