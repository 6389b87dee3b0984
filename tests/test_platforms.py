"""The files of further platforms, with all that lies beside their counts."""

import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from samples import quiet
from scipy import sparse
from scipy.io import mmwrite
from test_readers import CELLS, COUNTS, GENES, TABLE, assert_read

import scsel
from scsel._data.features import gene_mask


def write_lines(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("annotations", "others"),
    [
        (["fov", "cell_ID"], ["NegPrb1", "SystemControl12", "Negative3"]),
        (["center_x", "center_y", "volume"], ["Blank-0", "Blank-17"]),
        (["x", "y", "nCount_RNA"], ["CD4:SK3|CD4|AHS0032|pAbO", "CD19_TotalSeqB"]),
    ],
)
def test_columns_that_are_no_genes_are_set_aside(annotations, others, transposed, tmp_path):
    extra = pd.DataFrame(1 + np.arange(9)[:, None] % 4, CELLS, ["one"])[
        ["one"] * len(annotations + others)
    ]
    table = pd.concat([extra.set_axis(annotations + others, axis=1), TABLE.T], axis=1)
    (table.T if transposed else table).to_csv(tmp_path / "x.csv")
    with pytest.warns(scsel.ScselWarning) as seen:
        adata = scsel.read(str(tmp_path / "x.csv"))
    said = " ".join(str(warning.message) for warning in seen)
    assert all(repr(name) in said for name in annotations + others)
    assert list(adata.var_names) == others + GENES
    assert list(adata.var_names[gene_mask(adata.var)]) == GENES
    np.testing.assert_array_equal(adata.obs[annotations], table[annotations])
    np.testing.assert_array_equal(adata[:, GENES].X.toarray(), COUNTS)


def test_cosmx_has_no_names_and_rows_that_are_no_cells(tmp_path):
    table = pd.DataFrame(COUNTS[:, 5:], columns=GENES[5:])
    table.insert(0, "cell_ID", [0, 1, 2, 3, 0, 1, 2, 3, 4])
    table.insert(0, "fov", [1] * 4 + [2] * 5)
    table.to_csv(tmp_path / "exprMat_file.csv", index=False)
    with quiet():
        adata = scsel.read(tmp_path / "exprMat_file.csv")
    np.testing.assert_array_equal(adata.X.toarray(), np.delete(COUNTS[:, 5:], [0, 4], axis=0))
    assert adata.obs["fov"].tolist() == [1] * 3 + [2] * 4


def test_serial_numbers_are_no_gene_whatever_their_title(tmp_path):
    table = pd.DataFrame(np.tile(COUNTS, (4, 1)), [f"cell{k}" for k in range(36)], GENES)
    table.assign(Objekt=3 * np.arange(36)).to_csv(tmp_path / "x.csv")
    with pytest.warns(scsel.ScselWarning, match="'Objekt'"):
        assert list(scsel.read(tmp_path / "x.csv").var_names) == GENES


def test_parse_keeps_the_further_columns_of_its_lists(tmp_path):
    mmwrite(tmp_path / "count_matrix.mtx", sparse.coo_matrix(COUNTS))
    genes = {"gene_id": [f"ENSG{k:011}" for k in range(70)], "gene_name": GENES, "genome": "hg38"}
    pd.DataFrame(genes).to_csv(tmp_path / "all_genes.csv", index=False)
    cells = pd.DataFrame({"bc_wells": CELLS, "sample": ["01", "02", "03"] * 3, "reads": range(9)})
    cells.to_csv(tmp_path / "cell_metadata.csv", index=False)
    assert_read(tmp_path)
    adata = scsel.read(tmp_path)
    assert adata.obs.to_dict("list") == cells[["sample", "reads"]].to_dict("list")
    assert set(adata.var) == {"gene_ids", "genome"}


@pytest.mark.parametrize("matrix", ["cells_x_genes.mtx", "cells_x_genes.mature.mtx"])
def test_kallisto_has_its_gene_names(matrix, tmp_path):
    write_lines(tmp_path / "cells_x_genes.barcodes.txt", CELLS)
    write_lines(tmp_path / "cells_x_genes.genes.txt", [f"ENSG{k:011}.1" for k in range(70)])
    write_lines(tmp_path / "cells_x_genes.genes.names.txt", GENES)
    for name in (matrix, "cells_x_genes.nascent.mtx"):
        mmwrite(tmp_path / name, sparse.coo_matrix(COUNTS))
    assert_read(tmp_path / matrix)


@pytest.mark.parametrize("matrix", ["UniqueAndMult-EM.mtx", "spliced.mtx"])
def test_any_matrix_of_starsolo_has_the_folders_lists(matrix, tmp_path):
    write_lines(tmp_path / "barcodes.tsv", CELLS)
    write_lines(
        tmp_path / "features.tsv",
        [f"E{k}\t{name}\tGene Expression" for k, name in enumerate(GENES)],
    )
    mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(2 * COUNTS.T))
    mmwrite(tmp_path / matrix, sparse.coo_matrix(COUNTS.T))
    assert_read(tmp_path / matrix)


@pytest.mark.parametrize("ends", [[""], ["", "-U", "-A"]])
def test_alevin_fry_has_each_gene_once(ends, tmp_path):
    write_lines(tmp_path / "alevin/quants_mat_rows.txt", CELLS)
    write_lines(
        tmp_path / "alevin/quants_mat_cols.txt", [name + end for end in ends for name in GENES]
    )
    mmwrite(tmp_path / "alevin/quants_mat.mtx", sparse.coo_matrix(np.tile(COUNTS, len(ends))))
    assert_read(tmp_path, counts=len(ends) * COUNTS)


@pytest.mark.parametrize(
    ("field", "end", "outcome"),
    [
        ("Integer", ".5", 0.5),
        ("integer", "e0", 0),
        ("integer", " 5 1", "5 numbers"),
        ("pattern", "", "3 numbers"),
        ("real", "-3", "plain"),
        ("real", ".5.1", "plain"),
    ],
)
def test_a_matrix_is_read_whole_or_refused(field, end, outcome, tmp_path):
    write_lines(tmp_path / "barcodes.tsv", CELLS)
    write_lines(tmp_path / "genes.tsv", GENES)
    body = [f"{gene + 1} {cell + 1} {n}{end}" for (cell, gene), n in np.ndenumerate(COUNTS)]
    write_lines(
        tmp_path / "matrix.mtx",
        [f"%%MatrixMarket matrix coordinate {field} general", "70 9 630", *body],
    )
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=outcome):
            scsel.read(tmp_path)
    else:
        assert_read(tmp_path, counts=COUNTS + outcome)


def test_cellbender_gives_the_cells_that_it_called(tmp_path):
    matrix = sparse.csr_matrix(np.vstack([COUNTS, np.ones((3, 70), int)]))
    with h5py.File(tmp_path / "out.h5", "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/shape"] = matrix.shape[::-1]
        file["matrix/barcodes"] = np.array([*CELLS, "A", "B", "C"], "S")
        names = np.array([f"G{k}" for k in range(70)], "S")
        for name, values in {
            "name": names,
            "id": names,
            "genome": [b"NA"] * 70,
            "feature_type": [b"Gene Expression"] * 70,
        }.items():
            file[f"matrix/features/{name}"] = np.array(values, "S")
        file["droplet_latents/barcode_indices_for_latents"] = np.arange(10)[::-1]
        file["droplet_latents/cell_probability"] = [0.1] + [0.99] * 9
        file["metadata/learning_rate"] = 1e-4
    with pytest.warns(scsel.ScselWarning, match="3 droplets"):
        np.testing.assert_array_equal(scsel.read(tmp_path / "out.h5").X.toarray(), COUNTS)


def test_a_loom_has_its_names_under_any_attribute(tmp_path):
    loompy = pytest.importorskip("loompy")
    genes = {"ids": [f"ENSG{k:011}" for k in range(69)], "symbols": np.delete(GENES, 4)}
    cells = {"batch": ["a"] * 9, "barcode": CELLS}
    loompy.create(
        str(tmp_path / "x.loom"),
        COUNTS.T[1:],
        *({k: np.array(v) for k, v in own.items()} for own in (genes, cells)),
    )
    adata = scsel.read(tmp_path / "x.loom")
    assert (list(adata.var_names), list(adata.obs_names)) == (list(genes["symbols"]), CELLS)


def test_a_table_of_spatialdata(tmp_path):
    tables = zarr.open_group(tmp_path / "x.zarr", mode="w").create_group("tables")
    adata = anndata.AnnData(sparse.csr_matrix(COUNTS), TABLE.T[[]], TABLE[[]])
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.io.write_elem(tables, "cells", adata)
        assert_read(tmp_path / "x.zarr")
        anndata.io.write_elem(tables, "nuclei", adata[:4].copy())
    with pytest.raises(ValueError, match=r"\['cells', 'nuclei'\].*modality"):
        scsel.read(tmp_path / "x.zarr")
    assert scsel.read(tmp_path / "x.zarr", modality="nuclei").n_obs == 4


def test_sound_files_are_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "x.h5ad", "w") as file:
        file.create_dataset("X", (2, 2), "f4", compression=32015, allow_unknown_filter=True)
    (tmp_path / "x.rds").write_bytes(b"X\n")
    for name, cause in (("x.h5ad", "hdf5plugin"), ("x.rds", "is R's")):
        with pytest.raises(ValueError, match=cause):
            scsel.read(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("n_plain", [0, 60_000])
def test_excels_encodings_need_no_flag_wherever_the_accent_is(encoding, n_plain, tmp_path):
    names = [*(f"TMEM{k}" for k in range(n_plain)), "RPL3", "RPS6", "ACTB", "Müller\u2013é"]
    table = pd.DataFrame(np.resize(COUNTS, (len(names), 9)), names, CELLS)
    table.to_csv(tmp_path / "x.txt", sep="\t", encoding=encoding, lineterminator="\r\n")
    assert list(scsel.read(tmp_path / "x.txt").var_names) == names


def test_a_named_encoding_overrides(tmp_path):
    TABLE.to_csv(tmp_path / "x.csv", encoding="mac-roman")
    assert_read(tmp_path / "x.csv", encoding="mac-roman")


def test_blank_wells_and_genes_with_odd_names_stay_what_they_are(tmp_path):
    genes = [*GENES[:-4], "pct-1", "adt-2", "y", "z"]
    cells = [*CELLS[:-1], "Blank_1"]
    pd.DataFrame(COUNTS.T, genes, cells).to_csv(tmp_path / "x.csv")
    adata = scsel.read(tmp_path / "x.csv")
    assert (list(adata.var_names), list(adata.obs_names)) == (genes, cells)
