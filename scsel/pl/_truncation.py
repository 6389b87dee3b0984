"""Why a pair has its p-value."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._store.following import default_key, find_truncated_pair, read_pair_tests
from ..core.numerics import intervals
from ..core.numerics.tails import ChiLaw
from ._style import BLUE, GREY, RED, axes_or_new, finish, format_pval

_SET: dict[str, Any] = {"facecolor": BLUE, "alpha": 0.25, "edgecolor": BLUE}
_UNEXPLORED: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": GREY,
    "hatch": "///",
    "linewidth": 0,
}
#: The close-up covers the part of the set whose log density is within this of its highest.
_VISIBLE = 7.0


def truncation(
    adata: AnnData,
    cluster_a: str,
    cluster_b: str,
    *,
    key: str = "scsel",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the null density, the truncation set and the observed distance for one pair.

    The naive p-value is the area under the null density beyond the observed value. The selective
    one is that area's share within the truncation set, which a close-up shows.

    Parameters
    ----------
    adata
        Data that were clustered without holdout, and tested.
    cluster_a, cluster_b
        The names of the two clusters.
    key
        The ``key_added`` of the clustering.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    tests = read_pair_tests(adata, default_key(adata, key))
    pair = find_truncated_pair(tests, cluster_a, cluster_b)
    row = {name: values[pair] for name, values in tests.columns.items()}
    law = ChiLaw(row["null_scale"], int(tests.params["df"]))
    observed = row["statistic"]
    inside, unexplored = tests.sets_of(pair)

    ax = axes_or_new(ax, (6.4, 4.4))
    end = 1.15 * max(observed, law.mode + 4 * law.scale)
    bulk = np.clip(law.mode + law.scale * np.linspace(-6, 6, 300), 0, end)
    values = np.union1d(np.linspace(0, end, 200), bulk)
    density = np.exp(law.log_density(values, law.mode))
    ax.fill_between(values, density, facecolor="0.9", edgecolor="0.3")
    handles = {"Null density": Patch(facecolor="0.9", edgecolor="0.3")}
    shaded = [("Same clustering", inside, _SET)]
    if row["pval_is_bound"] and len(unexplored):
        shaded.append(("Not searched", unexplored, _UNEXPLORED))
    for label, parts, style in shaded:
        spans = [(low, high - low) for low, high in intervals.clip(parts, 0, end)]
        ax.broken_barh(spans, (0, 1), **style)
        handles[label] = Patch(**style)
    # The set is often narrower than a pixel, so it is also marked on the axis.
    for piece in intervals.clip(inside, 0, end):
        ax.plot(piece, [0, 0], color=BLUE, lw=5, solid_capstyle="projecting", clip_on=False)
    ax.plot([observed] * 2, [0, 1.1], color=RED, linewidth=1)
    ax.set(xlim=(0, end), ylim=(0, 2.9), yticks=[], xlabel="Distance between the cluster means")
    ax.spines["left"].set_visible(False)

    relation = "≤" if row["pval_is_bound"] else "="
    ax.set_title(
        f"{cluster_a} against {cluster_b}: "
        f"p {relation} {format_pval(row['log10_pval'])} "
        f"(naive: {format_pval(row['log10_pval_naive'])})",
        fontsize=11,
        parse_math=False,
    )
    ax.legend(
        [*handles.values(), Line2D([], [], color=RED, linewidth=1), Patch(color=RED, alpha=0.7)],
        [*handles, "Observed", "As far or further"],
        loc="upper left",
        frameon=False,
        fontsize=8,
    )
    if len(inside):
        _close_up(ax.inset_axes((0.4, 0.53, 0.58, 0.37)), law, inside, observed)
    return finish(ax, show)


def _close_up(ax: Axes, law: ChiLaw, inside: np.ndarray, observed: float) -> None:
    peaks = np.clip(law.mode, inside[:, 0], inside[:, 1])
    peak = peaks[np.argmax(law.log_density(peaks, observed))]
    grid = np.maximum(peak + law.scale * np.outer([-1, 1], np.geomspace(1e-6, 5, 400)).ravel(), 0)
    near = grid[law.log_density(grid, peak) > -_VISIBLE]
    shown = intervals.clip(inside, min(near.min(), observed), max(near.max(), observed))
    low = shown.min(initial=observed)
    high = shown.max(initial=observed)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    for start, stop, colour in ((low, observed, BLUE), (observed, high, RED)):
        for piece in intervals.clip(inside, start, stop):
            values = np.union1d(np.linspace(piece[0], piece[1], 100), np.clip(grid, *piece))
            ax.fill_between(values, np.exp(law.log_density(values, peak)), color=colour, alpha=0.7)
    ax.axvline(observed, color=RED, linewidth=1)
    ax.set(xlim=(max(low, 0), high), ylim=(0, 1.1), yticks=[])
    ax.set_title("Close-up: null density given the same clustering", fontsize=8)
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.tick_params(labelsize=8)
    ax.grid(False)
    ax.spines[["top", "right", "left"]].set_visible(False)
