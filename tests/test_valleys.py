"""The tests for a valley, and the tree."""

from itertools import pairwise

import anndata
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from matplotlib.colors import to_hex
from samples import (
    as_leaves,
    assert_same,
    blobs,
    kmeans_labels,
    populations,
    quiet,
    refused,
    round_trip,
)
from scipy.stats import binom, binomtest, gaussian_kde
from sklearn.metrics import adjusted_rand_score

from scsel import get, pl, tl
from scsel.core.separation.direction import cluster_sums, train_direction
from scsel.core.valleys.projection import _left_out, fit_axis
from scsel.core.valleys.region import cells_in_region
from scsel.core.valleys.tails import gap_log_pval
from scsel.core.valleys.windows import _gap_strength, choose_windows, count_bins, smooth


def merged(points, labels, **options):
    """The valleys between the labels, with each cell's population in ``obs["k_merged"]``."""
    labels = kmeans_labels(points, labels) if isinstance(labels, int) else labels
    adata = AnnData(obs=pd.DataFrame({"k": labels}).rename(index=str), obsm={"X_pca": points})
    with quiet():
        tl.assess_clusters(adata, "k", **options)
    adata.obs["k_merged"] = populations(adata, "k")
    return adata


def n_groups(points, labels, **options):
    with quiet():
        return merged(points, labels, **options).obs["k_merged"].nunique()


@pytest.mark.parametrize("counts", [(9, 2, 14), (0, 0, 0), (3, 7, 0), (40, 0, 5), (900, 10, 2000)])
def test_gap_tail_is_the_larger_of_two_sums(counts):
    a, b, c = counts
    tails = [
        sum(mpmath.binomial(b + n, k) * 3**k * width ** (b + n - k) for k in range(b + 1))
        / mpmath.mpf(3 + width) ** (b + n)
        for n, width in ((a, 2), (c, 5))
    ]
    expected = float(mpmath.log(max(tails)))
    assert gap_log_pval(np.array([counts]), np.array([2, 3, 5])) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(
    ("tail", "means"),
    [
        (lambda counts: gap_log_pval(counts, np.array([1, 2, 1])), [[200, 400, 2000]]),
        (
            lambda counts: gap_log_pval(counts, np.array([1, 2, 4])),
            [[90, 180, 9000], [9000, 180, 360]],
        ),
    ],
    ids=["flat", "flat in batches"],
)
def test_tails_are_valid_and_not_idle_at_the_edge_of_their_nulls(tail, means, rng):
    rejected = int(sum(tail(rng.poisson(means)) <= np.log(0.05) for _ in range(1500)))
    assert 15 < rejected <= binom.isf(1e-3, 1500, 0.05)


def test_the_windows_are_the_best_of_all(rng):
    histogram = rng.poisson(3 + 20 * np.cos(np.linspace(-1.3, 4.5, 24)) ** 2)
    windows = choose_windows(histogram[None])

    def against(valley, peak):
        counts = [float(histogram[slice(*window)].sum()) for window in (valley, peak)]
        return _gap_strength(counts[0] + 1, counts[1], float(np.ptp(valley)), float(np.ptp(peak)))

    spans = [(start, stop) for stop in range(25) for start in range(stop)]
    best = max(
        min(
            max(against(b, a) for a in spans if a[1] <= b[0]),
            max(against(b, c) for c in spans if c[0] >= b[1]),
        )
        for b in spans
        if b[0] >= 6 and b[1] <= 18
    )
    assert min(against(windows[1], windows[k]) for k in (0, 2)) == pytest.approx(best)


def test_left_out_projections_are_those_of_refitting(rng):
    points, labels = rng.normal(size=(80, 30)), np.repeat([0, 1], [20, 60])

    def fit(rows):
        return train_direction(*cluster_sums(points[rows], labels[rows], 0 * labels[rows], 2, 1))

    whole, refitted = fit(np.arange(80)), []
    for cell in range(20):
        others = np.delete(np.arange(80), cell)
        refitted.append((points[cell] - points[others[:19]].mean(axis=0)) @ fit(others).vector)
    expected = whole.difference @ whole.vector + np.array(refitted)
    own = _left_out(points[:20] - points[20:].mean(axis=0), whole, 0, 20)
    assert (
        np.abs(own - expected).mean() < 0.05 * np.abs(points[:20] @ whole.vector - expected).mean()
    )


def test_the_smoothed_histogram_is_a_kernel_density(rng):
    positions = rng.normal(0.3, 0.2, 40)
    histogram = count_bins(positions, np.zeros(40, int), 1)
    density = gaussian_kde(positions, "silverman")
    edges = np.linspace(-0.5, 1.5, 25)
    expected = [40 * density.integrate_box_1d(*ends) for ends in pairwise(edges)]
    error = np.abs(smooth(histogram, positions)[0] - expected).sum()
    assert error < np.abs(histogram[0] - expected).sum() / 4


def test_columns_in_which_no_clusters_differ_hardly_turn_the_direction(rng):
    labels = np.arange(200) % 8
    points = rng.normal(size=(200, 50))
    points[:, 0] += 6 * labels
    leaves = as_leaves(points, labels, rng)
    low, high = leaves.clusters[:2]
    vectors = (
        fit_axis(leaves, low, high).vector,
        train_direction(high.total, low.total).vector,
    )
    penalised, plain = (np.linalg.norm(vector[1:]) / vector[0] for vector in vectors)
    assert penalised < plain / 2


def test_a_third_cluster_that_overlaps_the_sides_costs_few_of_their_cells(rng):
    labels = np.arange(3000) % 3
    points = rng.normal(size=(3000, 2)) + np.array([[0, 0], [5, 0], [0, 1]])[labels]
    leaves = as_leaves(points, labels, rng)
    low, high = leaves.clusters[:2]
    rows = cells_in_region(leaves, low, high, fit_axis(leaves, low, high).factor)
    assert np.count_nonzero(labels[rows] < 2) > 0.95 * 2000


SHAPES = {
    "Gaussian": lambda rng: rng.normal(size=(600, 10)),
    "box": lambda rng: rng.random((600, 2)),
    "line": lambda rng: rng.random((600, 1)),
    "heavy tails": lambda rng: rng.normal(size=(600, 5)) / np.sqrt(rng.chisquare(3, (600, 1))),
    "skewed": lambda rng: rng.lognormal(size=(600, 5)),
    "ring": lambda rng: (
        np.exp(2j * np.pi * rng.random((600, 1))).view(float) + rng.normal(0, 0.1, (600, 2))
    ),
    "copies": lambda rng: np.repeat(rng.normal(size=(60, 2)), 10, axis=0),
    "integers": lambda rng: np.round(rng.normal(0, 0.7, (600, 8))),
    "constant columns": lambda rng: np.c_[rng.normal(size=(600, 2)), np.full((600, 3), 7.0)],
    "more dimensions than cells": lambda rng: rng.normal(size=(80, 150)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_one_population_stays_whole(shape, rng):
    split = sum(n_groups(SHAPES[shape](rng), k, rng=rng) > 1 for k in (2, 4, 8) * 10)
    assert binomtest(split, 30, 0.1 if shape == "ring" else 0.05, "greater").pvalue > 1e-3


@pytest.fixture
def pieces(rng):
    points = np.eye(10)[np.arange(1200) % 4] * 8 + rng.normal(size=(1200, 10))
    return merged(points, 10)


def test_pieces_of_types_are_put_together(pieces):
    assert adjusted_rand_score(np.arange(1200) % 4, pieces.obs["k_merged"]) > 0.99
    table = get.splits_df(pieces, key="k")
    assert (len(table), table["significant"].sum()) == (9, 3)
    for row in table.itertuples():
        a, b = row.side_a.split("+"), row.side_b.split("+")
        assert (row.n_a, row.n_b) == tuple(pieces.obs["k"].isin(side).sum() for side in (a, b))
        above = table["pval_adj"][row.parent] if row.parent >= 0 else 0
        assert row.pval_adj >= above
        assert row.pval_adj == pytest.approx(min(9 * row.pval, 1), rel=1e-9, abs=0)
    root = table.iloc[0]
    width = {
        window: root[f"stop_{window}"] - root[f"start_{window}"] for window in ("a", "valley", "b")
    }
    tails = [
        binom.cdf(
            root["count_valley"],
            root["count_valley"] + root[f"count_{k}"],
            1 / (1 + width[k] / width["valley"]),
        )
        for k in "ab"
    ]
    assert root["pval"] == pytest.approx(max(tails), rel=1e-6, abs=0)


def test_the_tree_does_not_depend_on_alpha(pieces):
    table = get.splits_df(pieces, key="k").drop(columns="significant")
    tl.assess_clusters(pieces, "k", alpha=1e-300)
    assert populations(pieces, "k").nunique() == 1
    pd.testing.assert_frame_equal(get.splits_df(pieces, key="k")[table.columns], table)


def test_rare_types_stay_and_tiny_clusters_join_their_nearest(rng):
    points, labels = (
        rng.normal(size=(1000, 20)),
        np.repeat(["big", "rare", "tiny", None], [950, 30, 3, 17]),
    )
    points[950:] += 4
    adata = merged(points, labels)
    assert adata.obs["k_merged"].value_counts().tolist() == [950, 33]
    assert get.splits_df(adata, key="k")["too_small"].tolist() == ["tiny"]


def test_a_type_in_tiny_pieces_is_judged_as_one(rng):
    points, is_rare = rng.normal(size=(1000, 10)), np.arange(1000) < 100
    points[is_rare] += 4
    labels = np.where(is_rare, np.arange(1000) // 5, -1)
    groups = merged(points, labels).obs["k_merged"]
    assert adjusted_rand_score(is_rare, groups) == 1


def test_a_cluster_of_copies_joins_the_cells_that_it_repeats(rng):
    types = np.repeat([0, 1, 2, 0], [200, 200, 200, 30])
    points = rng.normal(size=(630, 5)) + 10 * types[:, None]
    points[600:] = points[0]
    with quiet():
        groups = merged(points, np.r_[types[:600], np.full(30, 3)]).obs["k_merged"]
    assert adjusted_rand_score(types, groups) == 1


@pytest.mark.parametrize("labels", [np.zeros(60, int), np.arange(60), np.arange(60) % 2])
@pytest.mark.parametrize("spread", [0, 1])
def test_nothing_to_split(labels, spread, rng, tmp_path):
    with quiet():
        adata = round_trip(merged(spread * rng.normal(size=(60, 3)), labels), tmp_path / "x.h5ad")
    assert adata.obs["k_merged"].nunique() == 1
    assert not get.splits_df(adata, key="k")["significant"].any()
    for plot in (pl.tree, pl.heatmap):
        plot(adata, key="k", show=False).figure.canvas.draw()


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
def test_stored_tree_and_its_plots(name, pieces, tmp_path):
    pieces.rename_categories("k", ["T/NK", r"_$\x$", *"23456789"])
    tl.assess_clusters(pieces, "k")
    loaded = round_trip(pieces, tmp_path / name)
    assert_same(loaded.uns, pieces.uns)
    table = get.splits_df(loaded, key="k")
    assert_same(table, get.splits_df(pieces, key="k"))
    for node in table["node"]:
        ax = pl.split(loaded, node, key="k", show=False)
        counts = table.loc[node, ["count_a", "count_valley", "count_b"]]
        assert [text.get_text() for text in ax.texts] == [str(count) for count in counts]
    for plot in (pl.tree, pl.heatmap, pl.split):
        plot(loaded, key="k", show=False).figure.canvas.draw()
    refused(loaded, lambda adata: pl.split(adata, 9, key="k"), "no node 9")


def test_the_tree_has_the_colours_of_the_umap(pieces):
    pieces.obsm["X_umap"] = pieces.obsm["X_pca"][:, :2]
    tl.refine_clusters(pieces, "k")
    ax = pl.tree(pieces, show=False)
    sc.pl.umap(pieces, color="refined_group", show=False)
    groups = pieces.obs["refined_group"]
    colours = dict(zip(groups.cat.categories, pieces.uns["refined_group_colors"], strict=True))
    group_of = dict(zip(pieces.obs["refined"], groups, strict=True))
    for row, label in enumerate(ax.get_yticklabels()):
        (bar,) = (p for p in ax.patches if p.get_y() < row < p.get_y() + p.get_height())
        name, size = label.get_text().split()
        assert to_hex(bar.get_facecolor()) == to_hex(colours[group_of[name]])
        assert size == f"({(pieces.obs['refined'] == name).sum()})"
    plt.close("all")


def test_forty_jurkat_cells_are_their_own_cluster(data_dir):
    adata = anndata.read_h5ad(data_dir / "jurkat_293t.h5ad")
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    points = sc.pp.pca(adata.X, 50)
    with quiet():
        groups = merged(points, 10).obs["k_merged"]
    assert adjusted_rand_score(adata.obs["cell_line"], groups) > 0.85


def test_labels_that_cross_the_valley_are_not_kept_apart_by_it(rng):
    for _ in range(10):
        points = blobs(rng, 1000, 2, 2, spread=8).astype(np.float32)
        # One label is the larger in both peaks.
        labels = rng.random(1000) < np.where(np.arange(1000) % 2, 0.7, 0.97)
        assert n_groups(points, labels, rng=rng) == 1


def test_a_valley_that_all_labels_straddle_is_none_of_theirs(rng):
    split = 0
    for _ in range(100):
        points = rng.normal(size=(600, 1)) + 8 * (np.arange(600) % 2)[:, None]
        split += n_groups(points, rng.integers(5, size=600), rng=rng) > 1
    assert binomtest(split, 100, 0.05, "greater").pvalue > 1e-3


def test_many_small_types_stay_apart_among_dimensions_of_noise(rng):
    types = np.repeat(np.arange(8), 45)
    found = []
    for _ in range(5):
        points = rng.normal(size=(len(types), 50)) * np.r_[1, 1, np.full(48, 1.8)]
        points[:, :2] += 8 * np.c_[types // 4, types % 4]
        found.append(n_groups(points, types, rng=rng))
    assert np.mean(found) > 7


def test_a_few_doublets_do_not_join_two_types(rng):
    along = np.r_[rng.normal(0, 1, 1500), rng.uniform(0, 12, 90), rng.normal(12, 1, 1500)]
    points = np.c_[along, rng.normal(size=(len(along), 5))]
    labels = np.r_[np.zeros(1500, int), np.ones(90, int), np.full(1500, 2)]
    for seed in range(5):
        groups = merged(points, labels, rng=seed).obs["k_merged"]
        assert groups.iloc[0] != groups.iloc[-1]


def test_a_small_piece_of_an_arc_does_not_break_it(rng):
    split = 0
    for _ in range(20):
        angles = rng.uniform(0, np.pi, 3000)
        points = 10 * np.c_[np.cos(angles), np.sin(angles)] + rng.normal(size=(3000, 2))
        labels = np.digitize(np.arctan2(*points.T), [-0.8, -0.03, 0.03, 0.8])
        split += n_groups(points, labels, rng=rng) > 1
    assert binomtest(split, 20, 0.1, "greater").pvalue > 1e-3


@pytest.mark.parametrize("n_others", [0, 1200])
def test_a_winding_trajectory_stays_whole_beside_any_other_cells(n_others, rng):
    split = 0
    for _ in range(20):
        angles = rng.uniform(-1.5, 1.5, 300) * np.pi
        points = rng.normal(size=(300 + n_others, 10))
        points[:300, :2] += 6 * np.c_[np.sin(angles), np.sign(angles) * (np.cos(angles) - 1)]
        points[300:, 2] += 40
        labels = np.r_[kmeans_labels(points[:300], 16), np.full(n_others, 16)]
        with quiet():
            split += merged(points, labels, rng=rng).obs["k_merged"].iloc[:300].nunique() > 1
    assert binomtest(split, 20, 0.05, "greater").pvalue > 1e-3


def test_a_long_cluster_elsewhere_does_not_join_two_types(rng):
    """It stretches along the column in which they differ."""
    types = np.arange(300) % 2
    found = 0
    for _ in range(10):
        points = rng.normal(size=(2300, 10))
        points[:300, 0] += 8 * types
        points[300:, 0] *= 10
        points[300:, 1] += 40
        labels = np.r_[kmeans_labels(points[:300], 12), np.full(2000, 12)]
        with quiet():
            found += merged(points, labels, rng=rng).obs["k_merged"].iloc[:300].nunique() == 2
    assert binomtest(found, 10, 0.9, "less").pvalue > 1e-3


def test_a_rare_type_does_not_link_the_large_ones_on_either_side(rng):
    labels = np.repeat([0, 1, 2], [100, 11, 100])
    for _ in range(10):
        points = rng.normal(size=(len(labels), 5))
        points[:, 0] += np.array([-5.5, 0, 8])[labels]
        with quiet():
            groups = merged(points, labels, rng=rng).obs["k_merged"]
        assert groups.iloc[0] != groups.iloc[-1]


def test_a_dimension_without_a_difference_may_still_cancel_noise(rng):
    labels = np.arange(400) % 2
    points = rng.normal(size=(400, 10))
    points[:, :2] += 8 * rng.normal(size=(400, 1))
    points[:, 0] += 12 * labels
    assert n_groups(points, labels) == 2


def test_a_type_without_a_marker_stays_though_flat(rng):
    points, labels = rng.normal(size=(20_000, 10)), np.arange(20_000) % 2
    points[:, 0] = labels * (6 + points[:, 0])
    assert n_groups(points, labels) == 2


@pytest.mark.parametrize("n_dimensions", [1, 20])
def test_a_tight_type_beside_a_broad_one_stays(n_dimensions, rng):
    points, is_tight = rng.normal(size=(20_000, n_dimensions)), np.arange(20_000) % 3 == 0
    points[is_tight] *= 0.3
    points[is_tight, 0] += 3
    assert n_groups(points, is_tight) == 2


def test_types_that_a_pca_of_few_cells_flattens_stay(rng):
    values, labels = rng.normal(size=(400, 3000)), np.arange(400) % 2
    values[:, :81] += labels[:, None]
    points = sc.pp.pca(values, 50)
    assert points[labels == 1, 0].std() < points[:, 25].std() / 2
    assert n_groups(points, labels) == 2


def test_types_that_share_a_gradient_are_neither_split_nor_merged(rng):
    types, right = np.arange(3000) % 3, 0
    for _ in range(10):
        points = rng.normal(size=(3000, 10))
        pieces = np.digitize(points[:, 0], [-1, 0, 1])
        points[:, 0] *= 10
        points[:, 1:4] += 5 * np.eye(3)[types]
        with quiet():
            groups = merged(points, 4 * types + pieces, rng=rng).obs["k_merged"]
        right += adjusted_rand_score(types, groups) == 1
    assert binomtest(10 - right, 10, 0.05, "greater").pvalue > 1e-3


@pytest.mark.parametrize("hole", [None, "unsure"])
def test_cells_without_a_label_make_no_valley(hole, rng):
    points = rng.normal(size=(5000, 10))
    labels = np.where(np.abs(points[:, 0]) < 0.3, hole, np.where(points[:, 0] > 0, "a", "b"))
    with quiet():
        groups = merged(points, labels).obs["k_merged"]
    assert groups.nunique() == 1
    assert groups.isna().to_numpy().tolist() == pd.isna(labels).tolist()


def test_an_unlabelled_type_fills_no_valley(rng):
    points, labels = rng.normal(size=(4600, 10)), np.repeat(["a", "b", None], [300, 300, 4000])
    points[:, 0] += np.repeat([0, 7, 3.5], [300, 300, 4000])
    points[600:, 1] += 10
    points[-5:] = np.nan
    assert n_groups(points, labels) == 2


def test_a_rare_type_keeps_its_training_cells_in_any_number_of_cells(rng):
    points, is_rare = rng.normal(size=(700_000, 2)).astype(np.float32), np.arange(700_000) < 40
    points[is_rare] += 30
    assert merged(points, is_rare).obs["k_merged"].nunique() == 2


def test_a_thin_cluster_of_doublets_does_not_join_two_large_types(rng):
    along = np.r_[rng.normal(0, 1, 10_000), rng.uniform(0, 12, 500), rng.normal(12, 1, 10_000)]
    points = np.c_[along, rng.normal(size=(len(along), 3))]
    with quiet():
        groups = merged(points, np.digitize(along, [3, 9])).obs["k_merged"]
    assert groups.iloc[0] != groups.iloc[-1]


def test_types_in_standardised_columns_stay_apart(rng):
    points, types = rng.normal(size=(6000, 20)), np.arange(6000) % 2
    points[:, 0] += 12 * types
    assert merged(points / points.std(axis=0), types).obs["k_merged"].nunique() == 2


def test_a_few_strays_do_not_make_clusters_share_a_batch(rng):
    points, types = rng.normal(size=(1000, 5)), np.arange(1000) % 2
    points[:, 0] += 10 * types
    obs = pd.DataFrame({"k": types, "sample": types ^ (np.arange(1000) < 6)}).rename(index=str)
    adata = AnnData(obs=obs, obsm={"X_pca": points})
    with quiet():
        tl.assess_clusters(adata, "k", batch_key="sample")
    assert set(get.clusters_df(adata, "k")["verdict"]) == {"cannot be told from a batch"}


def test_doublets_of_another_type_do_not_come_between_two_parts_of_one(rng):
    points, labels = rng.normal(size=(2520, 5)), np.repeat([0, 2, 3], [2000, 500, 20])
    points[:2000, 0] = rng.uniform(-6, 6, 2000)
    labels[:2000] = points[:2000, 0] > 0
    points[2000:2500, 1] += 14
    for _ in range(8):
        # So diffuse a cluster is often nearer to either part than the other part is.
        points[2500:, 1] = rng.uniform(0, 14, 20)
        with quiet():
            assert merged(points, labels, rng=rng).obs["k_merged"].iloc[:2000].nunique() == 1


def test_long_types_with_a_few_cells_between_them_stay_apart(rng):
    points = rng.normal(size=(2020, 10))
    points[:2000, 1] *= 8
    points[:, 0] += np.r_[[0] * 1000, [8] * 1000, np.linspace(2, 6, 20)]
    assert n_groups(points, (points[:, 0] > 4).astype(int)) == 2


def test_three_alike_doublets_are_no_thin_trajectory(rng):
    """So few cells have no width to speak of, and would pass for a narrow, dense stretch."""
    types = np.arange(400) % 2
    points = rng.normal(size=(400, 5))
    points[:3] *= 0.01
    points[:, 0] += np.r_[[7] * 3, 14 * types[3:]]
    assert n_groups(points, types) == 2


def test_a_long_type_beside_a_dense_one_stays_apart(rng):
    points = rng.normal(size=(3600, 10))
    points[3000:, 0] += 7
    points[3000:, 1] *= 5
    assert n_groups(points, np.arange(3600) >= 3000) == 2


def test_two_clusters_of_doublets_that_meet_do_not_join_their_types(rng):
    for _ in range(5):
        doublets = np.r_[rng.uniform(1, 6, 60), rng.uniform(6, 11, 60)]
        along = np.r_[rng.normal(0, 1, 2000), doublets, rng.normal(12, 1, 2000)]
        points = np.c_[along, rng.normal(size=(len(along), 5))]
        with quiet():
            groups = merged(points, np.repeat(range(4), [2000, 60, 60, 2000])).obs["k_merged"]
        assert groups.iloc[0] != groups.iloc[-1]


def test_a_far_larger_neighbours_tail_is_no_bridge(rng):
    types = np.repeat([0, 1], [20_000, 200])
    points = rng.normal(size=(len(types), 10))
    points[types == 1] = 0.6 * points[types == 1] + 5 * np.eye(10)[0]
    assert n_groups(points, types) == 2


def test_doublets_in_several_clusters_do_not_join_two_types(rng):
    along = np.r_[rng.normal(0, 1, 1000), rng.uniform(3, 11, 150), rng.normal(14, 1, 1000)]
    points = np.c_[along, rng.normal(size=(len(along), 9))]
    with quiet():
        groups = merged(points, np.digitize(along, [3, 5.5, 8.5, 11])).obs["k_merged"]
    assert groups.iloc[0] != groups.iloc[-1]
