"""What refining keeps, and what it invents."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from real_data import (
    FINE,
    SINGLE,
    agreement,
    agreement_rows,
    embed,
    kept_types,
    kmeans,
    leiden,
    majority,
    prepared,
)
from report import Row
from simulate import (
    count_data,
    expression_profiles,
    one_population,
    overdispersed_counts,
    poisson_counts,
)
from sklearn.metrics import adjusted_rand_score

import scsel

CLOUDS = (
    "Gaussian", "elongated", "t3", "log-normal", "Poisson", "negative binomial", "panel",
    "long tail",
)  # fmt: skip
CURVES = ("line", "arc", "ring", "S-curve", "horseshoe", "helix")


def refined(adata: AnnData, seed: int, groupby: str | None = "leiden", **options: Any) -> pd.Series:
    """The refined labels."""
    scsel.tl.refine_clusters(adata, groupby, rng=seed, **options)
    return adata.obs["refined"].copy()


def refine_real(data: Path, seeds: int) -> Iterator[Row]:
    """Clusters, types kept and ARI, as means over the seeds."""
    scores = []
    for name, column in FINE.items():
        adata = prepared(data, name)
        for seed in range(seeds):
            labels = {
                "Leiden 3": leiden(adata, seed, resolution=3).obs["leiden"].copy(),
                "Leiden": leiden(adata, seed).obs["leiden"],
                "refined": refined(adata, seed),
                "from none": refined(adata, seed, None),
            }
            scores += agreement(name, adata.obs[column].astype(str), labels)
    return agreement_rows(scores)


def refine_stability(data: Path, seeds: int) -> Iterator[Row]:
    """The ARI between two runs that differ in one thing: the mean, and the least data set."""
    found = defaultdict(dict)
    for name in FINE:
        adata, runs = prepared(data, name), defaultdict(list)
        own_leiden, one_leiden = [], []
        for seed in range(seeds):
            starts = [leiden(adata, seed, resolution=r).obs["leiden"].copy() for r in (0.3, 3)]
            ends = [refined(leiden(adata, seed, resolution=r), seed) for r in (0.3, 3)]
            runs["resolutions 0.3 and 3: Leiden"].append(adjusted_rand_score(*starts))
            runs["resolutions 0.3 and 3: refined"].append(adjusted_rand_score(*ends))
            own_leiden.append(refined(leiden(adata, seed), seed))
            one_leiden.append(refined(leiden(adata, 0), seed))
            order = np.random.default_rng(seed).permutation(adata.n_obs)
            reordered = refined(adata[order].copy(), seed).iloc[np.argsort(order)]
            runs["the order of the cells"].append(adjusted_rand_score(one_leiden[-1], reordered))
        for change, labels in (("rng", one_leiden), ("rng and Leiden's seed", own_leiden)):
            runs[change] = [adjusted_rand_score(*two) for two in combinations(labels, 2)]
        for change, scores in runs.items():
            found[change][name] = np.mean(scores)
    for change, scores in found.items():
        worst = min(scores, key=scores.get)
        mean = np.mean(list(scores.values()))
        yield {"change": change, "mean": f"{mean:.3f}", "least": f"{scores[worst]:.2f} ({worst})"}


def refine_blood(data: Path, seeds: int) -> Iterator[Row]:
    """The runs that keep each type of pbmc3k, each with its own seed and order of the cells."""
    whole, counts = prepared(data, "pbmc3k"), defaultdict(Counter)
    for seed in range(seeds):
        order = np.random.default_rng(seed).permutation(whole.n_obs)
        adata = AnnData(obs=whole.obs[["type"]], obsm={"X_pca": whole.obsm["X_pca"]})[order].copy()
        leiden(adata, seed)
        labels = {
            "Leiden": adata.obs["leiden"].copy(),
            "refined": refined(adata, seed),
            "from none": refined(adata, seed, None),
            "from 0.3": refined(leiden(adata, seed, resolution=0.3), seed),
            "from 3": refined(leiden(adata, seed, resolution=3), seed),
        }
        for method, own in labels.items():
            counts[method].update(kept_types(adata.obs["type"], own))
    for name, size in whole.obs["type"].value_counts().items():
        yield {"type": name, "cells": size} | {m: f"{c[name]} / {seeds}" for m, c in counts.items()}


def _planted(kind: str, size: int, rng: np.random.Generator) -> AnnData:
    """``size`` cells of a type among 5,000, at a distance around that at which Leiden finds it."""
    is_rare = np.arange(5000) < size
    if kind == "counts":
        profiles = np.tile(expression_profiles(500, 1, rng), (2, 1))
        profiles[1, :30] += rng.uniform(0.002, 0.008)
        profiles[1] /= profiles[1].sum()
        adata = embed(AnnData(poisson_counts(profiles, is_rare * 1, 1000, rng)), "median")
    else:
        points = rng.normal(size=(5000, int(kind.split()[0])))
        points[is_rare, 0] += rng.uniform(5, 10)
        adata = AnnData(obsm={"X_pca": points})
    adata.obs["type"] = np.where(is_rare, "rare", "common")
    return adata


def refine_rare(data: Path, seeds: int) -> Iterator[Row]:
    """A planted type: the runs that keep it, of those in which Leiden found it, and of the rest."""
    for kind, size in product(("counts", "10 dimensions", "50 dimensions"), (12, 15, 30)):
        kept = defaultdict(list)
        for seed in range(seeds):
            adata = leiden(_planted(kind, size, np.random.default_rng([seed, 21])), seed)
            was_found = "rare" in kept_types(adata.obs["type"], adata.obs["leiden"])
            kept[was_found].append("rare" in kept_types(adata.obs["type"], refined(adata, seed)))
        found, missed = (f"{sum(kept[was])} / {len(kept[was])}" for was in (True, False))
        yield {"data": kind, "cells": size, "Leiden found": found, "Leiden missed": missed}


def refine_thinned(data: Path, seeds: int) -> Iterator[Row]:
    """Each common type of a data set, thinned to 15 cells: the runs that keep it."""
    for name in FINE:
        whole = prepared(data, name)
        if whole.n_obs < 2000:  # among fewer, 15 cells are hardly rare
            continue
        types = whole.obs[FINE[name]].astype(str)
        sizes = types.value_counts()
        found = kept_types(types, leiden(whole, 0).obs["leiden"])
        common = set(sizes.index[sizes >= 60])  # of which a quarter at most is left
        runs = list(product(sorted(found & common), range(seeds)))
        kept: Counter = Counter()
        for rare, seed in runs:
            rng = np.random.default_rng([seed, 25])
            chosen = rng.choice(np.flatnonzero(types == rare), 15, replace=False)
            rows = rng.permutation(np.r_[np.flatnonzero(types != rare), chosen])
            adata = leiden(AnnData(obsm={"X_pca": whole.obsm["X_pca"][rows]}), seed)
            labels = {
                "Leiden": adata.obs["leiden"],
                "refined": refined(adata, seed),
                "from none": refined(adata, seed, None),
            }
            for method, own in labels.items():
                kept[method] += rare in kept_types(types.iloc[rows], own)
        yield {"data": name} | {method: f"{n} / {len(runs)}" for method, n in kept.items()}


def _population(shape: str, n_cells: int, rng: np.random.Generator) -> AnnData:
    if shape == "negative binomial":
        return embed(overdispersed_counts(n_cells, 1000, rng))
    if shape in ("Poisson", "panel"):
        n_genes, depth = (200, 300) if shape == "panel" else (1000, 1000)
        return embed(count_data(n_cells, n_genes, 1, rng, depth=depth, spread=0.6))
    return AnnData(obsm={"X_pca": one_population(shape, n_cells, rng)})


def refine_null(data: Path, seeds: int) -> Iterator[Row]:
    """One population of 200 or 2,000 cells: the runs with a second cluster, and a second group."""
    starts = ("Leiden", "k-means", "none")
    for shape in CLOUDS + CURVES:
        found = {start: np.zeros(2, int) for start in starts}
        for n_cells, seed in product((200, 2000), range(seeds)):
            adata = _population(shape, n_cells, np.random.default_rng([seed, 22]))
            for start in starts:
                if start == "Leiden":
                    leiden(adata, seed)
                elif start == "k-means":
                    kmeans(adata, (8, 2, 12, 4)[seed % 4], seed)
                refined(adata, seed, None if start == "none" else "leiden")
                found[start] += adata.obs[["refined", "refined_group"]].nunique().to_numpy() > 1
        row: Row = {"population": shape, "runs": 2 * seeds}
        yield row | {
            f"{what} from {start}": own[column]
            for column, what in enumerate(("clusters", "populations"))
            for start, own in found.items()
        }


def refine_single(data: Path, seeds: int) -> Iterator[Row]:
    """Real data of one population: the mean clusters and groups, and the runs with one cluster."""
    for name in SINGLE:
        adata, runs = prepared(data, name), defaultdict(list)
        for seed in range(seeds):
            for start in ("Leiden", "k-means", "none"):
                leiden(adata, seed) if start == "Leiden" else kmeans(adata, 2 + seed % 8, seed)
                n_clusters = refined(adata, seed, None if start == "none" else "leiden").nunique()
                runs[start].append(
                    (n_clusters, adata.obs["refined_group"].nunique(), n_clusters == 1)
                )
        yield {"data": name} | {
            start: "{:.1f}, {:.1f}, {:.0%}".format(*np.mean(own, axis=0))
            for start, own in runs.items()
        }


def refine_pieces(data: Path, seeds: int) -> Iterator[Row]:
    """Four Gaussian types, 7 apart, in pieces: runs with a false border, and with a type lost."""
    for gradient, n_cells, start in product((1, 8), (240, 4000), ("Leiden", "k-means")):
        counts: Counter = Counter()
        for seed in range(seeds):
            rng, types = np.random.default_rng([seed, 23]), np.arange(n_cells) % 4
            points = rng.normal(size=(n_cells, 10))
            points[:, 0] *= gradient
            points[:, 1:5] += 5 * np.eye(4)[types]
            adata = AnnData(obs={"type": types}, obsm={"X_pca": points})
            leiden(adata, seed) if start == "Leiden" else kmeans(adata, 16, seed)
            refined(adata, seed)
            for name, key in (
                ("groups", "refined_group"),
                ("refined", "refined"),
            ):
                named = majority(adata, key)
                counts[f"false, {name}"] += named.duplicated().any()
                counts[f"lost, {name}"] += named.nunique() < 4
        row: Row = {"gradient": gradient, "cells": f"{n_cells:,}", "labels": start}
        yield row | {column: f"{counts[column]} / {seeds}" for column in sorted(counts)}
