"""Names of cell types: from the table, from the user, and none where nothing speaks for one."""

import anndata
import numpy as np
import pandas as pd
import pytest
from samples import BLOOD, make_blood, quiet, refused, round_trip

import scsel
from scsel import get, tl
from scsel.cli import main
from scsel.core.naming.table import TypeTree, builtin_types


@pytest.fixture
def blood(rng):
    return make_blood(rng)


def names(adata, groupby="type", **options):
    tl.name_clusters(adata, groupby, **options)
    return get.names_df(adata, groupby)["name"].fillna("").tolist()


def test_the_table_follows_the_cell_ontology():
    ontology = pytest.importorskip("cellxgene_ontology_guide.ontology_parser").OntologyParser()
    types = builtin_types()
    ids = [own.ontology_id for own in types if own.ontology_id]
    assert len(set(ids)) > 140
    assert [own for own in ids if not ontology.is_valid_term_id(own)] == []
    assert [own for own in ids if ontology.is_term_deprecated(own)] == []
    known = {own.name: own.ontology_id for own in types}
    for name in ("B cell", "hepatocyte", "astrocyte", "fibroblast", "podocyte"):
        assert ontology.get_term_label(known[name]) == name
    assert all(TypeTree(builtin_types("mouse"), []).paths)


@pytest.mark.parametrize("form", ["upper", "lower", "mouse", "ensembl", "logs"])
def test_types_are_named_with_their_evidence(form, blood):
    if form == "ensembl":
        blood.var["feature_name"] = blood.var_names
        blood.var_names = [f"ENSG{k:011}" for k in range(blood.n_vars)]
    elif form == "logs":
        blood.X = blood.X.multiply(400 / blood.X.sum(axis=1)).log1p().tocsr()
    else:
        blood.var_names = getattr(blood.var_names.str, form.replace("mouse", "capitalize"))()
    assert names(blood) == list(BLOOD)
    row = get.names_df(blood, "type").iloc[1]
    assert row["ontology_id"] == "CL:0000236"
    assert set(row["markers"].upper().split(", ")) <= set(BLOOD["B cell"].split())
    assert min(map(float, row["marker_shares"].split(", "))) > 0.9


def test_one_type_alone_a_mixture_and_two_clusters_of_one_type(blood):
    assert names(blood[blood.obs["type"] == 1].copy()) == ["B cell"]
    halves = np.arange(blood.n_obs) % 2
    blood.obs["mixed"] = np.where(blood.obs["type"] == 1, halves, 2)
    with quiet():
        tl.preprocess(blood, recipe="scanpy")
    assert names(blood, "mixed") == ["B cell", "B cell", "T or NK cell"]
    assert blood.obs["mixed_type"].nunique() == 2


def test_shuffled_symbols_and_unknown_genes_give_no_names_and_one_message(blood, rng):
    for symbols in (rng.permutation(blood.var_names), [f"g{k}" for k in range(blood.n_vars)]):
        blood.var_names = symbols
        with pytest.warns(scsel.ScselWarning, match="keep their letters") as seen:
            assert names(blood) == [""] * 3
        assert len(seen) == 1
        assert blood.obs["type_type"].tolist() == blood.obs["type"].astype(str).tolist()


def test_the_users_markers_labels_and_names(blood, rng):
    markers = {"mine": ["CD3D", "CD2", "LCK"], "yours": ["cd79a", "MS4A1", "unknown"]}
    long = pd.Series(markers).explode().rename_axis("source").reset_index(name="target")
    assert names(blood, markers=markers) == names(blood, markers=long) == ["mine", "yours", ""]
    votes = np.array(["t", "b", "nk"])[blood.obs["type"]]
    blood.obs["votes"] = np.where(votes == "nk", rng.choice(["nk", "t", "b"], len(votes)), votes)
    assert names(blood, labels="votes") == ["t", "b", ""]
    assert names(blood, names={"2": "=mine", "t": None}) == ["", "b", "=mine"]
    refused(blood, lambda adata: names(adata, names={"7": "x"}), "'7'")
    refused(blood, lambda adata: names(adata, labels="votes", markers=markers), "only one")


def test_names_are_saved_and_follow_edits(blood, tmp_path):
    blood.obs["type"] = blood.obs["type"].astype(str).astype("category")
    names(blood)
    blood = round_trip(blood, tmp_path / "x.h5ad")
    blood.obs["type"] = blood.obs["type"].cat.rename_categories([*"cba"])
    blood.obs["type_type"] = blood.obs["type_type"].cat.rename_categories({"B cell": "B"})
    table = get.names_df(blood, "type").set_index("cluster")
    assert table["name"].to_dict() == {"c": "T cell", "b": "B", "a": "NK cell"}
    assert table["source"]["b"] == "your name"


def test_a_name_is_corrected_on_a_finished_file_without_refining(blood, tmp_path, monkeypatch):
    round_trip(blood, tmp_path / "in.h5ad")
    monkeypatch.chdir(tmp_path)
    flags = "--batch-key sample --donor-key donor --condition-key arm"
    assert main(f"refine in.h5ad -o a.h5ad {flags}".split()) == 0
    (tmp_path / "names.csv").write_text("cluster;name\r\nT cell;helper\r\n", "utf-8-sig")
    monkeypatch.setattr(tl, "refine_clusters", None)
    assert main(["refine", "a.h5ad", "-o", "b.h5ad", "--names", "names.csv"]) == 0
    adata = anndata.read_h5ad("b.h5ad")
    expected = {"helper", "B cell", "NK cell"}
    for table in (get.shares_df(adata), get.rank_genes_groups_df(adata)):
        assert set(table["group"]) == set(adata.obs["refined_type"]) == expected


def test_real_blood_and_pancreas(data_dir):
    adata = anndata.read_h5ad(data_dir / "pbmc3k.h5ad")
    tl.preprocess(adata, recipe="scanpy")
    found = dict(zip(adata.obs["cell_type"].cat.categories, names(adata, "cell_type"), strict=True))
    words = {"B": "B cell", "CD4 T": "T cell", "NK": "NK", "Dendritic": "dendritic"}
    assert [label for label, word in words.items() if word not in found[label]] == []
    assert "naive" not in found["CD4 T"]  # half of them are memory cells
    adata = anndata.read_h5ad(data_dir / "baron_pancreas.h5ad")
    assert {"alpha cell", "beta cell", "delta cell"} < set(names(adata, "cell_type"))
