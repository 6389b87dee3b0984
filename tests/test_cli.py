import gzip
import os
import shutil
import signal
import subprocess
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from samples import assert_same, logged, make_counts, round_trip
from scipy.io import mmwrite
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import scsel
from scsel.cli import main
from scsel.core.preprocessing.neighbours import connectivities
from scsel.report.spreadsheets import as_text


@pytest.fixture
def source(counts, tmp_path):
    counts.write_h5ad(tmp_path / "in.h5ad")
    return tmp_path / "in.h5ad"


def run(source, output, *options):
    return main(["run", str(source), "-k", "3", "-o", str(output), *options])


def write_cell_ranger(counts, folder, zipped):
    folder.mkdir(parents=True)
    mmwrite(folder / "matrix.mtx", counts.X.T.astype(int))
    (folder / "barcodes.tsv").write_text("".join(f"C{name}-1\n" for name in counts.obs_names))
    rows = [f"id{name}\t{name}\tGene Expression\n" for name in counts.var_names]
    (folder / "features.tsv").write_text("".join(rows))
    for path in list(folder.iterdir()) if zipped else []:
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


@pytest.mark.parametrize("name", ["in.h5ad", "in.zarr", "sample", "unzipped"])
def test_formats(name, source, counts, tmp_path, capsys):
    counts.write_zarr(tmp_path / "in.zarr")
    write_cell_ranger(counts, tmp_path / "sample/outs/filtered_feature_bc_matrix", zipped=True)
    write_cell_ranger(counts, tmp_path / "unzipped", zipped=False)
    assert run(tmp_path / name, tmp_path / "out.h5ad", "--seed", "4") == 0
    assert "pval_naive" in capsys.readouterr().out
    scsel.tl.selective_kmeans(counts, 3, rng=4)
    table = scsel.get.cluster_tests_df(anndata.read_h5ad(tmp_path / "out.h5ad"))
    assert table["pval"].tolist() == pytest.approx(
        scsel.get.cluster_tests_df(counts)["pval"].tolist()
    )


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        (["--holdout"], "first markers"),
        (["--conditioning", "final", "--n-init", "3"], "pval_is_bound"),
    ],
)
def test_methods(options, printed, source, tmp_path, capsys):
    assert run(source, tmp_path / "out.h5ad", *options) == 0
    assert printed in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("missing.h5ad", "does not exist"),
        ("truncated.h5ad", "truncated"),
        ("text.h5ad", "cannot be read"),
        ("renamed.h5", "cannot be read"),
        ("table.csv", "no table of counts"),
        ("empty", "is not an .h5ad"),
    ],
)
def test_bad_files_get_one_line(name, cause, source, tmp_path, capsys):
    (tmp_path / "truncated.h5ad").write_bytes(source.read_bytes()[:5000])
    (tmp_path / "text.h5ad").write_text("a,b\n")
    (tmp_path / "table.csv").write_text("a,b\n")
    (tmp_path / "empty").mkdir()
    shutil.copy(source, tmp_path / "renamed.h5")
    assert run(tmp_path / name, tmp_path / "out.h5ad") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line
    assert cause in line
    assert ("Copy it again" in line) == (cause == "truncated")
    assert not (tmp_path / "out.h5ad").exists()


def test_output_is_replaced_only_when_told_and_only_whole(source, tmp_path, monkeypatch, capsys):
    output = tmp_path / "out.h5ad"
    output.write_text("precious")
    assert run(source, output) == 1
    assert "--force" in capsys.readouterr().err

    def fail(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fail)
        assert run(source, output, "--force") == 1
    assert output.read_text() == "precious"
    assert {path.name for path in tmp_path.iterdir()} == {"in.h5ad", "out.h5ad"}
    assert run(source, output, "--force") == 0
    assert "scsel" in anndata.read_h5ad(output).uns


@pytest.mark.parametrize(
    "name",
    ["pbmc3k.h5ad", "10x/3.0.0/filtered_feature_bc_matrix.h5", "10x/3.0.0", "10x/1.2.0"],
)
def test_real_files(name, data_dir, tmp_path):
    assert run(data_dir / name, tmp_path / "out.h5ad", "--sigma", "1") == 0
    assert len(scsel.get.cluster_tests_df(anndata.read_h5ad(tmp_path / "out.h5ad"))) == 3


def test_several_genomes(data_dir, tmp_path, capsys):
    source = data_dir / "10x/1.2.0/multiple_genomes.h5"
    assert run(source, tmp_path / "out.h5ad") == 1
    assert "--genome" in capsys.readouterr().err
    assert run(source, tmp_path / "out.h5ad", "--genome", "hg19_chr21", "--sigma", "1") == 0


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.index("pval_naive") < printed.index("final") < printed.index("verdict")
    assert "naive test calls 3 of 3" in printed
    assert printed.splitlines()[-1].endswith(str(tmp_path / "index.html"))
    assert (tmp_path / "k-means/pairs.csv").exists()
    assert "CD79A" in (tmp_path / "index.html").read_text(encoding="utf-8")


def path(source, *options):
    output = source.with_name("out.h5ad")
    assert main(["run", str(source), "-o", str(output), *map(str, options)]) == 0
    return anndata.read_h5ad(output)


def test_without_k_the_real_clusters_and_their_markers_come_out(source, capsys):
    result = path(source, "--resolution", 2)
    passed = result.obs[result.obs["scsel_qc"]]
    assert passed["leiden"].nunique() > 3
    assert adjusted_rand_score(passed["type"], passed["refined"]) > 0.99
    assert len(scsel.get.rank_genes_groups_df(result, pval_cutoff=1e-4, log2fc_min=1)) == 30
    assert "first markers" in capsys.readouterr().out


def test_one_population_has_no_markers(tmp_path, capsys):
    make_counts(n_types=1).write_h5ad(tmp_path / "in.h5ad")
    assert path(tmp_path / "in.h5ad").obs["refined"].nunique() == 1
    printed = capsys.readouterr()
    assert ("no markers" in printed.out, printed.err.count("warning")) == (True, 1)  # of names


def test_own_labels_donors_and_a_report(tmp_path):
    adata, names = logged(make_counts(600)), {"0": "=1+1", "1": "../T/NK", "2": "nul"}
    adata.obs["leiden"] = adata.obs["leiden"].cat.rename_categories(names)
    adata.obs["donor"], adata.obsm["X_umap"] = np.arange(600) % 6, adata.obsm["X_pca"][:, :2]
    adata.var_names = ["MARCH1", "@SUM(A1)", *adata.var_names[2:]]
    adata.write_h5ad(tmp_path / "in.h5ad")
    options = (
        "--groupby",
        "leiden",
        "--batch-key",
        "donor",
        "--replicates",
        "--keep-labels",
        "--report",
        tmp_path / "r",
    )
    result = path(tmp_path / "in.h5ad", *options)
    scsel.tl.rank_genes_groups(adata, "leiden", batch_key="donor", replicates=True)
    assert_same(*(scsel.get.rank_genes_groups_df(own) for own in (result, adata)))

    table = pd.read_csv(tmp_path / "r/markers.csv")
    assert set(table["group"]) == {"'=1+1", "'../T/NK", "nul"}
    assert {"'MARCH1", "'@SUM(A1)", "G2"} <= set(table["names"])
    assert "refined" not in result.obs
    assert {p.name for p in tmp_path.iterdir()} == {"in.h5ad", "out.h5ad", "r"}
    files = {p.name for p in (tmp_path / "r").iterdir()}
    assert {"index.html", "splits.csv", "cells.csv", "clusters.csv", "markers.csv"} <= files
    (tmp_path / "out.h5ad").unlink()
    assert (
        main(
            ["run", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out.h5ad"), *map(str, options)]
        )
        == 1
    )


@pytest.mark.parametrize(
    "name", ["SEPT2", "Dec-1", "1-2", "2310009E13", "007", "-x", "+", "TRUE", "\t=1"]
)
def test_names_that_spreadsheets_change_are_marked(name):
    assert as_text(name) == f"'{name}"
    assert [as_text(plain) for plain in ("CD3D", "MARCO", "0", "0+3+7")] == [
        "CD3D",
        "MARCO",
        "0",
        "0+3+7",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--holdout", "Pass -k"),
        ("-k 3 --groupby type", "--groupby is for refining"),
        ("--reference a", "needs --condition-key"),
        ("--condition-key type", "--batch-key"),
        ("--condition-key type --batch-key type", "only one donor"),
        ("-k 3 --batch-key type", "Add --holdout"),
        ("--replicates", "--batch-key"),
        ("--groupby kind", "no column 'kind'"),
        ("--genome mm10", "does not fit"),
    ],
)
def test_no_flag_is_ignored(options, cause, source, tmp_path, capsys):
    assert main(["run", str(source), "-o", str(tmp_path / "out.h5ad"), *options.split()]) == 1
    assert cause in capsys.readouterr().err


def test_seurats_raw_var_is_saved_under_the_genes_names(counts, tmp_path):
    counts.raw = counts.copy()
    counts.X = counts.X.log1p()
    counts.write_h5ad(tmp_path / "in.h5ad")
    with h5py.File(tmp_path / "in.h5ad", "r+") as file:
        del file["raw/var"]
        file["raw/var/_index"] = np.array(counts.var_names, "S")
    result = path(tmp_path / "in.h5ad", "--use-raw")
    assert list(result.raw.var_names) == list(counts.var_names)
    assert set(result.uns["rank_genes_groups"]["names"]["A"]) == set(counts.var_names)


def test_a_finished_result_is_not_lost(source, tmp_path, monkeypatch, capsys):
    def fail(*args, **kwargs):
        (tmp_path / "out.h5ad").write_text("another's")
        raise ValueError("no genes")

    (tmp_path / "spare").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "spare"))
    monkeypatch.setattr("scsel.cli.pipeline.run_jobs", fail)
    assert run(source, tmp_path / "out.h5ad", "--holdout") == 1
    (spare,) = (tmp_path / "spare").rglob("out.h5ad")
    assert str(spare) in capsys.readouterr().err
    assert len(scsel.get.cluster_tests_df(anndata.read_h5ad(spare))) == 3


def test_the_graph_is_scanpys(rng):
    adata = anndata.AnnData(rng.normal(size=(300, 8)))
    sc.pp.neighbors(adata, n_pcs=0, transformer="sklearn")
    ours = connectivities(*NearestNeighbors(n_neighbors=14).fit(adata.X).kneighbors())
    np.testing.assert_allclose(ours.toarray(), adata.obsp["connectivities"].toarray(), atol=1e-4)


def test_with_k_the_page_has_the_papers_tests(source, tmp_path):
    assert run(source, tmp_path / "out.h5ad", "--report", str(tmp_path), "--no-umap") == 0
    page = (tmp_path / "index.html").read_text("utf-8")
    assert all(part in page for part in ("Tests of pairs", "The naive p-values", "<canvas"))
    assert len(pd.read_csv(tmp_path / "pairs.csv")) == 3


def command(*words, before=""):
    code = f"import sys; from scsel.cli import main\n{before}\nsys.exit(main())"
    line = [sys.executable, "-c", code, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True)


@pytest.mark.skipif(os.name != "posix", reason="needs limits on files")
def test_a_full_disk_gives_one_line_and_leaves_no_draft(source, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))"
    ended = command("run", source, "-k", 3, "-o", tmp_path / "out.h5ad", before=limit)
    assert (ended.returncode, len(ended.stderr.splitlines())) == (1, 1)
    assert "could not be written" in ended.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    "step", ["scsel.cli.draft.Draft.truncate", "scsel.report.page.write_tables"]
)
def test_a_signal_stops_the_run_and_leaves_no_draft(number, step, source, tmp_path, monkeypatch):
    monkeypatch.setattr(step, lambda *_: signal.raise_signal(number))
    handler = signal.getsignal(number)
    options = "--report", str(tmp_path / "r"), "--no-umap"
    assert run(source, tmp_path / "out.h5ad", *options) == 128 + number
    assert not [*tmp_path.rglob(".scsel*"), *tmp_path.rglob("*.csv")]
    assert (tmp_path / "out.h5ad").exists() == ("report" in step)
    assert signal.getsignal(number) == handler


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_a_run_that_finished_meanwhile_keeps_its_report(force, source, tmp_path, monkeypatch):
    options = "--report", str(tmp_path / "r"), "--no-umap", *force
    original = scsel.tl.selective_kmeans

    def after_another_run(*args, **kwargs):
        monkeypatch.undo()
        assert run(source, tmp_path / "other.h5ad", *options, "-k", "4") == 0
        original(*args, **kwargs)

    monkeypatch.setattr(scsel.tl, "selective_kmeans", after_another_run)
    assert run(source, tmp_path / "out.h5ad", *options) == 0
    sizes = [len(pd.read_csv(tmp_path / f"r/{own}pairs.csv")) for own in ("", "replaced/")]
    assert sizes == [3, 6]


def test_strings_are_written_as_the_user_has_set(counts, tmp_path):
    counts.obs["note"] = pd.array([None, *counts.obs_names[1:]], "string")
    round_trip(counts, tmp_path / "in.h5ad")
    with anndata.settings.override(allow_write_nullable_strings=False):
        assert run(tmp_path / "in.h5ad", tmp_path / "out.h5ad", "--holdout") == 0
    kinds = set()
    with h5py.File(tmp_path / "out.h5ad") as file:
        file.visititems(lambda _, member: kinds.add(member.attrs.get("encoding-type")))
    assert not kinds & {"nullable-string-array", "null"}
    assert anndata.read_h5ad(tmp_path / "out.h5ad").obs["note"].isna().sum() == 1


def test_scanpy_2s_keys_count(usual, tmp_path):
    usual.obsm["pca"] = usual.obsm.pop("X_pca")
    usual.obsm["umap"] = usual.obsm["pca"][:, :2].copy()
    usual.write_h5ad(tmp_path / "in.h5ad")
    result = path(tmp_path / "in.h5ad", "--groupby", "leiden", "--report", tmp_path / "r")
    assert set(result.obsm) == {"pca", "umap"}
    assert len(scsel.pl.umap(result, show=False).collections[0].get_offsets()) == 300


@pytest.mark.parametrize("logged_cells", [slice(150), slice(150, None), slice(701, 713)])
def test_logs_among_counts_are_refused(logged_cells, tmp_path, capsys):
    adata = make_counts(3000)
    values = adata.X.toarray()
    values[logged_cells] = logged(adata[logged_cells]).X.toarray()
    anndata.AnnData(values).write_h5ad(tmp_path / "in.h5ad")
    assert main(["refine", str(tmp_path / "in.h5ad"), "-o", str(tmp_path / "out.h5ad")]) == 1
    assert "log-transformed" in capsys.readouterr().err
