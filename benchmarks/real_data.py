"""The real data sets, and scanpy's usual notebook."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, read_h5ad
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

#: Data of several types, with the column of ``obs`` that names them.
TYPED = {
    "pbmc3k": "cell_type",
    "pbmc_facs": "subpop",
    "onek1k_40donors": "cell_type",
    "baron_pancreas": "cell_type",
    "jurkat_293t": "cell_line",
    "mixology_10x_3cl_894genes": "cell_line",
    "mixology_rnamix_celseq2": "mix",
    "kolodziejczyk_mesc": "culture",
    "pancreas_endocrinogenesis": "cell_type",
    "paul15_myeloid": "cell_type",
    "mouse_cortex_44types": "cell_type",
}
#: Data with fine or rare types, by which refining is judged, and their columns.
FINE = {name: TYPED[name] for name in list(TYPED)[:9]} | {"pbmc_facs": "sample"}
FINE |= dict.fromkeys(
    (
        "zeisel_47types", "cord_blood", "worm_neurons", "cerebellum", "osmfish_cortex",
        "samusik_cytof", "deng_embryos", "pollen_lines", "mixology_rnamix_sortseq",
    ),
    "truth",
)  # fmt: skip
#: The F1 score from which a type counts as kept.
KEPT = 0.7
#: Counts go to the median depth, as by scanpy's default, or to 10,000; "scaled" also scales genes.
RECIPES = ("median", "10,000", "scaled")
SORTED = ["b_cells", "cd56_nk", "memory_t", "naive_t"]
#: Data of one type: the file, and the column and value that select the cells.
SINGLE: dict[str, tuple[str, ...]] = {
    "null_ercc_klein": ("null_ercc_klein",),
    "null_ercc_svensson2": ("null_ercc_svensson2",),
    **{f"sorted {name}": ("pbmc_facs", "sample", name) for name in SORTED},
    "293T": ("jurkat_293t", "cell_line", "293T"),
    **{n: ("mixology_10x_3cl_894genes", "cell_line", n) for n in ("H1975", "H2228", "HCC827")},
}


def read(folder: Path, name: str) -> AnnData:
    """The counts of one of the data sets above, with the known types in ``obs["type"]``."""
    file, *subset = SINGLE.get(name, (name,))
    path = folder / f"{file}.h5ad"
    adata = read_h5ad(path if path.exists() else folder / "studies" / path.name)
    if subset:
        adata = adata[adata.obs[subset[0]] == subset[1]].copy()
    column = "truth" if "truth" in adata.obs else (FINE | TYPED).get(name)
    adata.obs["type"] = adata.obs[column].astype(str) if column else "one"
    return adata


def embed(adata: AnnData, recipe: str = "10,000", also: Sequence[str] = ()) -> AnnData:
    """Normalise counts, log them, and take 50 PCs of 2,000 variable genes, and those ``also``."""
    sc.pp.filter_genes(adata, min_cells=3)
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata, target_sum=None if recipe == "median" else 1e4)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        adata.var["highly_variable"] |= adata.var_names.isin(also)
    return pca(adata, scale=recipe == "scaled")


def pca(adata: AnnData, *, scale: bool = False) -> AnnData:
    """50 principal components. ``X`` is not changed."""
    used = np.asarray(adata.var.get("highly_variable", np.ones(adata.n_vars, bool)))
    genes = AnnData(adata[:, used].to_df().to_numpy(copy=True))
    if scale:
        sc.pp.scale(genes, max_value=10)
    solver = "covariance_eigh" if genes.n_obs > 2 * genes.n_vars else "arpack"
    sc.pp.pca(genes, min(50, min(genes.shape) - 1), svd_solver=solver)
    adata.obsm["X_pca"] = genes.obsm["X_pca"]
    adata.varm["PCs"] = np.zeros((adata.n_vars, genes.varm["PCs"].shape[1]))
    adata.varm["PCs"][used] = genes.varm["PCs"]
    return adata


def prepared(folder: Path, name: str, recipe: str = "median") -> AnnData:
    """A data set with its embedding, made once."""
    # A cache here would take the default recipe and the same one, spelled out, for two.
    return _prepared(folder, name, recipe)


@cache
def _prepared(folder: Path, name: str, recipe: str) -> AnnData:
    adata = read(folder, name)
    if name == "samusik_cytof":  # transformed intensities, which are taken as they are
        adata.obsm["X_pca"] = adata.to_df().to_numpy()
        return adata
    return embed(adata, recipe)


def harmony(adata: AnnData, samples: str, seed: int) -> AnnData:
    """Leiden's labels in Harmony's embedding of the samples. Needs harmonypy (GPL)."""
    from harmonypy import run_harmony

    points = adata.obsm["X_pca"]
    found = np.array(
        run_harmony(
            points, adata.obs[[samples]].astype(str), samples, verbose=False, random_state=seed
        ).Z_corr
    )
    adata.obsm["X_pca_harmony"] = found if found.shape == points.shape else found.T
    adata.uns.pop("neighbors", None)
    return leiden(adata, seed, "X_pca_harmony")


def kmeans(adata: AnnData, n_clusters: int, seed: int, use_rep: str = "X_pca") -> AnnData:
    """Labels from k-means on all cells, in place of Leiden's."""
    found = KMeans(n_clusters, n_init=3, random_state=seed).fit_predict(adata.obsm[use_rep])
    adata.obs["leiden"] = pd.Categorical(found.astype(str))
    return adata


def majority(adata: AnnData, key: str = "leiden") -> pd.Series:
    """Each cluster's most common type."""
    return pd.crosstab(adata.obs[key].astype(str), adata.obs["type"]).idxmax(axis=1)


def kept_types(types: pd.Series, labels: pd.Series) -> set[str]:
    """The types that are found again, if each cluster is named for its commonest type."""
    table = pd.crosstab(np.asarray(labels), np.asarray(types))
    named = table.groupby(table.idxmax(axis=1)).sum()
    scores = {k: 2 * named.loc[k, k] / (named.loc[k].sum() + table[k].sum()) for k in named.index}
    return {name for name, score in scores.items() if score >= KEPT}


def leiden(adata: AnnData, seed: int, use_rep: str = "X_pca", resolution: float = 1) -> AnnData:
    """scanpy's graph, unless it is there, and Leiden."""
    if "neighbors" not in adata.uns:
        sc.pp.neighbors(adata, use_rep=use_rep, transformer="sklearn")
    options = {"flavor": "igraph", "n_iterations": 2, "directed": False}
    sc.tl.leiden(adata, resolution=resolution, random_state=seed, **options)
    return adata


def agreement(name: str, types: pd.Series, labels: dict[str, pd.Series]) -> list[dict[str, Any]]:
    """A record for each method's labels."""
    return [
        {"data": name, "types": types.nunique(), "method": method, "clusters": own.nunique()}
        | {"kept": len(kept_types(types, own)), "ARI": adjusted_rand_score(types, own)}
        for method, own in labels.items()
    ]


def agreement_rows(scores: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The types that each method keeps in each data set, then the totals and the ARI."""
    means = pd.DataFrame(scores).groupby(["data", "types", "method"], sort=False).mean()
    for (name, n_types), own in means["kept"].unstack(sort=False).iterrows():
        yield {"data": name, "types": n_types, **own.map("{:g}".format)}
    by_method = means.groupby("method", sort=False)
    n_types = sum(n for _, n in means.index.droplevel("method").unique())
    yield {"data": "all", "types": n_types, **by_method["kept"].sum().map("{:.1f}".format)}
    yield {
        "data": "clusters in all",
        "types": "",
        **by_method["clusters"].sum().round().astype(int),
    }
    yield {"data": "mean ARI", "types": "", **by_method["ARI"].mean().map("{:.2f}".format)}
