"""What any call is told about the study holds for every later one."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from samples import assert_same, logged, make_study, quiet, refused, round_trip, text_of, write_core

import scsel
from scsel import get, pl, tl

SPELLED_OUT = {"batch_key": "lane", "donor_key": "who"}


@pytest.fixture
def study(rng):
    """Its columns have names that say nothing."""
    counts = make_study(rng, n_cells=60)
    adata = logged(counts)
    adata.layers["counts"] = counts.X
    adata.obs = adata.obs.rename(columns={"sample": "lane", "donor": "who"})
    return adata


class Session:
    """Steps that are told each thing once, in whichever call comes first."""

    def __init__(self, adata, rng, folder):
        self.adata, self.rng, self.folder = adata, rng, folder
        self.column = "leiden"
        self.untold = SPELLED_OUT | {"condition_key": "arm", "reference": "drug"}

    def told(self, *names):
        return {name: self.untold.pop(name) for name in names if name in self.untold}

    def fresh(self):
        adata = self.adata.copy()
        del adata.uns["scsel_study"]
        return adata

    def refine(self):
        tl.refine_clusters(self.adata, "leiden", **self.told(*SPELLED_OUT))
        tl.refine_clusters(fresh := self.fresh(), "leiden", use_rep="X_pca", **SPELLED_OUT)
        assert_same(get.clusters_df(self.adata), get.clusters_df(fresh))
        self.column = "refined"

    def rank(self):
        tl.rank_genes_groups(self.adata, self.column, **self.told(*SPELLED_OUT))
        tl.rank_genes_groups(fresh := self.fresh(), self.column, use_rep="X_pca", **SPELLED_OUT)
        table = get.rank_genes_groups_df(self.adata)
        assert_same(table, get.rank_genes_groups_df(fresh))
        assert set(table["tested_across"]) == {"donors"}

    def compare(self):
        tl.compare_conditions(self.adata, self.column, **self.told(*self.untold))
        options = SPELLED_OUT | {"reference": "drug", "layer": "counts"}
        tl.compare_conditions(fresh := self.fresh(), self.column, "arm", **options)
        assert_same(get.conditions_df(self.adata), get.conditions_df(fresh))
        assert get.shares_df(self.adata)["paired"].all()

    def report(self):
        if not self.untold:
            page = scsel.write_report(self.adata, self.folder / "r", self.column)
            assert "Against drug, ctrl changes genes" in text_of(page)
            assert set(pd.read_csv(page.parent / "markers.csv")["tested_across"]) == {"donors"}

    def rename(self):
        labels = self.adata.obs[self.column].astype("category")
        self.adata.obs[self.column] = labels.cat.rename_categories(lambda name: f"{name}x")

    def map(self):
        self.adata.obs["mapped"] = self.adata.obs[self.column].map(lambda name: f"type {name}")
        self.column = "mapped"

    def subset(self):
        self.adata = self.adata[self.rng.random(self.adata.n_obs) < 0.95].copy()

    def scanpy(self):
        sc.tl.rank_genes_groups(self.adata, "leiden", method="t-test")

    def save(self):
        self.adata = round_trip(self.adata, self.folder / "x.h5ad")


@pytest.mark.parametrize("seed", range(6))
def test_any_order_gives_what_a_call_with_all_keys_gives(seed, study, tmp_path):
    session = Session(study, np.random.default_rng(seed), tmp_path)
    steps = ["refine", "rank", "compare", "rename", "map", "subset", "scanpy", "save"]
    for step in [*session.rng.permutation(steps), *session.rng.permutation([*steps, "report"])]:
        with quiet():
            getattr(session, step)()


def test_an_argument_wins_and_false_sets_one_aside_for_one_call(study):
    tl.rank_genes_groups(study, "leiden", **SPELLED_OUT)
    tl.rank_genes_groups(study, "leiden", batch_key=False)
    assert "tested_across" not in get.rank_genes_groups_df(study)
    tl.rank_genes_groups(study, "leiden", donor_key=False)
    assert get.rank_genes_groups_df(study)["n_donors"].max() == 8
    tl.rank_genes_groups(study, "leiden")
    assert get.rank_genes_groups_df(study)["n_donors"].max() == 4
    assert "who" in get.study_df(study).to_string()
    del study.obs["who"]
    refused(study, lambda adata: tl.rank_genes_groups(adata, "leiden"), "'who'.*no such column")


def test_scaled_values_are_not_tested_where_there_are_counts(study):
    study.X = sc.pp.scale(study.X.toarray())
    tl.rank_genes_groups(study, "leiden")
    assert get.rank_genes_groups_df(study)["logfoldchanges"].notna().all()


def test_a_fresh_embedding_is_preferred_to_a_stale_pca(counts, rng):
    counts.obsm["X_pca"] = rng.normal(size=(300, 5))
    tl.preprocess(counts, recipe="scanpy")
    tl.refine_clusters(counts)
    assert counts.obs["refined"].nunique() == 3


def test_lanes_of_pooled_donors_are_no_replicates(rng):
    adata = make_study(rng, 3, paired=False)
    adata.obs["lane"] = adata.obs["arm"] + rng.integers(4, size=adata.n_obs).astype(str)
    tl.compare_conditions(adata, "type", "arm", batch_key="lane")
    assert set(get.shares_df(adata)["n_donors"]) == {3}


@pytest.mark.parametrize("label", ["doublet", "unassigned", "Negative"])
def test_a_demultiplexers_labels_are_no_donors(label, rng):
    adata = make_study(rng, 3, paired=False)
    adata.obs["donor"] = adata.obs["donor"].astype(str).mask(np.arange(adata.n_obs) % 2 == 0, label)
    with quiet():
        tl.compare_conditions(adata, "type", "arm", donor_key="donor")
    assert get.shares_df(adata).iloc[0][["n_donors", "n_pairs"]].tolist() == [3, 0]


def test_the_wells_of_aggr_are_samples(rng, tmp_path):
    adata = make_study(rng)
    adata.obs["sample"] = "all"
    write_core(adata, tmp_path, "")
    barcodes = ["".join(rng.choice(list("ACGT"), 16)) + f"-{k % 3 + 1}" for k in range(adata.n_obs)]
    (tmp_path / "barcodes.tsv").write_text("\n".join(barcodes))
    assert get.qc_df(scsel.read(tmp_path))["sample"].tolist() == ["1", "2", "3"]


def test_results_know_of_a_corrected_swap(study, tmp_path):
    tl.compare_conditions(study, "leiden", "arm", **SPELLED_OUT)
    is_treated = (study.obs["who"] == 0) ^ (study.obs["arm"] == "drug")
    study.obs["arm"] = np.where(is_treated, "drug", "ctrl")
    for read in (get.conditions_df, get.shares_df):
        with pytest.warns(scsel.ScselWarning, match="'arm'.*changed"):
            read(study)
    with pytest.warns(scsel.ScselWarning, match="compared it again"):
        scsel.write_report(study, tmp_path, "leiden")
    tl.compare_conditions(study, "leiden")
    found = pd.read_csv(tmp_path / "conditions.csv")["scores"]
    np.testing.assert_allclose(found, get.conditions_df(study)["scores"], atol=1e-3)


def test_the_methods_say_what_was_done(study, tmp_path):
    study.obs["sex"] = study.obs["who"] % 2
    study.obs["mine"] = study.obs["leiden"]
    tl.assess_clusters(study, "mine", **SPELLED_OUT)
    assert "Leiden" not in text_of(scsel.write_report(study, tmp_path, "mine"))
    tl.refine_clusters(study, "mine")
    with quiet():
        tl.compare_conditions(study, "refined", "arm", covariates="sex")
        study.obs["named"] = study.obs["refined"].map({"A": "T", "B": "T", "C": "B"})
        methods = text_of(scsel.write_report(study, tmp_path, "named")).rsplit("Methods", 1)[1]
    for part in ("“mine” were refined", "“named” follow", "“drug” with “ctrl”", "with themselves"):
        assert part in methods
    assert "allowing for “sex”" not in methods


def test_after_refining_every_function_works_with_its_default_key(study):
    tl.refine_clusters(study, "leiden", **SPELLED_OUT)
    with quiet():
        tl.assess_clusters(study)
        tl.test_clusters(study)
        tl.rank_genes_groups(study)
        tl.name_clusters(study)
        tl.compare_conditions(study, condition_key="arm")
    study.obsm["X_umap"] = study.obsm["X_pca"][:, :2]
    for name in {*get.__all__} - {"truncation_set"}:  # which needs a pair
        assert len(getattr(get, name)(study)) > 0, name
    for name in {*pl.__all__} - {"truncation", "batches"}:  # which need a pair, and a gene
        assert getattr(pl, name)(study, show=False) is not None, name
