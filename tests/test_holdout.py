"""The holdout tests against integrating their definitions."""

import numpy as np
import pytest
from anndata import AnnData
from samples import blobs, clustered, labels_of
from scipy.special import log_softmax, logsumexp
from scipy.stats import chi
from sklearn.metrics import adjusted_rand_score

import scsel
from scsel.core.numerics.blocks import Cells, Depth, lay_out
from scsel.core.separation.folds import count_training


def log_probabilities(adata, points):
    record = adata.uns["scsel"]["holdout"]
    distances = ((points[:, None] - record["centroids"]) ** 2).sum(axis=2)
    return log_softmax(-distances / record["temperature"], axis=1)


def held_out(adata):
    held = adata.obs["scsel_holdout"].to_numpy()
    return adata.X[held], labels_of(adata)[held], held


def log_tail(adata, points, labels, step, observed, log_density, reach):
    """By the midpoint rule, on each side of the observed value."""
    masses = []
    for length in reach:
        deltas = length * (np.arange(3000) + 0.5) / 3000
        weights = [
            log_probabilities(adata, points + delta * step)[np.arange(len(labels)), labels].sum()
            for delta in deltas
        ]
        masses.append(logsumexp(log_density(observed + deltas) + weights) + np.log(abs(length)))
    return masses[1] - np.logaddexp(*masses)


@pytest.mark.parametrize(("spread", "depth"), [(0, None), (2, None), (0, "d"), (1.5, "d")])
def test_pair_pvalue_is_the_weighted_tail(spread, depth, rng):
    adata = clustered(blobs(rng, 150, 4, spread=spread), 3, holdout=True, rng=rng)
    adata.obs["d"] = adata.X[:, 0] + 2 * rng.normal(size=150)
    scsel.tl.test_clusters(adata, depth=depth)
    row = scsel.get.cluster_tests_df(adata).iloc[0]
    points, labels, held = held_out(adata)
    strata = [(np.flatnonzero(labels == 0), np.flatnonzero(labels == 1))]
    assert (row["n_a"], row["n_b"]) == tuple(map(len, strata[0]))
    if depth:
        depths, everyone = adata.obs["d"].to_numpy()[held], np.ones(len(labels), bool)
        layout = lay_out(Cells(points, labels, 3, everyone, 0 * labels, Depth(depths)), [0, 1], 12)
        blocks = [layout.rows[span] for span in layout.spans]
        strata = [(b[labels[b] == 0], b[labels[b] == 1]) for b in blocks if np.ptp(labels[b])]
        assert len(strata) > 1

    nu, noise = np.zeros(len(points)), np.zeros((len(points), 4, 4))
    for a, b in strata:
        nu[a], nu[b] = len(b) / (len(a) + len(b)), -len(a) / (len(a) + len(b))
        noise[[*a, *b]] = np.cov(points[[*a, *b]].T)
    nu /= nu[nu > 0].sum()
    pooled = np.tensordot(nu**2, noise, 1) / (nu @ nu)
    ridge = 0.01 * np.linalg.eigvalsh(pooled)[-1] * np.eye(4)
    solved = np.linalg.solve(pooled + ridge, points.T @ nu)
    statistic, scale = np.sqrt(solved @ points.T @ nu), np.sqrt(nu @ nu)
    step = nu[:, None] / (nu @ nu) * ((noise + ridge) @ solved) / statistic
    law, reach = chi(4, scale=scale), (-statistic, 3 * scale)
    expected = log_tail(adata, points, labels, step, statistic, law.logpdf, reach)
    assert row["statistic"] == pytest.approx(statistic)
    assert row["log10_pval"] * np.log(10) == pytest.approx(expected, abs=2e-4)


def test_far_clusters_do_not_overflow(rng):
    points = blobs(rng, 400, 3, 4, spread=4)
    points[::4] += 1e4
    adata = clustered(points, 4, holdout=True, init=[0, 1, 2, 3])
    scsel.tl.test_clusters(adata, sigma=1)
    table = scsel.get.cluster_tests_df(adata)
    assert np.isfinite(table["log10_pval"]).all()
    assert (table["log10_pval"][:3] < -1e6).all()


def test_labels_follow_the_softmax(rng):
    adata = clustered(rng.normal(size=(20_000, 2)), 4, holdout=True, rng=rng)
    chances, labels = np.exp(log_probabilities(adata, adata.X)), labels_of(adata)
    stay = chances.max(axis=1)
    surplus = (labels == chances.argmax(axis=1)).sum() - stay.sum()
    assert abs(surplus) < 4 * np.sqrt((stay * (1 - stay)).sum())
    centroids = adata.uns["scsel"]["holdout"]["centroids"]
    nearest = np.sort(((centroids[:, None] - centroids) ** 2).sum(axis=2))[:, 1]
    assert adata.uns["scsel"]["holdout"]["temperature"] == pytest.approx(0.1 * np.median(nearest))
    assert adata.obs["scsel_holdout"].sum() == 12_000
    assert count_training(10**6) == 50_000


def test_held_out_cells_do_not_move_the_centroids(rng):
    def cluster(points):
        adata = AnnData(points)
        scsel.tl.kmeans(adata, 3, use_rep="X", holdout=True)
        return adata

    first = cluster(blobs(rng, 300, 60, spread=1))
    assert adjusted_rand_score(np.arange(300) % 3, labels_of(first)) > 0.95
    second = cluster(first.X + first.obs["scsel_holdout"].to_numpy()[:, None] * 5.0)
    centroids = [adata.uns["scsel"]["holdout"]["centroids"] for adata in (first, second)]
    np.testing.assert_array_equal(*centroids)


def test_init_cells_are_clustered_and_name_the_labels(rng):
    adata = clustered(blobs(rng, 90, 4, spread=8), 3, holdout=True, init=[5, 3, 4])
    assert labels_of(adata)[[5, 3, 4]].tolist() == [0, 1, 2]
    assert not adata.obs["scsel_holdout"].iloc[[5, 3, 4]].any()


def test_pvalues_do_not_depend_on_the_unit(rng):
    points, pvals = blobs(rng, 300, 5, spread=0.7), []
    for unit in (1, 1e-4):
        adata = clustered(unit * points, 3, holdout=True)
        scsel.tl.test_clusters(adata)
        pvals.append(scsel.get.cluster_tests_df(adata)["pval"])
    np.testing.assert_allclose(*pvals, rtol=1e-5)
