"""What each sample is made of."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from .. import get
from .._checks import arguments
from .._data.columns import BatchKey
from .._steps.by_sample import cells_by_sample
from .._store.conditions import conditions_keys, load_conditions
from .._store.following import is_current, shown_key
from .._study.study import Study
from ..core.numerics.corrections import USUAL_FDR
from ..core.numerics.groups import group_means
from ._style import (
    SHARE_MARKS,
    axes_or_new,
    category_colours,
    finish,
    legend_inches,
    shorten,
    side_legend,
)

#: With more samples, their names no longer fit their bars.
_MOST_NAMED = 60
#: The room between two conditions, in bars.
_GAP = 0.7


def shares(
    adata: AnnData,
    key: str | None = None,
    *,
    batch_key: BatchKey = None,
    condition_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw a bar of the types' shares for each sample, grouped by condition.

    After a comparison, the legend marks with ``*`` the types whose abundance changes,
    and with ``~`` those between which cells may only have shifted.

    Parameters
    ----------
    adata
        Cells with labels.
    key
        The column of labels, or the ``key_added`` of a comparison. By default they are the labels
        that were compared, or else the named types, or else the refined clusters.
    batch_key, condition_key
        The columns of samples and of conditions; by default the :doc:`study's <study>`.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    arguments.check_anndata(adata, writes=False)
    compared = {name: load_conditions(adata, name)["params"] for name in conditions_keys(adata)}
    name = next(iter(compared), None) if key is None else key
    if name in compared and name not in adata.obs:
        key = str(compared[name]["labels"])
        condition_key = condition_key or str(compared[name]["condition_key"])
    key = shown_key(adata, key)
    study = Study.of(adata, batch_key=batch_key, condition_key=condition_key)
    cells = cells_by_sample(study, key)
    marks: dict[str, str] = {}
    for name, params in compared.items():
        is_of_these = (params["labels"], params["condition_key"]) == (
            key,
            study.get("condition_key"),
        )
        if is_of_these and is_current(adata, key, adata.uns[name]["partition"], params):
            changed = get.shares_df(adata, name).query(f"pvals_adj < {USUAL_FDR}")
            changed = changed.sort_values("kind")[::-1]  # so that an abundance has the last word
            marks = dict(zip(changed["group"], changed["kind"].map(SHARE_MARKS), strict=True))

    index = cells.index.to_frame(index=False)
    groups, conditions = pd.factorize(index.get("condition", index["sample"].str[:0]))
    places = np.arange(len(cells)) + _GAP * groups
    is_named = len(cells) <= _MOST_NAMED
    samples = [shorten(name, 24) for name in index["sample"]] * is_named
    names = [shorten(name, 32) + marks.get(name, "") for name in cells.columns]
    width = float(np.clip(0.3 * (places[-1] + 1), 1.5, 9)) + 0.9 + legend_inches(names)
    ax = axes_or_new(ax, (width, 3.9 + 0.07 * max(map(len, samples), default=0)))

    tops = cells.cumsum(axis=1).div(cells.sum(axis=1), axis=0).to_numpy()
    bottoms = np.column_stack([np.zeros(len(tops)), tops[:, :-1]])
    colours = category_colours(adata, key)
    # One shape for each type, since thousands of bars are slow to draw.
    edges = np.add.outer(places, [-0.45, -0.45, 0.45, 0.45]).ravel()
    for column, name in enumerate(cells.columns):
        low, high = 1 - tops[:, column], 1 - bottoms[:, column]
        outline = np.column_stack([low, high, high, low]).ravel()
        ax.fill_between(edges, low.repeat(4), outline, color=colours[name], linewidth=0)
    ax.set_xticks(places[: len(samples)], samples, rotation=90, fontsize=8, parse_math=False)
    ax.set(xlim=(-0.6, places[-1] + 0.6), ylim=(0, 1), ylabel="Share of the sample's cells")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    top = ax.secondary_xaxis("top")
    middles = group_means(places, groups)
    top.set_xticks(
        middles,
        [shorten(name, 16) for name in conditions],
        rotation=90 * (len(conditions) > 4),
        parse_math=False,
    )
    top.tick_params(length=0)
    top.spines["top"].set_visible(False)
    side_legend(ax, [Patch(color=tuple(colours[name])) for name in cells.columns], names)
    return finish(ax, show)
