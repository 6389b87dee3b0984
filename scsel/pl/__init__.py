"""Plots of stored results. As in scanpy, each returns its axes if ``show`` is False."""

from ._heatmap import heatmap
from ._markers import markers
from ._truncation import truncation
from ._umap import umap

__all__ = ["heatmap", "markers", "truncation", "umap"]
