"""Error rates and power of the tests for scsel's own clusters."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from real_data import SORTED
from report import Row, share
from scipy.stats import false_discovery_control, kstest
from simulate import count_data
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import scsel

CANONICAL = {
    "pbmc_facs": {"CD79A": "B cell", "NKG7": "NK cell", "LYZ": "CD14+", "CD3D": "T cell"},
    "pbmc3k": {"CD79A": "B", "NKG7": "NK", "LYZ": "CD14 Monocytes", "CD3D": "CD4 T"},
}


def cluster(adata: AnnData, method: str, k: int, seed: int) -> pd.DataFrame:
    """Cluster and test with one of the three methods."""
    n_init = 1 if method == "trace" else 10
    scsel.tl.kmeans(adata, k, holdout=method == "holdout", n_init=n_init, rng=seed)
    scsel.tl.test_clusters(adata, conditioning="final" if method == "final" else "trace")
    return scsel.get.cluster_tests_df(adata).dropna()


def markers(adata: AnnData, *, with_scanpy: bool = True) -> dict[str, list[set[str]]]:
    """Per test and cluster, the genes at 5% FDR, for the holdout clustering in ``adata``."""
    scsel.tl.rank_genes_groups(adata)
    result = adata.uns["rank_genes_groups"]
    groups = [g for g in result["names"].dtype.names if not np.isnan(result["pvals"][g]).all()]
    found: dict[str, list[set[str]]] = defaultdict(list)
    for group in groups:
        tested = ~np.isnan(result["pvals"][group])
        names = result["names"][group][tested]
        for test, field in (("scsel", "pvals"), ("uncorrected", "pvals_naive")):
            adjusted = false_discovery_control(result[field][group][tested])
            found[test].append(set(names[adjusted < 0.05]))
    if with_scanpy and groups:
        passed = adata[adata.obs["scsel"].isin(groups)]
        logged = AnnData(passed.layers["scsel"].copy(), passed.obs[["scsel"]], passed.var[[]])
        for test in ("t-test", "wilcoxon"):
            sc.tl.rank_genes_groups(logged, "scsel", method=test)
            table = sc.get.rank_genes_groups_df(logged, None, pval_cutoff=0.05)
            found[test] = [set(table["names"][table["group"] == group]) for group in groups]
    found["groups"] = [{group} for group in groups]
    return found


def gaussian_population(n_cells: int, seed: int) -> AnnData:
    """200 independent genes and their first 20 principal components."""
    adata = AnnData(np.random.default_rng([seed, 1]).normal(size=(n_cells, 200)))
    adata.layers["scsel"] = adata.X
    adata.obsm["X_scsel"] = PCA(20, svd_solver="covariance_eigh").fit_transform(adata.X)
    return adata


def poisson_population(n_cells: int, seed: int) -> AnnData:
    """2,000 genes of one type, through scsel's preprocessing."""
    adata = count_data(n_cells, 2000, 1, np.random.default_rng([seed, 2]), depth=2000)
    scsel.tl.preprocess(adata)
    return adata


def null_row(name: str, makers: list[Callable[[int], AnnData]], k: int, seeds: int) -> Row:
    """Rejections and markers for holdout in data without clusters."""
    pvals, counts = defaultdict(list), defaultdict(list)
    for make in makers:
        for seed in range(seeds):
            adata = make(seed)
            table = cluster(adata, "holdout", k, seed)
            pvals["holdout"] += table["pval"].tolist()
            pvals["naive"] += table["pval_naive"].tolist()
            for test, genes in markers(adata, with_scanpy=seed < 2).items():
                counts[test] += map(len, genes)
    return {
        "data": name,
        "K": k,
        **{f"pairs, {test}": share(values) for test, values in pvals.items()},
        **{f"markers, {t}": f"{np.mean(counts[t]):.2f}" for t in ("scsel", "t-test", "wilcoxon")},
    }


def sorted_populations(data: Path) -> list[AnnData]:
    """Each of four sorted populations, preprocessed alone."""
    facs = sc.read_h5ad(data / "pbmc_facs.h5ad")
    return [scsel.tl.preprocess(facs[facs.obs["sample"] == name], copy=True) for name in SORTED]


def own_null(data: Path, seeds: int) -> Iterator[Row]:
    """Holdout where there is one population: share of pairs rejected, markers per cluster."""
    settings = {"sorted cells": [lambda _, a=a: a for a in sorted_populations(data)]}
    for n_cells in (500, 10_000):
        settings[f"Gaussian, {n_cells:,}"] = [partial(gaussian_population, n_cells)]
        settings[f"Poisson, {n_cells:,}"] = [partial(poisson_population, n_cells)]
    for name, makers in settings.items():
        for k, factor in ((2, 5), (3, 2), (8, 1)):
            yield null_row(name, makers, k, seeds * factor)


def typed_data(data: Path) -> Iterator[tuple[str, AnnData, pd.Series, int]]:
    """The two data sets with known types, and the K for each."""
    for name, column, k in (("pbmc_facs", "subpop", 5), ("pbmc3k", "cell_type", 6)):
        adata = scsel.tl.preprocess(sc.read_h5ad(data / f"{name}.h5ad"), copy=True)
        yield name, adata, adata.obs[column], k


def own_methods(data: Path, seeds: int) -> Iterator[Row]:
    """Share of pairs rejected by each method: in one population (K = 3), and between types."""
    names = ("trace", "final", "holdout")
    nulls = {
        "sorted cells": [(a, seed) for a in sorted_populations(data) for seed in range(seeds)],
        "Poisson, 2,000": [(poisson_population(2000, seed), seed) for seed in range(2 * seeds)],
    }
    for name, runs in nulls.items():
        row: Row = {"data": f"one population: {name}"}
        for method in names:
            table = pd.concat([cluster(adata, method, 3, seed) for adata, seed in runs])
            row[method] = share(table["pval"].tolist())
        yield row | {"ARI": ""}

    for name, whole, types, k in typed_data(data):
        for n_cells in (whole.n_obs, 2000):
            pvals, agreement = defaultdict(list), defaultdict(list)
            for seed in range(seeds):
                drawn = np.sort(np.random.default_rng(seed).permutation(whole.n_obs)[:n_cells])
                adata = scsel.tl.preprocess(whole[drawn], copy=True)
                for method in names:
                    table = cluster(adata, method, k, seed)
                    labels = adata.obs["scsel"].dropna()
                    majority = pd.crosstab(labels, types[labels.index]).idxmax(axis=1).astype(str)
                    differ = table["cluster_a"].map(majority) != table["cluster_b"].map(majority)
                    pvals[method] += table["pval"][differ].tolist()
                    agreement[method].append(adjusted_rand_score(types[labels.index], labels))
            yield {
                "data": f"different types: {name}, {n_cells:,} cells",
                **{method: share(pvals[method]) for method in names},
                "ARI": " / ".join(f"{np.mean(agreement[method]):.2f}" for method in names),
            }


def own_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Markers per cluster between types, and the median (worst) rank of four known ones."""
    for name, adata, types, k in typed_data(data):
        counts, ranks = defaultdict(list), defaultdict(list)
        for seed in range(seeds):
            cluster(adata, "holdout", k, seed)
            for test, genes in markers(adata, with_scanpy=seed < 2).items():
                counts[test] += map(len, genes)
            home = pd.crosstab(adata.obs["scsel"], types).idxmax()
            for gene, kind in CANONICAL[name].items():
                ranked = adata.uns["rank_genes_groups"]["names"][home[kind]].tolist()
                ranks[gene].append(ranked.index(gene) + 1)
        tests = ("scsel", "uncorrected", "t-test", "wilcoxon")
        yield {
            "data": name,
            **{test: f"{np.mean(counts[test]):,.0f}" for test in tests},
            "scsel / uncorrected": f"{sum(counts['scsel']) / sum(counts['uncorrected']):.2f}",
            **{gene: f"{np.median(r):.0f} ({max(r)})" for gene, r in ranks.items()},
        }


def own_known_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Mean false discovery proportion (and markers per cluster) in counts of three types."""
    for k in (3, 6):
        false, counts = defaultdict(list), defaultdict(list)
        for seed in range(seeds):
            adata = count_data(3000, 2000, 3, np.random.default_rng([seed, 3]), depth=2000)
            scsel.tl.selective_kmeans(adata, k, holdout=True, rng=seed)
            nulls = set(adata.var_names[np.ptp(adata.varm["profiles"], axis=1) == 0])
            for test, genes in markers(adata).items():
                false[test] += [len(found & nulls) / max(len(found), 1) for found in genes]
                counts[test] += map(len, genes)
        tests = ("scsel", "uncorrected", "t-test", "wilcoxon")
        yield {"K": k} | {t: f"{np.mean(false[t]):.3f} ({np.mean(counts[t]):.0f})" for t in tests}


def uniformity(data: Path, seeds: int) -> Iterator[Row]:
    """One pair per draw of 150 Gaussian cells, K = 3, known sigma."""
    for conditioning, n_init in (("trace", 1), ("trace", 5), ("final", 1), ("final", 5)):
        for n_features in (2, 10, 50):
            rng, rows = np.random.default_rng([n_features, n_init]), []
            for _ in range(100 * seeds):
                adata = AnnData(rng.normal(size=(150, n_features)))
                scsel.tl.kmeans(adata, 3, use_rep="X", n_init=n_init, rng=rng)
                scsel.tl.test_clusters(adata, sigma=1, conditioning=conditioning)
                rows.append(scsel.get.cluster_tests_df(adata).iloc[rng.integers(3)])
            table = pd.DataFrame(rows)
            yield {
                "conditioning": conditioning,
                "starts": n_init,
                "dimensions": n_features,
                "rejected": share(table["pval"].tolist()),
                "KS p-value": f"{kstest(table['pval'], 'uniform').pvalue:.2f}",
                "bounds": int(np.sum(table.get("pval_is_bound", 0))),
                "rejected, naive": f"{(table['pval_naive'] < 0.05).mean():.3f}",
            }
