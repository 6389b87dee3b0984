"""What ``scsel demo`` and ``scsel run`` do."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import ScselWarning, datasets, get, tl
from . import files


def run(
    source: Path, output: Path, force: bool, genome: str | None, n_clusters: int, **options: Any
) -> None:
    """Cluster and test the counts in ``source``, print the results and save them."""
    files.check_output(output, force)
    adata = files.read(source, genome)
    tl.selective_kmeans(adata, n_clusters, **options)
    _print_tests(adata)
    if not options["holdout"] and options["conditioning"] == "trace":
        print("\nThe paper's test misses many real differences. --holdout has more power.")
    if options["holdout"] and adata.X is not None:
        # A ranking that came with the file is the user's.
        key = "scsel_markers" if "rank_genes_groups" in adata.uns else "rank_genes_groups"
        tl.rank_genes_groups(adata, key_added=key)
        _print_markers(adata, key)
    files.write(adata, output, force)
    print(f"\nWrote {output}")


def demo(output: Path) -> None:
    """Run the paper's test and holdout on the embedded PBMCs."""
    import matplotlib.pyplot as plt

    from .. import pl

    def save(name: str) -> None:
        plt.savefig(output / f"{name}.png", dpi=150)
        plt.close()

    output.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    print("The paper's test on 700 PBMCs. The first run compiles code, which takes a minute.\n")
    adata = datasets.pbmc700()
    tl.selective_kmeans(adata, 5)
    _print_tests(adata)
    pl.heatmap(adata, show=False)
    save("heatmap")
    pl.truncation(adata, "0", "1", show=False)
    save("truncation")

    print("\nThe same cells with holdout=True, which has more power and can test genes.\n")
    tl.kmeans(adata, 5, holdout=True, key_added="holdout")
    tl.test_clusters(adata, key="holdout")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScselWarning)  # that rare genes are not tested
        tl.rank_genes_groups(adata, "holdout")
    _print_tests(adata, "holdout")
    _print_markers(adata, "rank_genes_groups")
    pl.heatmap(adata, key="holdout", show=False)
    save("holdout_heatmap")
    pl.markers(adata, "0", show=False)
    save("holdout_markers")

    print("\nComputing the UMAP ...", flush=True)
    tl.umap(adata)
    for key, name in (("scsel", "umap"), ("holdout", "holdout_umap")):
        pl.umap(adata, key=key, show=False)
        save(name)
    print(f"Saved the figures in {output}")


def _print_tests(adata: AnnData, key: str = "scsel") -> None:
    print(f"{adata.obs[key].notna().sum():,} of {adata.n_obs:,} cells have a cluster.")
    table = get.cluster_tests_df(adata, key=key)
    print(table.to_string(index=False, float_format="{:.3g}".format), flush=True)


def _print_markers(adata: AnnData, key: str) -> None:
    ranking, rows = adata.uns[key], []
    for group in ranking["names"].dtype.names:
        higher = (ranking["pvals_adj"][group] < 0.05) & (ranking["scores"][group] > 0)
        top = " ".join(map(str, ranking["names"][group][higher][:6]))
        rows.append({"cluster": group, "markers": np.sum(higher), "top markers": top})
    print("\nGenes that are higher in each cluster than in the rest, at 5% FDR:")
    print(pd.DataFrame(rows).to_string(index=False), flush=True)
