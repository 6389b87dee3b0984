"""Labels that scsel did not make."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from samples import (
    assert_same,
    blobs,
    by_gene,
    clustered,
    kmeans_labels,
    logged,
    make_counts,
    quiet,
    refused,
    round_trip,
    state,
)
from scipy import sparse
from scipy.stats import binomtest, norm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import scsel
from scsel import get, pl, tl
from scsel.core.pairs.stand_in import draw_stand_in


def analyse(adata, key="leiden", **options):
    tl.test_clusters(adata, key=key, **options)
    tl.rank_genes_groups(adata, key, **options)
    return get.cluster_tests_df(adata, key=key), get.rank_genes_groups_df(adata)


def test_markers_and_pairs_leave_scanpys_fields_alone(usual):
    usual.uns["leiden"] = {"params": {"resolution": 1}}
    before = state(usual)
    pairs, genes = analyse(usual)
    assert (pairs["pval_adj"] < 1e-6).all()
    for kind in range(3):
        top = genes["names"][genes["group"] == str(kind)][:10]
        assert set(top) == {f"G{10 * kind + j}" for j in range(10)}
    assert (get.agreement_df(usual, key="leiden")["agreement"] > 0.95).all()
    del usual.uns["scsel_study"], usual.uns["scsel_leiden"], usual.uns["rank_genes_groups"]
    assert_same(state(usual), before)


FORMS = {
    "integers": lambda types: types,
    "text": lambda types: types.astype(str).astype(object),
    "floats": lambda types: types.astype(float),
    "nullable": lambda types: types.astype("Int64"),
    "reordered and unused": lambda types: pd.Categorical(types, [7, 2, 0, 1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_type_of_column_gives_one_result_that_scanpy_can_plot(form, usual):
    tl.rank_genes_groups(usual, "leiden", key_added="expected")
    usual.obs["own"] = FORMS[form](usual.obs["type"])
    column = usual.obs["own"].copy()
    analyse(usual, "own")
    assert usual.obs["own"].equals(column)
    assert_same(by_gene(usual, "pvals", "2"), by_gene(usual, "pvals", "2", "expected"))
    sc.pl.rank_genes_groups_dotplot(usual, n_genes=2, values_to_plot="scores", show=False)


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
def test_awkward_labels(name, usual, tmp_path):
    labels = usual.obs["type"].map({0: "T/NK", 1: "B $x$", 2: "mono"}).astype(object)
    labels.iloc[:20], labels.iloc[20] = None, "alone"
    usual.obs["cell type"] = labels.astype("category")
    with pytest.warns(scsel.ScselWarning, match='"alone"'):
        pairs, genes = analyse(usual, "cell type")
    is_alone = (pairs[["cluster_a", "cluster_b"]] == "alone").any(axis=1)
    assert pairs["pval"].isna().equals(is_alone)
    assert genes["pvals"].isna().equals(genes["group"] == "alone")
    with quiet():
        assert_same(analyse(usual[20:].copy(), "cell type")[0], pairs)
    loaded = round_trip(usual, tmp_path / name)
    assert_same(loaded.uns, usual.uns)
    loaded.obsm["X_umap"] = loaded.obsm["X_pca"][:, :2]
    for plot in (pl.heatmap, pl.umap):
        plot(loaded, key="cell type", show=False)
    pl.markers(loaded, "T/NK", show=False).figure.canvas.draw()


def test_results_follow_renaming_and_notice_new_labels(usual):
    pairs, _ = analyse(usual)
    usual.rename_categories("leiden", ["a", "b", "c"])
    assert get.cluster_tests_df(usual, key="leiden")["cluster_a"].tolist() == ["a", "a", "b"]
    assert get.agreement_df(usual, key="leiden")["cluster"].tolist() == ["a", "b", "c"]
    assert set(get.rank_genes_groups_df(usual)["group"]) == {"a", "b", "c"}
    usual.obs["leiden"] = usual.obs["type"] > 0
    with pytest.warns(scsel.ScselWarning, match="changed after the test"):
        assert_same(get.cluster_tests_df(usual, key="leiden"), pairs)
    with pytest.warns(scsel.ScselWarning, match="changed after the test"):
        pl.markers(usual, show=False)
    tl.rank_genes_groups(usual, "leiden")
    refused(usual, lambda adata: get.cluster_tests_df(adata, key="leiden"), "not been tested")


def test_the_stand_in_is_discriminant_analysis_on_training_cells_alone(rng):
    points, given = blobs(rng, 6000, 3, spread=1), np.arange(6000) % 3
    points[:, 0] += 2 * points[:, 1]
    stand_in = draw_stand_in(points, given, 0 * given, np.random.default_rng(1))
    training, rows = ~stand_in.held_out, np.flatnonzero(stand_in.held_out)
    assert np.bincount(given[training]).tolist() == [800] * 3
    peer = LinearDiscriminantAnalysis().fit(points[training], given[training])
    chances = np.exp(stand_in.rule.log_probabilities(points, 0 * given, rows))
    np.testing.assert_allclose(chances, peer.predict_proba(points[rows]), atol=0.03)
    points[rows] += 5
    again = draw_stand_in(points, given, 0 * given, np.random.default_rng(1))
    np.testing.assert_array_equal(again.rule.weights, stand_in.rule.weights)


def test_trained_pvalue_is_the_closed_form_along_the_training_direction(rng):
    points = blobs(rng, 400, 5, spread=0.7)
    adata = clustered(points, 2, holdout=True)
    tl.test_clusters(adata, direction="trained")
    held, labels = adata.obs["scsel_holdout"].to_numpy(), adata.obs["scsel"].cat.codes.to_numpy()
    sides = [adata.X[~held & (labels == k)] for k in (0, 1)]
    scatters, dfs = [np.cov(s.T) * (len(s) - 1) for s in sides], [len(s) - 1 for s in sides]
    pooled = sum(scatters) / sum(dfs)
    mean = sum((s + 10 * pooled) / (df + 10) for s, df in zip(scatters, dfs, strict=True)) / 2
    share = 5 / (5 + sum(dfs) + 2)
    shrunk = (1 - share) * mean + share * np.trace(mean) / 5 * np.eye(5)
    points, labels = adata.X[held & (labels < 2)], labels[held & (labels < 2)]
    values = points @ np.linalg.solve(shrunk, sides[0].mean(axis=0) - sides[1].mean(axis=0))

    record, nu = (
        adata.uns["scsel"]["holdout"],
        np.where(labels == 0, 1, -1) / np.bincount(labels)[labels],
    )
    chances = np.exp(-((points[:, None] - record["centroids"]) ** 2).sum(2) / record["temperature"])
    chances /= chances.sum(axis=1, keepdims=True)
    c = 2 * record["centroids"] / record["temperature"] @ np.cov(points.T, values)[-1, :-1]
    welch = sum(values[labels == k].var(ddof=1) / (labels == k).sum() for k in (0, 1))
    variance = max(values.var(ddof=1) * (nu @ nu), welch) + nu**2 @ (
        chances @ c**2 - (chances @ c) ** 2
    )
    expected = norm.sf(nu @ (values - c[labels] + chances @ c) / np.sqrt(variance))
    assert adata.uns["scsel"]["pvals"].iloc[0, 1] == pytest.approx(expected, rel=1e-7)


def test_small_clusters_in_many_dimensions_need_the_trained_direction(rng):
    adata = clustered(blobs(rng, 90, 50, spread=20), 3, holdout=True, init=[0, 1, 2])
    with pytest.warns(scsel.ScselWarning, match='however far apart.*direction="trained"'):
        tl.test_clusters(adata)
    assert (get.cluster_tests_df(adata)["pval"] > 0.05).all()
    tl.test_clusters(adata, direction="trained")
    assert (get.cluster_tests_df(adata)["pval_adj"] < 1e-3).all()


@pytest.mark.parametrize("direction", ["trained", "all"])
def test_one_population_has_no_markers_and_no_pairs(direction):
    pvals, found, naive = [], 0, 0
    for seed in range(20):
        adata = logged(make_counts(600, n_types=1, seed=seed))
        adata.obs["leiden"] = kmeans_labels(adata.obsm["X_pca"], 3)
        with quiet():
            tl.test_clusters(adata, key="leiden", direction=direction, rng=seed)
            tl.rank_genes_groups(adata, "leiden", rng=seed)
        table = get.rank_genes_groups_df(adata)
        pvals += get.cluster_tests_df(adata, key="leiden")["pval"].tolist()
        found += (table["pvals_adj"] < 0.05).sum()
        naive += (table["pvals_naive"] < 0.05 / adata.n_vars).sum()
    assert binomtest(int(np.sum(np.array(pvals) < 0.05)), 60, 0.05, "greater").pvalue > 1e-3
    assert found < 20 < naive


@pytest.fixture(scope="module")
def uneven():
    """One Poisson population whose depth varies much."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(-1, 1.3, 600)) * np.exp(rng.normal(0, 0.6, (8000, 1))))
    adata = AnnData(sparse.csr_matrix(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))))
    adata.obsm["X_pca"] = sc.pp.pca(adata.X.toarray(), 20, svd_solver="covariance_eigh")
    tl.kmeans(adata, 3, use_rep="X_pca", holdout=True)
    return adata, counts.sum(axis=1)


@pytest.mark.parametrize("column", ["total_counts", "nCount_RNA", "ncount_rna", None])
def test_depth_makes_no_markers(column, uneven):
    adata = uneven[0].copy()
    adata.obs["n_counts"] = 1e4  # taken after normalising
    if column:
        adata.obs[column] = uneven[1]
    found = []
    for depth in (None, "auto"):
        tl.rank_genes_groups(adata, depth=depth)
        found.append(len(get.rank_genes_groups_df(adata, pval_cutoff=0.05)))
    assert found[1] < 3 < 30 < found[0]
    assert adata.uns["rank_genes_groups"]["params"]["depth"] == (column or "(detected genes)")


def test_unknown_depth_is_named(usual):
    usual.X = usual.X.toarray() - 1
    del usual.obs["total_counts"]
    with pytest.warns(scsel.ScselWarning, match="depth is unknown"):
        tl.test_clusters(usual, key="leiden")
    tl.test_clusters(usual, key="leiden", depth=None)


def test_intervals_cover_the_difference_between_distinct_types(rng):
    types, shifts = np.arange(2000) % 2, np.linspace(0, 0.3, 400)
    adata = AnnData(
        6 + rng.normal(0, 0.5, (2000, 400)) + np.outer(types, shifts), obs={"type": types}
    )
    adata.obsm["X_pca"] = rng.normal(size=(2000, 5)) + 5 * types[:, None]
    tl.rank_genes_groups(adata, "type", depth=None)
    table = (
        get.rank_genes_groups_df(adata, "1", confidence=0.9).set_index("names").loc[adata.var_names]
    )
    covered = (table["ci_low"] < shifts) & (shifts < table["ci_high"])
    assert binomtest(int(covered.sum()), 400, 0.9).pvalue > 1e-3
    np.testing.assert_allclose(table["difference"] / table["standard_error"], table["scores"], 1e-5)


def test_the_table_has_scanpys_columns(usual):
    usual.var["symbol"] = usual.var_names.str.lower()
    tl.rank_genes_groups(usual, "leiden", pts=True)
    options = {"pval_cutoff": 0.01, "log2fc_min": 0.5, "gene_symbols": "symbol"}
    theirs = sc.get.rank_genes_groups_df(usual, None, **options)
    assert len(theirs) >= 30
    assert_same(get.rank_genes_groups_df(usual, **options)[theirs.columns], theirs)


def test_labels_from_outside_the_embedding_are_named(usual, rng):
    usual.obs["treated"] = rng.integers(3, size=300)
    with pytest.warns(scsel.ScselWarning, match="low agreement.*arbitrary.*a condition"):
        tl.test_clusters(usual, key="treated")
    assert (get.agreement_df(usual, key="treated")["agreement"] < 0.6).all()


@pytest.mark.parametrize(
    ("name", "match"),
    [
        ("X_umap", "UMAP"),
        ("X_tsne", "t-SNE"),
        ("X_pca_harmony", "integrated"),
        ("X_scVI", "integrated"),
    ],
)
@pytest.mark.parametrize("tool", [tl.rank_genes_groups, tl.refine_clusters])
def test_misleading_embeddings_are_named(tool, name, match, usual):
    usual.obsm[name] = usual.obsm["X_unintegrated"] = usual.obsm["X_pca"]
    with pytest.warns(scsel.ScselWarning, match=match):
        tool(usual, "leiden", use_rep=name)
    tool(usual, "leiden", use_rep="X_unintegrated")


def test_edited_labels_can_be_tested_under_another_name(counts):
    tl.selective_kmeans(counts, 3, holdout=True)
    counts.obs["scsel"] = counts.obs["scsel"].astype(object).replace("1", "0")
    refused(counts, tl.test_clusters, r"adata.obs\['edited'\] = adata.obs\['scsel'\]")
    counts.obs["edited"] = counts.obs["scsel"]
    assert analyse(counts, "edited")[0]["pval"].item() < 1e-6


def test_scanpys_arguments(usual):
    tl.rank_genes_groups(usual, "leiden", rng=3, key_added="plain")
    tl.rank_genes_groups(usual, "leiden", random_state=3, method="t-test", tie_correct=False)
    assert_same(usual.uns["plain"], usual.uns["rank_genes_groups"])
    with pytest.warns(scsel.ScselWarning, match="ignores method='wilcoxon' and tie_correct"):
        tl.rank_genes_groups(usual, "leiden", method="wilcoxon", tie_correct=True)
    usual.var["kept"] = np.arange(120) < 5
    tl.rank_genes_groups(usual, "leiden", mask_var="kept", corr_method="bonferroni", rng=3)
    table = get.rank_genes_groups_df(usual, "0").sort_values("names")
    np.testing.assert_allclose(table["pvals_adj"], 5 * by_gene(usual, "pvals", "0", "plain")[:5])


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"groupby": "louvain"}, "no labels 'louvain'.*'leiden'"),
        ({"groupby": "fraction"}, "fractions.*pandas.cut"),
        ({"groupby": "nothing"}, "labels no cell"),
        ({"use_rep": "X_lsi"}, "X_lsi.*missing"),
        ({"method": "deseq"}, "method.*one of"),
        ({"mask_var": [True]}, "120 booleans"),
        ({"mask_var": [False] * 120}, "no gene"),
        ({"depth": "leiden"}, "not a number"),
        ({"sigma": 1}, "do not apply"),
        ({"rng": 1, "random_state": 2}, "only one"),
        ({"max_iter": 5}, "logistic"),
        ({"key_added": "scsel_leiden"}, "another use"),
    ],
)
def test_bad_input(options, match, usual):
    usual.obs["fraction"], usual.obs["nothing"] = np.linspace(0, 1, 300), np.nan
    refused(usual, lambda a: tl.rank_genes_groups(a, **{"groupby": "leiden", **options}), match)


def test_bad_input_for_pairs(usual):
    refused(usual, lambda a: tl.test_clusters(a, key="leiden", direction="best"), "'trained'")
    refused(usual, lambda a: tl.test_clusters(a, key="leiden", sigma=1), 'direction="all"')
    refused(usual, lambda a: tl.test_clusters(a, key="leiden", conditioning="final"), "tl.kmeans")
    refused(usual, lambda a: get.agreement_df(a, key="leiden"), "No agreement")
    tl.kmeans(usual, 3, use_rep="X_pca", key_added="scsel_leiden")
    refused(usual, lambda a: tl.test_clusters(a, key="leiden"), "another use")
    refused(
        usual, lambda a: tl.test_clusters(a, key="scsel_leiden", direction="trained"), "holdout"
    )
    del usual.obsm["X_pca"]
    refused(usual, lambda a: tl.test_clusters(a, key="type"), "sc.pp.pca")


def elongated(rng, n_cells=3000):
    """One Gaussian population with a leading axis, which k-means cuts into slices."""
    values = rng.normal(size=(n_cells, 60)) + np.outer(
        rng.normal(size=n_cells), rng.normal(0, 0.5, 60)
    )
    return AnnData(values, obs={"leiden": kmeans_labels(values, 3)})


def test_slices_of_one_cloud_do_not_differ(rng):
    pvals, found = {"trained": [], "all": []}, 0
    for _ in range(15):
        adata = elongated(rng)
        for direction, values in pvals.items():
            tl.test_clusters(adata, key="leiden", use_rep="X", direction=direction)
            values += get.cluster_tests_df(adata, key="leiden")["pval"].tolist()
        tl.rank_genes_groups(adata, "leiden", use_rep="X", reference="0")
        found += len(get.rank_genes_groups_df(adata, pval_cutoff=0.05)) > 0
    for values in pvals.values():
        assert binomtest(int(np.sum(np.array(values) < 0.05)), 45, 0.05, "greater").pvalue > 1e-3
    assert binomtest(found, 15, 0.1, "greater").pvalue > 1e-3


def test_holdout_slices_of_one_cloud_do_not_differ(rng):
    pvals, found = [], 0
    for _ in range(15):
        adata = elongated(rng)
        tl.kmeans(adata, 3, use_rep="X", holdout=True, rng=rng)
        tl.test_clusters(adata)
        pvals += get.cluster_tests_df(adata)["pval"].tolist()
        tl.rank_genes_groups(adata, reference="0")
        found += len(get.rank_genes_groups_df(adata, pval_cutoff=0.05)) > 0
    assert binomtest(int(np.sum(np.array(pvals) < 0.05)), 45, 0.05, "greater").pvalue > 1e-3
    assert binomtest(found, 15, 0.1, "greater").pvalue > 1e-3


def test_trained_pairs_are_the_same_in_any_number_of_threads(rng, monkeypatch):
    points = rng.normal(size=(6000, 30))
    obs = pd.DataFrame(
        {"k": points[:, :4].argmax(axis=1), "total_counts": rng.lognormal(size=6000)}
    )
    adata, tables = AnnData(obs=obs.rename(index=str), obsm={"X_pca": points}), []
    for n_jobs in (1, 3):
        monkeypatch.setattr(scsel.settings, "n_jobs", n_jobs)
        tl.test_clusters(adata, key="k")
        tables.append(get.cluster_tests_df(adata, key="k"))
    assert tables[0]["pval"].notna().all()
    pd.testing.assert_frame_equal(*tables, check_exact=True)
