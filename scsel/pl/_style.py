"""What the plots share."""

from contextlib import suppress
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from .._colours import distinct_colours
from .._data.columns import read_partition

T = TypeVar("T")

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#9A9A9A"
#: Behind a share that changes, by its kind.
SHARE_MARKS = {"abundance": " *", "shift": " ~"}
#: The names in a column of a legend, which is then as high as a usual figure.
_LEGEND_ROWS = 18


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """``ax``, or the axes of a new figure, without grid and upper and right frame."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def category_colours(adata: AnnData, key: str) -> dict[str, np.ndarray]:
    """Each label's colour: that in ``uns``, or else the one that scanpy's plots would choose."""
    from scanpy.plotting import palettes

    if key not in adata.obs:
        return {}
    names = list(read_partition(adata, key).names.values())
    if hasattr(adata.obs[key], "cat"):  # unused categories have colours too
        listed = [str(name) for name in adata.obs[key].cat.categories]
        names = listed if set(names) <= set(listed) else names
    cycle = plt.rcParams["axes.prop_cycle"].by_key().get("color", [])
    choices = [adata.uns.get(f"{key}_colors", []), cycle, palettes.default_20, palettes.default_28]
    for palette in (*choices, palettes.default_102):
        with suppress(ValueError, TypeError):  # other programs store all kinds of things there
            if len(colours := to_rgba_array(list(palette))) >= max(len(names), 1):
                return dict(zip(names, colours, strict=False))
    return dict(zip(names, to_rgba_array(distinct_colours(len(names))), strict=True))


def side_legend(ax: Axes, handles: list[Any], names: list[str]) -> None:
    """A legend at the right, in columns, in which names stay text."""
    legend = ax.legend(
        handles,
        names,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        ncols=-(-len(names) // _LEGEND_ROWS) or 1,
        frameon=False,
        fontsize=9,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=0.6,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def legend_inches(names: list[str]) -> float:
    """The width that :func:`side_legend` needs."""
    return -(-len(names) // _LEGEND_ROWS) * (0.45 + 0.075 * max(map(len, names), default=0))


def shorten(name: str, most: int = 28) -> str:
    """``name``, cut to a length that a figure has room for. Merged names can be very long."""
    return name if len(name) <= most else f"{name[: most - 1]}…"


def finish(axes: T, show: bool | None) -> T | None:
    """Show the figure or return its axes; None follows ``scanpy.settings.autoshow``."""
    if show is None:
        import scanpy as sc

        show = sc.settings.autoshow
    if not show:
        return axes
    plt.show()
    return None


def format_pval(log10_pval: float) -> str:
    """A short form of a p-value, however small."""
    if np.isnan(log10_pval):
        return "n/a"
    if log10_pval >= -3:
        return f"{10**log10_pval:.{2 if log10_pval >= -1 else 3}f}"
    exponent = int(np.floor(log10_pval))
    digit = round(10 ** (log10_pval - exponent))
    return f"1e{exponent + 1}" if digit == 10 else f"{digit}e{exponent}"
