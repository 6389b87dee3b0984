"""Drawing for the report: plots as PNG and PDF, the map, and a histogram for each border."""

import base64
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from .._data.columns import read_partition
from .._store.tree import StoredTree
from ..pl._split import border_histogram
from ..pl._style import axes_or_new, legend_inches, shorten, side_legend
from .payload import Map, page_colours

#: Sharp on a dense screen, where a figure is shown at two thirds of its pixels.
_DPI = 150
#: The size of a histogram's drawing area, in the units of its SVG.
_WIDTH = 300
_HEIGHT = 100
#: What journals ask of the dots in a PDF.
_PRINT_DPI = 300


class Picture(NamedTuple):
    """A figure, for the page and for a paper."""

    png: bytes
    pdf: bytes
    width: int  # as shown, in CSS pixels
    legend: str

    @property
    def source(self) -> str:
        """The PNG, to stand inside the page."""
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


class Histogram(NamedTuple):
    """The held-out cells across one border, as SVG coordinates."""

    outlines: list[str]  # of the cluster's side, with its neighbour's, and with all other cells
    valley: tuple[float, float]  # the start and the width of the window that was tested
    sides: tuple[float, float]  # where the cluster's side lies, and its neighbour's
    most_cells: int  # in one bar


def picture(legend: str, plot: Callable[..., Any], *args: Any, **options: Any) -> Picture:
    """What a function of ``scsel.pl`` draws."""
    with plt.ioff():
        figure = np.ravel(plot(*args, **options, show=False))[0].figure.figure
    png, pdf = io.BytesIO(), io.BytesIO()
    try:
        figure.savefig(png, format="png", dpi=_DPI, facecolor="white")
        figure.set_layout_engine("none")  # the layout is done
        with plt.rc_context({"pdf.fonttype": 42}):  # TrueType, whose text can be edited
            figure.savefig(pdf, format="pdf", dpi=_PRINT_DPI, metadata={"CreationDate": None})
    finally:
        plt.close(figure)
    return Picture(
        png.getvalue(), pdf.getvalue(), round(figure.get_figwidth() * _DPI * 2 / 3), legend
    )


def write_figures(figures: Mapping[str, Picture], folder: Path) -> None:
    """Write each in both formats, and their legends into one file."""
    for name, own in figures.items():
        (folder / f"{name}.png").write_bytes(own.png)
        (folder / f"{name}.pdf").write_bytes(own.pdf)
    legends = "".join(f"{name}.pdf\n{own.legend}\n\n" for name, own in figures.items())
    (folder / "figure_legends.txt").write_text(legends, encoding="utf-8", errors="replace")


def draw_map(adata: AnnData, key: str, cell_map: Map, *, show: bool) -> Axes:
    """The cells in the colours of their labels, beside a legend."""
    labels = read_partition(adata, key)
    colours = page_colours(adata, key)
    names = [shorten(name, 32) for name in colours]
    ax = axes_or_new(None, (5.2 + legend_inches(names), 4.8))
    of_codes = to_rgba_array(list(colours.values()))[np.argsort(list(labels.names))]
    x, y = cell_map.places[cell_map.shown].T
    area = np.clip(25_000 / len(x), 1, 30)
    ax.scatter(x, y, area, of_codes[labels.codes[cell_map.shown]], linewidths=0, rasterized=True)
    axis = "UMAP" if cell_map.is_umap else "Dimension"
    ax.set(xticks=[], yticks=[], xlabel=f"{axis} 1", ylabel=f"{axis} 2")
    side_legend(
        ax, [Line2D([], [], marker="o", ls="", color=own) for own in colours.values()], names
    )
    return ax


def trace_border(tree: StoredTree, node: int, cluster: int) -> Histogram | None:
    """The cells across a border, with ``cluster`` on the left. None if there is nothing to draw."""
    if node < 0 or np.isnan(tree.splits["windows"][node]).any():
        return None
    counts, edges = border_histogram(tree, node)
    valley = tree.splits["windows"][node][1]
    used = np.flatnonzero(counts.sum(axis=0))
    if not len(used):
        return None
    counts = counts[:, used[0] : used[-1] + 1]
    edges = edges[used[0] : used[-1] + 2]
    ends = np.array([0, 1])
    if tree.splits["low"][node] != cluster:
        ends = -ends[::-1]
        counts = counts[[1, 0, 2], ::-1]
        edges = -edges[::-1]
        valley = -valley[::-1]
    # On a root scale, a rare type's peak shows beside a large one's.
    heights = np.sqrt(counts.cumsum(axis=0))
    tops = _HEIGHT * (1 - heights / heights.max())
    sides = np.interp(edges, edges[[0, -1]], (0, _WIDTH))
    start, stop = np.interp(valley, edges[[0, -1]], (0, _WIDTH))
    outlines = [
        f"M0 {_HEIGHT}"
        + "".join(f"V{top:.0f}H{side:.0f}" for top, side in zip(row, sides[1:], strict=True))
        + f"V{_HEIGHT}Z"
        for row in tops
    ]
    near, far = np.interp(ends, edges[[0, -1]], (0, _WIDTH)).round().tolist()
    band = round(start, 1), round(stop - start, 1)
    return Histogram(outlines, band, (near, far), int(counts.sum(axis=0).max()))
