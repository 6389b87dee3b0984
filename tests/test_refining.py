"""Separation, and refining clusters by it."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from samples import (
    assert_same,
    embedded,
    kmeans_labels,
    quiet,
    refused,
    round_trip,
    state,
)
from scipy.stats import binomtest, norm, truncnorm
from sklearn.metrics import adjusted_rand_score

import scsel
from scsel import _settings, get, pl, tl, write_report
from scsel.core.refining import pieces
from scsel.core.separation.clustering import Clustering
from scsel.core.separation.direction import Sums, train_direction
from scsel.core.separation.measure import cut_distance, measure_separation


def refined(points, labels=None, batch=None, **options):
    labels = kmeans_labels(points, labels) if isinstance(labels, int) else labels
    obs = pd.DataFrame({"k": labels, "batch": batch}, map(str, range(len(points))))
    obs = obs.dropna(axis=1, how="all")
    adata = AnnData(obs=obs, obsm={"X_pca": points})
    batch_key = None if batch is None else "batch"
    tl.refine_clusters(adata, None if labels is None else "k", batch_key=batch_key, **options)
    return adata


def n_clusters(*args, **options):
    with quiet():
        return refined(*args, **options).obs["refined"].nunique()


def apart(rng, sizes, distance=8, n_dimensions=10):
    types = np.repeat(np.arange(len(sizes)), sizes)
    centres = distance / np.sqrt(2) * np.eye(n_dimensions)[types]
    return centres + rng.normal(size=centres.shape), types


def two_clusters(points, labels, batches, rng):
    clustering = Clustering(embedded(points, batches), labels, 2)
    folds = clustering.deal(rng)
    return clustering.leaves(folds).clusters[:2], folds


@pytest.mark.parametrize("share", [0.5, 0.1, 0.002, 0.97])
def test_the_yardstick_is_that_of_truncated_normals(share):
    cut = norm.ppf(share)
    low, high = truncnorm(-np.inf, cut), truncnorm(cut, np.inf)
    expected = 2 * (high.mean() - low.mean()) / (low.std() + high.std())
    assert cut_distance(share) == pytest.approx(expected)


def test_separation_from_sums_is_that_of_projecting_each_cell(rng):
    points, labels = apart(rng, [40, 160], 4)
    clusters, folds = two_clusters(points, labels, 0 * labels, rng)
    means = np.array([points[labels == k].mean(axis=0) for k in (0, 1)])
    along, residuals = np.empty((2, 200))
    for fold in range(5):
        sides = [points[(folds != fold) & (labels == k)] for k in (0, 1)]
        direction = train_direction(*(Sums.of(s, np.zeros(len(s), int), 1) for s in sides), 10)
        unit = direction.vector / np.sqrt(direction.vector @ direction.difference)
        along[folds == fold] = (points - points.mean(axis=0))[folds == fold] @ unit
        residuals[folds == fold] = (points - means[labels])[folds == fold] @ unit
    spreads = residuals[:40].std(ddof=1), residuals[40:].std(ddof=1)
    distance = (along[:40].mean() - along[40:].mean()) / np.mean(spreads)
    for pair in (clusters, clusters[::-1]):
        assert measure_separation(*pair).value == pytest.approx(distance / cut_distance(0.2))


@pytest.mark.parametrize("cut", [0, 1.5])
def test_a_cut_through_an_elongated_gaussian_has_a_separation_of_one(cut, rng):
    points, batches = rng.normal(size=(20_000, 5)), rng.integers(3, size=20_000)
    labels = (points[:, 0] > cut).astype(int)
    points = points * [10, 1, 3, 1, 1] + 20 * rng.normal(size=(3, 5))[batches]
    clusters, _ = two_clusters(points, labels, batches, rng)
    assert measure_separation(*clusters).value == pytest.approx(1, abs=0.03)


def test_the_interval_covers_the_separation_of_two_gaussians(rng):
    missed = 0
    for _ in range(200):
        points, labels = apart(rng, [100, 300], 5, 3)
        found = measure_separation(*two_clusters(points, labels, 0 * labels, rng)[0])
        missed += abs(found.value - 5 / cut_distance(0.25)) > 1.96 * found.error
    assert binomtest(int(missed), 200, 0.05).pvalue > 1e-3


CLOUDS = {
    "Gaussian": lambda rng: rng.normal(size=(1000, 10)),
    "round in many dimensions": lambda rng: rng.normal(size=(2000, 50)),
    "elongated": lambda rng: rng.normal(size=(1000, 10)) * np.r_[10, np.ones(9)],
    "heavy tails": lambda rng: rng.normal(size=(1000, 5)) / np.sqrt(rng.chisquare(3, (1000, 1))),
    "skewed": lambda rng: rng.lognormal(size=(1000, 5)),
    "copies": lambda rng: np.repeat(rng.normal(size=(300, 4)), 5, axis=0),
    "constant columns": lambda rng: np.c_[rng.normal(size=(600, 2)), np.full((600, 3), 7.0)],
    "more dimensions than cells": lambda rng: rng.normal(size=(120, 150)),
}


@pytest.mark.parametrize("shape", CLOUDS)
def test_one_population_is_one_cluster(shape, rng):
    starts = (None, 2, 8 if shape != "more dimensions than cells" else 3) * 3
    split = sum(n_clusters(CLOUDS[shape](rng), start, rng=rng) > 1 for start in starts)
    assert binomtest(split, len(starts), 0.05, "greater").pvalue > 1e-3


def test_the_cones_of_a_round_cloud_are_one_group(rng):
    table = get.clusters_df(refined(rng.normal(size=(10_000, 50)), 20, split=False))
    assert set(table["group"]) == {"A"}


def test_three_close_types_are_not_joined(rng):
    # Each is within the threshold of the other two together, and no valley is significant.
    points, types = apart(rng, [3000] * 3, 3.8)
    assert n_clusters(points, types, split=False, alpha=1e-200) == 3


def test_borders_are_judged_again_once_outliers_are_back(rng):
    """k-means gives the tail of a small, skewed cloud clusters of its own, some large enough."""
    for _ in range(40):
        with quiet():
            table = get.clusters_df(refined(rng.lognormal(size=(200, 10)), 12, split=False))
        # The table's separations count a cluster too small to judge with its nearest.
        assert table["n_cells"].min() < 10 or not (table["separation"] < 0.8).any()


def test_the_stages_of_a_curve_stay_in_one_group(rng):
    angles = rng.uniform(0, np.pi, 3000)
    points = 30 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(size=(3000, 2))
    table = get.clusters_df(refined(points, 6))
    assert len(table) > 1
    assert set(table["group"]) == {"A"}
    assert table["verdict"][0] == "neighbouring state"
    assert "distinct" not in set(table["verdict"])


@pytest.mark.parametrize("start", [None, 1, 2, 12])
def test_any_start_ends_at_the_types(start, rng):
    points, types = apart(rng, [600, 300, 150, 40], 9)
    adata = refined(points, start)
    assert adjusted_rand_score(types, adata.obs["refined"]) > 0.99
    assert list(adata.obs["refined"].cat.categories) == list("ABCD")
    assert adata.obs["refined"].equals(adata.obs["refined_group"])
    assert set(get.clusters_df(adata)["verdict"]) == {"distinct"}


def test_large_clusters_are_split_in_patches(rng, monkeypatch):
    monkeypatch.setattr(pieces, "PATCH_CELLS", 300)
    points, types = apart(rng, [1500, 500, 30], 10)
    assert adjusted_rand_score(types, refined(points).obs["refined"]) > 0.99


def test_the_table_says_what_became_of_the_given_clusters(rng):
    points, types = apart(rng, [400, 300, 200, 100], 10)
    labels = np.array(["x", "mixed", "mixed", "same"], object)[types]
    labels[:400][points[:400, 9] > 0] = "y"
    labels[:7] = None
    adata = refined(points, labels)
    table = get.clusters_df(adata)
    assert table["came_from"].tolist() == ["x, y", "mixed", "mixed", "same"]
    assert table["change"].tolist() == ["joined", "split", "split", "kept"]
    assert table["n_cells"].tolist() == [393, 300, 200, 100]
    assert (table["separation_low"] < table["separation"]).all()
    assert (table["pval_adj"] < 1e-5).all()
    for key in ("refined", "refined_group"):
        assert adata.obs[key].isna().equals(adata.obs["k"].isna())
    assert n_clusters(points, labels, split=False) == 3


def test_close_types_stay_apart_without_a_valley(rng):
    points, types = apart(rng, [2000, 100], 5)
    points[:, 0] *= np.where(types, 1, 0.6)
    points[:, 1] *= np.where(types, 1, 0.6)
    table = get.clusters_df(refined(points, types, alpha=1e-200))
    assert table["cluster"].tolist() == ["A1", "A2"]
    assert table["nearest"].tolist() == ["A2", "A1"]


def test_a_rare_type_is_kept(rng):
    kept = 0
    for _ in range(20):
        points, types = apart(rng, [5000, 15], 8)
        kept += n_clusters(points, types, split=False, rng=rng) == 2
    assert binomtest(kept, 20, 0.9, "less").pvalue > 1e-3


def test_a_border_with_a_valley_is_never_joined(rng):
    points, types = apart(rng, [100_000, 200], 6, 2)
    table = get.clusters_df(refined(points, types, split=False))
    assert table["separation"][0] < 1.25
    assert table["verdict"].tolist() == ["distinct"] * 2


@pytest.mark.parametrize("size", [1, 3, 7])
def test_a_cluster_too_small_to_judge_stays(size, rng):
    points, types = apart(rng, [500, size], 12)
    with pytest.warns(scsel.ScselWarning, match='"A2".*too small'):
        table = get.clusters_df(refined(points, types))
    assert table["verdict"].tolist() == ["one population", "too small to judge"]
    assert table.loc[1, "nearest"] == "A1"
    assert table.loc[1, ["separation", "pval_adj"]].isna().all()


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_few_cells_from_within_a_cluster_are_no_cluster(size, rng):
    points = rng.normal(size=(500, 10))
    points[:size] *= 0.5  # nearer to the centre than any outlier
    assert n_clusters(points, np.arange(500) < size, split=False) == 1


@pytest.mark.parametrize("n_dimensions", [10, 50])
def test_a_few_narrow_cells_off_a_long_cluster_stay(n_dimensions, rng):
    # They are nearer to its centre than most of its own cells.
    points = rng.normal(size=(500, n_dimensions))
    points[:3] *= 0.3
    points[:3, 1] += 7
    points[3:, 0] *= 100
    assert n_clusters(points, np.arange(500) < 3, split=False) == 2


@pytest.mark.parametrize("labels", [np.zeros(600, int), np.arange(600) // 3, np.arange(600), None])
@pytest.mark.parametrize("spread", [0, 1])
def test_odd_input_makes_no_false_group(labels, spread, rng):
    with quiet():
        adata = refined(spread * rng.normal(size=(600, 3)), labels)
    assert set(adata.obs["refined_group"]) == {"A"}
    assert "distinct" not in set(get.clusters_df(adata)["verdict"])


def test_copies_stay_with_their_cluster(rng):
    points, types = apart(rng, [200, 200], 10)
    rows = np.r_[np.arange(400), np.zeros(30, int), 399]
    with pytest.warns(scsel.ScselWarning, match="copies"):
        adata = refined(points[rows], np.r_[types, np.full(30, 2), 0])
    assert adata.obs["refined"].tolist() == ["A"] * 200 + ["B"] * 200 + ["A"] * 30 + ["B"]


@pytest.mark.parametrize("labels", [None, np.zeros(1200, int)])
def test_a_new_split_must_hold_within_batches(labels, rng):
    points, types = apart(rng, [600, 600])
    batch = (rng.random(1200) < np.where(types, 0.7, 0.4)).astype(int)
    points[:, 5] += 12 * batch
    assert n_clusters(points, labels) == 4
    assert adjusted_rand_score(types, refined(points, labels, batch).obs["refined"]) > 0.98


@pytest.mark.parametrize("n_strays", [0, 8])
def test_given_clusters_that_share_no_batch_stay(n_strays, rng):
    points, types = apart(rng, [500, 500])
    batch = types ^ (rng.permutation(1000) < n_strays)
    with pytest.warns(scsel.ScselWarning, match="share no batch"):
        table = get.clusters_df(refined(points, types, batch))
    assert table["verdict"].tolist() == ["cannot be told from a batch"] * 2
    assert set(table["group"]) == {"A"}


@pytest.fixture
def states(rng):
    """Two stages of a gradient, a distinct type, and a cluster too small to judge."""
    points, types = apart(rng, [1200, 300, 4], 12)
    points[:1200, 9] = rng.uniform(0, 40, 1200)
    labels = np.where(types == 0, np.where(points[:, 9] > 18, "late", "T/early"), types)
    with quiet():
        return refined(points, labels, split=False)


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
def test_results_are_saved_and_drawn(name, states, tmp_path):
    loaded = round_trip(states, tmp_path / name)
    assert_same(loaded.uns, states.uns)
    table = get.clusters_df(loaded)
    assert_same(table, get.clusters_df(states))
    ax = pl.borders(loaded, show=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        f"{row.cluster} ({row.n_cells:,})" for row in table.itertuples()
    ]
    assert {text.get_text() for text in ax.get_legend().get_texts()} == set(table["verdict"])
    for row in table[table["node"] >= 0].itertuples():
        for node in (row.node, row.cluster, (row.nearest, row.cluster)):
            assert pl.split(loaded, node, show=False).get_title().startswith(f"Split {row.node} ")
    for plot in (pl.tree, pl.heatmap, pl.borders):
        plot(loaded, key="refined", show=False).figure.canvas.draw()
    tiny = table["cluster"][table["n_cells"] == 4].item()
    refused(loaded, lambda adata: pl.split(adata, tiny), "too small")


def test_plot_and_table_name_one_nearest_border_where_no_batch_is_shared(rng):
    points, types = apart(rng, [200] * 4)
    with pytest.warns(scsel.ScselWarning, match="share no batch"):
        adata = refined(points, types, batch=types)
    for row in get.clusters_df(adata).itertuples():
        with pytest.raises(ValueError, match=f"Split {row.node} has no direction"):
            pl.split(adata, row.cluster)


def test_the_table_names_the_border_that_a_verdict_is_about(rng, tmp_path):
    # The common type has a valley to its nearest. A rare type is further, but cannot prove one.
    points, types = apart(rng, [3000, 2000, 11], 6)
    points[types == 2] += 30 * np.eye(10)[0]
    adata = refined(points, types, split=False, alpha=1e-10)
    table = get.clusters_df(adata).set_index("cluster")
    assert table.loc["A1", "pval_adj"] < 1e-10
    assert table["nearest"].to_dict() == {"A1": "B", "A2": "A1", "B": "A1"}
    assert table["unproven_to"].to_dict() == {"A1": "A2", "A2": "A1", "B": ""}
    texts = [text.get_text() for text in pl.borders(adata, show=False).texts]
    assert [text.endswith("(unproven to A2)") for text in texts[:3]] == [True, False, False]
    assert table.loc["A1", "verdict"] == "distinct"
    assert table.loc["A1", "group_pval_adj"] == table.loc["A1", "pval_adj"]
    assert "A2 is a small part of the same" in write_report(adata, tmp_path).read_text()


def test_the_table_follows_new_names(states):
    before = get.clusters_df(states)
    for key in ("refined", "refined_group"):
        states.obs[key] = states.obs[key].cat.rename_categories(lambda name: f"$my {name}$")
    after = get.clusters_df(states)
    for column in ("cluster", "group", "nearest", "unproven_to"):
        assert after[column].tolist() == [name and f"$my {name}$" for name in before[column]]
    pl.borders(states, show=False).figure.canvas.draw()


def test_all_tools_take_the_refined_labels(usual):
    before = state(usual)
    copied = tl.refine_clusters(usual, "leiden", copy=True)
    assert_same(state(usual), before)
    assert copied.obs["leiden"].equals(usual.obs["leiden"])
    table = get.clusters_df(copied)
    for key in ("refined", "refined_group"):
        tl.test_clusters(copied, key=key)
        tl.rank_genes_groups(copied, key)
        tl.assess_clusters(copied, key)
        assert len(get.rank_genes_groups_df(copied, pval_cutoff=1e-4, log2fc_min=1)) == 30
    tl.refine_clusters(copied, "leiden")
    assert_same(get.clusters_df(copied), table)


def test_long_steps_have_a_progress_bar(usual, monkeypatch, capsys):
    monkeypatch.setattr(_settings, "_DELAY", 0)
    monkeypatch.setattr(_settings, "_is_watched", lambda: True)
    tl.refine_clusters(usual)
    printed = capsys.readouterr().err
    assert all(label in printed for label in ("splitting", "joining", "borders"))


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"groupby": "absent"}, "no labels"),
        ({"split": "yes"}, "True or False"),
        ({"alpha": 0}, "between 0 and 1"),
        ({"key_added": "type"}, "overwritten"),
        ({"key_added": "my"}, "my_group.*overwritten"),
        ({"use_rep": "X_scsel"}, "missing"),
    ],
)
def test_bad_input(options, match, usual):
    usual.obs["my_group"] = 0
    refused(usual, lambda adata: tl.refine_clusters(adata, **options), match)
    refused(usual, get.clusters_df, "tl.refine_clusters")


@pytest.mark.parametrize("resolution", [None, 0.3])
def test_rare_blood_cells_are_kept_in_any_order(resolution, data_dir, rng):
    adata = anndata.read_h5ad(data_dir / "pbmc3k.h5ad")
    adata.X = adata.X.astype(np.float32)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    points = sc.pp.pca(adata.X, 50)
    types = adata.obs["cell_type"].to_numpy()
    for _ in range(3):
        order = rng.permutation(adata.n_obs)
        given = None
        if resolution is not None:
            cells = AnnData(obsm={"X_pca": points[order]}, X=points[order])
            sc.pp.neighbors(cells, transformer="sklearn")
            sc.tl.leiden(cells, resolution, flavor="igraph", n_iterations=2, directed=False)
            given = cells.obs["leiden"].to_numpy()
        labels = refined(points[order], given, rng=rng).obs["refined"].to_numpy()
        table = pd.crosstab(labels, types[order])
        named = table.groupby(table.idxmax(axis=1)).sum()
        for name in ("Dendritic", "Megakaryocytes", "CD14 Monocytes", "FCGR3A Monocytes"):
            assert 2 * named.loc[name, name] / (named.loc[name].sum() + table[name].sum()) >= 0.7


def test_a_type_is_kept_where_few_cells_carry_the_variance(rng):
    # As in very shallow data, most cells are near zero along every component.
    points = rng.normal(size=(4000, 20)) * np.where(rng.random((4000, 20)) < 0.1, 3, 0.3)
    is_type = np.arange(4000) < 400
    points[:, 0] = np.where(is_type, rng.normal(3, 0.8, 4000), rng.normal(0, 0.3, 4000))
    assert n_clusters(points, is_type, split=False) == 2


def test_a_type_whose_markers_are_off_in_its_neighbour_is_kept(rng):
    # The neighbour is flat along the markers, but they vary more than one gene's noise would.
    points, is_type = rng.normal(size=(6000, 10)), np.arange(6000) < 1500
    points[:, 0] = is_type * rng.uniform(0.5, 7, 6000) + rng.normal(0, 0.1, 6000)
    assert n_clusters(points, is_type, split=False) == 2


def test_folds_with_unlike_directions_do_not_blur_far_types(rng):
    # Of few cells, each fold's direction has a length of its own.
    points, types = apart(rng, (15, 15), distance=200, n_dimensions=10)
    clusters, _ = two_clusters(points, types, 0 * types, rng)
    assert measure_separation(*clusters).distance > 140


def test_from_no_labels_a_type_is_not_split_by_donor(rng):
    points, types = apart(rng, [600, 600], 20)
    donors = rng.integers(2, size=1200)
    points[:, 5] += donors * np.where(types == 0, 10, 3)
    assert adjusted_rand_score(types, refined(points, None, donors).obs["refined"]) == 1


def test_the_slices_of_a_long_gaussian_are_joined(rng):
    points = rng.normal(size=(100_000, 3)) * [10, 1, 1]
    assert n_clusters(points, np.digitize(points[:, 0], [-11, -5, 0, 5, 11]), split=False) == 1


def test_a_cluster_that_hides_a_type_keeps_its_valley(rng):
    points, types = apart(rng, [300, 200], 0, 3)
    points[:, 0] += np.repeat([-40, 0, 10], [100, 200, 200])
    table = get.clusters_df(refined(points, types, split=False))
    assert table["separation"][0] < 1
    assert table["verdict"].tolist() == ["distinct"] * 2


def test_memory_does_not_grow_with_the_pieces_times_the_squared_dimensions(rng, monkeypatch):
    monkeypatch.setattr("scsel.core.separation.leaves._KEPT_VALUES", 1)
    points, types = apart(rng, [600, 600], 12, 150)
    tracemalloc.start()
    assert n_clusters(points, types * 30 + rng.integers(30, size=1200), split=False) == 2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 60 * 5 * 150**2 * 8  # the scatter of each piece in each fold
