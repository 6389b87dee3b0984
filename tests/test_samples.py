"""Types that several samples share, and those that they do not."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import kmeans_labels, logged, make_counts, quiet, usual_notebook
from sklearn.metrics import adjusted_rand_score

import scsel
from scsel import get, pl, tl
from scsel.cli import main


def in_samples(rng, cells, shift=12):
    """``cells`` is samples x types. Each sample shifts all its cells, and is clustered alone."""
    cells = np.array(cells)
    samples, types = (np.repeat(own.ravel(), cells.ravel()) for own in np.indices(cells.shape))
    points = 10 * np.eye(20)[types] + rng.normal(size=(len(types), 20))
    points += shift * np.eye(20)[10 + samples % 10]
    obs = {"type": types, "donor": samples, "k": samples * cells.shape[1] + types}
    return AnnData(obs=obs, obsm={"X_pca": points})


def agreement(adata, key="refined"):
    return adjusted_rand_score(adata.obs["type"], adata.obs[key])


@pytest.mark.parametrize("groupby", ["k", None])
def test_counterparts_are_joined_and_a_type_of_one_sample_stays(groupby, rng):
    adata = in_samples(rng, [[200, 100, 60, 0], [100, 200, 60, 0], [150, 150, 60, 80]])
    tl.refine_clusters(adata, groupby, batch_key="donor")
    assert agreement(adata) > 0.99
    table = get.clusters_df(adata)
    assert sorted(table["n_samples"]) == [1, 3, 3, 3]
    assert ((table["counterparts"] != "") == (table["n_samples"] == 3)).all()
    assert set(table["verdict"]) == {"distinct"}


def test_types_of_different_samples_are_not_joined(rng):
    adata = in_samples(rng, [[150, 150, 100, 0], [150, 150, 0, 100]])
    with quiet():
        tl.refine_clusters(adata, "k", batch_key="donor")
    assert agreement(adata) == 1


@pytest.mark.parametrize("groupby", ["k", None])
def test_sorted_samples_stay_apart(groupby, rng):
    adata = in_samples(rng, 200 * np.eye(3, dtype=int), shift=0)
    with pytest.warns(scsel.ScselWarning, match="share no batch"):
        tl.refine_clusters(adata, groupby, batch_key="donor")
    assert agreement(adata) > 0.99


@pytest.mark.parametrize("are_strays", [True, False])
def test_a_few_cells_in_the_others_samples_show_two_types_unless_they_are_strays(are_strays, rng):
    adata = in_samples(rng, [[300, 300, 300, 0], [300, 300, 70, 300]], shift=6)
    points, obs = adata.obsm["X_pca"], adata.obs
    obs["k"] = obs["k"].where(obs["type"] < 2, 100 + obs["type"])
    # Type 3 is like type 2, and the strays, which are labelled as 2, are not.
    points[obs["type"] == 3] += 10 * (np.eye(20)[2] - 0.45 * np.eye(20)[3])
    points[(obs["type"] == 2) & (obs["donor"] == 1), 5] += 9 * are_strays
    with quiet():
        tl.refine_clusters(adata, "k", batch_key="donor", split=False)
    assert obs["refined"][obs["type"] >= 2].nunique() == (1 if are_strays else 2)


@pytest.mark.parametrize("n_samples", [3, 150])
def test_samples_without_information_change_nothing(n_samples, rng):
    adata = in_samples(rng, [[500, 300, 100]])
    adata.obs["k"] = kmeans_labels(adata.obsm["X_pca"], 6)
    adata.obs["donor"] = rng.integers(n_samples, size=adata.n_obs)
    tl.refine_clusters(adata, "k", batch_key="donor")
    assert agreement(adata) > 0.99
    assert set(get.clusters_df(adata)["verdict"]) == {"distinct"}
    ax = pl.samples(adata, show=False)
    assert ax.images[0].get_array().sum(axis=0).tolist() == pytest.approx(
        [1] * adata.obs["donor"].nunique()
    )
    assert len(ax.get_xticklabels()) == (3 if n_samples == 3 else 0)


def test_a_column_of_samples_that_was_not_passed_is_named(rng):
    adata = in_samples(rng, [[200, 100, 60], [100, 200, 60]])
    with pytest.warns(scsel.ScselWarning, match="batch_key='donor'"):
        tl.refine_clusters(adata, "k")
    assert set(get.clusters_df(adata)["verdict"]) == {"cannot be told from a batch"}


@pytest.mark.parametrize("key", ["refined", "refined_state", "refined_group"])
def test_settings_follow_the_labels_when_cells_are_dropped_and_sorted(key, rng):
    adata = logged(make_counts(900))
    adata.obs["sample"] = rng.integers(8, size=900)
    adata.obs["donor"] = adata.obs["sample"] // 2
    tl.refine_clusters(adata, "leiden", batch_key="sample")
    tl.rank_genes_groups(adata, "refined", donor_key="donor")
    adata = adata[rng.permutation(np.flatnonzero(adata.obs["refined"] != "C"))].copy()
    tl.rank_genes_groups(adata, key)
    first = get.rank_genes_groups_df(adata).iloc[0]
    columns = ["n_samples", "n_samples_holding", "n_donors", "tested_across"]
    assert first[columns].tolist() == [8, 8, 4, "donors"]


def test_blood_types_span_both_conditions_with_their_own_markers(data_dir, tmp_path):
    line = ["refine", str(data_dir / "studies/kang_4donors.h5ad"), "-o", str(tmp_path / "x.h5ad")]
    assert main([*line, "--batch-key", "sample", "--donor-key", "donor", "--no-mito"]) == 0
    adata = anndata.read_h5ad(tmp_path / "x.h5ad")
    homes = adata.obs.groupby(["truth", "condition"], observed=True)["refined_type"].agg(
        lambda own: own.mode()[0]
    )
    known = {
        "CD14 Mono": "FTL",
        "CD16 Mono": "FCGR3A",
        "CD4 Naive T": "CD3D",
        "NK": "GNLY",
        "B": "CD79A",
    }
    for name, gene in known.items():
        assert homes[name].nunique() == 1
        first = get.rank_genes_groups_df(adata, homes[name].iloc[0])["names"][:10]
        assert gene in set(first)
        assert not first.str.match(r"ISG|IFIT\d|IFI\d|MX1").any()


@pytest.mark.parametrize("batch_key", ["donor", None])
def test_the_pancreas_has_each_type_once_or_says_why_not(batch_key, data_dir):
    adata = usual_notebook(anndata.read_h5ad(data_dir / "baron_pancreas.h5ad"))
    with quiet():
        tl.refine_clusters(adata, batch_key=batch_key)
    verdicts = get.clusters_df(adata).set_index("cluster")["verdict"]
    homes = adata.obs.groupby(["cell_type", "donor"], observed=True)["refined"].agg(
        lambda own: own.mode()[0]
    )
    for name in ("alpha", "beta", "delta"):
        assert homes[name].nunique() == 1 or (
            batch_key is None and "distinct" not in set(verdicts[homes[name]])
        )
    assert pd.Series(
        adata.uns["scsel_refined"]["tree"]["refinement"]["warnings"], dtype=object
    ).str.contains("donor").any() == (batch_key is None)
