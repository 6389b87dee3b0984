"""Draw overview.png and study.png into docs/figures. Usage: readme_figure.py DATA_DIR"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import scanpy as sc

import scsel
from scsel.cli import main

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from real_data import leiden, prepared

cases = {"pbmc3k": "2,700 blood cells", "sorted cd56_nk": "One population: sorted NK cells"}
figure = plt.figure(figsize=(11, 6.8), layout="constrained")
panels = figure.subfigures(2, height_ratios=[1.25, 1])
for panel, (name, title) in zip(panels, cases.items(), strict=True):
    adata = leiden(prepared(Path(sys.argv[1]), name), 0)
    sc.tl.umap(adata)
    scsel.tl.refine_clusters(adata, "leiden")
    left, middle, right = panel.subplots(1, 3, width_ratios=[1, 1, 0.9])
    for ax, key, label in ((left, "leiden", "Leiden"), (middle, "refined", "Refined")):
        scsel.pl.umap(adata, key=key, legend_loc="on data", title=label, ax=ax, show=False)
    if adata.obs["refined"].nunique() > 1:
        scsel.pl.borders(adata, ax=right, show=False)
    else:
        right.set_axis_off()
    panel.suptitle(title, weight="bold")
figure.savefig(Path(__file__).parent / "figures" / "overview.png", dpi=110)

with TemporaryDirectory() as folder:
    source = Path(sys.argv[1], "studies", "kang_4donors.h5ad")
    flags = "--batch-key sample --donor-key donor --condition-key condition --no-mito"
    main(["refine", str(source), "-o", f"{folder}/out.h5ad", "--report", folder, *flags.split()])
    images = [plt.imread(f"{folder}/{name}.png") for name in ("map", "conditions")]
widths = [image.shape[1] for image in images]
figure, axes = plt.subplots(1, 2, figsize=(12, 4), width_ratios=widths, layout="constrained")
for ax, image in zip(axes, images, strict=True):
    ax.imshow(image)
    ax.set_axis_off()
figure.savefig(Path(__file__).parent / "figures" / "study.png", dpi=130)
