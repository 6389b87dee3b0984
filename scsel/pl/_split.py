"""The valley of one split, or its absence."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._input import arguments
from .._input.results import read_tree
from ._style import BLUE, RED, axes_or_new, finish, format_pval, shorten

_CAUSES = {
    "bridge": "a bridge joins the sides",
    "grain": "finer than the noise",
    "overlap": "the sides overlap",
}


def split(
    adata: AnnData,
    node: int = 0,
    *,
    key: str = "scsel_merged",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the held-out cells along the direction of one split, with the three windows.

    The bar in each window is its mean height. A gap needs the middle bar below both others.
    With batches, the cells are shifted so that the batches line up. A shoulder that shows here
    may still fail, if it is one between noisier and quieter cells.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.merge_clusters`.
    node
        The split's number, as in :func:`tree` and :func:`scsel.get.splits_df`. The root is 0.
    key
        The column of merged labels, such as ``"leiden_merged"``.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    stored = read_tree(adata, key)
    if arguments.integer("node", node, 0) >= len(stored.sides):
        raise ValueError(
            f"There is no node {node}: the tree has {len(stored.sides)} split(s), numbered from 0. "
            f"scsel.get.splits_df(adata, key={key!r}) lists them."
        )
    row = {name: values[node] for name, values in stored.splits.items()}
    if np.isnan(row["windows"]).any():
        raise ValueError(
            f"Split {node} has no direction to draw ({row['note']}). Pass another node."
        )
    # Few cells get the coarser bins of the windows' own grid.
    step = 2 if row["histogram"].sum() < 1000 else 1
    edges, histogram = stored.edges[::step], row["histogram"].reshape(2, -1, step).sum(axis=2)
    total, names = histogram.sum(axis=0), np.array(stored.names, object)

    ax = axes_or_new(ax, (5.6, 3.6))
    for side, colour, bottom in ((0, BLUE, 0 * total), (1, RED, histogram[0])):
        label = shorten("+".join(names[stored.sides[node] == side + 1]), 34)
        ax.stairs(
            bottom + histogram[side], edges, baseline=bottom, fill=True, color=colour, alpha=0.75,
            linewidth=0, label=f" {label}",
        )  # fmt: skip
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
            f"{row['counts'][index]:,}", ((start + stop) / 2, 0.93 if index == 1 else 0.99),
            xycoords=("data", "axes fraction"), ha="center", va="top", fontsize=8,
        )  # fmt: skip
    used = edges[np.flatnonzero(total)]
    low, high = used.min(initial=row["windows"].min()), used.max(initial=row["windows"].max())
    ax.set(
        xlim=(low - 0.05, high + 0.1), ylim=(0, (1.4 if is_lopsided else 1.2) * max(total.max(), 1))
    )
    ax.set(xlabel="Position between the two sides")
    ax.set(ylabel="Held-out cells" + " (root scale)" * bool(is_lopsided))
    verdict = f"adjusted p = {format_pval(row['log10_pval_adj'])}"
    parent = row["parent"]
    if parent >= 0 and stored.splits["log10_pval_adj"][parent] > np.log10(stored.params["alpha"]):
        verdict = "below a split that failed"
    elif row["note"]:
        verdict = _CAUSES.get(row["note"], row["note"])
    ax.set_title(f"Split {node} ({row['evidence']}): {verdict}", fontsize=11)
    legend = ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False, fontsize=8,
        handlelength=1, handletextpad=0.3, columnspacing=1,
    )  # fmt: skip
    for text in legend.get_texts():
        text.set_parse_math(False)
    return finish(ax, show)
