"""False valleys in trajectories, and missed ones between small types."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from anndata import AnnData
from real_data import kmeans, leiden, pca
from report import Row
from scipy.spatial.distance import cdist
from simulate import one_population
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import scsel


def n_populations(adata: AnnData, seed: int) -> int:
    """The populations that are left of Leiden's clusters."""
    scsel.tl.refine_clusters(adata, "leiden", split=False, rng=seed)
    return adata.obs["refined_group"].nunique()


def valley_small(data: Path, seeds: int) -> Iterator[Row]:
    """Many small types in 50 PCs of 300 genes: the populations, and their ARI."""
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
            n_groups = n_populations(adata, seed)
            found.append((n_groups, adjusted_rand_score(types, adata.obs["refined_group"])))
        row: Row = {"types": n_types, "cells each": size, "axes": n_axes, "distance": distance}
        yield row | dict(zip(("populations", "ARI"), np.mean(found, axis=0).round(2), strict=True))


def valley_beside(data: Path, seeds: int) -> Iterator[Row]:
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
            n_populations(adata, seed)
            n_split[column] += adata.obs["refined_group"].iloc[:300].nunique() > 1
        yield {"cells": name} | {column: f"{n} / {seeds}" for column, n in n_split.items()}


def valley_curves(data: Path, seeds: int) -> Iterator[Row]:
    """A winding trajectory: the runs that split it into populations."""
    return _curve_rows(("horseshoe", "S-curve", "helix"), (200, 500, 2000), 0, seeds)


def valley_pools(data: Path, seeds: int) -> Iterator[Row]:
    """The same where the trajectory leaves a dense population of 2,000 cells."""
    return _curve_rows(("line", "arc", "horseshoe", "S-curve", "helix"), (200, 1000), 2000, seeds)


def _curve_rows(
    shapes: tuple[str, ...], sizes: tuple[int, ...], n_at_start: int, seeds: int
) -> Iterator[Row]:
    for shape, n_cells in product(shapes, sizes):
        row: Row = {"curve": shape, "cells": f"{n_cells:,}"}
        for n_clusters in (3, 6, 20, None):
            n_split = 0
            for seed in range(seeds):
                rng = np.random.default_rng([seed, 12])
                adata = AnnData(obsm={"X_pca": one_population(shape, n_cells, rng, n_at_start)})
                adata = kmeans(adata, n_clusters, seed) if n_clusters else leiden(adata, seed)
                scsel.tl.refine_clusters(adata, "leiden", rng=seed)
                n_split += adata.obs["refined_group"].nunique() > 1
            row[f"K = {n_clusters}" if n_clusters else "Leiden"] = n_split
        yield row
