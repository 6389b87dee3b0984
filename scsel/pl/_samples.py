"""Which samples each cluster has cells of."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import PercentFormatter
from scipy.cluster.hierarchy import leaves_list, linkage

from .._data.columns import BatchKey, read_given_labels
from .._store.following import default_key
from .._study.study import Study
from ..core.numerics.groups import crosstab
from ._style import axes_or_new, finish, shorten

#: With more samples, numbers no longer fit their squares, and then names no longer their columns.
_MOST_NUMBERED = 16
_MOST_NAMED = 60


def samples(
    adata: AnnData,
    key: str = "refined",
    *,
    batch_key: BatchKey = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw each cluster's share of each sample. White means no cell.

    With up to 16 samples, the squares give the numbers of cells. Beyond 60, the samples are not
    named, and those of similar make-up stand together. At the right is the number that have any.

    Parameters
    ----------
    adata
        Cells with labels and samples.
    key
        The column of labels.
    batch_key
        The column of samples; by default the study's.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    key = default_key(adata, key)
    labels = read_given_labels(adata, key)
    found = Study.of(adata, batch_key=batch_key).samples(labels.codes >= 0)
    if not found.columns:
        raise ValueError(f"{key!r} was made without samples. Pass their column as batch_key.")
    cells = crosstab(labels.codes[labels.codes >= 0], found.codes)[list(labels.names)]
    n_clusters, n_samples = cells.shape
    shares = cells / cells.sum(axis=0)
    if n_samples > _MOST_NAMED:
        shares = shares[:, leaves_list(linkage(np.sqrt(shares.T), "ward"))]

    names = [shorten(name, 24) for name in labels.names.values()]
    titles = [shorten(name, 24) for name in found.names] * (n_samples <= _MOST_NAMED)
    width = min((0.48 if n_samples <= _MOST_NUMBERED else 0.16) * n_samples, 8.5)
    height = float(np.clip(0.25 * n_clusters, 1.2, 12))
    margins = 0.075 * np.array([max(map(len, own), default=0) for own in (names, titles)])
    ax = axes_or_new(ax, (width + margins[0] + 2.2, height + margins[1] + 0.8))
    font = min(9, 60 * height / n_clusters)
    norm = PowerNorm(0.5, -0.02 * shares.max(), shares.max())  # so that one cell is not white
    image = ax.imshow(
        np.ma.masked_equal(shares, 0), "Blues", norm, aspect="auto", interpolation="nearest"
    )
    ax.set_yticks(range(n_clusters), names, fontsize=font, parse_math=False)
    ax.set_xticks(range(len(titles)), titles, rotation=90, fontsize=8, parse_math=False)
    ax.set_xlabel(f"{n_samples} samples ({', '.join(found.columns)})", parse_math=False)
    ax.tick_params(length=0)
    for row, column in np.argwhere(cells) if n_samples <= _MOST_NUMBERED else ():
        colour = "white" if norm(shares[row, column]) > 0.6 else "black"
        text = f"{cells[row, column]:,}"
        ax.text(column, row, text, ha="center", va="center", size=min(font, 7.5), color=colour)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(n_clusters), [f"in {n}" for n in (cells > 0).sum(axis=1)], size=font)
    right.tick_params(length=0)
    bar = ax.figure.colorbar(
        image, ax=ax, shrink=min(1, 2.5 / height), format=PercentFormatter(1, 0)
    )
    bar.set_label("Share of the sample", fontsize=9)
    bar.ax.set_ylim(0, shares.max())
    return finish(ax, show)
