"""Comparisons within batches, and donors as replicates."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import (
    assert_same,
    by_gene,
    kmeans_labels,
    logged,
    make_counts,
    make_study,
    quiet,
    refused,
    round_trip,
)
from scipy import sparse
from scipy.stats import binomtest, kstest, ttest_rel

import scsel
from scsel import get, pl, tl


def donors(rng, n_donors=8, n_cells=150, by_type=0.0, shift=0.5):
    """Two types. Genes 0 to 19 differ; donors shift all genes, and differ in composition."""
    donor = np.repeat(np.arange(n_donors), n_cells)
    types = (rng.random(len(donor)) < np.linspace(0.15, 0.85, n_donors)[donor]).astype(int)
    values = (
        8 + rng.normal(0, 0.5, (len(donor), 200)) + rng.normal(0, shift, (n_donors, 200))[donor]
    )
    values += rng.normal(0, by_type, (n_donors, 2, 200))[donor, types]
    values[:, :20] += types[:, None]
    return AnnData(values, {"type": types, "donor": donor}, obsm={"X_pca": values[:, :10].copy()})


def found(adata, **options):
    tl.rank_genes_groups(adata, "type", depth=None, **options)
    significant = by_gene(adata, "pvals_adj", "1") < 0.05
    return significant[:20].sum(), significant[20:].sum()


def test_donor_effects_are_no_markers_within_batches(rng):
    adata = donors(rng)
    assert found(adata)[1] > 50
    true, false = found(adata, batch_key="donor")
    assert (true, false < 6) == (20, True)
    assert np.abs(by_gene(adata, "logfoldchanges", "1")[20:]).max() < 0.25


def test_only_replicates_speak_of_new_donors(rng):
    adata = donors(rng, by_type=0.2)
    assert found(adata, batch_key="donor", replicates=False)[1] > 30
    true, false = found(adata, batch_key="donor")
    assert (true, false < 6) == (20, True)
    pvals = by_gene(adata, "pvals", "1")[20:]
    assert binomtest(int((pvals < 0.05).sum()), 180, 0.05, "greater").pvalue > 1e-3
    agreeing = by_gene(adata, "batches_agreeing", "1")
    assert agreeing[:20].min() == 1 > agreeing[20:].mean()


@pytest.mark.parametrize("reference", ["rest", "2"])
def test_scores_are_the_regression_within_blocks(reference, rng):
    adata = donors(rng, 5, 80, by_type=0.2, shift=0.2)[:, 15:25].copy()
    adata.obs["k"] = rng.integers(3, size=adata.n_obs).astype(str)
    adata.obsm["X_pca"] = 100 * np.eye(3)[adata.obs["k"].astype(int)] + rng.normal(size=(400, 3))
    options = {"groups": ["0"], "reference": reference, "batch_key": "donor", "depth": None}
    tl.rank_genes_groups(adata, "k", **options, replicates=False, key_added="cells")
    tl.rank_genes_groups(adata, "k", **options)

    everyone = adata[adata.obs["k"].isin(["0", "2"] if reference == "2" else ["0", "1", "2"])]
    is_own, blocks = (everyone.obs["k"] == "0").to_numpy(), np.eye(5)[everyone.obs["donor"]]
    design = np.column_stack([is_own, blocks])
    inverse, within = np.linalg.pinv(design), np.eye(len(is_own)) - blocks @ np.linalg.pinv(blocks)
    nu, leverage = inverse[0], np.diag(design @ inverse)
    for gene, values in enumerate(np.array(everyone.X).T):
        pooled = nu**2 @ blocks @ ((within @ values) ** 2 @ blocks / (blocks.sum(axis=0) - 1))
        sandwich = nu**2 @ ((values - design @ inverse @ values) ** 2 / (1 - leverage))
        error = by_gene(adata, "standard_errors", "0", "cells")[gene]
        # One pass gives the sandwich only up to a term whose mean is zero.
        assert error == pytest.approx(np.sqrt(max(pooled, sandwich)), rel=0.02)
        assert error**2 >= 0.9999 * pooled
        assert by_gene(adata, "differences", "0")[gene] == pytest.approx(nu @ values, rel=1e-5)
        # Across donors, a gene must also pass a paired t-test of the donors' differences.
        own, other = ((values * side) @ blocks / (side @ blocks) for side in (is_own, ~is_own))
        paired = ttest_rel(own, other)
        of_cells = by_gene(adata, "pvals", "0", "cells")[gene]
        expected = max(paired.pvalue, of_cells) if paired.statistic * (nu @ values) > 0 else 1
        assert by_gene(adata, "pvals", "0")[gene] == pytest.approx(expected, rel=1e-4)

    sides = [everyone.obs["k"] == "0", everyone.obs["donor"]]
    means, sizes = everyone.to_df().groupby(sides).mean(), everyone.to_df().groupby(sides).size()
    precision = (1 / (1 / sizes[True] + 1 / sizes[False])).dropna()
    levels = [
        np.expm1(precision @ means.loc[s].loc[precision.index] / precision.sum())
        for s in (True, False)
    ]
    np.testing.assert_allclose(
        by_gene(adata, "logfoldchanges", "0"), np.log2(levels[0] / levels[1]), 1e-5
    )


def test_pairs_with_known_noise_are_uniform_within_batches(rng):
    pvals = []
    for _ in range(200):
        batch = np.arange(200) % 2
        adata = AnnData(rng.normal(size=(200, 3)) + batch[:, None], obs={"batch": batch})
        tl.kmeans(adata, 2, use_rep="X", holdout=True, n_init=1, rng=rng)
        tl.test_clusters(adata, sigma=1, batch_key="batch")
        pvals.append(adata.uns["scsel"]["pvals"].iloc[0, 1])
    assert kstest(pvals, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("direction", ["trained", "all"])
def test_a_cluster_that_is_a_batch_gets_nan(direction, usual):
    usual.obs["batch"] = usual.obs["type"] == 2
    with pytest.warns(scsel.ScselWarning, match="batch effect"):
        tl.test_clusters(usual, key="leiden", batch_key="batch", direction=direction)
    assert get.cluster_tests_df(usual, key="leiden")["pval"].isna().tolist() == [False, True, True]
    with pytest.warns(scsel.ScselWarning, match='"2".*batch effect'):
        tl.rank_genes_groups(usual, "leiden", batch_key="batch")
    table = get.rank_genes_groups_df(usual)
    assert table["pvals"].isna().equals(table["group"] == "2")
    assert table["logfoldchanges"].isna().equals(table["group"] == "2")
    with quiet():
        tl.assess_clusters(usual, "leiden")
    assert get.clusters_df(usual, "leiden")["verdict"][2] == "cannot be told from a batch"
    assert get.splits_df(usual, key="leiden")["pval"].isna().sum() == 1


def test_shifts_and_scales_of_batches_make_no_clusters(rng):
    plain = within = 0
    for _ in range(20):
        batch = rng.integers(4, size=800)
        points = rng.normal(size=(800, 5)) * rng.uniform(0.5, 2, (4, 5))[batch]
        points += rng.normal(0, 4, (4, 5))[batch]
        adata = AnnData(obs={"k": kmeans_labels(points, 6), "batch": batch}, obsm={"X_pca": points})
        with quiet():
            tl.assess_clusters(adata, "k")
            plain += get.splits_df(adata, key="k")["significant"].any()
            tl.assess_clusters(adata, "k", batch_key="batch")
        within += get.splits_df(adata, key="k")["significant"].any()
    assert binomtest(within, 20, 0.05, "greater").pvalue > 1e-3
    assert plain > 15


def test_types_show_within_batches_that_hide_them(rng):
    adata = donors(rng, 20, 60, shift=2)
    adata.X = None
    for batch_key, n_populations in ((False, 1), ("donor", 2)):
        tl.assess_clusters(adata, "type", batch_key=batch_key)
        assert get.clusters_df(adata, "type")["group"].nunique() == n_populations
    tl.test_clusters(adata, key="type", batch_key="donor", depth=None)
    assert adata.uns["scsel_type"]["pvals"].iloc[0, 1] < 1e-10


def test_a_list_of_columns_and_a_batch_of_one_cell(rng):
    adata = donors(rng, 6)
    adata.obs.loc[adata.obs_names[0], "donor"] = 7
    adata.obs["site"], adata.obs["run"] = divmod(adata.obs["donor"], 2)
    tl.rank_genes_groups(adata, "type", batch_key="donor", depth=None, key_added="one")
    assert found(adata, batch_key=["site", "run"])[0] == 20
    assert_same(by_gene(adata, "pvals", "1"), by_gene(adata, "pvals", "1", "one"))
    labels = [label.get_text() for label in pl.batches(adata, "3", show=False).get_yticklabels()]
    assert labels[:-1] == ["0, 0", "0, 1", "1, 0", "1, 1", "2, 0", "2, 1"]


def test_the_plot_shows_each_donors_difference(rng, tmp_path):
    adata = donors(rng, 6, 400)
    adata.X[((adata.obs["donor"] == 2) & (adata.obs["type"] == 1)).to_numpy(), 15] += 2
    found(adata, batch_key="donor", replicates=True, rng=rng)
    adata = round_trip(adata, tmp_path / "x.h5ad")
    ax = pl.batches(adata, "15", show=False)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], [1, 1, 3, 1, 1, 1], atol=0.35)
    row = get.rank_genes_groups_df(adata, "1").set_index("names").loc["15"]
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [row["ci_low"], row["ci_high"]])
    refused(adata, lambda a: pl.batches(a, "CD3D"), "not in the ranking")
    adata.obs.iloc[:, adata.obs.columns.get_loc("type")] = adata.obs["type"].to_numpy()[::-1]
    with quiet():
        refused(adata, lambda a: pl.batches(a, "15"), "have changed")


def test_a_graph_on_an_integrated_embedding_asks_for_batches(usual):
    usual.uns["neighbors"] = {"connectivities_key": "c", "params": {"use_rep": "X_pca_harmony"}}
    usual.obs["batch"] = np.arange(300) % 2
    with pytest.warns(scsel.ScselWarning, match="no batch_key"):
        tl.test_clusters(usual, key="leiden")
    tl.test_clusters(usual, key="leiden", batch_key="batch")


def test_own_clusters_get_a_stand_in_in_another_embedding(usual):
    usual.obsm["X_harmony"] = 2 * usual.obsm["X_pca"]
    tl.kmeans(usual, 3, use_rep="X_harmony", holdout=True)
    tl.test_clusters(usual, use_rep="X_pca")
    assert (get.cluster_tests_df(usual)["pval"] < 1e-6).all()
    assert (get.agreement_df(usual, key="scsel")["agreement"] > 0.9).all()


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"batch_key": "type"}, "labels themselves"),
        ({"batch_key": ["donor", "type"]}, "labels themselves"),
        ({"batch_key": "gappy"}, "no batch for 1 cell.*Fill in"),
        ({"batch_key": "sample"}, "no column 'sample'"),
        ({"batch_key": "cell"}, "nothing to compare"),
        ({"batch_key": []}, "must name"),
        ({"replicates": True}, "needs the donors"),
        ({"batch_key": "donor", "replicates": True}, "Too few donors.*at least 3"),
        ({"groupby": "scsel", "batch_key": "donor"}, "exact.*holdout=True"),
    ],
)
def test_bad_batches(options, match, rng):
    adata = donors(rng, 2)
    adata.obs["gappy"], adata.obs["cell"] = [None] + ["a"] * 299, np.arange(300)
    tl.kmeans(adata, 2, use_rep="X_pca")
    options = {"groupby": "type", "depth": None, **options}
    refused(adata, lambda a: tl.rank_genes_groups(a, **options), match)


def test_qc_per_batch_with_reasons():
    adata = make_counts(330)
    values = adata.X.toarray()
    values[:300] *= 20
    values[0], values[1, -3:], values[2] = 0, 10_000, values[2] / 20
    adata.X, adata.obs["sample"] = values, ["deep"] * 300 + ["shallow"] * 30
    pooled = tl.preprocess(adata, qc="paper", copy=True)
    assert pooled.obs["scsel_qc_reason"][300:].str.contains("few counts").all()
    tl.preprocess(adata, qc="paper", batch_key="sample")
    alone = [
        tl.preprocess(adata[rows], qc="paper", copy=True).obs
        for rows in (slice(300), slice(300, 330))
    ]
    assert adata.obs["scsel_qc"].equals(pd.concat(alone)["scsel_qc"])
    assert adata.obs["scsel_qc_reason"][:3].tolist() == ["empty", "mitochondrial", "few counts"]
    assert (adata.obs["scsel_qc_reason"] == "passed").equals(adata.obs["scsel_qc"])


def test_four_donors_find_markers_by_sharing_variances(rng):
    """Shared variances are valid over the genes, also if a tenth vary far more than the others."""
    true = false = 0
    for _ in range(20):
        adata = donors(rng, 4, 100)
        adata.X[:, -20:] += rng.normal(0, 1, (4, 2, 20))[adata.obs["donor"], adata.obs["type"]]
        true += found(adata, batch_key="donor", replicates=True)[0]
        false += int((by_gene(adata, "pvals", "1")[20:] < 0.01).sum())
    assert true > 300
    assert binomtest(false, 3600, 0.01, "greater").pvalue > 1e-3


@pytest.mark.parametrize("n_donors", [4, 8])
def test_one_donors_private_gene_is_no_marker_and_shared_ones_are(n_donors, rng):
    adata = make_study(rng, n_donors, effect=1)
    counts = adata.X.toarray()
    counts[(adata.obs["type"] == 0) & (adata.obs["donor"] == 0), 60:80] *= 8
    counts[adata.obs["type"] > 0, 0] = 0
    adata = logged(AnnData(sparse.csr_matrix(counts), adata.obs, adata.var))
    tl.rank_genes_groups(adata, "leiden", batch_key="sample", donor_key="donor")
    table = get.rank_genes_groups_df(adata, "0", sort_by="specificity")
    found = set(table.query("pvals_adj < 0.05 and scores > 0")["names"])
    assert {f"G{k}" for k in range(10)} <= found
    assert not found & {f"G{k}" for k in range(60, 80)}
    assert table["names"][0] == "G0"  # which no other cell has
    assert 5 < table["logfoldchanges"][0] < 16
