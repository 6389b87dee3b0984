"""Which clusters are distinct, which are neighbouring states, and which could not be judged."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from .. import get
from .._store.following import default_key
from ..core.refining.technical import Cause
from ..core.refining.verdicts import Verdict
from ..core.separation.measure import ONE_POPULATION
from ._style import GREY, RED, axes_or_new, category_colours, finish, format_pval, shorten

_PLAIN: dict[str, Any] = {"linestyle": "", "color": "black", "markerfacecoloralt": "white"}
_TECHNICAL = {"markerfacecolor": RED, "markeredgecolor": RED}
#: Shapes carry the verdict, so that colour is free for the clusters and the figure prints in grey.
_MARKERS: dict[str, dict[str, Any]] = {
    Verdict.DISTINCT: {"marker": "o", "markerfacecolor": "black"},
    Verdict.UNPROVEN: {"marker": "o", "fillstyle": "left", "markerfacecolor": "black"},
    Verdict.STATE: {"marker": "o", "markerfacecolor": "white"},
    Verdict.NOT_SHOWN: {"marker": "s", "markerfacecolor": "white"},
    Cause.DOUBLETS: {"marker": "P", **_TECHNICAL},
    Cause.ONE_GENE: {"marker": "*", **_TECHNICAL},
    Cause.DEPTH: {"marker": "^", **_TECHNICAL},
    Cause.LOW_QUALITY: {"marker": "v", **_TECHNICAL},
    Verdict.BATCH: {"marker": "s", "markerfacecolor": GREY, "markeredgecolor": GREY},
    Verdict.TOO_SMALL: {"marker": "x", "markeredgecolor": GREY},
    Verdict.ALONE: {"marker": "D", "markerfacecolor": "white"},
}
#: Where the axis begins, and the least separation that is drawn.
_LEFT = 0.8
_LEAST = 0.85
#: Clusters without a judged border have their mark beside the axes, at this share of their width.
_BESIDE = 1.025
_TICKS = (1, 1.5, 2, 3, 5, 10, 20, 50, 100)
#: The height of a row, if there are few and if there are many.
_WIDE_ROW_INCHES = 0.28
_NARROW_ROW_INCHES = 0.135


def borders(
    adata: AnnData, key: str = "refined", *, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw each cluster's separation from its nearest neighbour, and the verdict on it.

    A row has the cluster with its size and colour; the separation with its 95% interval; and the
    neighbour, with the adjusted p-value of the valley between them. Lines part the groups. The
    grey band is the separation that cutting one population can give. The shape of the mark is the
    verdict of :func:`scsel.get.clusters_df`. If that is about another neighbour, to which no valley
    is proven, the row names it in brackets. A border that was not judged has no separation.

    Parameters
    ----------
    adata
        Cells with refined labels, or any others, as for :func:`scsel.get.clusters_df`.
    key
        The column of labels.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    key = default_key(adata, key)
    table = get.clusters_df(adata, key)
    n_rows = len(table)
    names = [f"{shorten(row.cluster, 24)} ({row.n_cells:,})" for row in table.itertuples()]
    neighbours = [_neighbour(row) for row in table.itertuples()]
    height = max(_NARROW_ROW_INCHES * n_rows, min(_WIDE_ROW_INCHES * n_rows, 4), 0.5)
    margins = 0.065 * (max(map(len, names)) + max(map(len, neighbours)))
    ax = axes_or_new(ax, (3.6 + margins, height + 1.5))
    row_points = 72 * ax.get_position().height * ax.figure.figure.get_size_inches()[1] / n_rows
    font = float(min(9, 0.85 * row_points))

    right = 1.15 * np.nanmax([2.5, *table["separation_high"]])
    ax.set(xscale="log", xlim=(_LEFT, right), ylim=(n_rows - 0.5, -0.5))
    ticks = [tick for tick in _TICKS if tick < right and (right < 25 or tick not in (1.5, 3))]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("Separation from the nearest cluster", fontsize=9)
    ax.axvspan(_LEFT, ONE_POPULATION, color="0.93", linewidth=0, zorder=0)
    for row in np.flatnonzero(table["group"].ne(table["group"].shift()))[1:]:
        ax.axhline(row - 0.5, color="0.8", linewidth=0.5, zorder=1)

    _draw_marks(ax, table, size=min(6.5, 0.62 * row_points))
    colours = category_colours(adata, key)
    _draw_names(ax, names, [colours.get(name, GREY) for name in table["cluster"]], font)
    for row, text in enumerate(neighbours):
        ax.annotate(
            text,
            (_BESIDE, row),
            (7, 0),
            ax.get_yaxis_transform(),
            "offset points",
            va="center",
            fontsize=font,
            color="0.25",
            parse_math=False,
        )
    n_groups = table["group"].nunique()
    title = f"{n_rows} cluster{'s' * (n_rows > 1)} in {n_groups} population{'s' * (n_groups > 1)}"
    ax.set_title(title, fontsize=11, loc="left")
    if any(neighbours):
        ax.annotate(
            "Nearest, valley's p",
            (_BESIDE, 1),
            (7, 4),
            "axes fraction",
            "offset points",
            fontsize=8,
            color="0.25",
            style="italic",
        )
    return finish(ax, show)


def _neighbour(row: Any) -> str:
    if np.isnan(row.pval_adj):
        return f"{shorten(row.nearest, 24)}, not judged" if row.nearest else ""
    pval = "<1e-99" if row.pval_adj < 1e-99 else format_pval(np.log10(row.pval_adj))
    text = f"{shorten(row.nearest, 24)}, {pval}"
    if row.unproven_to not in ("", row.nearest):
        text += f" (unproven to {shorten(row.unproven_to, 24)})"
    return text


def _draw_marks(ax: Axes, table: pd.DataFrame, size: float) -> None:
    """The separations with their intervals, and the legend of their shapes."""
    ax.hlines(table.index, table["separation_low"], table["separation_high"], "0.35", linewidth=0.9)
    positions = table["separation"].clip(lower=_LEAST)
    handles = {}
    for verdict, marker in _MARKERS.items():
        style = _PLAIN | marker
        if (is_own := table["verdict"] == verdict).any():
            ax.plot(positions[is_own], table.index[is_own], markersize=size, **style)
            beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False}
            for row in table.index[is_own & positions.isna()]:
                ax.plot(_BESIDE, row, markersize=size, **style, **beside)
            handles[str(verdict)] = Line2D([], [], markersize=6, **style)
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.figure.dpi_scale_trans)
    ax.legend(
        handles.values(),
        handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2,
        frameon=False,
        fontsize=8,
        handletextpad=0.2,
        columnspacing=1,
        borderaxespad=0,
    )


def _draw_names(ax: Axes, names: list[str], colours: list[Any], font: float) -> None:
    """The clusters' names, each beside a bar of its colour."""
    rows = np.arange(len(names))
    ax.barh(
        rows, 0.035, 0.9, -0.04, color=colours, transform=ax.get_yaxis_transform(), clip_on=False
    )
    ax.set(ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(rows, names, fontsize=font, parse_math=False)
    ax.tick_params(axis="y", length=0, pad=13)
    ax.spines["left"].set_visible(False)
