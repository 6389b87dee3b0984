import gzip
import shutil

import anndata
import pytest
from scipy.io import mmwrite

import scsel
from scsel.cli import main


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
        (["--holdout"], "top markers"),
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
        ("table.csv", "is not an .h5ad"),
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
    assert not (tmp_path / "out.h5ad").exists()


def test_output_is_replaced_only_when_told_and_only_whole(source, tmp_path, monkeypatch, capsys):
    output = tmp_path / "out.h5ad"
    output.write_text("precious")
    assert run(source, output) == 1
    assert "--force" in capsys.readouterr().err

    def fail_halfway(self, path):
        path.write_text("half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(anndata.AnnData, "write_h5ad", fail_halfway)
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
    assert printed.count("pval_naive") == 2
    assert "CD79A" in printed
    assert len(list(tmp_path.glob("*.png"))) == 6
