"""Plain sample splitting does not cure double dipping: 100 cells of one population, q = 2."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import recipe
from scipy.stats import chi
from sklearn.neighbors import KNeighborsClassifier

import scsel

args = recipe.parser(__doc__, draws=300).parse_args()
draws, rng = 2000 if args.paper else args.draws, np.random.default_rng(args.seed)
rows = []
while len(rows) < draws:
    points = rng.normal(size=(100, 2))
    training, pair = recipe.cluster_and_pick(points[:50], rng)
    labels = (
        KNeighborsClassifier(3)
        .fit(points[:50], training.obs["scsel"].tolist())
        .predict(points[50:])
    )
    first, second = (points[50:][labels == name] for name in pair)
    whole, whole_pair = recipe.cluster_and_pick(points, rng)
    traced = recipe.pvalues(whole, whole_pair, 1.0)
    scsel.tl.selective_kmeans(whole, 3, use_rep="X", holdout=True, sigma=1, rng=rng)
    if len(first) and len(second) and whole.obs["scsel"].nunique() == 3:
        distance = np.linalg.norm(first.mean(axis=0) - second.mean(axis=0))
        rows.append(
            {
                "naive": traced["naive"],
                "sample splitting": chi.sf(distance / np.sqrt(1 / len(first) + 1 / len(second)), 2),
                "trace": traced["known"],
                "holdout": whole.uns["scsel"]["pvals"].loc[*whole_pair],
            }
        )
pvals = pd.DataFrame(rows).dropna()

_, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
axes[0].scatter(*points[:50].T, c=training.obs["scsel"].cat.codes, cmap="Dark2", vmax=7)
axes[1].scatter(*points[50:].T, c=labels.astype(int), cmap="Dark2", vmin=0, vmax=7)
axes[0].set_title("First half, clustered")
axes[1].set_title("Second half, labelled by 3 neighbours")
recipe.qq_plot(axes[2], pvals, ["#CC79A7", "black", "#009E73", "#0072B2"])
axes[2].set_ylabel("p-value")
axes[2].legend(frameon=False, fontsize=8)

paper = ["inflated", "inflated", "0.05", "not in the paper"]
table = pd.DataFrame({"here": (pvals < 0.05).mean(), "paper": paper})
recipe.show(f"Share of p-values below 0.05 in {len(pvals):,} draws", table)
recipe.save(args.output, "sample_splitting")
