"""The tables beside the page."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from .. import get
from .._steps.by_sample import cells_by_sample
from .._store.fields import QC_REASON
from .._store.results import find_results
from .._store.tree import GROUP, STATE
from .._study.study import Study
from ..get._clusters import tabulate_splits
from .payload import Map
from .results import Results
from .spreadsheets import write_table, write_workbook


def write_tables(
    adata: AnnData, results: Results, qc: pd.DataFrame | None, cell_map: Map, folder: Path
) -> None:
    """Write each as CSV, and all into one workbook."""
    key, types = results.key, results.types
    study = Study.of(adata)
    tables = {"names": results.names, "clusters": results.clusters}
    files = {
        (key, "rest"): "markers_clusters",
        (types, "rest"): "markers",
        (key, "nearest"): "markers_nearest",
    }
    tables |= {files[own]: _rounded(ranking.markers) for own, ranking in results.rankings.items()}
    for number, own in enumerate(results.comparisons):
        tables[numbered("conditions", number)] = _rounded(own.genes)
        tables[numbered("shares", number)] = own.shares
    if study.has_samples:
        tables["cells_by_sample"] = cells_by_sample(study, types).reset_index(allow_duplicates=True)
    tables |= {"qc": qc, "splits": tabulate_splits(results.tree)}
    if results.pairs is not None:
        tables["pairs"] = get.cluster_tests_df(adata, key=key)
    if "agreement" in find_results(adata, key):
        tables["agreement"] = get.agreement_df(adata, key=key)
    tables["cells"] = _cells(study, results, cell_map)
    written = {name: table for name, table in tables.items() if table is not None}
    for name, table in written.items():
        write_table(table, folder / f"{name}.csv")
    write_workbook(written, folder / "tables.xlsx")


def numbered(name: str, comparison: int) -> str:
    """The name of a comparison's file. The first has no number."""
    return f"{name}_{comparison + 1}" if comparison else name


def _cells(study: Study, results: Results, cell_map: Map) -> pd.DataFrame:
    key, obs = results.key, study.adata.obs
    columns = [key, key + GROUP, key + STATE, str(results.tree.params.get("groupby")), QC_REASON]
    columns += [results.types, *study.columns("batch_key"), *study.columns("donor_key")]
    columns += [study.get("condition_key")]
    columns += [own.params["condition_key"] for own in results.comparisons]
    cells = obs[[name for name in dict.fromkeys(columns) if name in obs]]
    x, y = cell_map.places.astype(float).round(3).T
    return cells.assign(map_x=x, map_y=y).rename_axis("cell").reset_index(allow_duplicates=True)


def _rounded(genes: pd.DataFrame) -> pd.DataFrame:
    """With few enough digits to be written quickly."""
    numbers = genes.select_dtypes(float).columns
    pvals = [name for name in numbers if name.startswith("pvals")]
    return genes.assign(
        **genes[numbers.drop(pvals)].astype(float).round(3),
        **{name: genes[name].map("{:.4g}".format).astype(float) for name in pvals},
    )
