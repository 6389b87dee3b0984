"""Every example in the README and the docs is run. A new one fails until it is added here."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from samples import logged, make_counts, make_study, quiet, round_trip, write_core

import scsel
from scsel import get, pl, tl
from scsel.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {p.name: p.read_text("utf-8") for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


SHORT = ("names", "study")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = make_counts(600)
    adata = logged(counts)
    adata.layers["counts"] = counts.X
    adata.obs["sample"] = np.arange(600) % 8
    adata.obs["donor"] = adata.obs["sample"] // 2
    adata.obs["treatment"] = np.where(adata.obs["sample"] % 2, "drug", "control")
    adata.obs["cell_type"] = adata.obs["leiden"].cat.rename_categories({"0": "B cells"})
    return adata


def test_these_are_all_pages_with_examples():
    found = {page for page in PAGES if blocks(page, "(?:py|python|sh|bash|console)")}
    assert found == {
        f"{page}.md"
        for page in (
            "README",
            "choosing",
            "cli",
            "conditions",
            "fields",
            "input",
            "verdicts",
            *SHORT,
        )
    }


def test_readme(adata, capsys):
    names = {"adata": adata}
    for block in blocks("README.md", "python"):
        with quiet():  # of genes that give no names
            exec(block, names)
    assert adata.uns["rank_genes_groups"]["params"]["groupby"] == "refined_type"
    assert Path("report/index.html").exists()
    assert "pval_naive" in capsys.readouterr().out


def test_choosing(adata):
    names = {"scsel": scsel, "tl": tl, "get": get, "pl": pl, "adata": adata}
    names["counts"] = make_counts()
    (path,) = blocks("choosing.md", "python")
    with quiet():  # of genes that give no names
        exec(path, names)
    calls = re.findall(r"\? \| `(.*?)`", PAGES["choosing.md"])
    assert len(calls) > 5
    for call in calls:
        eval(call, names)


@pytest.mark.parametrize(
    "line",
    [
        line
        for page in ("README.md", "cli.md")
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("scsel") and "demo" not in line  # test_cli.py runs the demo
    ],
)
def test_commands(line, adata, tmp_path):
    counts = make_counts()
    counts.obsm["X_umap"] = logged(counts).obsm["X_pca"][:, :2]
    round_trip(counts, tmp_path / "counts.h5ad")
    for name in ("annotated", "study"):
        round_trip(adata, tmp_path / f"{name}.h5ad")
    words = shlex.split(line)
    if "core/" in words:
        Path("study.h5ad").unlink()
        write_core(make_study(np.random.default_rng(0)), "core").to_excel("sheet.xlsx", index=False)
        words.append("--no-umap")
    assert main(words[1:]) == 0
    assert Path(words[words.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", SHORT)
def test_short_pages(page, adata):
    tl.refine_clusters(adata, "leiden")
    with quiet():
        exec(*blocks(f"{page}.md", "python"), {"scsel": scsel, "adata": adata})
    assert adata.uns["rank_genes_groups"]["params"]["groupby"].endswith("_type")


def test_verdicts(adata):
    tl.refine_clusters(adata, "leiden")
    names = {"scsel": scsel, "adata": adata}
    for block in blocks("verdicts.md", "python"):
        exec(block, names)
    assert "T cells" in Path("report/index.html").read_text("utf-8")


def test_conditions(adata):
    names = {"scsel": scsel, "adata": adata}
    comparing, pathways = blocks("conditions.md", "python")
    exec(comparing, names)
    assert len(names["shares"]) == 3
    pytest.importorskip("decoupler")
    pytest.importorskip("gseapy")
    adata.X = adata.X.multiply(np.arange(120) != 100).tocsr()  # a gene that cannot be tested
    tl.rank_genes_groups(adata, "cell_type")
    sets = {f"set {k}": list(adata.var_names[20 * k : 20 * k + 20]) for k in range(5)}
    net = pd.DataFrame(
        [(name, gene) for name in sets for gene in sets[name]], columns=["source", "target"]
    )
    exec(pathways, names := names | {"net": net, "gene_sets": sets})
    assert np.isfinite(names["activities"]).all(axis=None)
    assert len(names["enriched"].res2d) == 5


def test_scanpys_filter(counts):
    tl.selective_kmeans(counts, 3, holdout=True)
    tl.rank_genes_groups(counts)
    names = {"sc": sc, "adata": counts}
    exec(*blocks("fields.md", "python"), names)
    assert "rank_genes_groups_filtered" in names["passed"].uns


def test_dask_cluster(counts, monkeypatch):
    import dask.array
    import distributed

    # Its workers stay off the network, and it opens no dashboard.
    local = distributed.LocalCluster
    monkeypatch.setattr(
        "dask.distributed.LocalCluster",
        lambda **options: local(**options, host="127.0.0.1", dashboard_address=None),
    )
    names = {}
    exec(*blocks("input.md", "python"), names)
    with names["cluster"], names["client"], quiet():
        counts.X = dask.array.from_array(counts.X.toarray(), chunks=(100, -1))
        tl.preprocess(counts)
    assert counts.obsm["X_scsel"].shape == (300, 20)
