"""Types that all samples share, their aligned embedding, and a closer look at some."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import kmeans_labels, make_study, quiet, refused
from scipy import sparse
from scipy.stats import binomtest
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import scsel
from scsel import get, tl
from scsel.report.summary import advise, describe_lone_donors


def shifted(rng, sizes):
    """Samples x types of cells. A sample shifts all its cells, and each type a little more."""
    samples, types = (
        np.repeat(own.ravel(), np.ravel(sizes)) for own in np.indices(np.shape(sizes))
    )
    points = rng.normal(size=(len(types), 12)) + 12 * np.eye(12)[types]
    points[:, 6:] += rng.normal(0, 1.2, (len(sizes), 6))[samples]
    points[:, 6:] += rng.normal(0, 0.6, (*np.shape(sizes), 6))[samples, types]
    return AnnData(obs={"sample": samples, "type": types}, obsm={"X_pca": points})


def test_the_aligned_embedding_mixes_samples_and_no_test_takes_it(rng):
    adata = shifted(rng, [[200, 100, 50], [50, 200, 100], [100, 50, 200], [120, 120, 120]])
    tl.refine_clusters(adata, "type", batch_key="sample")

    def shares(use_rep):
        near = NearestNeighbors(n_neighbors=15).fit(adata.obsm[use_rep]).kneighbors()[1]
        columns = adata.obs[["sample", "type"]].to_numpy()
        return (columns[near] == columns[:, None]).mean(axis=(0, 1))

    (before, _), (after, of_type) = shares("X_pca"), shares("X_refined_aligned")
    assert before > 0.7
    assert after < 0.36  # chance gives 0.31
    assert of_type > 0.99
    refused(adata, lambda own: tl.assess_clusters(own, use_rep="X_refined_aligned"), "aligned")


def test_a_cluster_that_half_of_the_samples_lack_is_joined_unless_a_valley_parts_it(rng):
    adata = shifted(rng, [[300, 200, 200, 100 * (k < 3)] for k in range(6)])
    obs = adata.obs
    is_state = (obs["type"] == 0) & (obs["sample"] < 3) & (rng.random(adata.n_obs) < 0.5)
    adata.obsm["X_pca"][is_state, 5] += 3
    obs["given"] = obs["type"].mask(is_state, 4)
    with quiet():
        tl.refine_clusters(adata, "given", batch_key="sample")
    assert adjusted_rand_score(obs["type"], adata.obs["refined"]) > 0.98


def test_a_cluster_of_one_donor_is_not_offered_in_silence(rng):
    adata = shifted(rng, [[150, 150, 100 * (k == 2)] for k in range(5)])
    with quiet():
        tl.refine_clusters(adata, "type", batch_key="sample")
    (caution,) = describe_lone_donors(adata, "refined")
    assert "C (2) come from one sample" in caution


def test_a_population_is_a_type_even_if_no_cluster_stands_for_it():
    verdicts = ["neighbouring state", "apart, valley not proven", "distinct", "doublets"]
    table = pd.DataFrame(
        {"cluster": ["A1", "A2", "B", "C"], "group": [*"AABC"], "n_cells": 50, "verdict": verdicts}
    )
    assert [own.clusters for own in advise(table)] == ["all of A (A1 + A2) and B", "A1 and A2", "C"]


def test_the_order_of_the_rows_changes_nothing(rng):
    adata = shifted(rng, [[200, 100, 30]] * 3)
    adata.obsm["X_pca"][:, 4] *= 3
    adata.obs["k"] = kmeans_labels(adata.obsm["X_pca"], 9)
    other = adata[rng.permutation(adata.n_obs)].copy()
    for groupby in ("k", None):
        with quiet():
            for own in (adata, other):
                tl.refine_clusters(own, groupby, batch_key="sample")
        for column in ("refined", "refined_state"):
            assert other.obs[column][adata.obs_names].tolist() == adata.obs[column].tolist()
        tables = [get.clusters_df(own)[["verdict", "separation"]] for own in (adata, other)]
        pd.testing.assert_frame_equal(*tables)


def test_the_pieces_of_one_round_cloud_are_one_cluster(rng):
    points = rng.normal(size=(10_000, 50))
    adata = AnnData(obs={"k": kmeans_labels(points, 20)}, obsm={"X_pca": points})
    with quiet():
        tl.refine_clusters(adata, "k")
    assert adata.obs["refined"].nunique() == 1


def test_a_curved_trajectory_that_leaves_a_pool_is_one_population(rng):
    n_split = 0
    for n_leaving in (200, 1000) * 6:
        along, waves = np.append(rng.random(n_leaving), np.zeros(2000)), np.arange(1, 6)
        points = rng.normal(size=(len(along), 10))
        points[:, :5] += 12 * np.cos(np.pi * waves * along[:, None]) / waves
        with quiet():
            tl.refine_clusters(adata := AnnData(obsm={"X_pca": points}), rng=rng)
        n_split += adata.obs["refined_group"].nunique() > 1
    assert binomtest(n_split, 12, 0.05, "greater").pvalue > 1e-3


def test_a_closer_look_finds_subtypes_and_leaves_the_parents(rng, tmp_path):
    adata = make_study(rng, n_cells=150, effect=2)
    counts, is_rare = adata.X.toarray(), (adata.obs["type"] == 0) & (rng.random(adata.n_obs) < 0.4)
    counts[is_rare, 100:115] *= 3
    adata.X = sparse.csr_matrix(counts)
    with quiet():
        tl.preprocess(adata, recipe="scanpy", batch_key="sample", mito=False)
        tl.refine_clusters(adata, "type", split=False, donor_key="donor")
        parents, parent = get.clusters_df(adata), adata.obs["refined"][is_rare].iloc[0]
        tl.refine_clusters(adata, restrict_to=("refined", [parent]), key_added="fine")
        tl.compare_conditions(adata, "fine", "arm")
        page = scsel.write_report(adata, tmp_path, "fine").read_text("utf-8")
    assert adjusted_rand_score(adata.obs["type"].mask(is_rare, 3), adata.obs["fine"]) > 0.97
    assert {f"{parent},1", f"{parent},2"} < set(get.shares_df(adata)["group"])
    assert "principal components of their own" in page
    pd.testing.assert_frame_equal(get.clusters_df(adata), parents)


def test_doublets_in_a_shallow_sample_are_called_so(data_dir, rng):
    kang = anndata.read_h5ad(data_dir / "studies/kang_4donors.h5ad")
    parents = ["CD14+ Monocytes", "CD4+ T cells"]
    kang = kang[(kang.obs["condition"] == "CTRL") & kang.obs["broad"].isin([*parents, "B"])]
    obs, counts = kang.obs[["donor", "broad"]].astype(str), sparse.csr_matrix(kang.X, dtype="f4")
    a, b = (rng.choice(np.flatnonzero(obs.eq(["1244", own]).all(axis=1)), 80) for own in parents)
    counts = sparse.vstack([counts, counts[a] + counts[b]], "csr")
    obs = pd.concat([obs, obs.iloc[a].assign(broad="mixed")], ignore_index=True).rename(index=str)
    kept = np.repeat(np.where(obs["donor"] == "1244", 0.5, 1), np.diff(counts.indptr))
    counts.data = rng.binomial(counts.data.astype(int), kept).astype("f4")
    adata = AnnData(counts, obs)
    with quiet():
        tl.preprocess(adata, mito=False, batch_key="donor")
        tl.assess_clusters(adata, "broad")
    assert get.clusters_df(adata, "broad").set_index("cluster")["verdict"]["mixed"] == "doublets"


@pytest.mark.parametrize("seed", range(2))
def test_interferon_cuts_no_type_and_changes_no_abundance(seed, data_dir):
    adata = anndata.read_h5ad(data_dir / "studies/kang_4donors.h5ad")
    with quiet():
        tl.preprocess(adata, recipe="scanpy", mito=False, batch_key="sample")
        tl.refine_clusters(adata, donor_key="donor", rng=seed)
        tl.name_clusters(adata)
        of_t = adata.obs["refined"][adata.obs["truth"] == "CD4 Naive T"].mode().tolist()
        tl.refine_clusters(adata, restrict_to=("refined", of_t), key_added="fine", rng=seed)
        for key in ("refined_type", "fine"):
            tl.compare_conditions(adata, key, "condition")
            assert get.shares_df(adata).query("pvals_adj < 0.05 and kind == 'abundance'").empty
            shares = pd.crosstab(adata.obs[key], adata.obs["condition"], normalize="columns")
            assert shares[shares.min(axis=1) < shares.max(axis=1) / 5].mean(axis=1).sum() < 0.03
