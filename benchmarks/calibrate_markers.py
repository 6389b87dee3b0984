"""The gene test: false markers in real and simulated data, and the markers that it finds."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, concat
from real_data import embed, kmeans, leiden, prepared, read
from report import Row
from scipy import sparse
from simulate import count_data, poisson_counts

import scsel

TISSUES = (
    "pbmc3k", "pbmc_facs", "baron_pancreas", "zeisel_47types", "cord_blood", "worm_neurons",
    "paul15_myeloid", "pancreas_endocrinogenesis", "kang_4donors", "pig_airway",
)  # fmt: skip
N_GENES, N_MARKERS, N_DECOYS, N_PRIVATE = 3000, 50, 300, 40


def ranked(adata: AnnData, key: str, **options: Any) -> pd.DataFrame:
    """scsel's table, with the significant genes marked."""
    scsel.tl.rank_genes_groups(adata, key, **options)
    table = scsel.get.rank_genes_groups_df(adata)
    return table.assign(found=table["pvals_adj"] < 0.05)


def wilcoxon(adata: AnnData, key: str) -> pd.DataFrame:
    """scanpy's table, likewise."""
    sc.tl.rank_genes_groups(adata, key, method="wilcoxon", key_added="scanpy")
    table = sc.get.rank_genes_groups_df(adata, None, key="scanpy")
    return table.assign(found=table["pvals_adj"] < 0.05)


def _higher(table: pd.DataFrame, group: str) -> pd.Series:
    return table["names"][table["found"] & (table["scores"] > 0) & (table["group"] == group)]


def first_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Kang's types: the genes that are higher at 5%, across four donors and over cells."""
    adata = prepared(data, "kang_4donors").copy()
    adata.obs["type"] = adata.obs["type"].astype("category")
    of_cells = ranked(adata, "type", batch_key="sample", donor_key="donor", replicates=False)
    across, theirs = ranked(adata, "type"), wilcoxon(adata, "type")
    first = scsel.get.rank_genes_groups_df(adata, sort_by="specificity").groupby("group").head(5)
    for kind, size in adata.obs["type"].value_counts().items():
        yield {
            "type": kind,
            "cells": size,
            "across donors": len(_higher(across, kind)),
            "over cells": len(_higher(of_cells, kind)),
            "first markers": " ".join(first["names"][first["group"] == kind]),
            "Wilcoxon's first": " ".join(_higher(theirs, kind)[:5]),
        }


def across_donors(data: Path, seeds: int) -> Iterator[Row]:
    """False markers with donors as replicates: decoys, one donor's genes, and invented borders."""
    study = read(data, "onek1k_40donors")
    for n_donors in (4, 8, 40):
        found = defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 36])
            donors = rng.permutation(study.obs["donor"].unique().tolist())[:n_donors]
            adata = study[study.obs["donor"].isin(donors)].copy()
            # Each private gene is on in one type of one donor.
            owners = adata.obs[["type", "donor"]].astype(str).to_numpy()
            chosen = owners[rng.integers(adata.n_obs, size=N_PRIVATE)]
            is_on = (owners[:, None] == chosen).all(axis=2)
            totals = np.asarray(adata.X.sum(axis=1)).reshape(-1, 1)
            means = totals / np.median(totals) * (0.1 + 3 * is_on)
            private = AnnData(sparse.csr_matrix(rng.poisson(means)), adata.obs)
            private.var_names = [f"private{k}" for k in range(N_PRIVATE)]
            adata.X = sparse.csr_matrix(adata.X)
            adata = _with_decoys(concat([adata, private], axis=1, merge="first"), rng)
            for way, replicates in (("", True), (", over cells", False)):
                table = ranked(adata, "type", batch_key="donor", replicates=replicates).dropna(
                    subset="pvals"
                )
                own = table[table["names"].str.startswith("private")]
                is_marker = (own["found"] & (own["scores"] > 0)).groupby(own["names"]).any()
                found[f"private genes that are markers{way}"] += is_marker.tolist()
                if replicates:
                    pvals = table["pvals"][table["names"].str.startswith("decoy")]
                    found["decoys under 0.05"] += (pvals < 0.05).tolist()
                    found["decoys under 0.001"] += (pvals < 0.001).tolist()
            one = count_data(150 * n_donors, 1000, 1, rng, depth=1500)
            one.obs["donor"] = np.arange(one.n_obs) % n_donors
            of_donors = rng.lognormal(0, 0.1, (n_donors, 1000))[one.obs["donor"]]
            one.X = sparse.csr_matrix(
                rng.binomial(one.X.toarray().astype(int), np.minimum(0.7 * of_donors, 1))
            )
            table = ranked(kmeans(embed(one), 4, seed), "leiden", batch_key="donor")
            found["invented clusters with a marker"] += (
                table.groupby("group")["found"].any().tolist()
            )
        yield {"donors": n_donors} | {title: f"{np.mean(own):.4f}" for title, own in found.items()}


def _with_decoys(adata: AnnData, rng: np.random.Generator) -> AnnData:
    """Negative binomial genes that follow depth alone. Half are put into the PCA."""
    totals = np.asarray(adata.X.sum(axis=1)).reshape(-1, 1)
    means = totals / np.median(totals) * rng.lognormal(-1.5, 1, N_DECOYS)
    decoys = AnnData(sparse.csr_matrix(rng.poisson(means * rng.gamma(3, 1 / 3, means.shape))))
    decoys.obs_names, decoys.var_names = adata.obs_names, [f"decoy{k}" for k in range(N_DECOYS)]
    adata.X = sparse.csr_matrix(adata.X)
    both = concat([adata, decoys], axis=1, merge="first")
    return embed(both, "median", also=decoys.var_names[::2])


def decoys(data: Path, seeds: int) -> Iterator[Row]:
    """Real data with decoy genes: their share under p = 0.001, and the plain markers found."""
    for name in TISSUES:
        adata = leiden(_with_decoys(read(data, name), np.random.default_rng(35)), 0)
        scsel.tl.refine_clusters(adata, "leiden")
        row: Row = {"data": name}
        for key, reference in product(("leiden", "refined"), ("rest", "nearest")):
            table = ranked(adata, key, reference=reference)
            pvals = table["pvals"][table["names"].str.startswith("decoy")].dropna()
            row[f"{key}, {reference}"] = f"{(pvals < 0.001).mean():.4f}"
            if (key, reference) == ("refined", "rest"):
                plain = table.query("pct_nz_group >= 0.6 and pct_nz_reference <= 0.1")
                plain = plain.dropna(subset="pvals")
                found = f"{(plain['found'] & (plain['scores'] > 0)).sum()} of {len(plain)}"
        yield row | {"plain markers found": found}


def _profiles(n_types: int, rng: np.random.Generator, strength: float = 1.0) -> np.ndarray:
    """Types whose markers take counts from one set of genes, so that the others are all null."""
    base = np.exp(1.5 * rng.normal(size=N_GENES))
    profiles = np.tile(base / base.sum(), (n_types, 1))
    changed = np.arange(N_MARKERS * n_types)
    for kind in range(1, n_types):
        own = changed[kind * N_MARKERS : (kind + 1) * N_MARKERS]
        profiles[kind, own] += strength * rng.uniform(0.0005, 0.0025, N_MARKERS)
        profiles[kind, changed] *= profiles[0, changed].sum() / profiles[kind, changed].sum()
    return profiles


def _typed(
    sizes: list[int], depths: list[float], rng: np.random.Generator, strength: float = 1.0
) -> AnnData:
    profiles = _profiles(len(sizes), rng, strength)
    parts = [
        poisson_counts(profiles, np.full(size, kind), depth, rng)
        for kind, (size, depth) in enumerate(zip(sizes, depths, strict=True))
    ]
    adata = AnnData(sparse.vstack(parts, "csr"))
    adata.obs["type"] = pd.Categorical(np.repeat(sizes, sizes).astype(str))
    adata.var["is_null"] = np.ptp(profiles, axis=0) == 0
    return embed(adata, "median")


def _false_share(adata: AnnData, table: pd.DataFrame) -> float:
    """The mean over clusters of the false discovery proportion."""
    is_null = table["names"].map(adata.var["is_null"]).to_numpy(bool)
    counts = table.assign(false=table["found"] & is_null).groupby("group", observed=True)
    counts = counts[["false", "found"]].sum()
    return (counts["false"] / counts["found"].clip(lower=1)).mean()


def touching_types(data: Path, seeds: int) -> Iterator[Row]:
    """Types of 12, 60 and 500 cells that touch 6,000 others: the false discovery proportion."""
    for strength, ratio in product((0.3, 0.6), (0.3, 1, 3)):
        runs = defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 34])
            adata = _typed([6000, 12, 60, 500], [2000] + [2000 * ratio] * 3, rng, strength)
            scsel.tl.refine_clusters(leiden(adata, seed), "leiden", rng=seed)
            for key, reference in product(("type", "leiden", "refined"), ("rest", "nearest")):
                is_one = adata.obs[key].nunique() == 1  # no markers, so no false ones
                table = None if is_one else ranked(adata, key, reference=reference, rng=seed)
                runs[f"{key}, {reference}"].append(0 if is_one else _false_share(adata, table))
        row: Row = {"strength": strength, "depth": ratio}
        yield row | {column: f"{np.mean(own):.3f}" for column, own in runs.items()}


def _one_population(name: str, data: Path, rng: np.random.Generator) -> AnnData:
    if name.startswith("null"):
        return prepared(data, name)
    if name.startswith("7,000"):
        return embed(count_data(3000, 7000, 1, rng, depth=2000, spread=0.9), "median")
    # Two gradients, each of which changes a tenth of the genes.
    loadings = rng.normal(size=(2, N_GENES)) * (rng.random((2, N_GENES)) < 0.1)
    rates = np.exp(1.5 * rng.normal(size=N_GENES) + 0.3 * rng.normal(size=(3000, 2)) @ loadings)
    rates *= 2000 * rng.lognormal(0, 0.3, (3000, 1)) / rates.sum(axis=1, keepdims=True)
    return embed(AnnData(sparse.csr_matrix(rng.poisson(rates))), "median")


def _markers_per_cluster(table: pd.DataFrame) -> float:
    return (table["found"] & (table["scores"] > 0)).sum() / table["group"].nunique()


def no_markers(data: Path, seeds: int) -> Iterator[Row]:
    """One population: the markers of a cluster, which are its significantly higher genes."""
    simulated = ("7,000 independent genes of widely varying depth", "shared gradients")
    for name in ("null_ercc_klein", "null_ercc_svensson2", *simulated):
        runs = defaultdict(list)
        for seed in range(seeds):
            adata = _one_population(name, data, np.random.default_rng([seed, 32]))
            for labels in ("Leiden", "k-means"):
                if labels == "Leiden":
                    leiden(adata, seed)
                else:
                    kmeans(adata, (8, 2, 4)[seed % 3], seed)
                for reference in ("rest", "nearest"):
                    table = ranked(adata, "leiden", reference=reference, rng=seed)
                    runs[f"{labels}, {reference}"].append(_markers_per_cluster(table))
            runs["Wilcoxon, k-means"].append(_markers_per_cluster(wilcoxon(adata, "leiden")))
        yield {"data": name} | {column: f"{np.mean(own):.2f}" for column, own in runs.items()}
