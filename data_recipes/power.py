"""Detection probability and conditional power for three true clusters, delta apart.

--model main is the paper's (q = 10). --model dense and sparse are the appendix's (q = 50).
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import recipe

TRUTH = np.repeat(np.arange(3), 50)
STYLES = {0.25: "-", 0.5: "--", 1.0: ":"}


def means(model: str, delta: float, rng: np.random.Generator) -> np.ndarray:
    """Three equidistant means."""
    centres = np.zeros((3, 10 if model == "main" else 50))
    if model == "dense":
        # The appendix prints a squared norm of delta / 2; a distance of delta needs delta^2 / 2.
        centres[:, :5] = np.linalg.qr(rng.normal(size=(5, 3)))[0].T * delta / np.sqrt(2)
    else:
        centres[0, 0], centres[2, 0], centres[1, -1] = -delta / 2, delta / 2, np.sqrt(3) * delta / 2
    return centres


def setting(model: str, sigma: float, delta: int, draws: int, rng: np.random.Generator) -> dict:
    """How often a random pair is two true clusters, and how often each test then rejects."""
    centres, found = means(model, delta, rng)[TRUTH], []
    for _ in range(draws):
        adata, pair = recipe.cluster_and_pick(rng.normal(centres, sigma), rng)
        members = [TRUTH[adata.obs["scsel"].to_numpy() == name] for name in pair]
        if all(len(kinds) == 50 and np.ptp(kinds) == 0 for kinds in members):
            found.append(recipe.pvalues(adata, pair, sigma))
    power = (pd.DataFrame(found, columns=["known", "median", "sample"]) < 0.05).mean()
    return {"sigma": sigma, "delta": delta, "detection": len(found) / draws, **power}


options = recipe.parser(__doc__, draws=100)
options.add_argument("--model", choices=["main", "dense", "sparse"], default="main")
args = options.parse_args()
draws = (200_000 if args.model == "main" else 100_000) if args.paper else args.draws
rng = np.random.default_rng(args.seed)
table = pd.DataFrame([setting(args.model, s, d, draws, rng) for s in STYLES for d in range(2, 11)])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for sigma, rows in table.groupby("sigma"):
    left.plot("delta", "detection", STYLES[sigma], data=rows, c="black", label=f"sigma = {sigma}")
    rows = rows[rows["detection"] * draws >= 10]  # power from fewer detections is noise
    for name in ("known", "median", "sample"):
        label = f"{name} sigma" if sigma == 0.25 else None
        right.plot(rows["delta"], rows[name], STYLES[sigma], c=recipe.COLOURS[name], label=label)
for ax, label in ((left, "Detection probability"), (right, "Conditional power")):
    ax.set(xlabel="delta", ylabel=label, ylim=(-0.02, 1.02))
    ax.legend(frameon=False, loc="lower right")

# The paper has plots only. These are its statements about them.
table["paper"] = np.where((table["sigma"] == 1) & (table["delta"] <= 3), "never detected", "")
title = f"{draws:,} draws each. Paper: both rise with delta; known > median > sample."
recipe.show(title, table.set_index(["sigma", "delta"]))
recipe.save(args.output, f"power_{args.model}")
