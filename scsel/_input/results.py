"""Stored tests, under the names that the clusters have now."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._store.clustering import clustering_record
from .._store.pair_tests import PairTests, load_pair_tests
from .._warnings import warn
from .arguments import check_anndata
from .clusters import cluster_names, find_cluster


def read_pair_tests(adata: AnnData, key: str) -> PairTests:
    """The tests, with current names if ``obs`` still has the clusters that were tested."""
    check_anndata(adata, writes=False)
    tests = load_pair_tests(adata, key)
    try:
        labels = np.asarray(clustering_record(adata, key)["labels"])
        return replace(tests, names=cluster_names(adata, key, labels))
    except ValueError:
        warn(
            f"The cells or the labels in adata.obs[{key!r}] changed after the test. These results "
            "are for the clusters as they were then, and under their names of then."
        )
        return tests


def find_truncated_pair(tests: PairTests, first: object, second: object) -> int:
    """The position of a pair that has a truncation set."""
    if tests.params["conditioning"] == "holdout":
        raise ValueError(
            "The holdout test weights the null law smoothly and has no truncation set. "
            "For one, cluster with scsel.tl.kmeans(adata, n_clusters, holdout=False)."
        )
    a, b = sorted(find_cluster(tests.names, name) for name in (first, second))
    if a == b:
        raise ValueError(f"Both clusters are {first!r}. Name two different ones.")
    pair = int(np.flatnonzero((tests.columns["a"] == a) & (tests.columns["b"] == b))[0])
    if not tests.columns["statistic"][pair] > 0:
        raise ValueError(
            f"Clusters {first!r} and {second!r} were too small to test, or have the same mean, so "
            "they have no truncation set. Choose another pair."
        )
    return pair
