"""Cells at a border go to the cluster that they fit best."""

import numpy as np
import pandas as pd
import pytest
from samples import embedded
from scipy.stats import multivariate_t
from test_refining import apart, refined

from scsel import get
from scsel._steps.origins import count_origins
from scsel.core.numerics.workers import Workers
from scsel.core.refining import settling
from scsel.core.separation.clustering import Clustering


def settled(points, labels, batches=None, n_threads=1):
    embedding = embedded(points, batches)
    start = Clustering(embedding, labels, labels.max() + 1)
    return settling.settle(start, Workers(n_threads)).labels


def ragged(rng, sizes=(600, 600)):
    """Two types, and labels whose border has noise of its own."""
    points, types = apart(rng, sizes, 5)
    along = (points[:, 1] - points[:, 0]) / np.sqrt(2)
    return points, (along + rng.normal(size=len(types)) > 0) * 1


def test_a_ragged_border_becomes_the_best_one(rng):
    points, labels = ragged(rng)
    best = points[:, 1] > points[:, 0]
    assert np.count_nonzero(labels != best) > 30
    assert np.count_nonzero(settled(points, labels) != best) < 10


def test_the_odds_are_those_of_two_t_distributions(rng):
    points, types = apart(rng, [300, 40], 4, 5)
    points[:300] = points[:300] @ rng.normal(size=(5, 5))
    embedding = embedded(points)
    members = {k: np.flatnonzero(types == k) for k in (0, 1)}
    shapes = settling._fit_shapes({k: embedding.sums(rows) for k, rows in members.items()})

    scatters = [np.cov(points[rows].T) * (len(rows) - 1) for rows in members.values()]
    found, expected = [], []
    for k, rows in members.items():
        covariance = (scatters[k] + 50 * sum(scatters) / 338) / (len(rows) - 1 + 50)
        law = multivariate_t(points[rows].mean(axis=0), covariance, df=4)
        expected.append(np.log(len(rows)) + law.logpdf(points))
        found.append(shapes[k].log_density(points - embedding.centre, embedding.batches))
    np.testing.assert_allclose(found[0] - found[1], expected[0] - expected[1], atol=1e-8)


def test_a_rare_type_does_not_creep_into_a_state_of_its_neighbour(rng):
    points = rng.normal(size=(3230, 10))
    points[:200, 0] += 5  # the state
    points[-30:, 0] += 8
    labels = (np.arange(3230) >= 3200) * 1
    found = settled(points, labels)
    assert found[-30:].sum() >= 27
    assert found[:200].sum() < 100


@pytest.mark.parametrize("n_cells", [9, 12, 60])
def test_no_cluster_is_erased_even_if_its_cells_fit_another(n_cells, rng):
    labels = (np.arange(2000) < n_cells) * 1
    np.testing.assert_array_equal(settled(rng.normal(size=(2000, 5)), labels), labels)


def test_a_cluster_too_small_to_judge_takes_no_cell(rng):
    points, types = apart(rng, [300, 300, 12], 10)
    labels = np.r_[types[:-3], 0, 0, 0]
    assert np.count_nonzero(settled(points, labels) == 2) == 9
    labels[-3] = 2
    np.testing.assert_array_equal(settled(points, labels), types)


def test_batches_move_no_cell_even_if_they_shift_types_differently(rng):
    points, types = apart(rng, [300, 300], 10)
    batches = (rng.random(600) < 0.2) * 1
    points[(batches == 1) & (types == 0)] += 7 * (np.eye(10)[1] - np.eye(10)[0])
    points[(batches == 1) & (types == 1), 2] += 12
    np.testing.assert_array_equal(settled(points, types, batches), types)
    assert (settled(points, types) != types).sum() > 20


def test_clusters_that_barely_share_a_batch_exchange_no_cells(rng):
    points, labels = ragged(rng)
    batches = labels.copy()
    batches[np.flatnonzero(labels == 0)[-30:]] = 1
    np.testing.assert_array_equal(settled(points, labels, batches), labels)


def test_units_constant_columns_and_threads_change_nothing(rng):
    points, labels = ragged(rng, (900, 150))
    expected = settled(points, labels)
    padded = np.c_[1e-4 * points + 3, np.ones((1050, 40))]
    np.testing.assert_array_equal(settled(padded, labels, n_threads=2), expected)


@pytest.mark.parametrize("n_others", [0, 5])
def test_a_column_that_is_constant_within_clusters_still_parts_them(n_others, rng):
    labels = np.arange(150) % 3
    points = np.c_[0.1 * labels, rng.normal(size=(150, n_others))]
    points[:, 1:3] += np.eye(3)[labels, : min(n_others, 2)]
    np.testing.assert_array_equal(settled(points, labels), labels)


def test_moved_cells_are_counted_and_make_no_origin(rng):
    points, types = apart(rng, [400, 300], 8)
    labels = np.array(["x", "y"])[types]
    labels[:3] = "y"
    adata = refined(points, labels)
    assert pd.crosstab(adata.obs["refined"], types).to_numpy().tolist() == [[400, 0], [0, 300]]
    table = get.clusters_df(adata)
    assert table["came_from"].tolist() == ["x", "y"]
    assert table["change"].tolist() == ["kept", "kept"]
    assert table["n_moved_in"].tolist() == [3, 0]

    table = get.clusters_df(refined(points, labels, split=False))
    assert table["n_cells"].tolist() == [397, 303]
    assert table["n_moved_in"].tolist() == [0, 0]


def test_a_given_cluster_whose_cells_all_moved_is_named_where_they_went():
    given = np.array([0, 0, 0, 1, 1, 2])
    unsettled = np.array([0, 0, 0, 1, 1, 0])
    codes = np.array([0, 0, 1, 1, 1, 1])
    assert count_origins(given, codes, unsettled, 3).tolist() == [[2, 0, 0], [0, 2, 1]]
