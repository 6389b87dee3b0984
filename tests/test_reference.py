"""Agreement with the authors' R packages."""

import numpy as np
import pytest
from samples import R_CASES, by_gene, clustered, labels_of

import scsel


def cluster_case(case):
    adata = clustered(case["X"], case["n_clusters"], init=case["init"], max_iter=case["max_iter"])
    if case["covariance"] is not None:
        return adata, {"covariance": case["covariance"]}
    return adata, {"sigma": "median" if case["sigma_is_median_estimate"] else case["sigma"]}


@pytest.mark.parametrize("case", R_CASES, ids=lambda case: case["name"])
def test_pairs(case):
    adata, noise = cluster_case(case)
    assert labels_of(adata).tolist() == case["labels"]
    assert adata.uns["scsel"]["trace"]["n_assignments"].tolist() == [case["n_assignments"]]
    scsel.tl.test_clusters(adata, **noise)
    table = scsel.get.cluster_tests_df(adata).set_index(["cluster_a", "cluster_b"])
    for pair in case["pairs"]:
        a, b = str(pair["a"]), str(pair["b"])
        expected = [[low, np.inf if high is None else high] for low, high in pair["intervals"]]
        np.testing.assert_allclose(scsel.get.truncation_set(adata, b, a), expected, rtol=1e-9)
        for column in ("statistic", "pval", "log10_pval"):
            assert table.loc[(a, b), column] == pytest.approx(pair[column], rel=1e-6, abs=0)
        assert adata.uns["scsel"]["pvals"].loc[b, a] == table.loc[(a, b), "pval"]


@pytest.mark.parametrize("case", [c for c in R_CASES if c["features"]], ids=lambda c: c["name"])
def test_features(case):
    adata, noise = cluster_case(case)
    for test in case["features"]:
        a, b = str(test["a"]), str(test["b"])
        with pytest.warns(scsel.ScselWarning, match="little power.*holdout=True"):
            scsel.tl.rank_genes_groups(adata, groups=[a], reference=b, **noise)
        pval, score = (by_gene(adata, field, a)[test["feature"]] for field in ("pvals", "scores"))
        assert pval == pytest.approx(test["pval"], rel=1e-6, abs=0)
        assert np.sign(score) == np.sign(test["statistic"])
