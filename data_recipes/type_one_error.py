"""Type I error under the global null: 150 cells, three clusters, sigma = 1."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import recipe

args = recipe.parser(__doc__, draws=300).parse_args()
draws, rng = 3000 if args.paper else args.draws, np.random.default_rng(args.seed)
_, axes = plt.subplots(1, 4, figsize=(11, 3.1), sharey=True, layout="constrained")
rates = {}
for ax, q in zip(axes, (2, 10, 50, 100), strict=True):
    runs = (recipe.cluster_and_pick(rng.normal(size=(150, q)), rng) for _ in range(draws))
    pvals = pd.DataFrame([recipe.pvalues(adata, pair, 1.0) for adata, pair in runs])
    rates[f"q = {q}"] = (pvals < 0.05).mean()
    recipe.qq_plot(ax, pvals, list(recipe.COLOURS.values()))
    ax.set_title(f"q = {q}")
axes[0].set_ylabel("p-value")
axes[0].legend(frameon=False)

table = pd.DataFrame(rates).assign(paper=["inflated", "0.05", "0.05", "0.05"])
recipe.show(f"Share of p-values below 0.05 in {draws:,} draws (the paper has plots only)", table)
recipe.save(args.output, "type_one_error")
