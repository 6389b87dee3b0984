"""``scsel refine`` and ``write_report``: what the page says, and what it leaves alone."""

import re
from datetime import date

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from samples import (
    assert_same,
    kmeans_labels,
    logged,
    make_counts,
    quiet,
    round_trip,
    state,
    text_of,
)
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import scsel
from scsel import get, tl, write_report
from scsel.cli import main


def refine(adata, folder, *options):
    round_trip(adata, folder / "in.h5ad")
    line = ["refine", folder / "in.h5ad", "-o", folder / "out.h5ad", "--report", folder / "r"]
    assert main([*map(str, line), "--no-umap", *options]) == 0
    return anndata.read_h5ad(folder / "out.h5ad")


def test_the_page_counts_the_cells_that_moved(usual, tmp_path):
    given = usual.obs["type"].to_numpy(copy=True)
    given[np.flatnonzero(given == 0)[:2]] = 1
    usual.obs["given"] = pd.Categorical(given)
    tl.refine_clusters(usual, "given")
    text = text_of(write_report(usual, tmp_path))
    assert text.count("from other given clusters") == 1
    assert "It has 2 cells from other given clusters" in text


def test_the_page_opens_with_the_answer(usual, tmp_path):
    halves = np.where(np.arange(300) % 2, "left", "right")
    usual.obs["given"] = np.where(usual.obs["type"] == 0, halves, "mixed")
    usual.obs.loc[usual.obs_names[:2], "given"] = None
    tl.refine_clusters(usual, "given", rng=3)
    before = state(usual)
    text = text_of(write_report(usual, tmp_path))
    assert_same(state(usual), before)
    name = dict(zip(usual.obs["type"][2:], usual.obs["refined"][2:], strict=True))
    parts = sorted([name[1], name[2]])
    for sentence in (
        "The 298 cells form 3 separate populations.",
        f"Joined: left and right into {name[0]}. Split: mixed into {parts[0]} and {parts[1]}.",
        "Left out: 2 of 300 cells (no label: 2).",
        f"scsel {scsel.__version__} in the embedding “X_pca”, with the seed 3.",
    ):
        assert sentence in text
    for file in ("markers.csv", "markers_nearest.csv"):
        table = pd.read_csv(tmp_path / file)
        assert set(table["names"][table["group"] == name[1]][:10]) == {f"G1{j}" for j in range(10)}
    assert pd.read_csv(tmp_path / "cells.csv")["refined"][2:].tolist() == list(
        usual.obs["refined"][2:]
    )


def test_stored_markers_and_warnings_are_used_under_the_present_names(usual, tmp_path):
    usual.obsm["X_harmony"] = usual.obsm["X_pca"][:, :8]
    with quiet():
        tl.refine_clusters(usual, "leiden", use_rep="X_harmony")
        tl.rank_genes_groups(usual, "refined", mask_var=np.arange(120) > 4, key_added="mine")
        usual = round_trip(usual, tmp_path / "x.h5ad")
        usual.obs["refined"] = usual.obs["refined"].cat.rename_categories(["T", "B", "NK"])
        text = text_of(write_report(usual, tmp_path))
    assert "Report as types: T, B and NK." in text
    assert text.count("looks integrated") == 1
    expected = get.rank_genes_groups_df(
        usual, key="mine", pval_cutoff=0.05, sort_by="specificity"
    ).query("scores > 0")
    assert_same(
        *(
            t[["group", "names"]].reset_index(drop=True)
            for t in (pd.read_csv(tmp_path / "markers.csv"), expected)
        )
    )


def test_any_labels_get_a_report_of_their_own(usual, tmp_path):
    with pytest.raises(ValueError, match=r"Run scsel\.tl\.refine_clusters first"):
        write_report(usual, tmp_path)
    tl.refine_clusters(usual, "leiden")
    usual.obs["names"] = usual.obs["refined"].map({"A": "T", "B": "NK", "C": "NK"})
    for adata, key, n_clusters in ((usual[:200].copy(), "refined", 3), (usual, "names", 2)):
        before = state(adata)
        text = text_of(write_report(adata, tmp_path, key, title="My blood"))
        assert_same(state(adata), before)
        table = pd.read_csv(tmp_path / "clusters.csv")
        assert (len(table), table["n_cells"].sum()) == (n_clusters, adata.n_obs)
        assert f"My blood · {adata.n_obs} cells" in text
        assert str(date.today()) in text


@pytest.mark.parametrize(
    "stored",
    [
        {"leiden": {"params": {"resolution": own, "n_iterations": 2}}}
        for own in ([1.0], np.array([1.0, 2.0]), None)
    ]
    + [
        {"leiden": {"params": None}, "refined_colors": {"A": "red"}, "leiden_colors": [1, "nan", 3]}
    ],
)
def test_what_other_programs_store_does_not_stop_the_page(stored, usual, tmp_path):
    tl.refine_clusters(usual, "leiden")
    usual.uns.update(stored)
    assert "3 separate populations" in text_of(write_report(usual, tmp_path))


def test_numbered_genes_go_by_their_symbols_and_layers_serve_without_x(usual, counts, tmp_path):
    var = pd.DataFrame({"feature_name": [f"TMEM{k}" for k in range(120)]}).rename(index=str)
    layers = {"counts": counts.X, "logcounts": usual.X}
    adata = anndata.AnnData(None, usual.obs, var, obsm=dict(usual.obsm), layers=layers)
    tl.refine_clusters(adata, "leiden")
    assert "TMEM11" in text_of(write_report(adata, tmp_path))
    assert pd.read_csv(tmp_path / "markers.csv")["symbol"].str.startswith("TMEM").all()


def test_a_cluster_that_was_not_judged_shows_no_evidence_under_its_new_name(usual, tmp_path):
    usual = usual[(usual.obs["type"] < 2) | (usual.obs.groupby("type").cumcount() < 6)].copy()
    with quiet():
        tl.refine_clusters(usual, "leiden")
        tl.rank_genes_groups(usual, "refined")
        old = usual.obs["refined"].value_counts().idxmin()
        usual.obs["refined"] = usual.obs["refined"].cat.rename_categories({old: "few"})
        text = text_of(write_report(usual, tmp_path))
    assert '"few"' in text
    assert f'"{old}"' not in text
    section = text.split("few 6 cells")[1].split("Methods")[0].split("Distinct")[0]
    assert "not judged" in section
    assert not re.search("Their separation|No gene is|Held-out", section)


def test_one_population_and_an_embedding_alone(usual, tmp_path):
    one = logged(make_counts(n_types=1))
    one.obs["k"] = kmeans_labels(one.obsm["X_pca"], 3)
    tl.refine_clusters(one, "k")
    assert "no sign of being more than one population" in text_of(write_report(one, tmp_path))
    bare = anndata.AnnData(obsm={"X_pca": usual.obsm["X_pca"]}, obs=usual.obs[[]])
    tl.refine_clusters(bare)
    assert "there are no markers" in text_of(write_report(bare, tmp_path))


def test_only_scsels_own_unchanged_files_are_replaced(usual, tmp_path):
    tl.refine_clusters(usual, "leiden")
    write_report(usual, tmp_path)
    write_report(usual, tmp_path)  # no warning
    for name in ("markers.csv", "notes.txt"):
        (tmp_path / name).write_text("mine")
    with pytest.warns(scsel.ScselWarning, match=r"markers\.csv.*replaced"):
        write_report(usual, tmp_path)
    assert {(tmp_path / n).read_text() for n in ("replaced/markers.csv", "notes.txt")} == {"mine"}
    assert len(pd.read_csv(tmp_path / "markers.csv")) >= 30


def test_from_counts_with_a_gentle_qc(tmp_path, capsys):
    adata, rng = make_counts(600), np.random.default_rng(0)
    counts = adata.X.toarray().astype(int)
    counts[:20] = rng.binomial(counts[:20], 0.2)  # small cells stay
    counts[20:40] *= 6  # and so do large ones
    counts[40:43, 3:] = 0
    counts[43:45, 30:] = 0
    counts[43:45, -3:] = 500
    adata.X = sparse.csr_matrix(counts)
    result = refine(adata, tmp_path)
    assert "Dropped 5 of 600 cells (few genes: 3; mitochondrial: 2)" in capsys.readouterr().out
    assert np.flatnonzero(result.obs["refined"].isna()).tolist() == [*range(40, 45)]
    assert adjusted_rand_score(adata.obs["type"][45:], result.obs["refined"][45:]) > 0.98
    assert (result.X != adata.X).nnz == 0
    assert result.uns["rank_genes_groups_nearest"]["params"]["reference"] == "nearest"
    page = write_report(result, tmp_path / "python")
    assert page.read_bytes() == (tmp_path / "r/index.html").read_bytes()


def test_the_embedding_is_that_of_scanpys_tutorial(tmp_path):
    adata = make_counts(150, 2500)
    result = refine(adata, tmp_path, "--no-mito")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata)
    assert (result.var["scsel_selected"] != adata.var["highly_variable"]).sum() <= 2
    ours, theirs = result.obsm["X_scsel"][:, :2] * np.log(2), adata.obsm["X_pca"][:, :2]
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=0.05)


@pytest.mark.parametrize("layout", ["logs", "counts in raw", "scaled", "counts"])
def test_from_a_files_own_labels_and_embedding(layout, usual, counts, tmp_path, capsys):
    tl.refine_clusters(expected := usual.copy(), "leiden")
    tl.rank_genes_groups(expected, "refined")
    usual.obs["refined"] = "mine"
    if layout != "logs":
        usual.raw = usual.copy() if layout == "scaled" else counts
    if layout in ("scaled", "counts"):
        usual.X = sc.pp.scale(usual.X.toarray()) if layout == "scaled" else counts.X
    result = refine(usual, tmp_path, "--groupby", "leiden")
    assert capsys.readouterr().err.count("warning") == 1  # that the genes give no names
    assert set(result.obs["refined"]) == {"mine"}
    assert result.obs["refined_new"].tolist() == expected.obs["refined"].tolist()
    ours, theirs = (get.rank_genes_groups_df(own, "A")[:10] for own in (result, expected))
    np.testing.assert_allclose(ours["logfoldchanges"], theirs["logfoldchanges"], atol=1e-3)


def test_the_input_is_not_replaced_by_the_report(counts, tmp_path, capsys):
    counts.to_df().to_csv(source := tmp_path / "clusters.csv")
    line = ["refine", source, "-o", tmp_path / "out.h5ad", "--report", tmp_path, "--force"]
    assert main(list(map(str, line))) == 1
    assert "which is input" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        "osmfish.loom",
        "seurat_pbmc.loom --groupby seurat_clusters",
        "citeseq.h5mu --modality prot",
        "aml.h5mu --modality RNA",
        "aml.h5mu --modality AB",
        "cellxgene.h5ad",
    ],
)
def test_files_of_other_programs(options, data_dir, tmp_path):
    name, *flags = options.split()
    line = ["refine", data_dir / "containers" / name, "-o", tmp_path / "out.h5ad", "--no-umap"]
    assert main([*map(str, line), "--report", str(tmp_path), *flags]) == 0
    assert "ENSG" not in text_of(tmp_path / "index.html")


def test_blood_keeps_its_rare_types_with_their_markers(data_dir, tmp_path):
    obs = refine(anndata.read_h5ad(data_dir / "pbmc3k.h5ad"), tmp_path).obs
    table = pd.crosstab(obs["refined"], obs["cell_type"])
    named = table.groupby(table.idxmax(axis=1).astype(str)).sum()
    f1 = {k: 2 * named.loc[k, k] / (named.loc[k].sum() + table[k].sum()) for k in named.index}
    kept = {name for name, score in f1.items() if score >= 0.7}
    assert len(kept) >= 7
    text = text_of(tmp_path / "r/index.html")
    markers = pd.read_csv(tmp_path / "r/markers_clusters.csv").groupby("group").head(20)
    for name, genes in (("Dendritic", {"FCER1A"}), ("Megakaryocytes", {"PPBP", "PF4"})):
        assert name in kept
        assert genes <= set(markers["names"][markers["group"] == table[name].idxmax()])
        assert all(f" {gene} " in text for gene in genes)
