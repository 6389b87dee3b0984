"""Plots of stored results. As in scanpy, each returns its axes if ``show`` is False."""

from ._batches import batches
from ._borders import borders
from ._conditions import conditions
from ._dotplot import dotplot
from ._heatmap import heatmap
from ._markers import markers
from ._qc import qc
from ._samples import samples
from ._shares import shares
from ._split import split
from ._tree import tree
from ._truncation import truncation
from ._umap import umap

__all__ = [
    "batches",
    "borders",
    "conditions",
    "dotplot",
    "heatmap",
    "markers",
    "qc",
    "samples",
    "shares",
    "split",
    "tree",
    "truncation",
    "umap",
]
