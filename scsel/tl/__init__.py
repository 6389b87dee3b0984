"""Tools. Each works in place, or on a copy with ``copy=True``."""

from ._assess_clusters import assess_clusters
from ._compare_conditions import compare_conditions
from ._kmeans import kmeans
from ._name_clusters import name_clusters
from ._preprocess import preprocess
from ._rank_genes_groups import rank_genes_groups
from ._refine_clusters import refine_clusters
from ._selective_kmeans import selective_kmeans
from ._test_clusters import test_clusters
from ._umap import umap

__all__ = [
    "assess_clusters",
    "compare_conditions",
    "kmeans",
    "name_clusters",
    "preprocess",
    "rank_genes_groups",
    "refine_clusters",
    "selective_kmeans",
    "test_clusters",
    "umap",
]
