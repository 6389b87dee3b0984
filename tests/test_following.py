"""Results follow their clusters, and what is the user's stays."""

import json

import numpy as np
import pandas as pd
import pytest
from samples import assert_same, kmeans_labels, quiet, round_trip

import scsel
from scsel import get, pl, tl
from scsel._store.tree import ASSESSED
from scsel.cli import main


def rename(adata, key, names):
    adata.obs[key] = adata.obs[key].cat.rename_categories(names)


@pytest.mark.parametrize("reference", ["rest", "2", "nearest"])
def test_a_ranking_follows_swapped_names(reference, usual, tmp_path):
    tl.rank_genes_groups(usual, "leiden", reference=reference, pts=True)
    usual = round_trip(usual, tmp_path / "x.h5ad")
    rename(usual, "leiden", {"0": "1", "1": "2", "2": "0"})
    now = "0" if reference == "2" else reference
    tl.rank_genes_groups(usual, "leiden", reference=now, pts=True, key_added="fresh")
    for group in "12":
        tables = [
            get.rank_genes_groups_df(usual, group, key=k) for k in ("rank_genes_groups", "fresh")
        ]
        assert_same(*(table.astype({"group": str}) for table in tables))
    titles = [
        pl.markers(usual, "1", key=k, show=False).get_title()
        for k in ("rank_genes_groups", "fresh")
    ]
    assert titles[0] == titles[1]


def test_a_tree_follows_its_given_clusters_or_warns(usual):
    tl.refine_clusters(usual, "leiden")
    rename(usual, "leiden", ["x", "y", "z"])
    assert sorted(get.clusters_df(usual)["came_from"]) == ["x", "y", "z"]
    usual.obs["leiden"] = kmeans_labels(usual.obsm["X_pca"], 5)
    with pytest.warns(scsel.ScselWarning, match="'leiden'.*changed"):
        get.splits_df(usual)


@pytest.mark.parametrize(
    ("tool", "column"),
    [
        (tl.refine_clusters, "refined"),
        (tl.refine_clusters, "refined_group"),
    ],
)
def test_an_annotation_is_kept_when_a_tool_runs_again(tool, column, usual):
    tool(usual, "leiden")
    tool(usual[:200].copy(), "leiden")  # dropping cells is no edit
    usual.obs[column] = mine = np.where(usual.obs["type"] > 0, "T", "B")
    with pytest.warns(scsel.ScselWarning, match="edited"):
        tool(usual, "leiden")
    assert usual.obs[f"{column}_edited"].tolist() == mine.tolist()


def test_there_is_one_copy_of_labels_and_it_is_not_the_users(usual):
    usual.obs["k"] = pd.array([None, *usual.obs["type"][1:]], dtype="Int64")
    for key in ("k", "leiden") * 2:
        tl.rank_genes_groups(usual, key)
    assert [name for name in usual.obs if name.startswith("k_")] == ["k_groups"]
    tl.rank_genes_groups(usual, "k")
    usual.obs["k_groups"] = pd.Categorical(np.where(usual.obs["type"] > 0, "myeloid", "lymphoid"))
    tl.rank_genes_groups(usual, "k")
    assert set(usual.obs["k_groups"]) == {"myeloid", "lymphoid"}


def test_a_ranking_takes_over_the_settings_of_refining(usual):
    usual.obsm["X_lsi"], usual.obs["donor"] = usual.obsm["X_pca"][:, :5], np.arange(300) % 2
    tl.refine_clusters(usual, "leiden", use_rep="X_lsi", batch_key="donor")
    tl.rank_genes_groups(usual, "refined_group")
    params = usual.uns["rank_genes_groups"]["params"]
    assert (params["use_rep"], list(params["batch_key"])) == ("X_lsi", ["donor"])


def test_long_names_pass_through_zarr(usual, tmp_path):
    rename(usual, "leiden", ["é" * 200 + end for end in "abc"])
    with quiet():
        tl.test_clusters(usual, key="leiden")
        tl.rank_genes_groups(usual, "leiden", pts=True)
    loaded = round_trip(usual, tmp_path / "x.zarr")
    assert_same(get.rank_genes_groups_df(loaded), get.rank_genes_groups_df(usual))
    assert loaded.uns["scsel_leiden"]["pvals"].columns.is_unique


def test_a_cluster_of_nearly_one_donor_gets_nan(usual, rng):
    usual.obs["donor"] = np.where(usual.obs["type"] == 0, 0, rng.integers(3, size=300))
    usual.obs.loc[usual.obs_names[usual.obs["type"] == 0][:4], "donor"] = [1, 1, 2, 2]
    with pytest.warns(scsel.ScselWarning, match='"0".*donors'):
        tl.rank_genes_groups(
            usual, "leiden", batch_key="donor", replicates=True, cross_fit=True, depth=None
        )
    assert get.rank_genes_groups_df(usual, "0")["standard_error"].isna().all()


def test_an_integrated_embedding_is_known_under_another_name(usual):
    usual.obsm["X_harmony"] = usual.obsm["pca"] = usual.obsm.pop("X_pca")
    with pytest.warns(scsel.ScselWarning, match="'pca'.*copy of 'X_harmony'"):
        tl.refine_clusters(usual, "leiden")


def test_counts_in_raw_are_normalised(usual, counts):
    expected = tl.rank_genes_groups(usual, "leiden", copy=True)
    usual.raw = counts
    tl.rank_genes_groups(usual, "leiden")
    ours, theirs = (get.rank_genes_groups_df(own, "0")[:10] for own in (usual, expected))
    np.testing.assert_allclose(ours["logfoldchanges"], theirs["logfoldchanges"], atol=0.01)


@pytest.mark.parametrize("name", ["cells.csv", "out.h5ad"])
def test_the_input_is_never_replaced(name, counts, tmp_path, capsys):
    source = tmp_path / name
    counts.to_df().to_csv(source) if name == "cells.csv" else round_trip(counts, source)
    before = source.read_bytes()
    line = ["run", str(source), "-o", str(tmp_path / "out.h5ad"), "--report", str(tmp_path)]
    assert main([*line, "--force"]) == 1
    assert "input" in capsys.readouterr().err
    assert source.read_bytes() == before


def test_pairs_take_over_the_settings_of_refining(usual):
    usual.obsm["X_lsi"], usual.obs["donor"] = usual.obsm["X_pca"][:, :5], np.arange(300) % 2
    tl.refine_clusters(usual, "leiden", use_rep="X_lsi", batch_key="donor")
    tl.test_clusters(usual, key="refined")
    params = usual.uns["scsel_refined"]["tests"]["params"]
    assert (params["use_rep"], list(params["batch_key"])) == ("X_lsi", ["donor"])


@pytest.mark.parametrize("rng", [7, None, np.random.default_rng(1), 2**70])
def test_every_result_stores_its_seed(rng, usual, tmp_path):
    def stored(adata):
        return [
            adata.uns["scsel"]["params"],
            adata.uns["scsel_leiden"]["tests"]["params"],
            adata.uns["scsel_leiden"][ASSESSED]["params"],
            adata.uns["scsel_refined"]["tree"]["params"],
            adata.uns["rank_genes_groups"]["params"],
        ]

    def run(adata, rngs):
        tl.kmeans(adata, 3, use_rep="X_pca", holdout=True, rng=rngs[0])
        tl.test_clusters(adata, key="leiden", rng=rngs[1])
        tl.assess_clusters(adata, "leiden", rng=rngs[2])
        tl.refine_clusters(adata, "leiden", rng=rngs[3])
        tl.rank_genes_groups(adata, "leiden", rng=rngs[4])
        return round_trip(adata, tmp_path / "x.h5ad")

    def restored(seed):
        if not isinstance(seed, str):
            return seed
        generator = np.random.default_rng()
        generator.bit_generator.state = json.loads(seed)
        return generator

    with quiet():
        first = run(usual.copy(), [rng] * 5)
        second = run(usual.copy(), [restored(params["rng"]) for params in stored(first)])
    assert_same(first.uns, second.uns)


def test_own_columns_that_the_user_changed_are_kept(counts):
    tl.selective_kmeans(counts, 3)
    tl.selective_kmeans(counts, 2)  # no warning
    rename(counts, "scsel", ["T", "B"])
    counts.obs["scsel_qc"] &= np.arange(300) > 20
    mine = counts.obs[["scsel_qc", "scsel"]].copy()
    with pytest.warns(scsel.ScselWarning, match="edited"):
        tl.selective_kmeans(counts, 3)
    for column in mine:
        assert counts.obs[f"{column}_edited"].equals(mine[column])


def test_the_users_colours_and_ranking_do_not_go_without_a_word(usual, caplog):
    tl.refine_clusters(usual, "leiden")
    usual.uns["refined_colors"] = ["red", "green", "blue"]
    usual.uns["rank_genes_groups"] = {"names": []}
    tl.refine_clusters(usual, "leiden")
    tl.rank_genes_groups(usual, "refined")
    assert usual.uns["refined_colors"] == ["red", "green", "blue"]
    assert "scsel did not make" in caplog.text
