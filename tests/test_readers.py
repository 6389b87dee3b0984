"""A file gives the counts that were written, or a message that names the cause."""

import gzip
import shutil
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from samples import make_counts
from scipy.io import mmwrite

from scsel import ScselWarning
from scsel.readers import read

COUNTS = np.asarray(make_counts(9, 70).X.todense(), int)
GENES = ["NA", "RPL3", "RPS6", "ACTB", "é 1", *(f"G{j}" for j in range(65))]
CELLS = [f"AAACCTGAGAAG{'ACG'[i // 3]}{'ACG'[i % 3]}-1" for i in range(9)]
TABLE = pd.DataFrame(COUNTS.T, GENES, CELLS)


def assert_read(path, genome=None, genes_in=None, encoding=None, counts=COUNTS):
    adata = read(path, genome=genome, genes_in=genes_in, encoding=encoding)
    np.testing.assert_array_equal(adata.X.toarray(), counts)
    assert (list(adata.var_names), list(adata.obs_names)) == (GENES, CELLS)
    return adata


def csv(table=TABLE, **options):
    return table.to_csv(lineterminator="\n", **options)


TABLES = {
    "pandas": csv().encode(),
    "genes in columns": csv(TABLE.T, sep="\t").encode(),
    "R's write.csv": csv(quoting=2).encode(),
    "R's write.table": csv(sep=" ", quoting=2, index_label=False).encode(),
    "R's tabs": csv(sep="\t", index_label=False).encode(),
    "gzipped": gzip.compress(csv().encode()),
    "Excel": ("sep=;\n" + csv(TABLE * 1.0, sep=";", decimal=","))
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
    "Unicode text": csv(sep="\t").encode("utf-16"),
    "title and empty rows": ("Counts" + "," * 9 + "\n\n" + csv() + "," * 9 + "\n").encode(),
    "names last": csv(TABLE.assign(gene=GENES), index=False).encode(),
    "row numbers": csv(TABLE.rename_axis("gene").reset_index()).encode(),
    "R's row numbers": csv(
        TABLE.rename_axis("X").reset_index().set_axis(range(1, 71)), quoting=2
    ).encode(),
    "numbered cells": csv(TABLE.T.rename_axis("cell").reset_index(), index_label="index").encode(),
    "trailing commas": csv().replace("\n", ",\n").encode(),
    "notes": (
        "# by a tool\n" + csv(TABLE.assign(Length=900, kind="coding"), index_label="id")
    ).encode(),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(form, tmp_path):
    (tmp_path / "x.csv").write_bytes(TABLES[form])
    assert_read(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (csv().encode("utf-8-sig").replace(b"G60", b"G\xe9"), "UTF-8 only in part"),
        (csv().replace("G60,", "G60,1,").encode(), "Line 67.*too many"),
        (csv().encode()[:-9], "Line 71.*truncated"),
        (gzip.compress(csv().encode())[:-30], "truncated"),
        (csv(TABLE.mask(TABLE == 7)).encode(), "Line .* has ''.*missing counts"),
        (
            csv(TABLE.mask(TABLE == 7, 1234), sep="\t").replace("1234", "1,234").encode(),
            "thousands",
        ),
        (csv(header=False).encode(), "no header"),
        (csv(TABLE.assign(Total=5)).encode(), "'Total'.*do not add up"),
        (csv(pd.DataFrame(COUNTS)).encode(), "ambiguous.*genes_in"),
    ],
    ids=range(9),
)
def test_bad_tables(content, cause, tmp_path):
    (tmp_path / "x.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause) as error:
        read(tmp_path / "x.csv")
    assert ("truncated" in str(error.value)) == ("truncated" in cause)


@pytest.mark.parametrize(
    ("table", "left_out"),
    [
        (TABLE.assign(last=np.nan), "'last'.*empty"),
        (TABLE.reindex(columns=[*CELLS[:3], "", *CELLS[3:]]), "'number 5'.*empty"),
        (pd.concat([TABLE, TABLE.sum().to_frame("Total").T]), "row.*'Total'.*left out"),
        (TABLE.assign(SUM=TABLE.sum(axis=1)), "column.*'SUM'.*left out"),
    ],
)
def test_what_is_left_out_is_named(table, left_out, tmp_path):
    (tmp_path / "x.csv").write_bytes(csv(table).encode())
    with pytest.warns(ScselWarning, match=left_out):
        assert_read(tmp_path / "x.csv")


def test_a_last_number_that_may_be_cut_gets_a_warning(tmp_path):
    (tmp_path / "x.csv").write_bytes(csv().encode()[:-1])
    with pytest.warns(ScselWarning, match="cut short"):
        assert_read(tmp_path / "x.csv")


def test_flags_settle_what_a_table_leaves_open(tmp_path):
    (tmp_path / "x.csv").write_bytes(csv().encode("cp1252"))
    assert_read(tmp_path / "x.csv", encoding="cp1252")
    (tmp_path / "x.csv").write_text(csv(pd.DataFrame(COUNTS)))
    for genes_in, expected in (("columns", COUNTS), ("rows", COUNTS.T)):
        np.testing.assert_array_equal(
            read(tmp_path / "x.csv", genes_in=genes_in).X.toarray(), expected
        )


def test_a_large_table_is_never_dense(tmp_path, rng):
    values = (rng.random((2000, 300)) < 0.03).astype(int)
    pd.DataFrame(values).to_csv(tmp_path / "x.csv", index_label="gene")
    tracemalloc.start()
    adata = read(tmp_path / "x.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (adata.X.sum(), peak < 4 * values.size) == (values.sum(), True)


def write_folder(
    folder, names, row="id{0}\t{0}\tGene Expression", header="", matrix=COUNTS.T, cells=CELLS
):
    from scipy.sparse import coo_matrix

    folder.mkdir(parents=True, exist_ok=True)
    files = [(gzip.open if name.endswith(".gz") else open)(folder / name, "wb") for name in names]
    mmwrite(files[0], coo_matrix(matrix))
    files[1].write(
        (header + "".join(row.format(g, j + 1) + "\n" for j, g in enumerate(GENES))).encode()
    )
    files[2].write("\n".join(cells).encode())
    for file in files:
        file.close()


PLAIN = "matrix.mtx", "features.tsv", "barcodes.tsv"
FOLDERS = {
    "GEO": (".", [f"GSM1_a_{name}.gz" for name in PLAIN], {}),
    "gzipped genes": (
        ".",
        ["matrix.mtx.gz", "genes.tsv.gz", "barcodes.tsv.gz"],
        {"row": "id{0}\t{0}"},
    ),
    "one column": (".", PLAIN, {"row": "{0}"}),
    "R's header and numbers": (".", PLAIN, {"row": '"{1}"\t"{0}"', "header": '"x"\n'}),
    "another order": (".", PLAIN, {"row": "Gene Expression\t{0}\tENSG{1:011}"}),
    "multi": ("outs/per_sample_outs/a/count/sample_filtered_feature_bc_matrix", PLAIN, {}),
    "GeneFull": ("a_Solo.out/GeneFull_Ex50pAS/filtered", PLAIN, {}),
    "cells in rows": (".", ["x.mtx", "x.genes.txt", "x.barcodes.txt"], {"matrix": COUNTS}),
}


@pytest.mark.parametrize("form", FOLDERS)
def test_folders(form, tmp_path):
    below, names, options = FOLDERS[form]
    write_folder(tmp_path / below, names, **options)
    assert_read(tmp_path)


def test_several_samples_or_genomes(tmp_path):
    for factor, name in enumerate(("hg19", "mm10"), 1):
        write_folder(tmp_path / "geo", [f"GSM_{name}_{n}" for n in PLAIN], matrix=factor * COUNTS.T)
        write_folder(tmp_path / "filtered_gene_bc_matrices" / name, PLAIN, matrix=factor * COUNTS.T)
    with pytest.raises(ValueError, match="several"):
        read(tmp_path / "filtered_gene_bc_matrices")
    assert read(tmp_path / "geo").obs["sample"].nunique() == 2
    assert_read(tmp_path, "mm10", counts=2 * COUNTS)
    assert_read(tmp_path / "geo/GSM_mm10_matrix.mtx", counts=2 * COUNTS)
    write_folder(tmp_path / "both", PLAIN, row="id{0}\tmm10_{1}")
    features = tmp_path / "both/features.tsv"
    features.write_bytes(features.read_bytes().replace(b"mm10", b"hg19", 20))
    assert read(tmp_path / "both", genome="mm10").n_vars == 50
    with pytest.raises(ValueError, match="genome='rn6' does not fit"):
        read(tmp_path / "both", genome="rn6")


@pytest.mark.parametrize("name", ["Donor 1_{}", "{} day 3", "a|{}", "T cell, {}", "Donor {}"])
def test_a_list_of_one_column_keeps_its_lines_whole(name, tmp_path):
    cells = [name.format(cell) for cell in CELLS]
    write_folder(tmp_path, PLAIN, row="HLA {1}", cells=cells)
    adata = read(tmp_path)
    assert list(adata.obs_names) == cells
    assert adata.var_names[5] == "HLA 6"


@pytest.mark.parametrize("matrix", ["bc_matrix_matrix.mtx", "bc_matrix.mtx"])
def test_a_prefix_may_say_matrix(matrix, tmp_path):
    for factor in (1, 2):
        names = matrix, "bc_matrix_features.tsv", "bc_matrix_barcodes.tsv"
        write_folder(tmp_path, [f"GSM{factor}_{n}.gz" for n in names], matrix=factor * COUNTS.T)
    assert_read(tmp_path / f"GSM2_{matrix}.gz", counts=2 * COUNTS)


def test_fractions_under_a_banner_of_integers_are_kept(tmp_path):
    write_folder(tmp_path, PLAIN, matrix=COUNTS.T / 2)
    matrix = tmp_path / "matrix.mtx"
    matrix.write_bytes(matrix.read_bytes().replace(b"real", b"integer"))
    assert_read(tmp_path, counts=COUNTS / 2)


def test_lists_that_do_not_fit_are_named(tmp_path):
    write_folder(tmp_path, PLAIN, matrix=COUNTS.T[1:])
    with pytest.raises(ValueError, match=r"70 genes.*does not fit the 69 x 9"):
        read(tmp_path)
    (tmp_path / "barcodes.tsv").unlink()
    with pytest.raises(ValueError, match="no list of cells"):
        read(tmp_path)


def test_antibodies_are_kept(tmp_path, data_dir):
    shutil.copyfile(data_dir / "10x/3.0.0/filtered_feature_bc_matrix.h5", tmp_path / "x.h5")
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        features = file["matrix/features"]
        kinds, genomes = features["feature_type"][:].astype("S20"), features["genome"][:]
        kinds[-20:], genomes[-20:] = b"Antibody Capture", b""
        del features["feature_type"], features["genome"]
        features["feature_type"], features["genome"] = kinds, genomes
    for genome in (None, genomes[0].decode()):
        assert read(tmp_path / "x.h5", genome=genome).n_vars == len(kinds)
