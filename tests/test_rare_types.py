"""A rare type is told from a common one's tail by the order of the cells."""

import numpy as np
import pytest
from samples import as_leaves, kmeans_labels
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from test_refining import apart, n_clusters, refined

from scsel import tl
from scsel.core.refining.rare_types import gap_chance, tail_chance


def chances(law, n_beyond, rng):
    samples = np.sort(law.rvs((1000, 500), random_state=rng))
    return np.array([gap_chance(own, own[-n_beyond]) for own in samples])


@pytest.mark.parametrize("n_beyond", [1, 5, 40])
@pytest.mark.parametrize("index", [0.5, 4])
def test_the_chance_is_uniform_under_a_power_law(index, n_beyond, rng):
    assert stats.kstest(chances(stats.pareto(index), n_beyond, rng), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.t(3), stats.lognorm(1, -1), stats.expon(-1), stats.uniform(-1, 2)]
)
def test_lighter_tails_seldom_have_a_small_chance(law, rng):
    assert (chances(law, 8, rng) < 0.05).mean() < 0.05


@pytest.mark.parametrize("far", [-1, 0.1])
def test_cells_within_the_body_are_no_rare_type(far, rng):
    assert gap_chance(rng.normal(size=500), far) == 1


def chance_of(points, types, batches, rng):
    leaves = as_leaves(points, types, rng, batches)
    return tail_chance(leaves, *leaves.clusters)


def test_a_rare_type_is_measured_within_batches(rng):
    points, types = apart(rng, [2000, 20], 9)
    batches = np.where(types == 1, 2, rng.integers(3, size=len(types)))
    shifts = 20 * rng.normal(size=(3, 10))
    assert chance_of(points + shifts[batches], types, batches, rng) < 0.01
    points[types == 1] = points[:20] + rng.normal(size=(20, 10)) / 10
    assert chance_of(points + shifts[batches], types, batches, rng) == 1


def test_the_cone_of_a_noisy_batch_is_no_rare_type(rng):
    points = rng.normal(size=(3000, 5))
    batches = (np.arange(3000) < 200).astype(int)
    points[:200] *= 4
    labels = (points[:, 0] > 5).astype(int)
    assert n_clusters(points, labels, batches, split=False) == 1


@pytest.mark.parametrize("oddity", ["long", "a cell far beyond", "cells halfway"])
def test_a_rare_type_is_kept_whatever_its_width(oddity, rng):
    for _ in range(5):
        points, types = apart(rng, [3000, 16], 0, 20)
        offsets = np.full(16, 12.0)
        if oddity == "long":
            offsets = np.linspace(7, 23, 16)
        elif oddity == "a cell far beyond":
            offsets[0] = 48
        else:
            offsets = np.repeat([4.0, 8.0], [4, 12])
        points[3000:, 0] += offsets
        labels = np.r_[kmeans_labels(points[:3000], 4), [4] * 16]
        found = refined(points, labels, split=False).obs["refined"]
        assert adjusted_rand_score(types, found) == 1


def test_a_long_rare_type_is_split_from_the_cluster_that_hides_it(rng):
    points, types = apart(rng, [3000, 30], 0)
    points[3000:, 0] += np.geomspace(12, 40, 30)
    found = refined(points, 0 * types).obs["refined"]
    assert not set(found[types == 0]) & set(found[types == 1])


@pytest.mark.parametrize("sizes", [(30, 30), (200, 60)])
@pytest.mark.parametrize("cell", [0, -1])
@pytest.mark.parametrize("direction", ["along the border", "any"])
def test_a_gross_outlier_hides_no_border(sizes, cell, direction, rng):
    points, types = apart(rng, sizes, 9, 20)
    line = np.eye(20)[0] - np.eye(20)[1]
    points[cell] += 70 * line if direction == "along the border" else 25 * rng.normal(size=20)
    adata = refined(points, types)
    tl.merge_clusters(adata, "k")
    for key in ("refined", "k_merged"):
        assert adjusted_rand_score(types, adata.obs[key]) == 1


def test_only_gross_outliers_are_left_out_of_a_leaf(rng):
    points = rng.standard_t(3, size=(2040, 10))
    labels = np.repeat([0, 1, 2], [2000, 20, 20])
    batches = np.r_[[0] * 2020, np.arange(19), 0]  # of the last leaf, two cells share a batch
    points[[2000, 2001]] += 100
    leaves = as_leaves(points, labels, rng, batches)
    assert set(range(2040)) - set(np.concatenate(leaves.rows)) == {2000, 2001}
