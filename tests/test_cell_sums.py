"""The engine for sums over cells, and the gene test on a matrix that is not in memory."""

import os
import threading
import tracemalloc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
from anndata import AnnData
from distributed import Client, LocalCluster
from samples import assert_same, kmeans_labels, logged, make_counts, quiet, state
from scipy import sparse

import scsel
from scsel._data.chunks import slab_of
from scsel.core.markers import estimates
from scsel.core.numerics.cell_sums import pool, weigh, weigh_by_group

OPTIONS = [
    {},
    {"reference": "1", "pts": True},
    {"batch_key": "donor", "replicates": True},
    {"batch_key": "donor", "reference": "nearest"},
]


@pytest.mark.parametrize("density", [0.02, 0.6])
def test_the_sums_are_those_of_dense_matrices(density, rng):
    values = rng.normal(size=(90, 37)) * (rng.random((90, 37)) < density)
    block = slab_of(sparse.csr_array(values), slice(0, 90))
    rows, groups = rng.permutation(90)[:70], rng.integers(6, size=70)
    weights = rng.normal(size=(70, 11))
    own, members = values[rows], np.eye(8)[groups].T
    pooled = pool(block, rows, groups, 8)
    for found, terms in zip(pooled, (own, own**2, own != 0), strict=True):
        np.testing.assert_allclose(found.toarray(), members @ terms, atol=1e-12)
    np.testing.assert_allclose(weigh(block, rows, weights), own.T @ weights, atol=1e-12)
    a, b = weights[:, :2, None].transpose(1, 0, 2)
    terms = a * own, a * own**2, b * own, b * own**2
    table = weigh_by_group(block, rows, groups, 8, weights[:, :2])
    np.testing.assert_allclose(table, np.stack([members @ t for t in terms], -1), atol=1e-12)


@pytest.fixture
def study(rng):
    adata = logged(make_counts(900, 60, 4))
    adata.obs["leiden"] = kmeans_labels(adata.obsm["X_pca"], 6)
    adata.obs.loc[adata.obs_names[::40], "leiden"] = np.nan
    adata.obs["donor"] = rng.integers(5, size=900)
    return adata


def lazily(adata, load, n_rows=110):
    array = da.from_array(adata.X.toarray(), chunks=(n_rows, -1))
    values = array.map_blocks(load, meta=array._meta)
    return AnnData(values, adata.obs.copy(), adata.var, obsm=dict(adata.obsm))


def markers(adata, **options):
    with quiet():
        scsel.tl.rank_genes_groups(adata, "leiden", **options)
    table = scsel.get.rank_genes_groups_df(adata).sort_values(["group", "names"])
    return table.select_dtypes("number").to_numpy()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_chunk_is_read_once(options, study):
    """The donors' sums are in single precision, so their order shows in the sixth digit."""
    reads, lock = Counter(), threading.Lock()

    def load(block, block_id):
        with lock:
            reads[block_id] += 1
        return block

    found = markers(lazily(study, load), **options)
    assert [reads[chunk, 0] for chunk in range(9)] == [1] * 9
    np.testing.assert_allclose(found, markers(study, **options), rtol=1e-5, atol=1e-5)


def test_a_pair_measured_from_its_two_sides_alone_gives_about_the_same(study, monkeypatch):
    def table():
        markers(study, reference="nearest", batch_key="donor", replicates=False)
        return scsel.get.rank_genes_groups_df(study).sort_values(["group", "names"]).dropna()

    expected = table()
    monkeypatch.setattr(estimates, "_MOST_SUMS", 3000)
    found = table()
    np.testing.assert_allclose(found["difference"], expected["difference"], atol=1e-5)
    ratios = found["standard_error"].to_numpy() / expected["standard_error"].to_numpy()
    assert len(ratios) > 200
    assert 0.97 < np.median(ratios) < 1.05
    assert ratios.min() > 0.85


def test_witnesses_are_the_same_in_dask(study):
    study.var["highly_variable"] = np.arange(study.n_vars) % 2 == 0
    found = markers(lazily(study, lambda block: block))
    np.testing.assert_allclose(found, markers(study), rtol=1e-5, atol=1e-7)


def test_hundreds_of_batches_take_no_table_of_all_their_blocks(rng, monkeypatch):
    adata = logged(make_counts(6000, 60, 3))
    values = sparse.hstack([adata.X, sparse.csr_matrix((6000, 6000))], "csr", "f4")
    adata = AnnData(values, adata.obs, obsm=dict(adata.obsm))
    adata.obs["donor"] = rng.integers(150, size=6000)
    table_bytes = 8 * adata.n_vars * adata.n_obs / 10  # ten cells to a block
    monkeypatch.setattr(scsel.settings, "n_jobs", 1)
    monkeypatch.setattr(estimates, "_MOST_SUMS", 500_000)
    markers(adata, batch_key="donor", reference="nearest")  # loading the kernels takes memory too
    tracemalloc.start()
    with quiet():
        scsel.tl.rank_genes_groups(adata, "leiden", reference="nearest")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * table_bytes  # a block has three sums


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_task_that_fails_changes_nothing(error, study):
    def load(block, block_id):
        if block_id[0] == 6:
            raise error
        return block

    adata = lazily(study, load)
    before = {name: part for name, part in state(adata).items() if name != "X"}
    with quiet(), pytest.raises(error):
        scsel.tl.rank_genes_groups(adata, "leiden")
    assert_same({name: state(adata)[name] for name in before}, before)


def test_workers_reduce_the_chunks_and_one_may_be_lost(study, tmp_path, monkeypatch):
    client_id, once = os.getpid(), tmp_path / "has died"

    def load(block, block_id):
        class Rows(np.ndarray):
            def __reduce_ex__(self, protocol):
                return arrive, (np.asarray(self),)

        def arrive(rows):
            # Only the first rows are looked at, to see what kind of values they are.
            assert os.getpid() != client_id or block_id[0] == 0
            return rows

        assert os.getpid() != client_id
        if block_id[0] == 3 and not once.exists():
            once.touch()
            os._exit(1)
        return block.view(Rows)

    options = {"batch_key": "donor", "replicates": True}
    expected = markers(study, **options)
    monkeypatch.setattr("scsel._data.lazy.apply_to_chunk", None)  # in the client alone
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster):
        found = markers(lazily(study, load, 200), **options)
    assert once.exists()
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
