"""What only large data do, with each threshold lowered so that small data do it."""

import anndata
import numpy as np
import pytest
from samples import blobs, logged, make_counts, quiet, round_trip
from scipy import sparse
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

from scsel import get, settings, tl
from scsel.cli import main
from scsel.core.preprocessing import neighbours

#: These only divide the work, so they may change no result.
DIVIDING = {
    "_data.chunks.SLAB_ROWS": 16,
    "_data.chunks._DENSE_VALUES": 1000,
    "_data.chunks._BAND_ROWS": 70,
    "_data.matrix._COLUMNS_PER_READ": 13,  # ten reads of 120 genes, the last one short
    "core.markers.covariances._CHUNK": 50,
    "core.pairs.results._KEPT": 1,
    "core.pairs.all_directions._KEPT": 1,
    "core.kmeans.truncation._TABLE_SIZE": 1,
    "core.numerics.workers.THREAD_WORK": 1,
}
#: These take a sample of the cells, or search among a part of them.
SAMPLING = {
    "core.separation.clustering._UNLABELLED_SAMPLE": 10,
    "core.separation.ties._SAMPLE": 50,
    "core.separation.folds.MAX_TRAINING_CELLS": 150,
    "core.refining.pieces.PATCH_CELLS": 120,
    "core.preprocessing.neighbours._PATCH_CELLS": 20,
    "core.preprocessing.neighbours._EXACT_CELLS": 200,
}


def lower(monkeypatch, thresholds):
    for name, value in thresholds.items():
        monkeypatch.setattr(f"scsel.{name}", value)


def all_pvals(adata):
    adata.obs["donor"] = np.arange(adata.n_obs) % 3
    found = []
    for options in ({}, {"holdout": True}):
        tl.selective_kmeans(adata, 3, n_pcs=5, **options)
        tl.rank_genes_groups(adata, reference="0")
        found += [get.cluster_tests_df(adata)["pval"], get.rank_genes_groups_df(adata)["pvals"]]
    tl.test_clusters(adata, key="type", batch_key="donor")
    found.append(get.cluster_tests_df(adata, key="type")["pval"])
    for reference, cross_fit in (("rest", False), ("nearest", True)):
        tl.rank_genes_groups(
            adata, "type", reference=reference, cross_fit=cross_fit, batch_key="donor"
        )
        found.append(get.rank_genes_groups_df(adata)["pvals"])
    return np.concatenate(found)


@pytest.mark.parametrize("form", ["sparse", "dense", "file by columns"])
def test_dividing_the_work_changes_no_result(form, counts, monkeypatch, tmp_path):
    with quiet():
        expected = all_pvals(counts.copy())
        counts.X = counts.X.toarray() if form == "dense" else counts.X
        if form == "file by columns":
            counts.X = sparse.csc_matrix(counts.X)
            round_trip(counts, tmp_path / "x.h5ad")
            counts = anndata.read_h5ad(tmp_path / "x.h5ad", backed="r")
        lower(monkeypatch, DIVIDING)
        monkeypatch.setattr(settings, "n_jobs", 2)
        np.testing.assert_allclose(all_pvals(counts), expected, rtol=1e-4)


def test_samples_of_the_cells_find_the_same_types(monkeypatch, tmp_path):
    lower(monkeypatch, SAMPLING)
    adata = logged(make_counts(900))
    adata.obs["some"] = adata.obs["leiden"].where(np.arange(900) % 20 > 0)
    tl.refine_clusters(adata, "some")
    tl.refine_clusters(adata, key_added="own")
    tl.kmeans(adata, 3, use_rep="X_pca", holdout=True)
    assert (~adata.obs["scsel_holdout"]).sum() == 150
    round_trip(adata, tmp_path / "in.h5ad")
    line = ["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out.h5ad")]
    assert main([*line, "--use-rep", "X_pca"]) == 0
    obs = anndata.read_h5ad(tmp_path / "out.h5ad").obs.dropna(subset="some")
    for column in ("refined", "own", "scsel", "refined_new"):
        assert adjusted_rand_score(obs["type"], obs[column]) > 0.98, column


@pytest.mark.parametrize(("patch_cells", "least_recall"), [(200, 1), (25, 0.95), (2, 0.5)])
def test_approximate_neighbours(patch_cells, least_recall, rng, monkeypatch):
    monkeypatch.setattr(neighbours, "_PATCH_CELLS", patch_cells)
    monkeypatch.setattr(neighbours, "_N_PATCHES", 1)
    points = blobs(rng, 2000, 5)
    distances, found = neighbours.approximate_neighbours(points, 14, 0)
    true = NearestNeighbors(n_neighbors=14).fit(points).kneighbors()[1]
    assert (true[:, :, None] == found[:, None]).any(axis=2).mean() >= least_recall
    graph = neighbours.connectivities(distances, found)
    assert np.isfinite(graph.data).all()
    assert graph.diagonal().max() < 1e-9


def test_a_map_of_many_cells_keeps_the_types_apart(usual, monkeypatch):
    monkeypatch.setattr("scsel.tl._umap._MANY_CELLS", 100)
    monkeypatch.setattr("scsel.tl._umap._SKETCH_CELLS", 150)
    monkeypatch.setattr("scsel.core.preprocessing.sketch._LEAST_CELLS", 10)
    tl.umap(usual)
    nearest = NearestNeighbors(n_neighbors=1).fit(usual.obsm["X_umap"]).kneighbors()[1][:, 0]
    types = usual.obs["type"].to_numpy()
    assert (types[nearest] == types).mean() > 0.98
