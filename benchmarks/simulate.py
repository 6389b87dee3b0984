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
    profiles: np.ndarray,
    types: np.ndarray,
    depth: float,
    rng: np.random.Generator,
    spread: float = 0.3,
) -> sparse.csr_matrix:
    """Poisson counts, drawn molecule by molecule, with log-normal variation in depth."""
    totals = rng.poisson(depth * np.exp(spread * rng.normal(size=len(types))))
    genes = np.empty(totals.sum(), np.int32)
    owner = np.repeat(types.astype(np.int16), totals)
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
    n_cells: int,
    n_genes: int,
    n_types: int,
    rng: np.random.Generator,
    depth: float = 800,
    spread: float = 0.3,
) -> AnnData:
    """Counts with ``obs["type"]`` and ``varm["profiles"]``. 20,000 genes give 600 non-zeros."""
    profiles = expression_profiles(n_genes, n_types, rng)
    types = rng.integers(n_types, size=n_cells)
    parts = np.array_split(types, -(-n_cells // 5000))
    adata = AnnData(
        sparse.vstack([poisson_counts(profiles, p, depth, rng, spread) for p in parts], "csr")
    )
    adata.obs["type"], adata.varm["profiles"] = types, profiles.T
    return adata


def overdispersed_counts(n_cells: int, n_genes: int, rng: np.random.Generator) -> AnnData:
    """One population of negative binomial counts, with a dispersion of 0.3 and varying depth."""
    profile = expression_profiles(n_genes, 1, rng)[0]
    parts = []
    for depths in np.array_split(1000 * rng.lognormal(0, 0.6, n_cells), -(-n_cells // 5000)):
        means = np.outer(depths, profile) * rng.gamma(1 / 0.3, 0.3, (len(depths), n_genes))
        parts.append(sparse.csr_matrix(rng.poisson(means), dtype=np.float32))
    return AnnData(sparse.vstack(parts, "csr"))


def donor_data(n_donors: int, rng: np.random.Generator, *, by_type: bool) -> AnnData:
    """Counts of 1,000 genes in three types, 400 cells a donor.

    Donors differ in composition, and shift every gene (log SD 0.3). With ``by_type`` each donor
    also shifts every gene in each type on its own (log SD 0.2).
    """
    profiles = expression_profiles(1000, 3, rng)
    differs, parts, types = np.ptp(profiles, axis=0) > 0, [], []
    for _ in range(n_donors):
        own = profiles * np.exp(0.3 * rng.normal(size=1000))
        # The markers keep their joint share, so that normalising leaves the other genes equal.
        own[:, differs] *= own[0, differs].sum() / own[:, differs].sum(axis=1, keepdims=True)
        own *= np.exp(0.2 * by_type * rng.normal(size=own.shape))
        types.append(rng.choice(3, 400, p=rng.dirichlet([3, 3, 3])))
        parts.append(poisson_counts(own / own.sum(axis=1, keepdims=True), types[-1], 2000, rng))
    adata = AnnData(sparse.vstack(parts, "csr"))
    adata.obs["type"], adata.varm["profiles"] = np.concatenate(types), profiles.T
    adata.obs["donor"] = np.repeat(np.arange(n_donors), 400).astype(str)
    return adata


def one_population(
    shape: str, n_cells: int, rng: np.random.Generator, n_at_start: int = 0
) -> np.ndarray:
    """Ten dimensions with one peak, or along one curve.

    ``n_at_start`` is for curves alone: so many more cells lie where the curve begins.
    """
    noise = rng.normal(size=(n_cells + n_at_start, 10))
    along = np.append(rng.random(n_cells), np.zeros(n_at_start))
    if shape in ("arc", "ring"):
        angles = along * np.pi * (1 if shape == "arc" else 2)
        noise[:, :2] += 10 * np.column_stack([np.cos(angles), np.sin(angles)])
    elif shape == "S-curve":
        angles = (along - 0.5) * 3 * np.pi
        noise[:, :2] += 6 * np.column_stack(
            [np.sin(angles), np.sign(angles) * (np.cos(angles) - 1)]
        )
    elif shape == "horseshoe":  # the principal components of a trajectory are cosines
        waves = np.arange(1, 6)
        noise[:, :5] += 12 * np.cos(np.pi * waves * along[:, None]) / waves
    elif shape == "helix":
        angles = 4 * np.pi * along
        noise[:, :3] += np.column_stack([6 * np.cos(angles), 6 * np.sin(angles), 25 * along])
    elif shape == "line":
        noise[:, 0] += 30 * along
    elif shape == "elongated":
        noise[:, 0] *= 10
    elif shape == "long tail":  # about as long as "elongated", but skewed
        noise[:, 0] = 8 * rng.gamma(2, size=n_cells)
    elif shape == "box":
        return rng.random((n_cells, 10)) * 0.8 ** np.arange(10)
    elif shape == "t3":
        return noise / np.sqrt(rng.chisquare(3, (n_cells, 1)) / 3)
    elif shape == "log-normal":
        return np.exp(noise)
    return noise


def labelled(n_cells: int, n_groups: int, n_clusters: int, rng: np.random.Generator) -> AnnData:
    """Gaussian groups in 50 dimensions, each cut into pieces along an axis of the noise."""
    noise, groups = rng.normal(size=(n_cells, 50)), rng.integers(n_groups, size=n_cells)
    n_pieces = n_clusters // n_groups
    obs = {"label": groups * n_pieces + noise[:, :n_pieces].argmax(axis=1)}
    noise += rng.normal(size=(n_groups, 50))[groups]
    return AnnData(obs=obs | {"total_counts": rng.lognormal(size=n_cells)}, obsm={"X_pca": noise})
