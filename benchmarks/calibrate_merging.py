"""Error rates of merging."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData
from real_data import RECIPES, embed, kmeans, leiden, majority, pca, read
from report import Row
from scipy import sparse
from scipy.spatial.distance import cdist
from simulate import count_data, expression_profiles, one_population, poisson_counts
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import scsel

EVIDENCE = ("gap", "shoulder")
SHAPES = ("Gaussian", "box", "line", "t3", "log-normal", "arc", "ring", "Poisson", "panel")


def n_merged(adata: AnnData, seed: int, **options: Any) -> int:
    """The groups that are left of Leiden's clusters."""
    scsel.tl.merge_clusters(adata, "leiden", rng=seed, **options)
    return adata.obs["leiden_merged"].nunique()


def _verdict(adata: AnnData, seed: int, **options: Any) -> tuple[bool, bool]:
    is_split = n_merged(adata, seed, **options) > 1
    held = scsel.get.splits_df(adata, key="leiden_merged").query("significant")
    return is_split, is_split and (held["gene"] == "").all()


def _tally(verdicts: list[tuple[bool, bool]]) -> str:
    split, silent = np.sum(verdicts, axis=0)
    return f"{split if split == silent else f'{split} ({silent})'} / {len(verdicts)}"


def merge_null(data: Path, seeds: int) -> Iterator[Row]:
    """One population: the runs in which gap splits it (without naming a gene), of how many."""
    sizes = {
        200: (2 * seeds, 2 * seeds),
        2000: (seeds, 2 * seeds),
        100_000: (seeds // 20, seeds // 4),
    }
    for shape in SHAPES:
        row: Row = {"population": shape}
        for n_cells, (n_leiden, n_kmeans) in sizes.items():
            runs = defaultdict(list)
            for seed in range(n_kmeans):
                rng = np.random.default_rng([seed, 6])
                if shape in ("Poisson", "panel"):
                    n_genes, depth = (200, 300) if shape == "panel" else (1000, 1000)
                    adata = embed(count_data(n_cells, n_genes, 1, rng, depth=depth, spread=0.6))
                else:
                    adata = AnnData(obsm={"X_pca": one_population(shape, n_cells, rng)})
                if seed < n_leiden:
                    runs["Leiden"].append(_verdict(leiden(adata, seed), seed))
                runs["k-means"].append(_verdict(kmeans(adata, (2, 4, 8, 12)[seed % 4], seed), seed))
            for method, verdicts in runs.items():
                row[f"{n_cells:,}, {method}"] = _tally(verdicts)
        yield row


def merge_panels(data: Path, seeds: int) -> Iterator[Row]:
    """One Poisson population with few genes, in 12 k-means clusters: the runs that are split."""
    for n_genes, n_cells in product((60, 100, 200, 500), (3000, 30_000)):
        runs = defaultdict(list)
        for seed, recipe in product(range(seeds), RECIPES[:2]):
            rng = np.random.default_rng([seed, 9])
            depth, spread = (150, 1000)[seed % 2], (0.3, 0.6)[seed // 2 % 2]
            adata = embed(count_data(n_cells, n_genes, 1, rng, depth, spread), recipe)
            kmeans(adata, 12, seed)
            for evidence in EVIDENCE:
                runs[f"{evidence}, {recipe}"].append(_verdict(adata, seed, evidence=evidence))
        yield {"genes": n_genes, "cells": f"{n_cells:,}"} | {
            k: _tally(runs[k]) for k in sorted(runs)
        }


def merge_controls(data: Path, seeds: int) -> Iterator[Row]:
    """The ERCC controls: the runs that are split."""
    for recipe in RECIPES:
        runs = defaultdict(list)
        for name in ("klein", "svensson2"):
            adata = embed(read(data, f"null_ercc_{name}"), recipe)
            for seed in range(seeds):
                leiden(adata, seed)
                for evidence in EVIDENCE:
                    runs[f"{name}, {evidence}"].append(_verdict(adata, seed, evidence=evidence))
        yield {"recipe": recipe} | {column: _tally(own) for column, own in runs.items()}


def merge_depths(data: Path, seeds: int) -> Iterator[Row]:
    """A third of the cells is shallower, and may be a subtype: the runs that are split."""
    for ratio in (1, 1.5, 2, 3):
        runs = defaultdict(list)
        for seed, (other, name) in product(range(seeds), enumerate(("one type", "subtype"))):
            rng = np.random.default_rng([seed, 10])
            profiles, factor = expression_profiles(1000, 2, rng), np.sqrt(ratio)
            profiles[1] = 0.4 * profiles[0] + 0.6 * profiles[1]
            parts = [
                poisson_counts(profiles, np.full(size, kind), depth, rng)
                for size, kind, depth in ((2000, 0, 300 * factor), (1000, other, 300 / factor))
            ]
            adata = leiden(embed(AnnData(sparse.vstack(parts, "csr"))), seed)
            for evidence in EVIDENCE:
                runs[f"{name}, {evidence}"].append(_verdict(adata, seed, evidence=evidence))
        yield {"ratio of depths": ratio} | {column: _tally(own) for column, own in runs.items()}


def merge_pieces(data: Path, seeds: int) -> Iterator[Row]:
    """Five types, cut into 15 pieces by k-means: runs with a false split, and with all five."""
    for shape, n_cells in product(("Gaussian", "box"), (500, 5000)):
        row: Row = {"types": shape, "cells": f"{n_cells:,}"}
        for evidence in EVIDENCE:
            false = complete = 0
            for seed in range(seeds):
                rng = np.random.default_rng([seed, 7])
                points, types = one_population(shape, n_cells, rng), rng.integers(5, size=n_cells)
                points += 2.5 * points.std(axis=0).max() * rng.normal(size=(5, 10))[types]
                adata = kmeans(AnnData(obs={"type": types}, obsm={"X_pca": points}), 15, seed)
                n_merged(adata, seed, evidence=evidence)
                kinds = adata.obs["leiden"].astype(str).map(majority(adata))
                groups = adata.obs["leiden_merged"]
                false += groups.groupby(kinds).nunique().max() > 1
                complete += kinds.groupby(groups).nunique().max() == 1
            row[f"false split, {evidence}"] = f"{false} / {seeds}"
            row[f"all apart, {evidence}"] = f"{complete} / {seeds}"
        yield row


def merge_small(data: Path, seeds: int) -> Iterator[Row]:
    """Many small types in 50 PCs of 300 genes: the groups that gap leaves, and their ARI."""
    for n_types, size, n_axes, distance in (
        (8, 20, 3, 10),
        (8, 50, 3, 7),
        (16, 30, 8, 9),
        (16, 100, 4, 6),
        (30, 50, 10, 8),
    ):
        found, types = [], np.repeat(np.arange(n_types), size)
        for seed in range(seeds):
            rng = np.random.default_rng([seed, 8])
            cloud = rng.normal(size=(30 * n_types, n_axes))
            centres = KMeans(n_types, n_init=1, random_state=seed).fit(cloud).cluster_centers_
            centres *= distance / np.median(np.sort(cdist(centres, centres))[:, 1])
            values = rng.normal(size=(len(types), 300))
            values[:, :n_axes] += centres[types]
            adata = pca(AnnData(values, obs={"leiden": types}))
            n_groups = n_merged(adata, seed)
            found.append((n_groups, adjusted_rand_score(types, adata.obs["leiden_merged"])))
        row: Row = {"types": n_types, "cells each": size, "axes": n_axes, "distance": distance}
        yield row | {"gap": "{:.1f}, {:.2f}".format(*np.mean(found, axis=0))}


def merge_beside(data: Path, seeds: int) -> Iterator[Row]:
    """300 cells in 12 k-means clusters, and a far cluster of 2,000: the runs that split the 300."""
    lengths = {"alone": None, "beside a round cluster": 1, "beside a long one": 10}
    for name, shape, distance in (
        ("ring", "ring", 0),
        ("S-curve", "S-curve", 0),
        ("two types, 6 apart", "Gaussian", 6),
        ("two types, 8 apart", "Gaussian", 8),
    ):
        n_split = dict.fromkeys(lengths, 0)
        for seed, (column, length) in product(range(seeds), lengths.items()):
            rng = np.random.default_rng([seed, 11])
            points = one_population(shape, 300, rng)
            points[::2, 0] += distance
            labels = KMeans(12, n_init=1, random_state=seed).fit_predict(points)
            if length is not None:
                far = one_population("Gaussian", 2000, rng)
                far[:, 0] *= length
                far[:, -1] += 40
                points = np.vstack([points, far])
                labels = np.append(labels, np.full(len(far), 12))
            adata = AnnData(obs={"leiden": labels}, obsm={"X_pca": points})
            scsel.tl.merge_clusters(adata, "leiden", rng=seed)
            n_split[column] += adata.obs["leiden_merged"].iloc[:300].nunique() > 1
        yield {"cells": name} | {column: f"{n} / {seeds}" for column, n in n_split.items()}


def merge_curves(data: Path, seeds: int) -> Iterator[Row]:
    """A winding trajectory: the runs that split it, in merging and in refining's groups."""
    return _curve_rows(("horseshoe", "S-curve", "helix"), (200, 500, 2000), 0, seeds)


def merge_pools(data: Path, seeds: int) -> Iterator[Row]:
    """The same where the trajectory leaves a dense population of 2,000 cells."""
    return _curve_rows(("line", "arc", "horseshoe", "S-curve", "helix"), (200, 1000), 2000, seeds)


def _curve_rows(
    shapes: tuple[str, ...], sizes: tuple[int, ...], n_at_start: int, seeds: int
) -> Iterator[Row]:
    for shape, n_cells in product(shapes, sizes):
        row: Row = {"curve": shape, "cells": f"{n_cells:,}"}
        for n_clusters in (3, 6, 20, None):
            n_split = np.zeros(2, int)
            for seed in range(seeds):
                rng = np.random.default_rng([seed, 12])
                adata = AnnData(obsm={"X_pca": one_population(shape, n_cells, rng, n_at_start)})
                adata = kmeans(adata, n_clusters, seed) if n_clusters else leiden(adata, seed)
                scsel.tl.refine_clusters(adata, "leiden", rng=seed)
                n_split += n_merged(adata, seed) > 1, adata.obs["refined_group"].nunique() > 1
            row[f"K = {n_clusters}" if n_clusters else "Leiden"] = "{}, {}".format(*n_split)
        yield row
