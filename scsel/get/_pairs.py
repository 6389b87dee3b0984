"""The tests of pairs of clusters."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.following import default_key, find_truncated_pair, read_pair_tests


def cluster_tests_df(adata: AnnData, *, key: str = "scsel") -> pd.DataFrame:
    """The results of :func:`scsel.tl.test_clusters`, with a row per pair of clusters.

    Parameters
    ----------
    adata
        The tested data.
    key
        The column of labels.

    Returns
    -------
    pandas.DataFrame
        ``cluster_a`` and ``cluster_b``, under their current names; ``n_a`` and ``n_b``, the
        cells tested; ``statistic``; ``pval``; ``log10_pval``, which stays finite where ``pval``
        underflows; ``pval_adj`` (Holm); and ``pval_naive``. After ``conditioning="final"``,
        ``pval_is_bound`` is True where the search stopped early and ``pval`` is an upper bound.
    """
    tests = read_pair_tests(adata, default_key(adata, key))
    columns = tests.columns
    names = np.array(list(tests.names.values()), object)
    position = np.zeros(max(tests.names) + 1, int)
    position[list(tests.names)] = np.arange(len(names))
    a = position[columns["a"]]
    b = position[columns["b"]]
    first = np.minimum(a, b)
    second = np.maximum(a, b)
    table = {
        "cluster_a": names[first],
        "cluster_b": names[second],
        "n_a": np.where(a < b, columns["n_a"], columns["n_b"]),
        "n_b": np.where(a < b, columns["n_b"], columns["n_a"]),
    }
    shown = ["statistic", "pval", "log10_pval", "pval_adj", "pval_naive"]
    if tests.params["conditioning"] == "final":
        shown.append("pval_is_bound")
    table |= {name: columns[name] for name in shown}
    order = np.lexsort((second, first))
    return pd.DataFrame({name: values[order] for name, values in table.items()})


def truncation_set(
    adata: AnnData, cluster_a: str, cluster_b: str, *, key: str = "scsel"
) -> np.ndarray:
    """The values of a pair's statistic at which k-means gives the same result.

    Parameters
    ----------
    adata
        Data that were clustered without holdout, and tested.
    cluster_a, cluster_b
        The names of the two clusters, in either order.
    key
        The ``key_added`` of the clustering.

    Returns
    -------
    numpy.ndarray
        Sorted, disjoint intervals as an ``(m, 2)`` array, in units of the statistic. The last
        may end at infinity. After ``conditioning="final"``, the part that the search found: it
        leaves out stretches of negligible probability, and more if the p-value is a bound.
    """
    tests = read_pair_tests(adata, default_key(adata, key))
    pair = find_truncated_pair(tests, cluster_a, cluster_b)
    return tests.sets_of(pair)[0]
