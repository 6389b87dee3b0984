"""Markers of rare types and close neighbours, with cross-fitting."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from real_data import embed, kmeans, leiden, majority, prepared
from report import Row
from scipy import sparse
from simulate import count_data, poisson_counts
from sklearn.metrics import adjusted_rand_score

import scsel

#: The cells of the common type, and of those that are judged.
COMMON, SIZES = 1500, (12, 25, 60, 500)
N_GENES, N_MARKERS = 1000, 50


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


def real_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Known types: the genes that are higher at 5%, and the first four."""
    options = {"baron_pancreas": {"batch_key": "donor"}, "pbmc3k": {}, "cerebellum": {}}
    for name, own in options.items():
        adata = prepared(data, name)
        adata.obs["type"] = adata.obs["type"].astype("category")
        plain, theirs = ranked(adata, "type", **own), wilcoxon(adata, "type")
        ours = ranked(adata, "type", cross_fit=True, **own)
        nearest = ranked(adata, "type", cross_fit=True, reference="nearest", **own)
        for kind, size in adata.obs["type"].value_counts().items():
            neighbour = nearest["reference"][nearest["group"] == kind].iloc[0]
            lists = {"cross-fit": ours, "Wilcoxon": theirs, "against the nearest": nearest}
            row: Row = {
                "data": name,
                "type": f"{kind} ({size})",
                "plain": len(_higher(plain, kind)),
            }
            for column, table in lists.items():
                genes = _higher(table, kind)
                row[column] = f"{len(genes)}: {', '.join(genes[:4])}"
            yield row | {"nearest": neighbour}


def _profiles(n_types: int, rng: np.random.Generator, strength: float = 1.0) -> np.ndarray:
    """Types whose markers take counts from one set of genes, so that the others are all null."""
    base = np.exp(1.5 * rng.normal(size=N_GENES))
    profiles = np.tile(base / base.sum(), (n_types, 1))
    changed = np.arange(N_MARKERS * n_types)
    for kind in range(1, n_types):
        own = changed[kind * N_MARKERS : (kind + 1) * N_MARKERS]
        profiles[kind, own] += strength * rng.uniform(0.001, 0.005, N_MARKERS)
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
    adata.var["marks"] = [
        str(sizes[k]) if 0 < k < len(sizes) else "" for k in np.arange(N_GENES) // N_MARKERS
    ]
    return embed(adata, "median")


def _errors(adata: AnnData, table: pd.DataFrame) -> tuple[float, float]:
    """The mean over clusters of the false discovery proportion, and the null genes' coverage."""
    is_null = table["names"].map(adata.var["is_null"]).to_numpy(bool)
    tested = table[table["pvals"].notna()].assign(false=table["found"] & is_null)
    counts = tested.groupby("group", observed=True)[["false", "found"]].sum()
    nulls = table[is_null & table["pvals"].notna()]
    covered = ((nulls["ci_low"] <= 0) & (nulls["ci_high"] >= 0)).mean()
    return (counts["false"] / counts["found"].clip(lower=1)).mean(), covered


def rare_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Types of 12, 25, 60 and 500 cells among 1,500 others: errors, and true markers."""
    for ratio in (0.2, 0.5, 1, 2, 5):
        runs = defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 31])
            adata = _typed([COMMON, *SIZES], [2000] + [2000 * ratio] * len(SIZES), rng)
            scsel.tl.refine_clusters(leiden(adata, seed), "leiden", rng=seed)
            tables = {
                key: ranked(adata, key, cross_fit=True, rng=seed)
                for key in ("type", "leiden", "refined")
            }
            plain = ranked(adata, "type", rng=seed)
            for name, table in (tables | {"plain": plain}).items():
                runs[f"FDP, {name}"].append(_errors(adata, table)[0])
            runs["coverage"].append(_errors(adata, tables["type"])[1])
            for name, table in (
                ("cross-fit", tables["type"]),
                ("plain", plain),
                ("Wilcoxon", wilcoxon(adata, "type")),
            ):
                own = [
                    _higher(table, str(size)).map(adata.var["marks"]) == str(size) for size in SIZES
                ]
                runs[name].append([hits.sum() for hits in own])
        means = {column: np.mean(values, axis=0) for column, values in runs.items()}
        yield {"depth": ratio} | {
            column: ", ".join(f"{n:.0f}" for n in value) if value.ndim else f"{value:.3f}"
            for column, value in means.items()
        }


def close_markers(data: Path, seeds: int) -> Iterator[Row]:
    """Types of 60 and 500 cells that touch 1,500 others: errors, after joining and refining."""
    for strength, ratio in product((0.2, 0.3), (0.5, 1, 2)):
        runs = defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 34])
            adata = _typed([COMMON, 60, 500], [2000, 2000 * ratio, 2000 * ratio], rng, strength)
            leiden(adata, seed)
            for name, split in (("joined", False), ("refined", True)):
                scsel.tl.refine_clusters(adata, "leiden", split=split, rng=seed)
                runs[f"ARI, {name}"].append(
                    adjusted_rand_score(adata.obs["type"], adata.obs["refined"])
                )
                if adata.obs["refined"].nunique() == 1:  # no markers, so no false ones
                    runs[f"FDP, {name}"].append(0)
                else:
                    table = ranked(adata, "refined", reference="nearest", rng=seed)
                    runs[f"FDP, {name}"].append(_errors(adata, table)[0])
        row: Row = {"strength": strength, "depth": ratio}
        yield row | {column: f"{np.mean(runs[column]):.3f}" for column in sorted(runs)}


def cross_fit_null(data: Path, seeds: int) -> Iterator[Row]:
    """One population: the false markers a cluster."""
    simulated = {f"{n:,} cells, depth SD {s}": (n, s) for n, s in product((300, 3000), (0.3, 1.0))}
    simulated["20,000 cells, depth SD 0.7"] = 20_000, 0.7
    for name in ("null_ercc_klein", "null_ercc_svensson2", *simulated):
        runs = defaultdict(list)
        for seed in range(seeds):
            if name in simulated:
                n_cells, spread = simulated[name]
                rng = np.random.default_rng([seed, 32])
                adata = embed(count_data(n_cells, 1000, 1, rng, depth=1000, spread=spread))
            else:
                adata = prepared(data, name)
            for labels, reference in product(("Leiden", "k-means"), ("rest", "nearest")):
                if reference == "rest":
                    leiden(adata, seed) if labels == "Leiden" else kmeans(
                        adata, (8, 2, 4)[seed % 3], seed
                    )
                table = ranked(adata, "leiden", cross_fit=True, reference=reference, rng=seed)
                runs[f"{labels}, {reference}"].append(
                    table["found"].sum() / table["group"].nunique()
                )
        yield {"data": name} | {column: f"{np.mean(own):.2f}" for column, own in runs.items()}


def mixed_borders(data: Path, seeds: int) -> Iterator[Row]:
    """Gaussian genes; three types, of which the first is cut in two, and the second is near it."""
    for distance, gradient in product((2.5, 3, 3.5, 6), (1, 4)):
        runs = defaultdict(list)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 33])
            types = np.repeat([0, 1, 2], [1200, 1200, 300])
            values = rng.normal(size=(len(types), 300))
            values[:, :10] += (types == 1)[:, None] * distance / np.sqrt(10)
            values[:, 10:20] += (types == 2)[:, None] * 10 / np.sqrt(10)
            # A normal gradient that all types share, and that is noise like any other.
            values[:, 20:60] += np.sqrt((gradient**2 - 1) / 40) * rng.normal(size=(len(types), 1))
            adata = AnnData(values, obs={"type": types}, obsm={"X_pca": sc.pp.pca(values, 20)})
            adata.var["is_null"] = np.arange(300) >= 20
            sides = (values[:, :10].mean(axis=1) > distance / np.sqrt(10) / 2).astype(int)
            pieces = (
                adata.obsm["X_pca"][:, 2] > 0 if gradient == 1 else values[:, 20:60].sum(axis=1) > 0
            )
            adata.obs["leiden"] = pd.Categorical(
                np.where(types == 2, 4, np.where(sides, 3, pieces)).astype(str)
            )
            for reference in ("rest", "nearest"):
                table = ranked(
                    adata, "leiden", cross_fit=True, reference=reference, depth=None, rng=seed
                )
                is_null = table["names"].map(adata.var["is_null"])
                runs[f"FDP, {reference}"].append(_errors(adata, table)[0])
                runs[f"false a cluster, {reference}"].append(
                    (table["found"] & is_null).sum() / majority(adata).size
                )
            runs["units"].append(adata.uns["rank_genes_groups"]["units"]["unit"].nunique())
        row: Row = {"distance": distance, "gradient": gradient}
        yield row | {column: f"{np.mean(own):.3g}" for column, own in runs.items()}
