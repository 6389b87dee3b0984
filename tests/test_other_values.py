"""Values that are not logs of counts give the right result, or a warning that names the cause."""

import numpy as np
import pytest
from samples import import_mudata, kmeans_labels, logged, make_counts
from sklearn.neighbors import kneighbors_graph

import scsel
from scsel import get, tl


def smoothed(adata, n_steps):
    step = kneighbors_graph(adata.obsm["X_pca"], 15, include_self=True) / 15
    for _ in range(n_steps):
        adata.X = step @ adata.X
    return adata


@pytest.mark.parametrize(
    "tool",
    [
        tl.rank_genes_groups,
        tl.refine_clusters,
        tl.assess_clusters,
        lambda adata, key: tl.test_clusters(adata, key=key),
    ],
)
def test_smoothed_expression_is_named(tool):
    adata = logged(make_counts(400, 300))
    tool(adata, "leiden")  # no warning
    with pytest.warns(scsel.ScselWarning, match="adata.X looks imputed or smoothed"):
        tool(smoothed(adata, 3), "leiden")


def test_an_imputed_layer_is_named_only_if_it_is_tested():
    adata = logged(make_counts(400, 300))
    adata.layers["low rank"] = (
        1 + adata.obsm["X_pca"] @ np.random.default_rng(0).random((10, 300)) / 50
    )
    tl.rank_genes_groups(adata, "leiden")
    with pytest.warns(scsel.ScselWarning, match="'low rank'.*imputed"):
        tl.rank_genes_groups(adata, "leiden", layer="low rank")


def test_measured_data_do_not_look_smoothed(data_dir):
    import anndata

    from scsel._data.smoothing import warn_if_x_is_smoothed

    for name in ("pollen_lines", "deng_embryos", "kolodziejczyk_mesc", "cerebellum"):
        adata = anndata.read_h5ad(data_dir / f"{name}.h5ad")[:200].copy()
        lengths = np.random.default_rng(0).uniform(1, 5, adata.n_vars)
        logs = np.log1p(adata.to_df().to_numpy() / lengths)  # as TPM, which have no ties
        for adata.X in (logs, logs - logs.mean(axis=0)):
            warn_if_x_is_smoothed(adata)  # a warning would be an error


def test_antibodies_above_their_background_have_effects_and_no_fold_changes(usual, rng):
    is_present = np.arange(120) % 3 == usual.obs["type"].to_numpy()[:, None]
    usual = usual[:, :24].copy()
    usual.X = rng.normal(size=(300, 24)) + 10 * is_present[:, :24]
    with pytest.warns(scsel.ScselWarning, match="background.*no fold change.*effect_min"):
        tl.rank_genes_groups(usual, "leiden")
    table = get.rank_genes_groups_df(usual, "1", effect_min=1)
    assert set(table["names"]) == {f"G{j}" for j in range(1, 24, 3)}
    assert table["logfoldchanges"].isna().all()


def test_negative_means_are_named(usual):
    values = usual.X.toarray()
    values[:, :2] = values[:, :2] / 10 - 0.4
    usual.X = values
    with pytest.warns(scsel.ScselWarning, match="2 genes have a negative mean"):
        tl.rank_genes_groups(usual, "leiden")


@pytest.mark.parametrize("kind", ["Antibody Capture", "Peaks"])
def test_a_modality_without_genes_is_analysed_like_genes(kind, counts):
    other = counts.copy()
    other.var["feature_types"] = kind
    for adata in (counts, other):
        tl.preprocess(adata)
        adata.obs["k"] = kmeans_labels(adata.obsm["X_scsel"], 3)
        tl.refine_clusters(adata, "k")
        tl.rank_genes_groups(adata, "refined")
    assert get.rank_genes_groups_df(other).equals(get.rank_genes_groups_df(counts))


def test_the_advice_on_logs_without_an_embedding_works(usual):
    del usual.obsm["X_pca"]
    with pytest.raises(ValueError, match="use_rep, such as 'X'"):
        tl.selective_kmeans(usual, 3)
    tl.selective_kmeans(usual, 3, use_rep="X")


def test_the_advice_on_a_mudata_works(usual):
    mdata = import_mudata().MuData({"rna": usual})
    with pytest.raises(TypeError, match=r"mdata\['rna'\]"):
        tl.refine_clusters(mdata, "leiden")
    tl.refine_clusters(mdata["rna"], "leiden")
    assert mdata["rna"].obs["refined"].nunique() == 3
