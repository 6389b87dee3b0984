"""Results survive saving, renaming and later releases."""

import anndata
import numpy as np
import pytest
from samples import DATA, assert_same, by_gene, quiet, round_trip

import scsel

NAMES = {"0": "T/NK", "1": "_index", "2": "B $\\foo$ é"}
OPTIONS = {"trace": {"n_init": 2}, "final": {"conditioning": "final"}, "holdout": {"holdout": True}}


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("renamed", [False, True])
def test_round_trip(name, method, renamed, counts, tmp_path):
    def analyse(adata):
        scsel.tl.test_clusters(adata, conditioning="final" if method == "final" else "trace")
        with quiet():
            scsel.tl.rank_genes_groups(adata, pts=True)

    scsel.tl.selective_kmeans(counts, 3, **OPTIONS[method])
    if renamed:
        counts.obs["scsel"] = counts.obs["scsel"].cat.rename_categories(NAMES)
    analyse(counts)
    loaded = round_trip(counts, tmp_path / name)
    assert_same(counts.uns, loaded.uns)
    scsel.pl.heatmap(loaded, show=False)
    scsel.pl.markers(loaded, show=False)
    analyse(loaded)
    assert_same(counts.uns, loaded.uns)
    assert_same(counts.uns, round_trip(loaded, tmp_path / f"again{name}").uns)


def test_renamed_and_reordered_categories(counts):
    scsel.tl.selective_kmeans(counts, 3, holdout=True)
    scsel.tl.rank_genes_groups(counts, key_added="before")
    before = scsel.get.cluster_tests_df(counts)
    column = counts.obs["scsel"].cat.rename_categories({"0": "1", "1": "T/NK", "2": "0"})
    counts.obs["scsel"] = column.cat.reorder_categories(["0", "T/NK", "1"])
    for _ in range(2):
        after = scsel.get.cluster_tests_df(counts)
        assert after["cluster_a"].tolist() == ["0", "0", "T/NK"]
        assert after["pval"].tolist() == before["pval"].tolist()[::-1]
        assert after["n_a"].tolist() == before["n_b"].tolist()[::-1]
        scsel.tl.test_clusters(counts)
    assert counts.uns["scsel"]["pvals"].loc["T/NK", "1"] == before["pval"][0]
    scsel.tl.rank_genes_groups(counts)
    assert_same(by_gene(counts, "pvals", "T/NK"), by_gene(counts, "pvals", "1", "before"))


def test_counts_logged_after_a_backed_run_are_not_logged_again(counts, tmp_path):
    counts.write_h5ad(tmp_path / "x.h5ad")
    adata = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    scsel.tl.selective_kmeans(adata, 3, holdout=True)
    adata = adata.to_memory()
    adata.X = adata.X.log1p()
    with pytest.raises(ValueError, match="log-transformed"):
        scsel.tl.rank_genes_groups(adata)


def test_a_newer_format_is_refused(counts):
    scsel.tl.selective_kmeans(counts, 3)
    counts.uns["scsel"]["format_version"] = 99
    for read in (scsel.tl.test_clusters, scsel.tl.rank_genes_groups, scsel.get.cluster_tests_df):
        with pytest.raises(ValueError, match=r"version 99.*upgrade scsel"):
            read(counts)


def test_a_damaged_trace_is_refused(counts):
    scsel.tl.selective_kmeans(counts, 3)
    counts.uns["scsel"]["trace"]["moved_cells"][5] = 10**6
    with pytest.raises(ValueError, match="damaged"):
        scsel.tl.test_clusters(counts)


@pytest.mark.parametrize("key", ["trace", "final", "holdout"])
def test_a_version_1_file(key):
    """The file holds simulated counts and the results of release 0.1.0. Never regenerate it."""
    adata = anndata.read_h5ad(DATA / "format_v1.h5ad")
    stored = scsel.get.cluster_tests_df(adata, key=key)
    genes = by_gene(adata, "pvals", "0", f"{key}_genes")
    table = scsel.get.rank_genes_groups_df(adata, "0", key=f"{key}_genes")
    assert_same(table.set_index("names")["pvals"][adata.var_names], genes)
    scsel.pl.heatmap(adata, key=key, show=False)
    scsel.pl.markers(adata, key=f"{key}_genes", show=False)
    scsel.tl.test_clusters(adata, key=key, conditioning="final" if key == "final" else "trace")
    with quiet():
        scsel.tl.rank_genes_groups(adata, key, depth=None)
    now = scsel.get.cluster_tests_df(adata, key=key)
    np.testing.assert_allclose(now["statistic"], stored["statistic"], 1e-5)
    if key != "holdout":  # the exact tests have one right answer
        np.testing.assert_allclose(now["pval"], stored["pval"], 1e-5)
        np.testing.assert_allclose(by_gene(adata, "pvals", "0"), genes, 1e-5)


def test_a_version_2_file():
    """The file holds simulated counts and the results of release 0.2.0. Never regenerate it."""
    adata = anndata.read_h5ad(DATA / "format_v2.h5ad")

    def tables():
        return [
            scsel.get.splits_df(adata, key="leiden_merged"),
            scsel.get.cluster_tests_df(adata, key="leiden_merged"),
            scsel.get.agreement_df(adata, key="leiden_merged"),
            scsel.get.rank_genes_groups_df(adata),
        ]

    stored = tables()
    for plot in (scsel.pl.tree, scsel.pl.split, scsel.pl.heatmap):
        plot(adata, key="leiden_merged", show=False)
    scsel.pl.batches(adata, "G0", show=False)
    scsel.tl.test_clusters(adata, key="leiden_merged", batch_key="donor")
    scsel.tl.rank_genes_groups(adata, "leiden_merged", batch_key="donor", replicates=True)
    for then, now in zip(stored, tables(), strict=True):
        assert len(then) == len(now)
        assert set(then) <= set(now)
    assert stored[3]["pvals"].notna().all()


def test_a_version_3_file(tmp_path):
    """The file holds simulated counts, merged, refined and ranked. Never regenerate it."""
    adata = anndata.read_h5ad(DATA / "format_v3.h5ad")

    def tables():
        return [
            scsel.get.splits_df(adata, key="leiden_merged"),
            scsel.get.clusters_df(adata),
            scsel.get.rank_genes_groups_df(adata),
        ]

    stored = tables()
    for plot in (scsel.pl.borders, scsel.pl.split, scsel.pl.markers, scsel.pl.samples):
        plot(adata, show=False)
    scsel.write_report(adata, tmp_path)
    scsel.tl.refine_clusters(adata, "leiden", batch_key="donor")
    scsel.tl.rank_genes_groups(adata, "refined", reference="nearest")
    # The file's valleys come from other sides, and its separations from another spread.
    assert stored[0]["log10_pval_adj"].tolist() == pytest.approx([-19.328198, -14.122714, 0])
    assert stored[0]["count_valley"].tolist() == [2, 5, 11]
    assert stored[1]["separation"].tolist() == pytest.approx([5.155401, 5.356751, 5.155401])
    for then, now in zip(stored, tables(), strict=True):
        assert len(then) == len(now)
        assert set(then) <= set(now)
    assert stored[2]["names"][:3].tolist() == tables()[2]["names"][:3].tolist()


def test_a_version_4_file(tmp_path):
    """Simulated counts, refined, assessed, ranked and compared. Never regenerate the file."""
    adata = anndata.read_h5ad(DATA / "format_v4.h5ad")

    def tables():
        return [
            scsel.get.clusters_df(adata),
            scsel.get.clusters_df(adata, "type"),
            scsel.get.rank_genes_groups_df(adata),
            scsel.get.conditions_df(adata),
            scsel.get.shares_df(adata),
        ]

    stored = tables()
    scsel.write_report(adata, tmp_path)
    assert_same(scsel.get.shares_df(adata), stored[4])
    scsel.tl.compare_conditions(adata)  # the study comes from the stored results
    assert stored[0]["verdict"].tolist() == ["distinct"] * 3
    assert set(stored[2]["tested_across"]) == {"donors"}
    for then, now in zip(stored, tables(), strict=True):
        assert list(then) == list(now)
    assert stored[3]["paired"].tolist()[:3] == tables()[3]["paired"].tolist()[:3]
    assert stored[4]["share"].tolist() == pytest.approx(tables()[4]["share"].tolist())


def test_a_version_5_file(tmp_path):
    """Simulated counts, from preprocessing to names and conditions. Never regenerate the file."""
    adata = anndata.read_h5ad(DATA / "format_v5.h5ad")
    readers = (scsel.get.names_df, scsel.get.qc_df, scsel.get.study_df, scsel.get.shares_df)
    stored = [read(adata) for read in readers]
    scsel.write_report(adata, tmp_path)
    assert stored[0]["name"].tolist() == ["first", "second", "third"]
    assert stored[1]["n_cells"].sum() == adata.n_obs
    assert stored[3]["paired"].all()
    scsel.tl.compare_conditions(adata, "refined_type")
    for then, read in zip(stored, readers, strict=True):
        assert then.shape == read(adata).shape
