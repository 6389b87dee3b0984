"""Simulated data for the benchmarks."""

import numpy as np
from anndata import AnnData
from scipy import sparse


def gaussian_groups(
    n_cells: int, n_features: int, n_groups: int, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Unit noise around centres whose coordinates have standard deviation ``spread``."""
    centres = spread * rng.normal(size=(n_groups, n_features))
    return centres[rng.integers(n_groups, size=n_cells)] + rng.normal(size=(n_cells, n_features))


def expression_profiles(n_genes: int, n_types: int, rng: np.random.Generator) -> np.ndarray:
    """Each type's share of counts per gene: log-normal, with 5% of genes changed per type.

    Changed genes keep their joint share, so the others are the same in all types.
    """
    base = np.exp(1.8 * rng.normal(size=n_genes))
    profiles = np.tile(base / base.sum(), (n_types, 1))
    if n_types > 1:
        for profile in profiles:
            changed = rng.choice(n_genes, n_genes // 20, replace=False)
            shares = profile[changed] * np.exp(1.5 * rng.normal(size=len(changed)))
            profile[changed] = shares * profile[changed].sum() / shares.sum()
    return profiles


def poisson_counts(
    profiles: np.ndarray, types: np.ndarray, depth: float, rng: np.random.Generator
) -> sparse.csr_matrix:
    """Poisson counts, drawn molecule by molecule, with log-normal variation in depth."""
    totals = rng.poisson(depth * np.exp(0.3 * rng.normal(size=len(types))))
    genes = np.empty(totals.sum(), np.int32)
    owner = np.repeat(types.astype(np.int8), totals)
    for kind, profile in enumerate(profiles):
        own = owner == kind
        molecules = np.repeat(np.arange(len(profile)), rng.multinomial(own.sum(), profile))
        genes[own] = rng.permutation(molecules)
    indptr = np.concatenate([[0], totals.cumsum()])
    counts = sparse.csr_matrix(
        (np.ones(len(genes), np.float32), genes, indptr), (len(types), profiles.shape[1])
    )
    counts.sum_duplicates()
    return counts


def count_data(
    n_cells: int, n_genes: int, n_types: int, rng: np.random.Generator, depth: float = 800
) -> AnnData:
    """Counts with ``obs["type"]`` and ``varm["profiles"]``. 20,000 genes give 600 non-zeros."""
    profiles = expression_profiles(n_genes, n_types, rng)
    types = rng.integers(n_types, size=n_cells)
    parts = np.array_split(types, -(-n_cells // 5000))
    adata = AnnData(sparse.vstack([poisson_counts(profiles, p, depth, rng) for p in parts], "csr"))
    adata.obs["type"], adata.varm["profiles"] = types, profiles.T
    return adata
