"""What the plots share."""

from typing import TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

T = TypeVar("T")

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#9A9A9A"


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """``ax``, or the axes of a new figure, without grid and upper and right frame."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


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
