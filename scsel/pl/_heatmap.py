"""The matrix of p-values."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.image import AxesImage

from .._checks import arguments
from .._store.following import default_key, read_pair_tests, read_tree
from .._store.pair_tests import PairTests, as_matrix
from .._store.results import find_results
from .._store.tree import ASSESSED, MADE
from ._style import finish, format_pval, shorten

_LEVELS = {"1": 1, "0.05": 0.05, "0.01": 0.01, "0.001": 1e-3, "1e-5": 1e-5, "1e-10": 1e-10}
_EDGES = np.append(-np.log10(list(_LEVELS.values())), 11)
# Pairs above 0.05 are neutral, so that any colour means evidence.
_COLOURS = ListedColormap(
    [(0.94, 0.94, 0.94, 1), *colormaps["Blues"]([0.25, 0.42, 0.62, 0.8, 0.97])]
)
#: With more clusters, the p-values no longer fit their squares.
_MAX_ANNOTATED = 25


def heatmap(
    adata: AnnData,
    *,
    key: str = "scsel",
    kind: Literal["both", "selective", "naive", "splits"] = "both",
    adjusted: bool = False,
    annotate: bool | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> Axes | list[Axes] | None:
    """Draw the p-value of each pair of clusters, naive and selective side by side.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.test_clusters` or :func:`scsel.tl.refine_clusters`.
    key
        The column of labels.
    kind
        Which p-values to show. ``"splits"`` has, between two clusters, that of the split
        that parts them. Refined labels show it by default until their pairs are tested.
    adjusted
        Show the selective p-values after Holm's correction.
    annotate
        Print the values, by default for up to 25 clusters. ``≤`` marks an upper bound.
    ax
        The axes to draw on: two for ``kind="both"``, or one, which then has the naive values
        above the diagonal and the selective ones below.
    show
        Show the figure; if False, return the axes.
    """
    arguments.choice("kind", kind, ("both", "selective", "naive", "splits"))
    key = default_key(adata, key)
    results = find_results(adata, key)
    if kind == "splits" or (
        kind != "naive" and {MADE, ASSESSED} & {*results} and "tests" not in results
    ):
        tree = read_tree(adata, key)
        names = tree.names
        values = tree.log10_matrix
        panels = [(f"Splits ({tree.params['evidence']}, adjusted)", values, np.isinf(values))]
    else:
        tests = read_pair_tests(adata, key)
        names = list(tests.names.values())
        panels = [_panel(tests, k, adjusted) for k in ("naive", "selective") if kind in (k, "both")]
    names = [shorten(name) for name in names]
    annotate = len(names) <= _MAX_ANNOTATED if annotate is None else annotate

    if ax is None:
        side = float(np.clip((0.52 if annotate else 0.2) * len(names), 2.4, 9.5))
        margin = 0.6 + 0.07 * max(map(len, names))
        size = (len(panels) * (side + margin) + 1.1, side + margin + 0.4)
        ax = plt.subplots(1, len(panels), figsize=size, layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, object)))
    if len(axes) == 1 and len(panels) == 2:
        above = np.triu(np.ones((len(names),) * 2, bool))
        (_, naive, _), (title, selective, bounds) = panels
        panels = [
            (f"Above: naive\nBelow: {title}", np.where(above, naive, selective), bounds & ~above)
        ]
    if len(axes) != len(panels):
        raise ValueError(f"ax has {len(axes)} axes, too many for kind={kind!r}. Pass fewer.")

    images = [
        _draw(own, title, values, names)
        for own, (title, values, _) in zip(axes, panels, strict=True)
    ]
    bar = axes[0].figure.colorbar(images[0], ax=axes, shrink=min(0.8, 8 / len(names)), aspect=14)
    bar.set_ticks(_EDGES[:-1], labels=list(_LEVELS), fontsize=8)
    bar.set_label("p-value", fontsize=9)
    bar.outline.set_visible(False)
    figure = axes[0].figure.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)  # the annotations are sized to the cells
    for own, (_, values, bounds) in zip(axes, panels, strict=True) if annotate else ():
        _annotate(own, values, bounds)
    return finish(axes if len(axes) > 1 else axes[0], show)


def _panel(tests: PairTests, kind: str, adjusted: bool) -> tuple[str, np.ndarray, np.ndarray]:
    """A title, the log10 p-values, and where they are bounds."""
    if kind == "naive":
        values = as_matrix(tests.columns, "log10_pval_naive", tests.names)
        return "Naive (not valid)", values, np.zeros(values.shape, bool)
    values = as_matrix(tests.columns, "log10_pval_adj" if adjusted else "log10_pval", tests.names)
    test = "trained" if tests.params.get("direction") == "trained" else tests.params["conditioning"]
    title = f"Selective ({test}{', Holm' if adjusted else ''})"
    return title, values, as_matrix(tests.columns, "pval_is_bound", tests.names) == 1


def _draw(ax: Axes, title: str, log10_pvals: np.ndarray, names: list[str]) -> AxesImage:
    image = ax.imshow(
        np.minimum(-log10_pvals, _EDGES[-1]), cmap=_COLOURS, norm=BoundaryNorm(_EDGES, _COLOURS.N)
    )
    size = float(np.clip(400 / len(names), 3, 9))
    turn: dict[str, Any] = {}
    if max(map(len, names)) > 3:
        turn = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, fontsize=size, parse_math=False, **turn)
    ax.set_yticks(range(len(names)), names, fontsize=size, parse_math=False)
    ax.set_title(title, fontsize=11)
    ax.set_xlabel("Cluster", fontsize=9)
    ax.tick_params(length=0)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    borders = np.arange(0.5, len(names) - 1)
    ends = (-0.5, len(names) - 0.5)
    for lines in (ax.hlines, ax.vlines):
        lines(borders, *ends, colors="white", linewidth=min(1.5, 20 / len(names)))
    return image


def _annotate(ax: Axes, log10_pvals: np.ndarray, bounds: np.ndarray) -> None:
    box = ax.get_window_extent()
    cell_points = min(box.width, box.height) * 72 / ax.figure.dpi / len(bounds)
    for (row, column), value in np.ndenumerate(log10_pvals):
        if row != column:
            text = "<1e-99" if value < -99 else "≤" * bool(bounds[row, column]) + format_pval(value)
            ax.text(
                column,
                row,
                text,
                ha="center",
                va="center",
                fontsize=min(10, cell_points / 4.4),
                color="white" if value <= -3 else "black",
                in_layout=False,
            )
