"""After any sequence of what users do, each reader is right about its cells, or says so."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import kmeans_labels, logged, make_counts, quiet, round_trip

import scsel
from scsel import get, pl, tl

COLUMNS = ("leiden", "refined", "refined_group", "scsel")


def clusters(adata, column):
    """Each cluster's cells, by its name."""
    groups = adata.obs.groupby(column, observed=True).groups
    return {str(name): frozenset(cells) for name, cells in groups.items()}


class Analysis:
    """An AnnData, and for each result what it said of which cells when it was made."""

    def __init__(self, rng, folder):
        self.rng, self.folder, self.facts = rng, folder, {}
        self.adata = logged(make_counts(260, 40, 3, seed=rng.integers(100)), n_pcs=4)
        self.adata.obs["donor"] = np.arange(260) % 2

    def column(self):
        return self.rng.choice([name for name in COLUMNS if name in self.adata.obs])

    def rename(self):
        column = self.column()
        tag = self.rng.integers(1000)
        labels = self.adata.obs[column].astype("category")
        self.adata.obs[column] = labels.cat.rename_categories(lambda name: f"{name}/{tag}")

    def swap_names(self):
        column = self.column()
        labels = self.adata.obs[column].astype("category")
        self.adata.obs[column] = labels.cat.rename_categories(np.roll(labels.cat.categories, 1))

    def make_text(self):
        column = self.column()
        self.adata.obs[column] = self.adata.obs[column].astype(str)

    def move_cells(self):
        column = self.column()
        labels = self.adata.obs[column].copy()
        labels.iloc[:5] = labels.iloc[-1]
        self.adata.obs[column] = labels

    def subset(self):
        self.adata = self.adata[self.rng.random(self.adata.n_obs) < 0.93].copy()

    def reorder(self):
        self.adata = self.adata[self.rng.permutation(self.adata.n_obs)].copy()

    def cluster_again(self):
        self.adata.obs["leiden"] = kmeans_labels(self.adata.obsm["X_pca"], self.rng.integers(2, 6))

    def own_clusters(self):
        tl.kmeans(self.adata, 3, use_rep="X_pca", holdout=True, rng=self.rng)
        self.pairs("scsel")

    def save_and_load(self):
        self.adata = round_trip(self.adata, self.folder / "x.h5ad")

    def refine(self):
        tl.refine_clusters(self.adata, "leiden", split=False, rng=self.rng)
        self.note("verdicts", lambda: verdicts(self.adata))

    def rank(self):
        column = self.column()
        reference = self.rng.choice(["rest", "nearest"])
        tl.rank_genes_groups(self.adata, column, reference=reference, batch_key="donor", pts=True)
        self.note("markers", lambda: markers(self.adata, column))

    def pairs(self, column=None):
        column = column or self.column()
        tl.test_clusters(self.adata, key=column)
        self.note(f"pairs of {column}", lambda: pairs(self.adata, column))

    def note(self, name, reader):
        self.facts[name] = reader, reader()

    def check(self, may_object):
        """Each reader says what it said then. Only after a real change may it warn, or refuse."""
        for name, (reader, expected) in list(self.facts.items()):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", scsel.ScselWarning)
                    found = reader()
            except (scsel.ScselWarning, ValueError):
                if not may_object:
                    raise
                del self.facts[name]
            else:
                np.testing.assert_equal(found, expected, err_msg=name)


def markers(adata, column):
    table, cells = get.rank_genes_groups_df(adata), clusters(adata, column)
    cells["rest"] = None
    firsts = table.groupby("group", observed=True).head(1).to_dict("records")
    return {
        cells[row["group"]]: (
            row["names"], row["pvals"], row["pct_nz_group"], cells[row.get("reference", "rest")]
        )
        for row in firsts
    }  # fmt: skip


def pairs(adata, column):
    table, cells = get.cluster_tests_df(adata, key=column), clusters(adata, column)
    return {frozenset((cells[r.cluster_a], cells[r.cluster_b])): r.pval for r in table.itertuples()}


def verdicts(adata):
    table = get.clusters_df(adata)
    cells, groups, given = (clusters(adata, c) for c in ("refined", "refined_group", "leiden"))
    return {
        cells[row.cluster]: (
            groups[row.group],
            cells.get(row.nearest),
            {given[name] for name in row.came_from.split(", ")},
            row.separation,
        )
        for row in table.itertuples()
    }


EDITS = ("rename", "swap_names", "make_text", "save_and_load") * 2
CHANGES = ("move_cells", "subset", "reorder", "cluster_again")
TOOLS = ("refine", "rank", "rank", "pairs", "own_clusters")


@pytest.mark.parametrize("seed", range(12))
def test_readers_are_right_or_warn(seed, tmp_path):
    analysis = Analysis(np.random.default_rng([seed, 20]), tmp_path)
    for step in ("refine", "pairs", "rank", *analysis.rng.choice(EDITS + CHANGES + TOOLS, 20)):
        try:
            with quiet():
                getattr(analysis, step)()
        except ValueError as error:
            assert "since clustering" in str(error) or "one cluster" in str(error)  # noqa: PT017
        analysis.check(may_object=step not in EDITS)


def test_the_plot_of_donors_follows_a_swap(usual):
    usual.obs["donor"] = np.arange(300) % 3
    tl.rank_genes_groups(usual, "leiden", batch_key="donor")
    before = pl.batches(usual, "G0", "0", show=False).collections[0].get_offsets()
    usual.obs["leiden"] = pd.Categorical(usual.obs["leiden"].map({"0": "1", "1": "0", "2": "2"}))
    after = pl.batches(usual, "G0", "1", show=False).collections[0].get_offsets()
    np.testing.assert_allclose(after, before)
