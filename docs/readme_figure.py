"""Draw docs/figures/overview.png, the README's figure."""

from pathlib import Path

import matplotlib.pyplot as plt

import scsel

pbmcs = scsel.datasets.pbmc700()
monocytes = pbmcs[pbmcs.obs["bulk_labels"] == "CD14+ Monocyte"].copy()
cases = {"Monocytes alone, cut into three clusters": monocytes, "All blood cells": pbmcs}

figure = plt.figure(figsize=(9.5, 6), layout="constrained")
for panel, (title, adata) in zip(figure.subfigures(2), cases.items(), strict=True):
    scsel.tl.selective_kmeans(adata, 3, conditioning="final", n_init=10)
    scsel.tl.umap(adata)
    left, *right = panel.subplots(1, 3)
    scsel.pl.umap(adata, legend_loc="on data", size=12, ax=left, show=False)
    scsel.pl.heatmap(adata, ax=right, show=False)
    panel.suptitle(title, weight="bold")
figure.savefig(Path(__file__).parent / "figures" / "overview.png", dpi=110)
