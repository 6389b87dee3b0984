"""Conditions in the designs and spellings that studies really have."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import assert_same, make_study, quiet, refused
from scipy import sparse
from scipy.stats import binomtest

import scsel
from scsel import get, tl
from scsel.core.conditions.design import Replicates, make_model
from scsel.core.conditions.shares import compare_shares
from scsel.core.conditions.voom import compare_genes
from scsel.core.numerics.corrections import adjust

#: The donors of the reference, and those of the condition.
DESIGNS = {
    "2 pairs": (range(2), range(2)),
    "4 pairs": (range(4), range(4)),
    "partly paired": (range(8), range(5, 11)),
    "2 against 2": (range(2), range(2, 4)),
    "3 against 30": (range(30), range(30, 33)),
}
SHARES = np.array([0.35, 0.25, 0.15, 0.1, 0.07, 0.05, 0.02, 0.005, 0.003, 0.002])


def model_of(reference, treated):
    donors, arms = np.array(sorted([*((d, 0) for d in reference), *((d, 1) for d in treated)])).T
    return make_model(Replicates(donors, arms, np.zeros((len(arms), 0))), arms >= 0, 1)


def compare(adata, **options):
    with quiet():
        tl.compare_conditions(adata, "type", "arm", **{"donor_key": "donor"} | options)
    return get.conditions_df(adata)


def cells_of(model, rng, growth=1):
    shares = SHARES * rng.lognormal(0, 0.3, (model.donors.max() + 1, 10))[model.donors]
    shares *= rng.lognormal(0, 0.1, shares.shape)
    shares[model.is_treated, 0] *= growth
    sizes = np.where(model.is_treated, 200, 1000)
    return rng.multinomial(sizes, shares / shares.sum(axis=1, keepdims=True)).T


@pytest.mark.parametrize("design", DESIGNS)
def test_nothing_differs_though_donors_lack_genes_and_arms_differ_in_size(design, rng):
    model = model_of(*DESIGNS[design])
    genes = shares = 0
    for _ in range(60):
        of_donors = rng.lognormal(0, 0.3, (400, model.donors.max() + 1))
        if model.is_all_paired:
            of_donors[:30] *= rng.random(of_donors[:30].shape) < 0.6
        means = rng.lognormal(3.5, 1.2, (400, 1)) * of_donors[:, model.donors]
        tests = compare_genes(rng.poisson(means * np.where(model.is_treated, 0.3, 1)), model)
        genes += adjust(tests.effects.pvals, "benjamini-hochberg").min() < 0.05
        pvals = compare_shares(cells_of(model, rng), model).effects.pvals
        shares += np.nanmin(adjust(pvals, "benjamini-hochberg")) < 0.05
    assert binomtest(int(max(genes, shares)), 60, 0.05, "greater").pvalue > 1e-3


def test_a_type_that_triples_is_measured_and_the_others_stay(rng):
    model = model_of(range(20), range(20, 40))
    effects = [compare_shares(cells_of(model, rng, 3), model).effects for _ in range(40)]
    is_called = np.array([adjust(own.pvals, "benjamini-hochberg") < 0.05 for own in effects])
    assert np.mean([own.differences[0] for own in effects]) == pytest.approx(np.log(3), abs=0.1)
    assert is_called[:, 0].all()
    assert is_called[:, 1:].mean() < 0.05


def test_a_few_pairs_do_not_cost_the_other_donors(rng):
    adata = make_study(rng, 6, paired=False)
    adata.obs["donor"] = adata.obs["donor"].replace({1: 0, 3: 2})
    row = compare(adata).iloc[0]
    assert row[["n_donors", "n_donors_reference", "n_pairs"]].tolist() == [6, 6, 2]


def test_ambient_rna_is_marked_and_the_response_is_not(rng):
    adata = make_study(rng, effect=1, n_cells=300)
    obs, counts = adata.obs, adata.X.toarray()
    counts[:, 50] = rng.poisson(np.where((obs["type"] == 0) & (obs["arm"] == "drug"), 60, 0.2))
    soup = pd.Series(counts[:, 50]).groupby(obs["sample"].to_numpy()).transform("mean")
    counts[:, 50] += rng.poisson(0.05 * soup)
    adata.X = counts
    rows = compare(adata).query("names == 'G50'")
    assert (rows["pvals_adj"] < 0.05).all()
    assert rows["ambient"].tolist() == [False, True, True]


def test_genes_that_an_outer_join_filled_with_zeros_are_not_tested(rng):
    adata = make_study(rng, paired=False)
    is_old = adata.obs["arm"] == "ctrl"
    joined = anndata.concat([adata[is_old, :95], adata[~is_old]], join="outer")
    with pytest.warns(scsel.ScselWarning, match="25 genes.*outer join"):
        tl.compare_conditions(joined, "type", "arm", donor_key="donor")
    assert not set(get.conditions_df(joined)["names"]) & set(adata.var_names[95:])


def test_a_covariate_is_taken_over_each_types_own_cells(rng):
    """Only type 1 is mostly from the second run in treated donors, and that run raises genes."""
    adata = make_study(rng, 6, effect=1, n_cells=240)
    obs = adata.obs
    lean = rng.uniform(0, 0.45, (6, 2))[obs["donor"], (obs["arm"] == "drug").astype(int)]
    is_leaning = (obs["type"] == 1) == (obs["arm"] == "drug")
    obs["run"] = np.where(rng.random(adata.n_obs) < np.where(is_leaning, 1 - lean, lean), "b", "a")
    obs["sample"] += obs["run"]
    obs["sex"] = obs["donor"] % 2
    counts = adata.X.toarray()
    counts[obs["run"] == "b", 60:70] *= 2
    adata.X = counts
    plain, fitted = compare(adata), compare(adata, batch_key="sample", covariates=["run", "sex"])
    assert (plain["pvals_adj"] < 0.05).sum() > 15
    assert (fitted["pvals_adj"] < 0.05).sum() <= 2
    assert set(fitted["covariates"]) == {"run"}


@pytest.mark.parametrize("slip", ["ctrl ", "Ctrl", " CTRL"])
def test_spellings_of_a_condition_are_one(slip, rng):
    adata = make_study(rng)
    expected = compare(adata.copy())
    adata.obs.loc[adata.obs["sample"] == "ctrl3", "arm"] = slip
    assert_same(compare(adata), expected)


@pytest.mark.parametrize("blank", [" ", "NA"])
def test_a_blank_is_no_condition(blank, rng):
    adata = make_study(rng)
    adata.obs.loc[adata.obs["donor"] == 3, "arm"] = blank
    assert set(compare(adata)["condition"]) == {"drug"}


@pytest.mark.parametrize(
    ("names", "reference", "expected"),
    [(("WT", "KO"), None, "WT"), (("healthy", "case"), None, "healthy"), ((0.0, 2.5), 0.0, "0")],
)
def test_the_reference(names, reference, expected, rng):
    adata = make_study(rng)
    adata.obs["arm"] = adata.obs["arm"].map(dict(zip(("ctrl", "drug"), names, strict=True)))
    assert set(compare(adata, reference=reference)["reference"]) == {expected}


def test_errors_name_text_for_numbers_and_summed_counts(rng):
    adata = make_study(rng, paired=False)
    adata.obs["age"] = (adata.obs["donor"] + 40).astype(str) + " y"
    refused(adata, lambda own: compare(own, covariates="age"), "'age'.*text")
    rows = adata.obs.drop_duplicates(["sample", "type"]).index
    refused(adata[rows].copy(), compare, "already summed")


def test_memory_grows_in_step_with_the_conditions(rng):
    def peak(n_conditions):
        cells = np.arange(n_conditions * 30)
        obs = {"donor": cells // 10 % 3, "arm": cells // 30, "type": cells * 0}
        adata = AnnData(rng.poisson(3, (len(cells), 300)).astype("f4"), obs)
        tracemalloc.start()
        compare(adata)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(50)[0] < 10 * peak(10)[0]


def test_cells_that_cross_a_border_without_a_valley_are_a_shift(rng):
    """Treatment moves the cells of one population along its axis, and triples another."""
    parts = []
    for donor, arm in np.ndindex(6, 2):
        kinds = np.repeat(np.arange(5), rng.poisson([300, 100 + 200 * arm, 100, 100, 100]))
        along = rng.normal(size=len(kinds))
        points = rng.normal(size=(len(kinds), 6)) + 12 * np.eye(6)[kinds + 1]
        points[:, 0] = along
        halves = np.where((kinds == 0) & (along > 0.6 - 1.2 * arm), 5, kinds)
        obs = pd.DataFrame({"type": halves, "donor": donor, "arm": arm}).rename(index=str)
        parts.append(
            AnnData(sparse.csr_matrix(np.ones((len(obs), 1))), obs, obsm={"X_pca": points})
        )
    adata = anndata.concat(parts, index_unique="-")
    with quiet():
        tl.assess_clusters(adata, "type")
    compare(adata)
    changed = get.shares_df(adata).query("pvals_adj < 0.01")
    assert dict(zip(changed["group"], changed["kind"], strict=True)) == {
        "0": "shift", "1": "abundance", "5": "shift",
    }  # fmt: skip
