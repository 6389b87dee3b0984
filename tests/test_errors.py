"""Bad input names its cause and remedy, and changes nothing."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import assert_same, clustered, make_counts, refused, state

import scsel
from scsel import get, pl, tl


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"n_clusters": 1}, "n_clusters.*at least 2"),
        ({"n_clusters": 2.5}, "n_clusters.*integer"),
        ({"n_clusters": 400}, "Too few cells.*Lower n_clusters"),
        ({"n_clusters": 150, "holdout": True}, "Too few cells.*held out"),
        ({"n_clusters": 10**6}, "limit of 500"),
        ({"n_init": 10**9}, "limit of 1,000"),
        ({"n_init": 0}, "n_init.*at least 1"),
        ({"max_iter": 0}, "max_iter.*at least 1"),
        ({"holdout": 0.5}, "True or False"),
        ({"sigma": 0}, "sigma.*positive"),
        ({"sigma": np.nan}, "sigma.*positive"),
        ({"sigma": "mad"}, "median"),
        ({"sigma": 1, "covariance": "pair"}, "only one"),
        ({"covariance": "pooled"}, "pair"),
        ({"covariance": np.ones((20, 20))}, "not positive definite.*identity"),
        ({"covariance": -np.eye(20)}, "not positive definite"),
        ({"covariance": np.tri(20)}, "not symmetric"),
        ({"covariance": np.eye(3)}, "20 x 20"),
        ({"covariance": np.full((20, 20), np.nan)}, "NaN"),
        ({"conditioning": "all"}, "'trace', 'final'"),
        ({"conditioning": "final", "holdout": True}, "without holdout"),
        ({"budget": 5}, "only to"),
        ({"depth": "type"}, "only to"),
        ({"depth": "reads", "holdout": True}, "missing"),
        ({"init": [1, 1, 2]}, "same cell twice"),
        ({"init": [1, 2]}, "3 row indices"),
        ({"init": [1, 2, 300]}, "outside"),
        ({"init": "k-means++"}, "look at the data"),
        ({"init": [1, 2, 3], "n_init": 5}, "only one"),
        ({"layer": "umis"}, "no layer 'umis'"),
        ({"use_raw": True}, "raw is not set"),
        ({"use_rep": "X_pca"}, "X_pca.*missing"),
        ({"mito": [True]}, "120 booleans"),
        ({"ridge": -1}, "ridge"),
        ({"rng": "seed"}, "rng"),
        ({"key_added": "type"}, "overwritten.*key_added"),
        ({"key_added": "a/b"}, "slashes"),
    ],
)
@pytest.mark.parametrize("has_results", [False, True])
def test_bad_options(options, match, has_results, counts):
    if has_results:
        tl.selective_kmeans(counts, 2, n_pcs=5, holdout=True)
    refused(counts, lambda a: tl.selective_kmeans(a, **{"n_clusters": 3, **options}), match)


@pytest.mark.parametrize(
    ("value", "match"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "negative")]
)
def test_bad_values(value, match, counts):
    counts.X.data[-1] = value
    refused(counts, tl.preprocess, match)


def test_nan_in_embedding_or_expression(counts):
    tl.selective_kmeans(counts, 3, holdout=True)
    counts.layers["scsel"].data[-1] = np.nan
    refused(counts, tl.rank_genes_groups, "NaN")
    counts.obsm["X_scsel"][-1] = np.nan
    refused(counts, lambda adata: tl.kmeans(adata, 3), "NaN")


def test_degenerate_data(rng):
    refused(make_counts(2), tl.preprocess, "Too few cells")
    refused(AnnData(np.ones((30, 5))), lambda a: tl.preprocess(a, qc=False), "nothing to cluster")
    refused(AnnData(np.ones((30, 5))), lambda a: tl.kmeans(a, 2, use_rep="X"), "duplicate cells")
    sparse_values = clustered(rng.random((50, 9)) * (rng.random((50, 9)) < 0.3), 2)
    refused(sparse_values, tl.test_clusters, "sigma is zero.*pass a number")
    wide = clustered(rng.random((4, 6000)), 2)
    refused(wide, lambda adata: tl.test_clusters(adata, covariance="pair"), "limit of 5,000")


def test_more_dimensions_than_cells_is_named(rng):
    adata = clustered(rng.normal(size=(100, 80)), 2, holdout=True)
    with pytest.warns(scsel.ScselWarning, match="no power"):
        tl.test_clusters(adata)


def test_a_cluster_of_one_cell(rng):
    points = rng.normal(size=(40, 2))
    points[0] = 50
    adata = clustered(points, 3, init=[0, 1, 2])
    tl.test_clusters(adata, sigma=1)
    assert adata.uns["scsel"]["pvals"].loc["0", "1"] < 1e-6
    with pytest.warns(scsel.ScselWarning, match='"0" have too few cells'):
        tl.test_clusters(adata, covariance="pair")
    assert get.cluster_tests_df(adata)["pval"].isna().tolist() == [True, True, False]
    refused(adata, lambda a: get.truncation_set(a, "0", "1"), "too small")


def test_missing_steps(counts):
    refused(counts, lambda adata: tl.kmeans(adata, 3), "tl.preprocess")
    refused(counts, tl.umap, "tl.preprocess")
    tl.preprocess(counts)
    for call in (tl.test_clusters, tl.rank_genes_groups, get.cluster_tests_df, pl.umap):
        refused(counts, call, "tl.kmeans")
    tl.selective_kmeans(counts, 3)
    tl.kmeans(counts, 3, holdout=True)
    for call in (get.cluster_tests_df, pl.heatmap):
        refused(counts, call, "tl.test_clusters")
    refused(counts, pl.umap, "tl.umap")
    refused(counts, pl.markers, "tl.rank_genes_groups")
    tl.test_clusters(counts)
    refused(counts, lambda adata: get.truncation_set(adata, "0", "1"), "no truncation set")
    refused(counts, lambda adata: tl.rank_genes_groups(adata, groups=["B"]), "no cluster 'B'")
    refused(counts, lambda adata: tl.rank_genes_groups(adata, key_added="scsel"), "overwritten")
    refused(counts, lambda adata: tl.rank_genes_groups(adata, sigma=1), "without holdout")


def test_clustering_again_after_the_record_was_lost(counts):
    tl.selective_kmeans(counts, 3, holdout=True)
    counts.uns.clear()
    refused(counts, get.cluster_tests_df, "not been tested")
    tl.selective_kmeans(counts, 2)
    assert "scsel_holdout" not in counts.obs


def relabelled(change):
    def edit(adata):
        adata.obs["scsel"] = pd.Categorical(change(adata.obs["scsel"].astype(object).tolist()))
        return adata

    return edit


def nudged(adata):
    adata.obsm["X_scsel"][7, 3] += 1e-9
    return adata


EDITS = {
    "dropped": (lambda adata: adata[1:].copy(), "dropped or added"),
    "reordered": (lambda adata: adata[::-1].copy(), "reordered"),
    "merged": (relabelled(lambda x: ["0" if v == "1" else v for v in x]), "merged or edited"),
    "edited": (relabelled(lambda x: ["0" if x[0] != "0" else "1", *x[1:]]), "merged or edited"),
    "blanked": (relabelled(lambda x: [None if v == "1" else v for v in x]), "merged or edited"),
    "nudged": (nudged, "embedding 'X_scsel' changed"),
    "preprocessed": (lambda adata: tl.preprocess(adata, n_pcs=5, copy=True), "changed"),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("holdout", [False, True])
def test_changes_since_clustering(edit, holdout, counts):
    tl.selective_kmeans(counts, 3, holdout=holdout)
    change, match = EDITS[edit]
    changed = change(counts)
    # The gene test for holdout clusters needs no record of them.
    for tool in (tl.test_clusters, tl.rank_genes_groups)[: 2 - holdout]:
        refused(changed, tool, f"{match}.*invalid.*made elsewhere")


def test_results_of_changed_clusters_come_with_a_warning(counts):
    tl.selective_kmeans(counts, 3)
    with pytest.warns(scsel.ScselWarning, match="changed after the test"):
        table = get.cluster_tests_df(counts[:100])
    assert_same(table, get.cluster_tests_df(counts))


@pytest.mark.parametrize("step", ["tl._kmeans.lloyd.traced_kmeans", "_store.pair_tests.log_holm"])
def test_an_interrupt_changes_nothing(step, counts, monkeypatch):
    tl.selective_kmeans(counts, 2, n_pcs=5, holdout=True)
    before = state(counts)

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"scsel.{step}", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tl.selective_kmeans(counts, 3)
    assert_same(state(counts), before)
