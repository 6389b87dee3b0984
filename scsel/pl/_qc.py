"""The quality of each sample."""

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .. import get
from .._data.columns import BatchKey
from .._steps.qc import stored_totals
from .._study.study import Study
from ..core.numerics.groups import group_rows
from ._style import BLUE, GREY, RED, axes_or_new, finish, shorten

#: With more samples, their names no longer fit, and only failed ones are named.
_MOST_NAMED = 60
#: The cells' quantiles at the ends of the thin line and of the thick one, and at the dot.
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def qc(
    adata: AnnData, *, batch_key: BatchKey = None, show: bool | None = None
) -> list[Axes] | None:
    """Draw each sample's cells, and their counts, genes and mitochondrial share.

    A dot is the median, the thick line has half of the cells, and the thin line 90%. A failed
    library is red. Cells that QC set aside are grey.

    Parameters
    ----------
    adata, batch_key
        As for :func:`scsel.get.qc_df`.
    show
        Show the figure; if False, return the axes.
    """
    table = get.qc_df(adata, batch_key=batch_key)
    study = Study.of(adata, batch_key=batch_key)
    members = group_rows(study.samples(np.ones(adata.n_obs, bool)).codes, 0)
    counts, genes, mito = stored_totals(study)
    panels = {"Counts a cell": counts, "Genes a cell": genes}
    if mito.any():
        panels["Mitochondrial counts"] = mito / np.maximum(counts, 1)
    names = [shorten(row.sample, 24) + " (failed)" * row.failed for row in table.itertuples()]
    size = 2 * len(panels) + 2.2 + 0.075 * max(map(len, names)), min(0.22 * len(names), 11) + 1
    first, *others = plt.subplots(
        1, len(panels) + 1, figsize=size, sharey=True, layout="constrained"
    )[1]

    places = np.arange(len(table))
    colours = [RED if has_failed else BLUE for has_failed in table["failed"]]
    axes_or_new(first, size).barh(
        places, table["n_cells"], color=np.where(table["failed"], RED, GREY)
    )
    first.barh(places, table["n_passed"], color=BLUE)
    first.set(xlabel="Cells", ylim=(len(table) - 0.4, -0.6))
    named = places if len(names) <= _MOST_NAMED else np.flatnonzero(table["failed"])
    first.set_yticks(named, [names[own] for own in named], fontsize=8, parse_math=False)
    for ax, (title, values) in zip(others, panels.items(), strict=True):
        lowest, low, middle, high, highest = np.array(
            [np.quantile(values[own], _QUANTILES) for own in members]
        ).T
        axes_or_new(ax, size).hlines(places, lowest, highest, colours, linewidth=0.8)
        ax.hlines(places, low, high, colours, linewidth=min(4, 300 / len(names)))
        ax.scatter(middle, places, min(14, 900 / len(names)), "black", zorder=3)
        ax.set(xlabel=title, xlim=(0, None))
    if mito.any():
        others[-1].xaxis.set_major_formatter(PercentFormatter(1))
    return finish([first, *others], show)
