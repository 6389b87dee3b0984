"""Types across samples. Harmony's column needs harmonypy."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from real_data import agreement, agreement_rows, embed, harmony, kept_types, leiden, prepared, read
from report import Row
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import scsel

#: Each study's column of samples.
STUDIES = dict.fromkeys(
    ("kang_4donors", "mixology_3protocols", "pig_airway", "tal1_chimera", "lupus_children"),
    "sample",
) | {"baron_pancreas": "donor", "kolodziejczyk_mesc": "batch", "onek1k_40donors": "donor"}


def studies(data: Path, seeds: int) -> Iterator[Row]:
    """Clusters, types kept and ARI, as means over the seeds."""
    scores = []
    for name, samples in STUDIES.items():
        adata = prepared(data, name).copy()
        for seed in range(seeds):
            labels = {"Harmony, Leiden": harmony(adata.copy(), samples, seed).obs["leiden"]}
            labels["Leiden"] = leiden(adata, seed).obs["leiden"]
            scsel.tl.refine_clusters(adata, "leiden", batch_key=samples, rng=seed)
            labels |= {"refined": adata.obs["refined"], "its states": adata.obs["refined_state"]}
            scsel.tl.refine_clusters(adata, rng=seed)
            scores += agreement(
                name, adata.obs["type"], labels | {"from none": adata.obs["refined"]}
            )
    return agreement_rows(scores)


def _mixing(points: np.ndarray, samples: np.ndarray, types: np.ndarray) -> tuple[float, float]:
    """Of 15 neighbours: those from other samples, over what chance gives; and those of the type."""
    near = NearestNeighbors(n_neighbors=15).fit(points).kneighbors()[1]
    shares = pd.crosstab(types, samples, normalize="index").to_numpy()[types, samples]
    mixing = (samples[near] != samples[:, None]).mean() / (1 - shares).mean()
    return mixing, (types[near] == types[:, None]).mean()


def aligned(data: Path, seeds: int) -> Iterator[Row]:
    """The aligned embedding, beside the plain one and Harmony's, and its range over the seeds."""
    for name, column in STUDIES.items():
        adata = harmony(prepared(data, name).copy(), column, 0)
        del adata.uns["neighbors"]
        codes = [pd.factorize(adata.obs[own])[0] for own in (column, "type")]
        ours = []
        for seed in range(seeds):
            scsel.tl.refine_clusters(leiden(adata, seed), "leiden", batch_key=column, rng=seed)
            ours.append(_mixing(adata.obsm["X_refined_aligned"], *codes))
        found = {"PCA": _mixing(adata.obsm["X_pca"], *codes), "aligned": np.mean(ours, axis=0)}
        found["Harmony"] = _mixing(adata.obsm["X_pca_harmony"], *codes)
        row = {f"mixing: {method}": f"{own[0]:.2f}" for method, own in found.items()}
        row["range over seeds"] = f"{np.ptp(ours, axis=0)[0]:.2f}"
        yield {"data": name} | row | {f"purity: {k}": f"{own[1]:.2f}" for k, own in found.items()}


def _of_one_arm(obs: pd.DataFrame, key: str) -> str:
    shares = pd.crosstab(obs[key], obs["condition"], normalize="columns")
    return f"{obs[key].isin(shares.index[shares.min(axis=1) < shares.max(axis=1) / 5]).mean():.1%}"


def interferon(data: Path, seeds: int) -> Iterator[Row]:
    """Kang's cells, whose treatment changes no type's share: from counts to types and subtypes."""
    adata = read(data, "kang_4donors")
    scsel.tl.preprocess(adata, recipe="scanpy", mito=False, batch_key="sample")
    obs = adata.obs
    is_t_or_nk = obs["type"].str.contains(r"\bT\b|NK")
    for start, seed in product(("leiden", None), range(seeds)):
        leiden(adata, seed, "X_scsel")
        scsel.tl.refine_clusters(adata, start, donor_key="donor", rng=seed)
        scsel.tl.name_clusters(adata)
        scsel.tl.compare_conditions(adata, "refined_type", "condition")
        changed = scsel.get.shares_df(adata).query("pvals_adj < 0.05")
        shares = is_t_or_nk.groupby(adata.obs["refined"]).mean()
        restriction = "refined", shares.index[shares > 0.5].tolist()
        scsel.tl.refine_clusters(adata, restrict_to=restriction, key_added="fine", rng=seed)
        obs = adata.obs
        yield {
            "start": start or "none",
            "seed": seed,
            "in clusters of one arm": _of_one_arm(obs, "refined"),
            "in such states": _of_one_arm(obs, "refined_state"),
            "in such types": _of_one_arm(obs, "refined_type"),
            "types kept in states": len(kept_types(obs["type"], obs["refined_state"])),
            "T and NK kinds kept": len(
                kept_types(obs["type"][is_t_or_nk], obs["fine_state"][is_t_or_nk])
            ),
            "changes of abundance": (changed["kind"] == "abundance").sum(),
            "shifts": (changed["kind"] == "shift").sum(),
        }


def _are_joined(adata: AnnData, first: str, second: str) -> bool:
    """Whether most cells of both types are in one cluster."""
    cells = pd.crosstab(adata.obs["type"], adata.obs["refined"], normalize="index")
    return bool((cells.loc[[first, second]] > 0.5).all().any())


def unshared_types(data: Path, seeds: int) -> Iterator[Row]:
    """One type is taken from half the samples, and another from the rest: the pairs joined.

    Pairs that refining joins even in all the data do not count.
    """
    for name in ("kang_4donors", "baron_pancreas", "onek1k_40donors", "pig_airway"):
        samples = STUDIES[name]
        whole = leiden(prepared(data, name).copy(), 0)
        scsel.tl.refine_clusters(whole, "leiden", batch_key=samples)
        types = whole.obs["type"]
        # Kang's samples are then its two conditions, which is the hardest case.
        in_half = whole.obs[samples].isin(sorted(set(whole.obs[samples]))[::2])
        pairs = [own for own in combinations(sorted(set(types)), 2) if not _are_joined(whole, *own)]
        joined = []
        for first, second in pairs:
            is_kept = (types != first).where(in_half, types != second).to_numpy()
            adata = AnnData(obs=whole.obs[is_kept], obsm={"X_pca": whole.obsm["X_pca"][is_kept]})
            scsel.tl.refine_clusters(adata, batch_key=samples, key_added="again", split=False)
            adata.obs["refined"] = adata.obs["again"]
            if _are_joined(adata, first, second):
                joined.append(f"{first} and {second}")
        yield {"data": name, "pairs": len(pairs), "joined": "; ".join(joined) or "none"}


def random_samples(data: Path, seeds: int) -> Iterator[Row]:
    """Cells dealt to samples at random: clusters, distinct ones, and the ARI with no batch_key."""
    for name in ("pbmc3k", "cord_blood"):
        adata = leiden(embed(read(data, name), "median"), 0)
        scsel.tl.refine_clusters(adata, "leiden", batch_key=False, key_added="plain")
        for n_samples in (1, 4, 40, 200):
            found: Counter = Counter()
            for seed in range(seeds):
                adata.obs["dealt"] = np.random.default_rng(seed).integers(
                    n_samples, size=adata.n_obs
                )
                scsel.tl.refine_clusters(adata, "leiden", batch_key="dealt", rng=seed + 1)
                verdicts = scsel.get.clusters_df(adata)["verdict"]
                found["clusters"] += len(verdicts)
                found["distinct"] += (verdicts == "distinct").sum()
                found["ARI"] += adjusted_rand_score(adata.obs["plain"], adata.obs["refined"])
            yield {"data": name, "samples": n_samples} | {
                k: f"{n / seeds:.3g}" for k, n in found.items()
            }
