"""Small data sets, and ways to compare AnnData objects."""

import contextlib
import copy
import html
import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.io import mmwrite
from sklearn.cluster import KMeans

import scsel
from scsel.core.separation.clustering import Clustering
from scsel.core.separation.embedding import Embedding

DATA = Path(__file__).parent / "data"
R_CASES = json.loads((DATA / "r_reference.json").read_text())


def make_counts(n_cells=300, n_genes=120, n_types=3, seed=0):
    """Poisson counts in which type k has genes 10k to 10k + 9 raised. The last three are MT-."""
    rng = np.random.default_rng(seed)
    types = rng.integers(n_types, size=n_cells)
    rates = np.tile(rng.uniform(0.5, 4, n_genes), (n_types, 1))
    for kind in range(n_types if n_types > 1 else 0):
        rates[kind, 10 * kind : 10 * kind + 10] *= 5
    depth = np.exp(0.25 * rng.normal(size=(n_cells, 1)))
    adata = AnnData(sparse.csr_matrix(rng.poisson(depth * rates[types]), dtype=np.float32))
    adata.var_names = [*(f"G{j}" for j in range(n_genes - 3)), "MT-CO1", "MT-ND1", "MT-CYB"]
    adata.obs["type"] = types
    return adata


def make_study(rng, n_donors=4, *, paired=True, effect=4, n_cells=90):
    """Three types. Treatment raises the genes 30 to 39 of type 0, and donors vary in all genes."""
    samples = [(d if paired else 2 * d + c, c) for d in range(n_donors) for c in (0, 1)]
    donor, treated = np.repeat(samples, n_cells, axis=0).T
    types = rng.integers(3, size=len(donor))
    rates = np.tile(rng.uniform(0.5, 4, 120), (len(donor), 1))
    rates[np.arange(120) // 10 == types[:, None]] *= 5
    rates *= rng.lognormal(0, 0.15, (donor.max() + 1, 120))[donor]
    rates[(treated == 1) & (types == 0), 30:40] *= effect
    obs = {"type": types, "donor": donor, "arm": np.array(["ctrl", "drug"])[treated]}
    adata = AnnData(sparse.csr_matrix(rng.poisson(rates), dtype=np.float32), obs)
    adata.obs["sample"] = adata.obs["arm"] + adata.obs["donor"].astype(str)
    adata.var_names = [f"G{gene}" for gene in range(120)]
    return adata


BLOOD = {
    "T cell": "CD3D CD3E CD3G CD2 TRAC LCK",
    "B cell": "CD79A CD79B MS4A1 CD19 BANK1 PAX5",
    "NK cell": "NKG7 GNLY KLRD1 KLRF1 PRF1 NCR1",
}


def make_blood(rng, n_cells=60):
    """A paired study of the types of BLOOD, in which the drug raises ISG15 in T cells."""
    adata = make_study(rng, n_cells=n_cells)
    is_own = np.arange(18) // 6 == adata.obs[["type"]].to_numpy()
    markers, others = rng.poisson(6 * is_own), rng.poisson(0.03, (adata.n_obs, 600))
    names = [*adata.var_names, *" ".join(BLOOD.values()).split(), *(f"X{k}" for k in range(600))]
    names[30] = "ISG15"
    counts = sparse.hstack([adata.X, markers, others], "csr", np.float32)
    return AnnData(counts, adata.obs, pd.DataFrame(index=names))


def write_core(adata, folder, layout="{}/outs/filtered_feature_bc_matrix/"):
    """Each sample as Cell Ranger writes it, with the same barcodes. Returns their sheet."""
    for sample, rows in adata.obs.groupby("sample", observed=True).indices.items():
        start = f"{folder}/{layout.format(sample)}"
        Path(f"{start}matrix.mtx").parent.mkdir(parents=True, exist_ok=True)
        mmwrite(f"{start}matrix.mtx", adata.X[rows].T.astype(int))
        Path(f"{start}features.tsv").write_text("".join(f"id{n}\t{n}\n" for n in adata.var_names))
        Path(f"{start}barcodes.tsv").write_text("".join(f"AAC{k}-1\n" for k in range(len(rows))))
    sheet = adata.obs[["sample", "donor", "arm"]].drop_duplicates().reset_index(drop=True)
    return sheet.rename(columns={"arm": "treatment"})


def blobs(rng, n_cells, n_features, n_groups=3, spread=2.0):
    centres = spread * rng.normal(size=(n_groups, n_features))
    return centres[np.arange(n_cells) % n_groups] + rng.normal(size=(n_cells, n_features))


def clustered(points, n_clusters, **options):
    adata = AnnData(np.array(points, float))
    scsel.tl.kmeans(adata, n_clusters, use_rep="X", **options)
    return adata


def labels_of(adata, key="scsel"):
    return adata.obs[key].astype(int).to_numpy()


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scsel.ScselWarning)
        yield


def by_gene(adata, field, group, key="rank_genes_groups"):
    """One field of a ranking, in the order of the genes."""
    result = adata.uns[key]
    return pd.Series(result[field][group], result["names"][group])[adata.var_names].to_numpy()


def state(adata):
    """A deep copy of everything in an AnnData."""
    parts = {"X": adata.X, "obs": adata.obs, "var": adata.var}
    for name in ("uns", "obsm", "layers"):
        parts[name] = {k: v for k, v in getattr(adata, name).items() if k is not None}
    return copy.deepcopy(parts)


def assert_same(left, right):
    if isinstance(left, Mapping):
        assert set(left) == set(right)
        for key in left:
            assert_same(left[key], right[key])
    elif isinstance(left, pd.DataFrame):
        assert (list(left.index), list(left.columns)) == (list(right.index), list(right.columns))
        for column in left:
            np.testing.assert_equal(left[column].tolist(), right[column].tolist())
    elif sparse.issparse(left):
        np.testing.assert_array_equal(left.toarray(), right.toarray())
    elif getattr(getattr(left, "dtype", None), "names", None):
        assert_same(pd.DataFrame(left), pd.DataFrame(right))
    else:
        np.testing.assert_array_equal(left, right)


def refused(adata, call, match):
    before = state(adata)
    with pytest.raises(ValueError, match=match):
        call(adata)
    assert_same(state(adata), before)


def logged(counts, n_pcs=10):
    """The usual notebook, with the true types as labels made elsewhere."""
    adata = counts.copy()
    totals = np.asarray(adata.X.sum(axis=1))
    values = np.log1p(adata.X.toarray() * np.median(totals) / totals)
    adata.X, adata.obs["total_counts"] = sparse.csr_matrix(values, dtype=np.float32), totals.ravel()
    centred = values - values.mean(axis=0)
    adata.obsm["X_pca"] = centred @ np.linalg.eigh(centred.T @ centred)[1][:, : -n_pcs - 1 : -1]
    adata.obs["leiden"] = adata.obs["type"].astype(str).astype("category")
    return adata


def kmeans_labels(points, n_clusters):
    """Labels from all cells, which scsel knows nothing about."""
    found = KMeans(n_clusters, n_init=1, random_state=0).fit_predict(points)
    return pd.Categorical(found.astype(str))


def embedded(points, batches=None):
    batches = np.zeros(len(points), int) if batches is None else batches
    return Embedding(points, batches, batches)


def as_leaves(points, labels, rng, batches=None):
    return Clustering(embedded(points, batches), labels, labels.max() + 1).leaves(rng)


def round_trip(adata, path):
    with anndata.settings.override(allow_write_nullable_strings=True):
        getattr(adata, f"write_{path.suffix[1:]}")(path)
    return getattr(anndata, f"read_{path.suffix[1:]}")(path)


def import_mudata():
    try:
        import mudata
    except TypeError:
        pytest.skip("mudata 0.4.1 cannot be imported beside anndata 0.14")
    return mudata


def usual_notebook(adata, n_pcs=50):
    """scanpy's tutorial, on real counts."""
    adata.X = adata.X.astype(np.float32)
    sc.pp.filter_genes(adata, min_cells=3)
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, n_pcs)
    return adata


def populations(adata, key):
    """Each cell's population, by the verdicts on any labels."""
    groups = scsel.get.clusters_df(adata, key).set_index("cluster")["group"]
    return adata.obs[key].astype(str).map(groups).astype("category")


def text_of(page):
    content = re.sub(r"<(style|script)>.*?</\1>|<[^>]+>", " ", page.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(content).split())
