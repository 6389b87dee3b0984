"""The ranking, and scanpy's functions on it."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from samples import assert_same, blobs, by_gene, clustered, quiet
from scipy.stats import false_discovery_control

import scsel
from scsel._data import chunks


@pytest.fixture
def held(counts):
    dense = counts.X.toarray()
    dense[:4, 5:] = 0
    counts.X = type(counts.X)(dense)
    scsel.tl.selective_kmeans(counts, 3, holdout=True)
    assert counts.obs["scsel"].isna().sum() >= 4
    return counts


def test_markers_come_first(held):
    scsel.tl.rank_genes_groups(held)
    result = held.uns["rank_genes_groups"]
    for group, kind in pd.crosstab(held.obs["scsel"], held.obs["type"]).idxmax(axis=1).items():
        assert set(result["names"][group][:10]) == {f"G{10 * kind + j}" for j in range(10)}
        assert (np.diff(result["scores"][group]) <= 0).all()
        assert result["pvals_adj"][group][:10].max() < 1e-6


@pytest.mark.parametrize("base", ["scsel", None, 10])
@pytest.mark.parametrize("reference", ["rest", "1"])
def test_fold_changes_and_shares_match_scanpy(base, reference, held):
    logs = AnnData(
        held.layers["scsel"] * np.log(2) / np.log(np.e if base != 10 else 10), held.obs, held.var
    )
    if base != "scsel":
        held.layers["own"], held.uns["log1p"] = logs.X, {"base": base}
    layer = None if base == "scsel" else "own"
    scsel.tl.rank_genes_groups(held, reference=reference, pts=True, layer=layer)
    logs = logs[logs.obs["scsel_qc"]].copy()
    logs.uns["log1p"] = {"base": 10 if base == 10 else None}
    sc.tl.rank_genes_groups(logs, "scsel", reference=reference, pts=True, method="t-test")
    ours, theirs = (adata.uns["rank_genes_groups"] for adata in (held, logs))
    assert ours["names"].dtype.names == theirs["names"].dtype.names
    changes = [by_gene(adata, "logfoldchanges", "0") for adata in (held, logs)]
    # A fold change never contradicts the test, which compares cells of like depth.
    agrees = changes[1] * by_gene(held, "scores", "0") > 0
    np.testing.assert_allclose(changes[0][agrees], changes[1][agrees], atol=1e-4)
    assert agrees.mean() > 0.9
    assert (changes[0] * by_gene(held, "scores", "0") >= 0).all()
    for name in {"pts", "pts_rest"} & set(theirs):
        np.testing.assert_allclose(ours[name][theirs[name].columns], theirs[name])


def test_options(held):
    scsel.tl.rank_genes_groups(held, key_added="all")
    pvals = np.array([by_gene(held, "pvals", group, "all") for group in "012"])
    expected = false_discovery_control(pvals[2])
    np.testing.assert_allclose(by_gene(held, "pvals_adj", "2", "all"), expected)
    scsel.tl.rank_genes_groups(held, corr_method="bonferroni", correct_across_groups=True)
    np.testing.assert_allclose(by_gene(held, "pvals_adj", "2"), np.minimum(pvals[2] * 360, 1))
    scsel.tl.rank_genes_groups(held, groups=["2"], n_genes=7)
    assert held.uns["rank_genes_groups"]["names"].dtype.names == ("2",)
    np.testing.assert_allclose(
        held.uns["rank_genes_groups"]["pvals_adj"]["2"], held.uns["all"]["pvals_adj"]["2"][:7]
    )
    scsel.tl.rank_genes_groups(held, rankby_abs=True)
    assert (np.diff(held.uns["rank_genes_groups"]["pvals"]["0"]) >= 0).all()


def test_small_blocks_of_rows_agree_with_one(held, monkeypatch):
    scsel.tl.rank_genes_groups(held, reference="1", key_added="one")
    monkeypatch.setattr(chunks, "SLAB_ROWS", 7)
    scsel.tl.rank_genes_groups(held, reference="1", key_added="two")
    for field in ("pvals", "logfoldchanges"):
        np.testing.assert_allclose(*(by_gene(held, field, "0", k) for k in ("one", "two")), 1e-6)


@pytest.fixture
def gappy(rng):
    points = blobs(rng, 300, 5, spread=5)
    points[:8] = 60 + rng.normal(size=(8, 5))
    adata = AnnData(
        np.log1p(np.c_[np.abs(points), np.zeros(300), np.full(300, 0.1), np.arange(300) > 295])
    )
    adata.obsm["E"] = points
    scsel.tl.kmeans(adata, 4, use_rep="E", holdout=True, init=[0, 9, 10, 11])
    with pytest.warns(scsel.ScselWarning, match='"0".*too small') as caught:
        scsel.tl.rank_genes_groups(adata, depth=None)
    assert len(caught) == 1
    return adata


def test_a_cluster_without_tests_can_have_its_own_axis(gappy):
    axes = sc.pl.rank_genes_groups(gappy, groups=["0"], n_genes=3, sharey=False, show=False)
    assert len(axes[0].texts) == 3


def test_rare_genes_and_small_clusters_get_nan(gappy):
    assert np.isnan(by_gene(gappy, "pvals", "0")).all()
    assert np.isnan(by_gene(gappy, "pvals_adj", "1")).tolist() == [False] * 5 + [True] * 3
    for group in "123":
        scores = gappy.uns["rank_genes_groups"]["scores"][group]
        assert (np.diff(np.nan_to_num(scores)) <= 0).all()  # so both ends hold tested genes
    assert set(gappy.uns["rank_genes_groups"]["names"]["0"][:5]) == set("01234")


PLOTS = [name for name in dir(sc.pl) if name.startswith("rank_genes_groups")]


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("data", ["held", "gappy"])
def test_scanpy_plots(plot, data, request):
    import matplotlib.pyplot as plt

    adata = request.getfixturevalue(data)
    with quiet():
        scsel.tl.rank_genes_groups(adata, pts=True)
    options = {}
    if data == "held" and plot.endswith(("heatmap", "tracksplot")):
        options["groupby"] = "scsel_groups"  # they cannot draw unlabelled cells
    getattr(sc.pl, plot)(adata, n_genes=3, show=False, **options)
    plt.gcf().canvas.draw()
    assert plt.gcf().axes


@pytest.mark.parametrize("pts", [False, True])
def test_scanpy_table_and_filter(pts, held):
    scsel.tl.rank_genes_groups(held, pts=pts)
    table = sc.get.rank_genes_groups_df(held, None, pval_cutoff=1e-6, log2fc_min=1)
    assert len(table) == 30
    sc.tl.filter_rank_genes_groups(held, max_out_group_fraction=1.01, min_fold_change=1)
    kept = pd.DataFrame(held.uns["rank_genes_groups_filtered"]["names"]).stack().dropna()
    assert set(table["names"]) <= set(kept)
    assert len(kept) < 60


def test_the_column_for_plots_leaves_the_labels_alone(held):
    labels = held.obs["scsel"].copy()
    for _ in range(2):
        scsel.tl.rank_genes_groups(held)
    assert held.obs["scsel"].equals(labels)
    assert (held.obs["scsel_groups"] == "failed QC").equals(labels.isna())
    del held.uns["rank_genes_groups"]
    held.obs["scsel_groups"] = "mine"
    scsel.tl.rank_genes_groups(held)
    assert (held.obs["scsel_groups"] == "mine").all()


def test_the_usual_notebook_tests_raw(counts):
    sc.pp.normalize_total(counts)
    sc.pp.log1p(counts)
    counts.raw = counts
    counts = counts[:, 10:70].copy()
    sc.pp.pca(counts, n_comps=10)
    scsel.tl.kmeans(counts, 3, use_rep="X_pca", key_added="leiden", holdout=True)
    scsel.tl.rank_genes_groups(counts, "leiden")
    assert counts.uns["rank_genes_groups"]["params"]["use_raw"]
    assert "G0" in set(sc.get.rank_genes_groups_df(counts, None, pval_cutoff=1e-6)["names"])


def test_repeated_gene_names_are_tested_apart(held):
    scsel.tl.rank_genes_groups(held, key_added="unique")
    held.var_names = ["G1", *held.var_names[1:]]
    with pytest.warns(scsel.ScselWarning, match="repeated"):
        scsel.tl.rank_genes_groups(held, pts=True)
    assert_same(held.uns["rank_genes_groups"]["pvals"], held.uns["unique"]["pvals"])


@pytest.mark.parametrize("noise", [{"sigma": 1.5}, {"covariance": np.eye(4) + 0.5}])
def test_an_embedding_equal_to_the_genes_gives_their_exact_test(noise, rng):
    direct = clustered(blobs(rng, 90, 4), 3)
    embedded = AnnData(direct.X, obsm={"E": direct.X})
    scsel.tl.kmeans(embedded, 3, use_rep="E")
    for adata in (direct, embedded):
        with quiet():
            scsel.tl.rank_genes_groups(adata, **noise)
    np.testing.assert_allclose(*(by_gene(a, "pvals", "0") for a in (direct, embedded)), rtol=1e-6)
