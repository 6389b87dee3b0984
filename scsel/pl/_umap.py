"""The clusters on the map."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._checks import arguments
from .._data.columns import read_partition
from .._store.clustering import check_exists
from .._store.following import default_key
from .._study.scanpy_keys import find_map
from ._names import write_names
from ._style import axes_or_new, category_colours, finish, legend_inches, shorten, side_legend


def umap(
    adata: AnnData,
    *,
    key: str | None = None,
    legend_loc: str = "right margin",
    size: float | None = None,
    title: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw the cells on the UMAP, coloured by cluster. Cells without a label are left out.

    Parameters
    ----------
    adata
        Data with the map of :func:`scsel.tl.umap`, or else scanpy's.
    key
        The column of ``obs`` to colour by: by default ``"refined"`` if there is one, and else
        ``"scsel"``. Colours in ``uns[f"{key}_colors"]`` are kept.
    legend_loc
        ``"right margin"``, ``"on data"`` or ``"none"``. On the data, names move off each other.
    size
        The area of a point.
    title
        The title of the axes.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    arguments.check_anndata(adata, writes=False)
    arguments.choice("legend_loc", legend_loc, ("right margin", "on data", "none"))
    if key is None:
        key = (
            "scsel"
            if "scsel" in adata.obs and "refined" not in adata.obs
            else default_key(adata, "refined")
        )
    if key == "refined" and key not in adata.obs:
        raise ValueError(
            "adata has no clusters of scsel's. Run scsel.tl.refine_clusters or scsel.tl.kmeans "
            "first, or pass a column of labels as key."
        )
    if key not in adata.obs:
        check_exists(adata, key)
        raise ValueError(f"The labels adata.obs[{key!r}] were removed. Cluster again.")
    if (layout := find_map(adata)) is None:
        raise ValueError("adata has no UMAP. Run scsel.tl.umap(adata) first.")
    labels = read_partition(adata, key)
    drawn = (labels.codes >= 0) & np.isfinite(layout).all(axis=1)
    layout = layout[drawn]
    codes = labels.codes[drawn]
    by_name = category_colours(adata, key)
    colours = np.array([by_name[labels.names[code]] for code in range(len(labels.names))])
    present = [code for code in labels.names if (codes == code).any()]
    names = [shorten(labels.names[code], 40) for code in present]

    ax = axes_or_new(ax, (4.2 + legend_inches(names) * (legend_loc == "right margin"), 4.2))
    size = float(np.clip(15_000 / max(len(codes), 1), 0.3, 25)) if size is None else size
    x, y = layout.T
    ax.scatter(x, y, s=size, c=colours[codes], linewidths=0, rasterized=len(codes) > 5000)
    ax.set(xticks=[], yticks=[], xlabel="UMAP 1", ylabel="UMAP 2")
    ax.set_title(title or "", parse_math=False)
    if legend_loc == "right margin":
        handles = [Line2D([], [], marker="o", ls="", color=colours[code]) for code in present]
        side_legend(ax, handles, names)
    elif legend_loc == "on data":
        write_names(ax, names, [layout[codes == code] for code in present])
    return finish(ax, show)
