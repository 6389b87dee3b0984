"""The tree of splits."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from .._store.following import default_key, read_tree
from .._store.tree import GROUP, StoredTree
from ._style import GREY, axes_or_new, category_colours, finish, format_pval, shorten

_HOLDS: dict[str, Any] = {"color": "black", "linewidth": 1.2}
_FAILS: dict[str, Any] = {"color": GREY, "linewidth": 0.7}
_ROW_INCHES = 0.155
_LEVEL_INCHES = 0.62


def tree(
    adata: AnnData,
    *,
    key: str = "scsel_merged",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the clusters as leaves, the splits with their adjusted p-values, and the populations.

    Each split that was reached has its number, for :func:`split`, and its p-value. Those below
    one that failed have failed too, and are not shown. The groups have the UMAP's colours.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.refine_clusters` or :func:`scsel.tl.assess_clusters`.
    key
        The column of labels; by default the refined ones.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    key = default_key(adata, key)
    stored = read_tree(adata, key)
    alpha = float(stored.params["alpha"])
    parents = stored.splits["parent"]
    holds = stored.holds
    is_reached = np.append(holds, True)[parents]
    order, rows, places, children = _lay_out(stored, is_reached)
    width = max(places[:, 0].max(initial=0) + 1, 2)
    names = [
        f"{shorten(stored.names[k])}{'*' * int(stored.absorbed_into[k] != k)} ({stored.sizes[k]:,})"
        for k in order
    ]
    size = (
        min(width * _LEVEL_INCHES, 11) + 0.7 + 0.07 * max(map(len, names)),
        max(_ROW_INCHES * len(order), min(0.3 * len(order), 3), 1.2) + 0.9,
    )
    ax = axes_or_new(ax, (max(size[0], 3.6), size[1]))
    box = ax.get_position()
    inches = ax.figure.figure.get_size_inches() * (box.width, box.height)
    font = float(min(9, 58 * inches[1] / len(order), 13 * inches[0] / width))

    for node, (x, y) in enumerate(places):
        style = _HOLDS if holds[node] else _FAILS
        (x0, y0), (x1, y1) = children[node]
        ax.plot([x0, x, x, x1], [y0, y0, y1, y1], solid_joinstyle="miter", **style)
        if parents[node] < 0:
            ax.plot([x, x + 0.9], [y, y], **_HOLDS)
        if is_reached[node]:
            value = stored.splits["log10_pval_adj"][node]
            ax.annotate(
                f"[{node}] {'<1e-99' if value < -99 else format_pval(value)}",
                (x, y),
                (-2, 1.5),
                textcoords="offset points",
                ha="right",
                va="bottom",
                fontsize=min(font, 7.5),
                color="black" if holds[node] else "0.4",
                annotation_clip=False,
            )
    colours = category_colours(adata, key if stored.refinement is None else key + GROUP)
    for group in dict.fromkeys(stored.merged):
        own = rows[[name == group for name in stored.merged]]
        corner = (-0.32, own.min() - 0.42)
        height = np.ptp(own) + 0.84
        ax.add_patch(Rectangle(corner, 0.27, height, color=colours.get(group, GREY), linewidth=0))
    ax.set(xlim=(width + 0.1, -0.34), ylim=(len(order) - 0.4, -0.9), xticks=[])
    ax.yaxis.tick_right()
    ax.set_yticks(range(len(order)), names, fontsize=font, parse_math=False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    n_groups = len(set(stored.merged))
    ax.set_title(f"{len(order)} clusters in {n_groups} group{'s' * (n_groups > 1)}", fontsize=11)
    handles = {
        f"adjusted p ≤ {alpha:g}": Line2D([], [], **_HOLDS),
        "merged": Line2D([], [], **_FAILS),
    }
    if (stored.absorbed_into != np.arange(len(order))).any():
        handles["* no border of its own"] = Line2D([], [], linestyle="")
    ax.legend(
        handles.values(),
        handles,
        loc="upper left",
        bbox_to_anchor=(0, 0),
        ncols=3,
        frameon=False,
        fontsize=8,
        handlelength=1.2,
        columnspacing=1,
        handletextpad=0.5,
        borderaxespad=0,
    )
    return finish(ax, show)


def _lay_out(
    stored: StoredTree, is_reached: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The clusters from top to bottom, each one's row, and where the nodes and their children are.

    The tips are at x = 0. A split that was reached takes a whole unit, to have room for its text.
    """
    sides = stored.sides
    parents = stored.splits["parent"]
    # A split comes before those below it, so sorting by sides gives an order without crossings.
    order = np.lexsort([stored.absorbed_into, *sides[::-1]])
    rows = np.argsort(order)
    places = np.zeros((len(sides), 2))
    children = np.zeros((len(sides), 2, 2))
    for node in reversed(range(len(sides))):
        for side in (0, 1):
            members = sides[node] == side + 1
            below = [n for n in np.flatnonzero(parents == node) if sides[n][members].any()]
            children[node, side] = places[below[0]] if below else (0, rows[members].mean())
        x, y = children[node].T
        # Text stands to the left of a reached child, and needs the room.
        shown = np.flatnonzero((parents == node) & is_reached)
        places[node] = max(x.max() + 0.12, places[shown, 0].max(initial=-1) + 1), y.mean()
    return order, rows, places, children
