"""From a core's folders and a sheet to figures and tables."""

import shutil
import subprocess

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from samples import BLOOD, make_blood, make_study, quiet, refused, text_of, write_core
from scipy import sparse

import scsel
from scsel import get, pl, read, tl
from scsel.cli import main
from scsel.core.numerics import jit


@pytest.fixture
def study(rng):
    return make_study(rng, 2, n_cells=20)


@pytest.mark.parametrize(
    "layout",
    [
        "{}/outs/filtered_feature_bc_matrix/",
        "{}/",
        "run/outs/per_sample_outs/{}/count/sample_filtered_feature_bc_matrix/",
        "GSM123_{}_",
    ],
)
def test_layouts_give_each_samples_filtered_counts(layout, study, tmp_path):
    sheet = write_core(study, tmp_path, layout)
    if "filtered" in layout:
        write_core(study[::2], tmp_path, layout.replace("filtered", "raw"))
    adata = read(tmp_path, samples=sheet)
    order = np.argsort(study.obs["sample"].to_numpy(), kind="stable")
    assert (study.X[order] != adata.X).nnz == 0
    assert adata.obs["treatment"].tolist() == study.obs["arm"].iloc[order].tolist()
    assert adata.obs_names.is_unique
    with quiet():
        adata.obs["one"] = "all"
        tl.compare_conditions(adata, "one", "treatment")
    assert get.conditions_df(adata)["paired"].all()


def test_samples_in_files_of_any_name_and_in_a_list(study, tmp_path):
    for name in ("metastasis", "primary"):
        with anndata.settings.override(allow_write_nullable_strings=True):
            study.copy().write_h5ad(tmp_path / f"{name}.h5ad")
    for path in (tmp_path, sorted(tmp_path.iterdir())):
        assert list(read(path).obs["sample"].cat.categories) == ["metastasis", "primary"]


def test_different_gene_lists_never_become_zeros(study, tmp_path):
    is_old = (study.obs["arm"] == "ctrl").to_numpy()
    write_core(study[is_old, 10:], tmp_path)
    write_core(study[~is_old][:, np.arange(115)[::-1]], tmp_path)
    with pytest.warns(scsel.ScselWarning, match="105 of 120 genes"):
        adata = read(tmp_path)
    np.testing.assert_array_equal(adata.X.sum(axis=0), study[:, adata.var_names].X.sum(axis=0))


@pytest.mark.parametrize("name", ["a.csv", "semicolons.csv", "a.tsv", "unicode.txt", "a.xlsx"])
def test_sheets_as_people_save_them(name, study, tmp_path):
    sheet = write_core(study, tmp_path / "core").assign(dose=[0, 2.5, 0, 2.5], site="Zürich")
    sheet = sheet.rename(columns={"sample": "Sample ID", "donor": "Patient"})[::-1]
    path = tmp_path / name
    if name == "a.xlsx":
        sheet.to_excel(path, index=False, startrow=2, startcol=1)
    else:
        options = {
            "semicolons.csv": {"sep": ";", "decimal": ",", "encoding": "cp1252"},
            "a.tsv": {"sep": "\t", "lineterminator": "\r\n"},
            "unicode.txt": {"sep": "\t", "encoding": "utf-16"},
        }
        sheet.to_csv(path, index=False, **options.get(name, {"encoding": "utf-8-sig"}))
    adata = read(tmp_path / "core", samples=path)
    rows = adata.obs.drop_duplicates("sample")[["Patient", "dose", "site"]].to_numpy().tolist()
    assert rows == [[donor, dose, "Zürich"] for dose in (0, 2.5) for donor in "01"]
    assert "Patient" in get.study_df(adata).to_string()


def test_each_misfit_of_the_sheet_is_named(study, tmp_path):
    sheet = write_core(study, tmp_path)
    sheet["sample"] = ["ctrl0", "drug0", "drug0", "drug9"]
    with pytest.raises(ValueError, match=r"no row.*'ctrl1'.*'drug9'.*no such.*several.*'drug0'"):
        read(tmp_path, samples=sheet)


def test_a_failed_library_is_set_aside_and_named(rng, tmp_path):
    adata = make_study(rng)
    adata.var_names = [*adata.var_names[:-3], "MT-CO1", "MT-ND1", "MT-CYB"]
    counts, is_failed = adata.X.toarray().astype(int), adata.obs["sample"] == "drug2"
    counts[is_failed, :-3] = rng.binomial(counts[is_failed, :-3], 0.1)
    counts[is_failed, -3:] += 15
    adata.X = sparse.csr_matrix(counts)
    with pytest.warns(scsel.ScselWarning, match="drug2"):
        tl.preprocess(adata, recipe="scanpy", batch_key="sample")
    assert adata.obs["scsel_qc"].tolist() == (~is_failed).tolist()
    table = get.qc_df(adata).set_index("sample")
    assert table.index[table["failed"]].tolist() == ["drug2"]
    assert table["median_counts"]["drug2"] == np.median(counts[is_failed].sum(axis=1))
    with quiet():
        tl.refine_clusters(adata)
        assert "the library has failed: drug2" in text_of(scsel.write_report(adata, tmp_path))


def test_one_command_gives_types_conditions_figures_and_tables(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blood = make_blood(rng)
    blood.var_names = ["MARCH1", "=1+1", *blood.var_names[2:]]
    write_core(blood, "core").to_excel("sheet.xlsx", index=False)
    line = "refine core/ --samples sheet.xlsx --condition-key treatment -o a.h5ad --report r"
    assert main([*line.split(), "--no-umap"]) == 0
    folder, obs = tmp_path / "r", anndata.read_h5ad("a.h5ad").obs
    opening = text_of(folder / "index.html").split("The names are suggestions")[0]
    for part in (
        *BLOOD,
        "drug changes genes in 1 of 3 cell types, most in T cell",
        "No cell type is",
    ):
        assert part in opening
    assert not any(word in text_of(folder / "index.html") for word in (" --", "_key"))

    legends = (folder / "figure_legends.txt").read_text("utf-8")
    for name in ("map", "dotplot", "shares", "conditions", "volcano_1_1", "qc", "borders"):
        assert f"{name}.pdf" in legends
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Type3" not in (folder / f"{name}.pdf").read_bytes()
    if shutil.which("pdftotext"):
        assert b"NK cell" in subprocess.check_output(["pdftotext", folder / "map.pdf", "-"])

    cells = pd.read_csv(folder / "cells.csv")
    assert {"sample", "donor", "treatment", "refined_type", "map_x"} < set(cells)
    by_sample = pd.read_csv(folder / "cells_by_sample.csv", index_col="sample")
    expected = pd.crosstab(obs["sample"], obs["refined_type"])
    np.testing.assert_array_equal(by_sample.loc[expected.index, expected.columns], expected)
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    assert {*book.sheetnames} == {"contents", *(own.stem for own in folder.glob("*.csv"))}
    genes = {cell.value: cell.data_type for cell in book["markers"]["B"]}
    assert genes["MARCH1"] == genes["=1+1"] == "s"


def test_the_dots_and_the_bars_are_the_datas(rng):
    adata = make_blood(rng)
    dots = pl.dotplot(adata, "type", ["CD3D", "X1"], show=False).collections[0].get_sizes()
    shares = (adata[:, ["CD3D", "X1"]].to_df() > 0).groupby(adata.obs["type"]).mean()
    np.testing.assert_allclose(dots / dots.max(), shares.to_numpy().ravel() / shares.max(axis=None))
    refused(adata, lambda own: pl.dotplot(own, "type", ["CD3"]), "no gene 'CD3'")
    ax = pl.shares(adata, "type", batch_key="sample", condition_key="arm", show=False)
    table = pd.crosstab(adata.obs["sample"], adata.obs["type"], normalize="index")
    assert [label.get_text() for label in ax.get_xticklabels()] == table.index.tolist()
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isin((1 - table[0]).round(6), heights.round(6)).all()


def test_numeric_annotations_are_no_genes(study, rng, tmp_path):
    notes = ["donor_id", "condition", "timepoint", "sex", "lane", "cell_type"]
    table = study.to_df().astype(int).assign(**{own: rng.integers(1, 4, 80) for own in notes})
    table.rename(index="cell{}".format).rename_axis("cell").to_csv(tmp_path / "counts.csv")
    with quiet():
        adata = read(tmp_path / "counts.csv")
    assert (list(adata.obs), adata.n_vars) == (notes, 120)


def test_an_h5_whose_numbers_are_doubles(data_dir, tmp_path):
    source = data_dir / "10x/3.0.0/filtered_feature_bc_matrix.h5"
    with h5py.File(path := shutil.copyfile(source, tmp_path / "from_r.h5"), "r+") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file["matrix"][name] = file["matrix"].pop(name)[:].astype(float)
    assert (read(path).X != read(source).X).nnz == 0


def test_the_kernels_cache_belongs_to_the_release(monkeypatch):
    from scsel.core.kmeans.scan import motion_table

    assert jit._release() in motion_table.py_func.__qualname__
    monkeypatch.setattr(jit, "__version__", "99")
    assert jit._release.__wrapped__() != jit._release()
