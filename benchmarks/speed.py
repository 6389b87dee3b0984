"""Speed, as ratios to a peer that is timed in the same run.

Usage: python benchmarks/speed.py [--only PART ...]
"""

import argparse
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scanpy as sc
from anndata import AnnData
from report import Row, median_seconds, print_table
from simulate import count_data, gaussian_groups, labelled
from sklearn.cluster import KMeans

import scsel


def compared(case: str, ours: float, peer: float, target: str) -> Row:
    """One row of a table."""
    times = {"scsel (s)": f"{ours:.3g}", "peer (s)": f"{peer:.3g}"}
    return {"case": case, **times, "ratio": f"{ours / peer:.3g}", "target": target}


def traced(adata: AnnData, init: np.ndarray, max_iter: int) -> None:
    """Cluster and test all pairs."""
    scsel.tl.kmeans(adata, len(init), use_rep="X", init=init, max_iter=max_iter)
    scsel.tl.test_clusters(adata, sigma=1)


def counts_to_markers(adata: AnnData) -> None:
    """The whole route with holdout."""
    scsel.tl.selective_kmeans(adata, 10, holdout=True)
    scsel.tl.rank_genes_groups(adata)


def trace(rng: np.random.Generator) -> Iterator[Row]:
    """tl.kmeans and all pair tests, against scikit-learn's KMeans from the same cells."""
    cases = [("2,000 x 500 noise, K = 5", rng.normal(size=(2000, 500)), 5, 20, "1.5")]
    for spread in (1, 3, 10):
        points = gaussian_groups(68_000, 20, 10, spread, rng)
        cases.append((f"68,000 x 20, K = 10, spread {spread}", points, 10, 300, "8"))
    for name, points, k, max_iter, target in cases:
        adata = AnnData(points)
        scsel.tl.kmeans(adata, k, use_rep="X", max_iter=max_iter, rng=rng)
        init = adata.uns["scsel"]["trace"]["init"][-1]
        peer = KMeans(k, init=points[init], n_init=1, tol=0, max_iter=max_iter)
        ours = partial(traced, adata, init, max_iter)
        times = median_seconds(ours, partial(peer.fit, points), repeats=11)
        yield compared(f"{name}, {peer.n_iter_} iterations", *times, target)


def final(rng: np.random.Generator) -> Iterator[Row]:
    """conditioning="final" for 10 pairs, against the tl.kmeans call with 10 starts."""
    for n_cells, spread in ((2000, 0), (2000, 0.6), (2000, 1), (2000, 3), (68_000, 1)):
        adata = AnnData(gaussian_groups(n_cells, 20, 5, spread, rng))
        peer, ours = median_seconds(
            partial(scsel.tl.kmeans, adata, 5, use_rep="X", n_init=10),
            partial(scsel.tl.test_clusters, adata, conditioning="final"),
            repeats=5 if n_cells == 2000 else 1,
        )
        target = "200" if n_cells == 2000 else "none"
        row = compared(f"{n_cells:,} x 20, spread {spread}", ours, peer, target)
        table = scsel.get.cluster_tests_df(adata)
        yield row | {
            "bounds": table["pval_is_bound"].sum(),
            "p < 0.05": (table["pval"] < 0.05).sum(),
        }


def donors(rng: np.random.Generator) -> Iterator[Row]:
    """Markers of 100,000 cells in 30 clusters and 100 donors, against scanpy's t-test."""
    adata = count_data(100_000, 20_000, 30, rng)
    scsel.tl.preprocess(adata, qc=False, n_pcs=50)
    adata.obs["donor"] = rng.integers(100, size=adata.n_obs)
    logged = AnnData(adata.layers["scsel"], adata.obs[["type"]].astype(str).astype("category"))
    peer = partial(sc.tl.rank_genes_groups, logged, "type", method="t-test")
    for reference in ("rest", "nearest"):
        ours = partial(
            scsel.tl.rank_genes_groups, adata, "type", reference=reference, batch_key="donor"
        )
        row = compared(f"against the {reference}", *median_seconds(ours, peer, repeats=1), "1")
        tracemalloc.start()
        ours()
        yield row | {"peak (GB)": f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f}"}
        tracemalloc.stop()


def labels(rng: np.random.Generator) -> Iterator[Row]:
    """Labels made elsewhere in 100,000 x 50, against sc.tl.leiden on a graph that is there."""
    tools = {
        "all pairs of 100 clusters": (100, partial(scsel.tl.test_clusters, key="label")),
        "assessing 40 clusters": (40, partial(scsel.tl.assess_clusters, groupby="label")),
    }
    graph = labelled(100_000, 20, 20, np.random.default_rng(1))
    sc.pp.neighbors(graph, use_rep="X_pca", transformer="sklearn")
    peer = partial(sc.tl.leiden, graph, flavor="igraph", n_iterations=2, directed=False)
    for case, (n_clusters, tool) in tools.items():
        adata = labelled(100_000, 20, n_clusters, np.random.default_rng(1))
        yield compared(case, *median_seconds(partial(tool, adata), peer, repeats=2), "1")


def refining(rng: np.random.Generator) -> Iterator[Row]:
    """Refining 100,000 x 50, against sc.pp.neighbors and sc.tl.leiden."""
    adata = labelled(10**5, 20, 40, np.random.default_rng(1))

    def usual(adata: AnnData) -> None:
        sc.pp.neighbors(adata, use_rep="X_pca", transformer="sklearn")
        sc.tl.leiden(adata, flavor="igraph", n_iterations=2, directed=False)

    for tool in (usual, scsel.tl.refine_clusters):
        tool(labelled(2000, 2, 4, rng))
    given, none = (partial(scsel.tl.refine_clusters, groupby=key) for key in ("label", None))
    calls = [partial(tool, adata) for tool in (usual, given, none)]
    peer, *times = median_seconds(*calls, repeats=0)
    for case, ours in zip(("40 clusters", "no labels"), times, strict=True):
        yield compared(f"from {case}", ours, peer, "1")


def many_pairs(rng: np.random.Generator) -> Iterator[Row]:
    """The pair test in all directions for 250 holdout clusters, against making them."""
    adata = labelled(100_000, 40, 40, rng)
    cluster = partial(scsel.tl.kmeans, adata, 250, use_rep="X_pca", holdout=True)
    peer, ours = median_seconds(cluster, partial(scsel.tl.test_clusters, adata), repeats=0)
    yield compared("100,000 x 50", ours, peer, "none")


def pipeline(rng: np.random.Generator) -> Iterator[Row]:
    """Counts to markers on 68,000 x 20,000, against scanpy with scikit-learn's KMeans."""
    counts = count_data(68_000, 20_000, 10, rng).X

    def usual() -> None:
        adata = AnnData(counts.copy())
        top = np.sort(np.argsort(-np.asarray(counts.sum(axis=0)).ravel())[:500])
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        components = sc.pp.pca(adata.X[:, top], n_comps=20)
        labels = KMeans(10, n_init=10, random_state=0).fit_predict(components)
        adata.obs["cluster"] = labels.astype(str)
        sc.tl.rank_genes_groups(adata, "cluster", method="t-test")

    times = median_seconds(lambda: counts_to_markers(AnnData(counts)), usual, repeats=3)
    yield compared(f"{counts.nnz / counts.shape[0]:.0f} non-zeros a cell", *times, "0.5")


def scaling(rng: np.random.Generator) -> Iterator[Row]:
    """Ten times the cells, against the smaller size."""
    points = rng.normal(size=(200_000, 20))
    calls = [partial(traced, AnnData(points[:n]), np.arange(10), 20) for n in (200_000, 20_000)]
    yield compared("trace, 20,000 to 200,000 cells", *median_seconds(*calls, repeats=7), "12")
    counts = count_data(200_000, 20_000, 10, rng).X
    calls = [partial(counts_to_markers, AnnData(counts[:n])) for n in (200_000, 20_000)]
    yield compared("holdout, 20,000 to 200,000 cells", *median_seconds(*calls, repeats=3), "12")
    data = [labelled(n_cells, 20, 40, np.random.default_rng(1)) for n_cells in (10**6, 10**5)]
    calls = [partial(scsel.tl.assess_clusters, adata, "label") for adata in data]
    yield compared(
        "assessing, 100,000 to 1,000,000 cells", *median_seconds(*calls, repeats=3), "12"
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (trace, final, donors, labels, refining, many_pairs, pipeline, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    scsel.settings.progress = False
    for part in (parts[name] for name in only):
        print_table(str(part.__doc__), part(np.random.default_rng(0)))
