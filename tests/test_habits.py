"""What users do to their data between the steps."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from samples import assert_same, by_gene, logged, make_counts, quiet, refused, round_trip

import scsel
from scsel import get, pl, tl
from scsel._data.features import gene_mask
from scsel._data.mitochondria import find_mito


@pytest.fixture
def ranked(counts):
    counts.X.data[: counts.X.indptr[5]] = 0
    tl.selective_kmeans(counts, 3, holdout=True)
    tl.rank_genes_groups(counts)
    assert counts.obs["scsel"].isna().sum() >= 5
    return counts


@pytest.mark.parametrize("options", [{}, {"uns_merge": "first"}, {"join": "outer"}])
@pytest.mark.parametrize("is_old", [False, True])
def test_samples_that_were_preprocessed_apart(options, is_old):
    parts = [tl.preprocess(make_counts(seed=seed), copy=True) for seed in (0, 1)]
    if is_old and "uns_merge" not in options:
        del parts[0].obs["scsel_run"]
    joined = anndata.concat(parts, index_unique="-", **options)
    for tool in (
        tl.umap,
        lambda a: tl.kmeans(a, 3),
        lambda a: tl.refine_clusters(a, "type"),
    ):
        refused(joined, tool, "one by one.*preprocess again")
    joined.obsm["X_pca"] = joined.X[:, :30].toarray()
    refused(
        joined, lambda adata: tl.rank_genes_groups(adata, "type"), "one by one.*preprocess again"
    )
    tl.selective_kmeans(joined, 3)


def test_parts_of_one_run_can_be_joined_again(counts):
    tl.preprocess(counts)
    joined = anndata.concat([counts[:100], counts[100:]])
    for adata in (counts, joined):
        tl.kmeans(adata, 3)
    assert joined.obs["scsel"].equals(counts.obs["scsel"])


def test_stacked_pcas_are_named():
    joined = anndata.concat([logged(make_counts(seed=seed)) for seed in (0, 1)], index_unique="-")
    with pytest.warns(scsel.ScselWarning, match="run the PCA again"):
        tl.refine_clusters(joined, "type")


def test_clustering_again_retires_the_ranking(ranked):
    tl.kmeans(ranked, 3, holdout=True)
    assert "rank_genes_groups" in ranked.uns
    tl.rank_genes_groups(ranked, key_added="mine")
    with pytest.warns(scsel.ScselWarning, match=r"\['mine'\].*earlier clusters"):
        tl.kmeans(ranked, 4, holdout=True)
    assert "scsel_groups" not in ranked.obs
    refused(ranked, pl.markers, "no ranking")
    with pytest.warns(scsel.ScselWarning, match="changed after the test"):
        pl.markers(ranked, key="mine", show=False)


@pytest.mark.parametrize("total", [1e6, 1e4, 100])
def test_unlogged_values_have_plain_fold_changes(total, usual, counts):
    usual.X = values = total * counts.X.toarray() / counts.X.toarray().sum(axis=1, keepdims=True)
    with pytest.warns(scsel.ScselWarning, match="not log-transformed"):
        tl.rank_genes_groups(usual, "leiden")
    own = (usual.obs["leiden"] == "0").to_numpy()
    expected = np.log2(values[own].mean(axis=0) / values[~own].mean(axis=0))
    np.testing.assert_allclose(by_gene(usual, "logfoldchanges", "0"), expected, atol=1e-5)


@pytest.mark.parametrize("centre", [0, 1])
def test_scaled_values_have_none(centre, usual):
    values = usual.X.toarray()
    usual.X = (values - centre * values.mean(axis=0)) / values.std(axis=0)
    with pytest.warns(scsel.ScselWarning, match="scaled values or residuals"):
        tl.rank_genes_groups(usual, "leiden")
    assert np.isnan(by_gene(usual, "logfoldchanges", "0")).all()
    assert by_gene(usual, "pvals", "0")[:10].max() < 1e-6


def test_the_base_of_the_logs_is_found(usual):
    tl.rank_genes_groups(usual, "leiden", key_added="natural")
    usual.X = usual.X / np.log(2)
    tl.rank_genes_groups(usual, "leiden")
    changes = [
        by_gene(usual, "logfoldchanges", "0", key) for key in ("natural", "rank_genes_groups")
    ]
    np.testing.assert_allclose(*changes, atol=1e-5)


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        (["Gene Expression", None, " gene_expression", "nan", "Antibody Capture"], [1, 1, 1, 1, 0]),
        ([np.nan, "antibody capture"], [1, 0]),
        (["protein_coding", "lncRNA"], [1, 1]),
        (["GEX", "ADT", "Custom"], [1, 0, 0]),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_feature_types(kinds, expected, dtype):
    assert (
        gene_mask(pd.DataFrame({"feature_types": pd.Series(kinds, dtype=dtype)})).tolist()
        == expected
    )


@pytest.mark.parametrize(
    ("mito", "others"),
    [
        ("nduo-1 ndfl-4 ctc-3 ctb-1 atp-6 MTCE.33", "unc-54 atp-2 mtl-1 cox-4"),
        ("Q0045 COX1 COX2 COB OLI1 VAR1 AI5_ALPHA 21S_RRNA tP(UGG)Q", "COX4 ATP1 tP(UGG)A YAL001C"),
        (
            "GRCh38-2020-A_MT-CO1 mm10-2020-A___mt-Nd1 GRCh38-MT-ND4L",
            "GRCh38-2020-A_MT1A INMT-MINDY4",
        ),
        ("ND1 ND2 COX1 CYTB MT-TF", "MTOR MT2A COX4I1"),
        ("MT-CO1", "COX1 COX2"),
    ],
)
def test_mitochondrial_styles_mix(mito, others):
    var = pd.DataFrame(index=f"{mito} {others}".split())
    assert list(var.index[find_mito(var)]) == mito.split()


def test_mitochondrial_columns_add_up():
    var = pd.DataFrame(
        {
            "biotype": ["Mt_tRNA", "protein_coding", "protein_coding", "protein_coding"],
            "symbol": ["TRNF", "MT-CO1", "x", "MTRNR2L8"],
            "description": ["", "", "", "MT-RNR2 like 8"],
            "chromosome": ["?", "?", "chrM", "11"],
        }
    )
    assert find_mito(var).tolist() == [True, True, True, False]


def as_text(adata):
    adata.obs["scsel"] = adata.obs["scsel"].astype(str)
    return adata


EDITS = {
    "text": as_text,
    "numbers": lambda a: a.obs.__setitem__("scsel", a.obs["scsel"].astype(float)) or a,
    "failed cells dropped": lambda a: a[a.obs["scsel_qc"]].copy(),
    "some dropped, as text": lambda a: as_text(a[2:].copy()),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("holdout", [False, True])
def test_edits_that_change_nothing(edit, holdout, ranked):
    def analyse(adata):
        tl.test_clusters(adata)
        with quiet():
            tl.rank_genes_groups(adata)
        return get.cluster_tests_df(adata)["pval"], by_gene(adata, "pvals", "1")

    tl.kmeans(ranked, 3, holdout=holdout)
    before = analyse(ranked)
    edited = EDITS[edit](ranked)
    assert_same(get.cluster_tests_df(edited)["pval"], before[0])
    for then, now in zip(before, analyse(edited), strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-9)


def test_the_copy_for_plots_names_the_same_clusters(ranked):
    tl.rank_genes_groups(ranked, "scsel_groups", key_added="again")
    assert_same(ranked.uns["again"]["pvals"], ranked.uns["rank_genes_groups"]["pvals"])


def test_scanpys_steps_after_cells_failed_qc(ranked):
    ranked.rename_categories("scsel", ["a", "b", "c"])
    assert len(sc.get.rank_genes_groups_df(ranked, "b")) == 120
    for plot in (sc.pl.rank_genes_groups_dotplot, sc.pl.rank_genes_groups_matrixplot):
        plot(ranked, n_genes=-2, values_to_plot="logfoldchanges", show=False)

    passed = ranked[ranked.obs["scsel_qc"]].copy()
    passed.X = passed.layers["scsel"]
    passed.uns["log1p"] = {"base": 2}
    sc.pl.rank_genes_groups_heatmap(passed, n_genes=2, show=False)
    sc.pl.rank_genes_groups_tracksplot(passed, n_genes=2, show=False)
    assert sc.get.aggregate(passed, "scsel", "mean").n_obs == 3
    sc.tl.filter_rank_genes_groups(passed, max_out_group_fraction=1.01)
    assert (
        pd.DataFrame(passed.uns["rank_genes_groups_filtered"]["names"]).notna().sum().tolist()
        == [10] * 3
    )
    sc.pp.neighbors(passed, use_rep="X_scsel", transformer="sklearn")
    sc.tl.paga(passed, "scsel")
    sc.tl.leiden(
        passed, restrict_to=("scsel", ["a"]), key_added="sub", flavor="igraph", n_iterations=2
    )
    with quiet():
        tl.refine_clusters(passed, "sub", split=False)
    assert passed.obs["refined_group"].nunique() == 3

    subset = ranked[ranked.obs["scsel"] == "a"].copy()
    tl.kmeans(subset, 2, holdout=True)
    tl.rank_genes_groups(subset)
    assert subset.uns["rank_genes_groups"]["names"].dtype.names == ("0", "1")


def test_genes_whose_names_are_numbers_can_be_saved(usual, tmp_path):
    usual.raw = usual.copy()
    usual.raw.var.index = pd.RangeIndex(120)
    tl.rank_genes_groups(usual, "leiden", pts=True)
    del usual.raw
    assert set(
        round_trip(usual, tmp_path / "x.h5ad").uns["rank_genes_groups"]["names"]["0"][:10]
    ) == set("0123456789")


def test_a_transposed_matrix_is_called_that(rng):
    adata = scsel.datasets.pbmc700()
    refused(adata.T.copy(), tl.preprocess, "transposed.*adata.T")
    unnamed = anndata.AnnData(rng.poisson(np.exp(rng.normal(0, 1.3, (150, 1))), (150, 400)))
    with pytest.warns(scsel.ScselWarning, match="may be transposed"):
        tl.preprocess(unnamed, qc=False)


def test_data_without_mitochondrial_genes_can_say_so(counts):
    counts = counts[:, :-3].copy()
    with pytest.warns(scsel.ScselWarning, match="mito=False"):
        warned = tl.preprocess(counts, copy=True)
    tl.preprocess(counts, mito=False)
    assert counts.obs["scsel_qc"].equals(warned.obs["scsel_qc"])
