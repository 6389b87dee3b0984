"""Markers of rare types and of close neighbours."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from samples import assert_same, kmeans_labels, logged, quiet, refused, round_trip
from scipy import sparse
from scipy.stats import poisson

import scsel
from scsel import get, pl, tl


def typed(rng, sizes, depths=1.0, spread=0.2):
    """Type k has more of the genes 20k to 20k + 19, and less of the first 20. Others are null."""
    types = np.repeat(np.arange(len(sizes)), sizes)
    rates = np.tile(rng.lognormal(0, 1, 400), (len(sizes), 1))
    rates[:, :20] = 10
    for kind in range(1, len(sizes)):
        rates[kind, 20 * kind : 20 * kind + 20] += 6
        rates[kind, :20] -= 6
    depth = np.broadcast_to(depths, len(sizes))[types] * rng.lognormal(0, spread, len(types))
    counts = sparse.csr_matrix(rng.poisson(depth[:, None] * rates[types]), dtype=np.float32)
    return logged(AnnData(counts, obs=pd.DataFrame({"type": types}).rename(index=str)), 20)


def found(adata, group=None):
    return get.rank_genes_groups_df(adata, group, pval_cutoff=0.05)["names"].astype(int)


def test_a_type_of_ten_cells_gets_its_markers(rng):
    adata = typed(rng, [1000, 10])
    with pytest.warns(scsel.ScselWarning, match="too small.*pass cross_fit=True"):
        tl.rank_genes_groups(adata, "leiden")
    assert not len(found(adata))
    tl.rank_genes_groups(adata, "leiden", cross_fit=True)
    assert found(adata, "1").between(20, 39).sum() >= 15


def test_a_lack_of_markers_that_depth_may_explain_is_named(rng):
    adata = typed(rng, [300, 300], [1, 0.1])
    no_markers = np.arange(adata.n_vars) >= 40
    with pytest.warns(scsel.ScselWarning, match="no markers, but may still differ.*depth=None"):
        tl.rank_genes_groups(adata, "leiden", cross_fit=True, mask_var=no_markers)
    assert not len(found(adata))
    tl.rank_genes_groups(adata, "leiden", cross_fit=True)
    assert len(found(adata))


def test_depths_that_hardly_overlap_make_no_flood(rng):
    true, false, false_before = [], [], []
    for _ in range(5):
        adata = typed(rng, [1500, 200], [1, 0.1])
        with pytest.warns(scsel.ScselWarning, match="hardly overlaps.*cross_fit=True"):
            tl.rank_genes_groups(adata, "leiden")
        false_before.append((found(adata, "1") >= 40).sum())
        tl.rank_genes_groups(adata, "leiden", cross_fit=True)
        true.append(found(adata, "1").between(20, 39).sum())
        false.append((found(adata, "1") >= 40).sum())
    assert np.mean(true) >= 10
    assert np.mean(false) < 1 < np.mean(false_before)


@pytest.mark.parametrize("scale", [0.1, 1, 50])
def test_depth_moves_a_mean_log_by_at_most_half_its_variance(scale):
    counts = np.arange(400)
    for mean in np.geomspace(0.01, 50, 20):
        moments = []
        for depth in (1, 1.001):
            values, chances = np.log1p(scale * counts / depth), poisson.pmf(counts, mean * depth)
            moments.append([chances @ values, chances @ values**2])
        (level, square), (deeper, _) = moments
        # Near a mean of 2 the second order adds a little.
        assert 0 < (deeper - level) / np.log(1.001) < 1.1 * min((square - level**2) / 2, level)


@pytest.mark.parametrize("reference", ["rest", "nearest"])
def test_invented_borders_have_no_markers_beside_real_ones(reference, rng):
    false = []
    for _ in range(4):
        adata = typed(rng, [1200, 150], spread=0.7)
        pieces = kmeans_labels(adata.obsm["X_pca"][:, 1:], 3).codes
        adata.obs["k"] = np.where(adata.obs["type"] == 1, 3, pieces)
        with quiet():
            tl.rank_genes_groups(adata, "k", cross_fit=True, reference=reference, rng=rng)
        assert adata.uns["rank_genes_groups"]["units"]["unit"].tolist() == [0, 0, 0, 1]
        assert found(adata, "3").between(20, 39).sum() > 10
        false.append((found(adata, list("012")) >= 40).sum() / 3)
    assert np.mean(false) < 1


@pytest.fixture
def neighbours(rng):
    adata = typed(rng, [300, 200, 100])
    adata.obsm["X_pca"][:, 19] += 40 * (adata.obs["type"] == 0).to_numpy()
    adata.obs["donor"] = rng.integers(4, size=adata.n_obs)
    return adata


@pytest.mark.parametrize("options", [{}, {"cross_fit": True, "batch_key": "donor"}], ids=str)
def test_nearest_is_the_ranking_against_that_neighbour(options, neighbours, tmp_path):
    tl.rank_genes_groups(neighbours, "leiden", reference="2", key_added="named", **options)
    tl.rank_genes_groups(neighbours, "leiden", reference="nearest", pts=True, **options)
    loaded = round_trip(neighbours, tmp_path / "x.h5ad")
    table = get.rank_genes_groups_df(loaded, ["1", "2"])
    assert set(zip(table["group"], table["reference"], strict=True)) == {("1", "2"), ("2", "1")}
    named = get.rank_genes_groups_df(loaded, "1", key="named")
    for column in ("pvals", "logfoldchanges", "difference"):
        np.testing.assert_allclose(table[column][:400], named[column], rtol=1e-6)
    assert len(sc.get.rank_genes_groups_df(loaded, "1")) == 400
    assert "1 against 2" in pl.markers(loaded, "1", show=False).get_title()
    for name in ("", "_violin", "_dotplot", "_heatmap"):
        getattr(sc.pl, f"rank_genes_groups{name}")(loaded, n_genes=2, show=False)
    if options:
        pl.batches(loaded, "25", group="1", show=False)


def test_a_cluster_may_be_named_nearest(neighbours):
    neighbours.obs["leiden"] = neighbours.obs["leiden"].cat.rename_categories(["nearest", "b", "c"])
    tl.rank_genes_groups(neighbours, "leiden", reference="nearest")
    assert set(get.rank_genes_groups_df(neighbours)["group"]) == {"b", "c"}


def test_refined_labels_are_cross_fitted_within_their_batches(neighbours):
    tl.refine_clusters(neighbours, "leiden", batch_key="donor")
    tl.rank_genes_groups(neighbours, "refined", reference="nearest", replicates=True)
    ranking = neighbours.uns["rank_genes_groups"]
    assert ranking["params"]["method"] == "scsel-cross-fit"
    assert list(ranking["references"]) == get.clusters_df(neighbours)["nearest"].tolist()
    assert found(neighbours, "C").between(40, 59).sum() > 15
    neighbours.obs["plain"] = neighbours.obs["refined"]
    tl.rank_genes_groups(neighbours, "refined", cross_fit=False, key_added="asked")
    tl.rank_genes_groups(neighbours, "plain", batch_key="donor", key_added="default")
    assert_same(*(neighbours.uns[key]["pvals"] for key in ("asked", "default")))
    refused(neighbours, lambda a: tl.rank_genes_groups(a, "plain", cross_fit=1), "True or False")


def test_the_table_is_filtered_and_sorted_by_effect(neighbours):
    tl.rank_genes_groups(neighbours, "leiden", cross_fit=True)
    table = get.rank_genes_groups_df(neighbours, "2").set_index("names")
    values, is_own = neighbours.to_df()[table.index], neighbours.obs["leiden"] == "2"
    spread = np.sqrt((values[is_own].var(ddof=0) + values[~is_own].var(ddof=0)) / 2)
    np.testing.assert_allclose(table["effect"], table["difference"] / spread, rtol=1e-4)
    np.testing.assert_allclose(table["pct_nz_reference"], (values[~is_own] > 0).mean(), rtol=1e-5)
    limits = {"effect_low_min": 1, "pct_min": 0.9, "pct_reference_max": 0.7}
    best = get.rank_genes_groups_df(neighbours, "2", sort_by="effect_low", **limits)
    expected = table.query("effect_low >= 1 and pct_nz_group >= 0.9 and pct_nz_reference <= 0.7")
    assert 0 < len(best) < 20
    assert best["names"].tolist() == expected.sort_values("effect_low").index[::-1].tolist()


def test_rare_blood_cells_have_their_markers(data_dir):
    adata = anndata.read_h5ad(data_dir / "pbmc3k.h5ad")
    adata.X = adata.X.astype(np.float32)
    sc.pp.filter_genes(adata, min_cells=3)
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, 50)

    def higher(group, reference):
        tl.rank_genes_groups(adata, "cell_type", groups=group, reference=reference, cross_fit=True)
        return get.rank_genes_groups_df(adata, pval_cutoff=0.05).query("scores > 0")["names"]

    assert "FCGR3A" in set(higher("FCGR3A Monocytes", "Dendritic"))
    assert "FCER1A" in set(higher("Dendritic", "rest"))
    assert {"PPBP", "PF4"} <= set(higher("Megakaryocytes", "rest"))
