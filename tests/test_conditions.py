"""Comparing conditions: R's results, error rates, designs, tables and plots."""

import json

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from samples import DATA, assert_same, logged, make_study, quiet, refused, round_trip
from scipy import sparse
from scipy.stats import binomtest

import scsel
from scsel import get, pl, tl
from scsel.cli import main

R = json.loads((DATA / "limma_reference.json").read_text())


@pytest.fixture
def study(rng):
    return make_study(rng)


def compared(adata, **options):
    tl.compare_conditions(adata, "type", "arm", **{"donor_key": "donor"} | options)
    return get.conditions_df(adata)


@pytest.mark.parametrize("name", R["cases"])
def test_genes_agree_with_limma_and_edger(name, rng):
    case = R["cases"][name]
    sums, obs = np.array(case["counts"]).T, pd.DataFrame(case["samples"])
    cells = rng.multinomial(sums, np.full(10, 0.1)).transpose(0, 2, 1).reshape(-1, sums.shape[1])
    obs = obs.loc[obs.index.repeat(10)].reset_index(drop=True).rename(index=str)
    adata = AnnData(cells, obs.assign(type="one", arm=obs["condition"]))
    table = compared(adata, covariates=[own for own in ("age", "sex") if own in obs])
    assert table["paired"].all() == (obs["donor"].nunique() < len(sums))
    for column, (_, own) in enumerate(table.groupby("condition", observed=True)):
        own = own.set_axis(own["names"].astype(int)).sort_index()
        expected = case["contrasts"][column]
        assert own.index.tolist() == expected["genes"]
        same = {"logfoldchanges": "lfc", "scores": "t", "pvals": "p"}
        if name == "uneven":  # there scsel's errors are wider, on purpose
            same = {"logfoldchanges": "lfc"}
            assert 0.8 < np.median(own["scores"] / expected["t"]) <= 1
        for ours, theirs in same.items():
            np.testing.assert_allclose(own[ours], expected[theirs], 1e-6, 1e-6 * (theirs != "p"))


def test_the_changed_genes_are_found_with_their_size(study):
    table = compared(study)
    first = table[:10]
    assert set(first["names"]) == {f"G{gene}" for gene in range(30, 40)}
    assert ((first["ci_low"] < 2) & (first["ci_high"] > 2)).sum() >= 7
    assert ((table["pvals_adj"] < 0.01) & (table["logfoldchanges"].abs() > 0.5)).sum() == 10
    assert first.loc[0, ["n_donors", "n_donors_reference", "paired"]].tolist() == [4, 4, True]
    assert first.loc[0, "n_cells"] == len(study.obs.query("type == 0 and arm == 'drug'"))
    reverse = compared(study, reference="drug")
    np.testing.assert_allclose(reverse["scores"], -table["scores"])


def test_donors_who_vary_give_no_false_genes_or_shares(rng):
    genes = shares = 0
    for _ in range(40):
        adata = make_study(rng, 3, paired=False, effect=1, n_cells=70)
        with quiet():
            genes += (
                compared(adata).groupby("group", observed=True)["pvals_adj"].min() < 0.05
            ).sum()
        shares += (get.shares_df(adata)["pvals_adj"] < 0.05).any()
    assert binomtest(int(genes), 120, 0.05, "greater").pvalue > 1e-3
    assert binomtest(int(shares), 40, 0.05, "greater").pvalue > 1e-3


def test_two_samples_of_a_donor_are_one_replicate(study):
    expected = compared(study)
    study.obs["lane"] = study.obs["sample"] + np.resize(["a", "b"], study.n_obs)
    assert_same(compared(study, batch_key="lane"), expected)
    del study.uns["scsel_study"]  # the column is found by its name
    assert_same(compared(study, batch_key="lane", donor_key=None), expected)


def test_a_type_that_a_condition_lacks_is_a_share_and_the_others_go_on(study):
    obs = study.obs
    study = study[~((obs["type"] == 2) & (obs["arm"] == "drug"))].copy()
    study.obs.loc[(study.obs["type"] == 1) & (study.obs["donor"] == 0), "type"] = 3
    with pytest.warns(scsel.ScselWarning, match="not compared"):
        table = compared(study).groupby("group", observed=True).first()
    assert table["pvals"].isna().tolist() == [False, False, True, True]
    assert ("lacks" in table["reason"]["2"], "few donors" in table["reason"]["3"]) == (True, True)
    lacking = get.shares_df(study).iloc[2]
    assert (lacking["share"], lacking["pvals_adj"] < 0.05) == (0, True)


def test_a_rare_type_does_not_change_with_the_samples_size(rng):
    donors = np.repeat(np.arange(12), [200] * 6 + [2000] * 6)
    types = np.append([3], rng.integers(3, size=len(donors) - 1))
    adata = AnnData(np.ones((len(types), 1)), {"type": types, "donor": donors, "arm": donors > 5})
    with quiet():
        compared(adata)
    assert get.shares_df(adata)["pvals"].iloc[3] > 0.05


def test_one_donor_in_both_arms_does_not_cost_the_others(rng):
    adata = make_study(rng, 6, paired=False)
    adata.obs["donor"] = adata.obs["donor"].clip(1)
    assert compared(adata).loc[0, ["n_donors", "paired"]].tolist() == [6, False]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"donor_key": None}, "cells are no replicates"),
        ({"donor_key": "arm"}, "only one donor"),
        ({"batch_key": "donor"}, "varies within the sample.*donor_key"),
        ({"covariates": ["dose"]}, "confounded"),
        ({"covariates": ["type"]}, "covariate 'type' varies within"),
        ({"covariates": ["sample"]}, "leave no donor"),
        ({"covariates": ["age"]}, "missing for the sample"),
        ({"reference": "none"}, "no condition"),
        ({"layer": "logs"}, "log-transformed"),
        ({"layer": "cpm"}, "normalised"),
        ({"layer": "partly"}, "log-transformed"),
        ({"key_added": "mine"}, "overwritten"),
    ],
)
def test_designs_that_cannot_answer(options, match, study):
    study.obs["dose"] = 2.5 * (study.obs["arm"] == "drug")
    study.obs["age"] = study.obs["donor"].where(study.obs["donor"] > 0)
    study.layers["logs"] = logged(study).X
    study.layers["cpm"] = sparse.csr_matrix(study.X.multiply(1e6 / study.X.sum(axis=1)))
    study.layers["partly"] = sparse.vstack([study.X[:-90], study.layers["logs"][-90:]], "csr")
    study.uns["mine"] = 1
    refused(study, lambda adata: compared(adata, **options), match)


@pytest.mark.parametrize("form", ["layer", "raw", "backed", "dask", "shuffled"])
def test_counts_are_found_in_any_form_and_read_once(form, study, tmp_path, rng):
    expected = compared(study.copy())
    adata, reads = logged(study), []
    if form == "layer":
        adata.layers["counts"] = study.X
    elif form == "raw":
        adata.raw = study
    elif form == "backed":
        round_trip(study, tmp_path / "x.h5ad")
        adata = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
    elif form == "dask":
        chunks = dask.array.from_array(study.X.toarray(), (240, -1))
        adata.X = chunks.map_blocks(lambda own: reads.append(1) or own, meta=np.zeros((0, 0), "f4"))
    else:
        adata = study[rng.permutation(study.n_obs)].copy()
    table = compared(adata)
    assert table["names"].tolist() == expected["names"].tolist()
    np.testing.assert_allclose(table["pvals"], expected["pvals"], 1e-9)
    assert len(reads) == 4 * (form == "dask")  # three chunks, and a glance at the first


@pytest.mark.parametrize("file", ["x.h5ad", "x.zarr"])
def test_results_are_saved_and_follow_new_names(file, study, tmp_path):
    study.obs["type"] = study.obs["type"].astype("category")
    before = compared(study, covariates="donor")
    study.obs["type"] = study.obs["type"].cat.rename_categories(["T/NK", "$x^$", "=1"])
    study = round_trip(study, tmp_path / file)
    assert_same(get.conditions_df(study).drop(columns="group"), before.drop(columns="group"))
    assert get.shares_df(study)["group"].tolist() == ["T/NK", "$x^$", "=1"]
    for options in ({}, {"group": "$x^$"}, {"group": "$x^$", "share": True}):
        pl.conditions(study, show=False, **options).figure.canvas.draw()


def test_each_donors_values_are_drawn_in_pairs(study):
    change = compared(study).set_index(["group", "names"])["logfoldchanges"]["0", "G33"]
    lines = pl.conditions(study, "0", gene="G33", show=False).lines
    assert len(lines) == 4
    assert np.mean([np.diff(line.get_ydata()) for line in lines]) == pytest.approx(change, abs=0.05)


def test_ranking_a_condition_points_here(study):
    with pytest.warns(scsel.ScselWarning) as seen:
        tl.rank_genes_groups(logged(study), "arm")
    assert any(
        "is a condition" in str(w.message) and "compare_conditions" in str(w.message) for w in seen
    )


def test_the_command_reports_conditions(study, tmp_path):
    round_trip(study, tmp_path / "in.h5ad")
    line = f"refine {tmp_path}/in.h5ad -o {tmp_path}/out.h5ad --report {tmp_path}/r --no-umap"
    flags = "--donor-key donor --condition-key arm --reference drug --no-mito"
    flags += " --groupby type --keep-labels"
    assert main(f"{line} {flags}".split()) == 0
    table = pd.read_csv(tmp_path / "r/conditions.csv").sort_values("pvals")[:10]
    assert set(table["names"]) == {f"G{gene}" for gene in range(30, 40)}
    assert (table["logfoldchanges"] < -1.5).all()
    assert len(pd.read_csv(tmp_path / "r/shares.csv")) == 3
    page = (tmp_path / "r/index.html").read_text("utf-8")
    assert all(part in page for part in ("against drug", "voom", "Condition (arm)"))


def test_known_answers(data_dir):
    def read(name, reference, **options):
        adata = anndata.read_h5ad(data_dir / f"studies/{name}.h5ad")
        with quiet():
            tl.compare_conditions(
                adata, "truth", "condition", reference=reference, batch_key="sample", **options
            )
        return adata

    kang = get.conditions_df(read("kang_4donors", "CTRL", donor_key="donor"))
    for _, own in kang.groupby("group", observed=True):
        rising = own[(own["pvals_adj"] < 0.05) & (own["logfoldchanges"] > 1) & ~own["ambient"]]
        n_known = rising["names"].str.match("ISG|IFI|MX1").sum()
        assert n_known >= 3 or own["n_pairs"].iloc[0] < 4
    falling = get.conditions_df(read("pig_airway", "WT"), "Secretory cell").iloc[0]
    assert (falling["names"], falling["scores"] < 0, falling["pvals_adj"] < 0.05) == (
        "CFTR",
        True,
        True,
    )
    blood = get.shares_df(read("tal1_chimera", "WT")).query("group.str.startswith('Blood')")
    assert ((blood["share"] == 0) & (blood["pvals_adj"] < 0.05)).tolist() == [True, True]


def test_types_that_were_picked_in_fixed_numbers_have_no_changed_share(study):
    study.obs["type"] = np.resize([0, 0, 1, 2, 2, 2], study.n_obs)
    compared(study)
    np.testing.assert_allclose(get.shares_df(study)["pvals"], 1)
