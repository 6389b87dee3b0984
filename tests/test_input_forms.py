"""The same counts in another form give the same result, in every tool."""

import threading
import tracemalloc

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from anndata import AnnData
from distributed import Client, LocalCluster
from samples import assert_same, by_gene, make_counts, quiet, state
from scipy import sparse

import scsel


def with_x(convert):
    return lambda adata, _: (AnnData(convert(adata.X), adata.obs, adata.var), {})


def duplicated_entries(x):
    """Each entry split in two, in reverse order, and stored zeros."""
    x = x.tocsr()
    rows = [slice(a, b) for a, b in zip(x.indptr[:-1], x.indptr[1:], strict=True)]
    data = np.concatenate([np.r_[x.data[r][::-1] - 1, np.ones(r.stop - r.start)] for r in rows])
    indices = np.concatenate([np.r_[x.indices[r][::-1], x.indices[r]] for r in rows])
    return sparse.csr_matrix((data, indices, 2 * x.indptr), x.shape)


def backed(convert):
    def make(adata, folder):
        AnnData(convert(adata.X), adata.obs, adata.var).write_h5ad(folder / "x.h5ad")
        return anndata.read_h5ad(folder / "x.h5ad", backed="r"), {}

    return make


def lazy(convert, chunks):
    def make(adata, folder):
        anndata.io.write_elem(zarr.open_group(folder / "x.zarr"), "X", convert(adata.X))
        element = zarr.open_group(folder / "x.zarr", mode="r")["X"]
        return AnnData(
            anndata.experimental.read_elem_lazy(element, chunks), adata.obs, adata.var
        ), {}

    return make


def in_layer(adata, _):
    return AnnData(None, adata.obs, adata.var, layers={"umis": adata.X}), {"layer": "umis"}


def in_raw(n_genes):
    def make(adata, _):
        adata.raw = adata.copy()
        adata = adata[:, :n_genes].copy()
        adata.X = adata.X.log1p()
        return adata, {"use_raw": True}

    return make


FORMS = {
    "csc": with_x(sparse.csc_matrix),
    "csr_array": with_x(sparse.csr_array),
    "csc_array": with_x(sparse.csc_array),
    "duplicated entries": with_x(duplicated_entries),
    "fortran": with_x(lambda x: x.toarray(order="F")),
    **{t: with_x(lambda x, t=t: x.astype(t)) for t in ("uint8", "int16", "int64", "float64")},
    **{f"dense {t}": with_x(lambda x, t=t: x.toarray().astype(t)) for t in ("uint16", "float16")},
    "backed csr": backed(sparse.csr_matrix),
    "backed csc": backed(sparse.csc_matrix),
    "backed dense": backed(lambda x: x.toarray()),
    "dask csr": lazy(sparse.csr_matrix, (70, 120)),
    "dask csc": lazy(sparse.csc_matrix, (300, 50)),
    "dask dense": with_x(lambda x: da.from_array(x.toarray(), chunks=(64, 50))),
    "layer": in_layer,
    "raw": in_raw(120),
    "raw with more genes": in_raw(50),
}


def analyse(adata, **options):
    """Everything that the tools compute, as one vector."""
    results = []
    for key, holdout in (("scsel", False), ("held", True)):
        scsel.tl.selective_kmeans(adata, 3, holdout=holdout, key_added=key, **options)
        with quiet():
            scsel.tl.rank_genes_groups(adata, key, key_added="genes")
        ranking = adata.uns["genes"]
        order = np.argsort(ranking["names"]["0"])
        results += [
            adata.obs[key].cat.codes,
            scsel.get.cluster_tests_df(adata, key=key)["log10_pval"],
            ranking["pvals"]["0"][order],
            ranking["logfoldchanges"]["0"][order],
        ]
    adata.obs["half"] = np.arange(adata.n_obs) % 2
    scsel.tl.rank_genes_groups(adata, "type", batch_key="half", reference="1", key_added="genes")
    table = scsel.get.rank_genes_groups_df(adata, key="genes").sort_values(["group", "names"])
    results += [table["pvals"], table["logfoldchanges"]]
    return np.concatenate([*results, adata.obsm["X_scsel"].ravel()])


def assert_expected(results):
    np.testing.assert_allclose(results, analyse(make_counts()), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_forms_agree(form, counts, tmp_path):
    reference = scsel.tl.preprocess(counts, copy=True)
    adata, options = FORMS[form](counts, tmp_path)
    assert_expected(analyse(adata, **options))
    assert ("scsel" not in adata.layers) == form.startswith(("backed", "raw with"))
    if "scsel" in adata.layers:
        layer = adata.layers["scsel"]
        assert isinstance(layer, da.Array) == form.startswith("dask")
        layer = layer.compute() if isinstance(layer, da.Array) else layer
        assert sparse.issparse(layer) != (form.count("dense") or form == "fortran")
        assert_same(sparse.csr_matrix(layer), reference.layers["scsel"])


@pytest.mark.parametrize("form", ["csc", "backed csr", "backed dense", "dask csr", "dask dense"])
def test_x_in_any_form_can_be_clustered(form, counts, tmp_path):
    adata, _ = FORMS[form](counts.copy(), tmp_path)
    for each in (adata, counts):
        scsel.tl.selective_kmeans(each, 3, use_rep="X", holdout=True, sigma=1)
    assert_same(adata.uns["scsel"], counts.uns["scsel"])


def test_embeddings_in_any_form(counts, rng):
    points = rng.integers(-500, 500, size=(300, 4))
    forms = [points, points.astype("f4"), np.asfortranarray(points), sparse.csr_matrix(points)]
    forms += [pd.DataFrame(points, counts.obs_names), da.from_array(points)]
    results = []
    for counts.obsm["E"] in forms:
        scsel.tl.selective_kmeans(counts, 3, use_rep="E")
        results.append(counts.uns["scsel"]["pvals"])
        assert_same(results[0], results[-1])


def test_a_distributed_client(counts, tmp_path):
    adata, _ = FORMS["dask csr"](counts, tmp_path)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        results = analyse(adata)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_expected(results)


def test_the_parent_of_a_view_is_untouched(counts):
    parent = anndata.concat([counts, make_counts(seed=1)], index_unique="-")
    before = state(parent)
    assert_expected(analyse(parent[:300]))
    assert_same(state(parent), before)

    scsel.tl.selective_kmeans(parent, 3, holdout=True)
    before = state(parent)
    for tool in (scsel.tl.test_clusters, scsel.tl.rank_genes_groups):
        tool(parent[:], **({"sigma": 2} if tool is scsel.tl.test_clusters else {}))
    assert_same(state(parent), before)


def test_copy_leaves_the_input(counts):
    steps = [
        scsel.tl.preprocess,
        lambda adata, **options: scsel.tl.kmeans(adata, 3, holdout=True, **options),
        scsel.tl.test_clusters,
        scsel.tl.rank_genes_groups,
        lambda adata, **options: scsel.tl.selective_kmeans(adata, 4, **options),
    ]
    for step in steps:
        before = state(counts)
        result = step(counts, copy=True)
        assert_same(state(counts), before)
        assert step(counts) is None
        assert_same(state(counts), state(result))


@pytest.mark.parametrize("form", ["memory", "backed csr", "backed csc"])
def test_large_counts_are_read_in_blocks(form, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(scsel.settings, "n_jobs", 1)
    n_cells = 60_000
    analyse(make_counts())  # loading the kernels takes memory too
    adata = make_counts(n_cells)
    if form == "memory":
        adata = AnnData(sparse.hstack([adata.X, sparse.csr_matrix((n_cells, 5000))], "csr", "f4"))
    size = adata.X.data.nbytes + adata.X.indices.nbytes
    if form != "memory":
        adata, _ = FORMS[form](adata, tmp_path)
    tracemalloc.start()
    with quiet():
        scsel.tl.selective_kmeans(adata, 3, holdout=True, n_pcs=3)
        scsel.tl.rank_genes_groups(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The layer takes one size, and a second copy would take another.
    assert peak < (2 if form == "memory" else 1) * size
    assert np.nanmax(by_gene(adata, "scores", "0")) > 50


def test_dask_chunks_are_not_held_together(counts):
    alive, most, lock = set(), [0], threading.Lock()

    class Chunk(np.ndarray):
        def __del__(self):
            alive.discard(id(self))

    def load(block):
        chunk = block.copy().view(Chunk)
        with lock:
            alive.add(id(chunk))
            most[0] = max(most[0], len(alive))
        return chunk

    array = da.from_array(counts.X.toarray(), chunks=(3, 120))
    adata = AnnData(array.map_blocks(load, meta=array._meta), counts.obs, counts.var)
    scsel.tl.selective_kmeans(adata, 3)
    assert 0 < most[0] < array.numblocks[0]
