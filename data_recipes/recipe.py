"""What the recipes share: their options, their output, and the simulations' one step."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

import scsel

COLOURS = {"naive": "#CC79A7", "known": "#009E73", "median": "#E69F00", "sample": "#0072B2"}


def parser(description: str | None, draws: int | None = None) -> argparse.ArgumentParser:
    """The common options; those of simulations too, if there is a default number of draws."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--output", type=Path, default=Path("figures"), help="folder for figures")
    options.add_argument("--seed", type=int, default=0)
    if draws is not None:
        options.add_argument("--draws", type=int, default=draws, help=f"default: {draws}")
        options.add_argument("--paper", action="store_true", help="draw as often as the paper")
    return options


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table."""
    print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)


def save(folder: Path, name: str) -> None:
    """Save and close the current figure."""
    folder.mkdir(parents=True, exist_ok=True)
    plt.savefig(folder / f"{name}.png", dpi=110)
    plt.close()
    print(f"Saved {folder / name}.png")


def cluster_and_pick(points: np.ndarray, rng: np.random.Generator) -> tuple[AnnData, list[str]]:
    """Three k-means clusters, and two of them at random."""
    adata = AnnData(points)
    scsel.tl.kmeans(adata, 3, use_rep="X", rng=rng)
    return adata, [str(label) for label in rng.choice(3, 2, replace=False)]


def pvalues(adata: AnnData, pair: list[str], sigma: float) -> dict[str, float]:
    """The paper's four p-values for one pair."""
    found = {}
    for name, value in (("median", "median"), ("sample", "sample"), ("known", sigma)):
        scsel.tl.test_clusters(adata, sigma=value)
        found[name] = adata.uns["scsel"]["pvals"].loc[*pair]
    found["naive"] = adata.uns["scsel"]["pvals_naive"].loc[*pair]
    return {name: found[name] for name in COLOURS}


def qq_plot(ax: Axes, pvals: pd.DataFrame, colours: list[str]) -> None:
    """Each column's quantiles against the uniform's."""
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--")
    for (name, values), colour in zip(pvals.items(), colours, strict=True):
        uniform = (np.arange(len(values)) + 0.5) / len(values)
        ax.plot(uniform, np.sort(values), color=colour, label=name)
    ax.set(xlabel="Uniform quantile", aspect="equal")
