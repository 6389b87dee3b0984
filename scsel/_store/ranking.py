"""The result of ``tl.rank_genes_groups``, in scanpy's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._warnings import warn
from . import fields

_UNLABELLED = "failed QC"
_DTYPES: dict[str, Any] = {
    "names": object,
    "scores": np.float32,
    "logfoldchanges": np.float32,
    "pvals": np.float64,
    "pvals_adj": np.float64,
    "scores_naive": np.float32,
    "pvals_naive": np.float64,
}


def check_ranking_key(adata: AnnData, key: str) -> None:
    """Refuse to overwrite anything but an earlier ranking."""
    fields.check_key(key)
    if key in adata.uns and not (isinstance(adata.uns[key], Mapping) and "names" in adata.uns[key]):
        raise ValueError(
            f"adata.uns[{key!r}] would be overwritten, and is no ranking. Pass another key_added."
        )


def save_ranking(
    adata: AnnData,
    key: str,
    params: dict[str, Any],
    groups: list[str],
    ranked: Mapping[str, np.ndarray],
    shares: Mapping[str, pd.DataFrame],
) -> None:
    """Write ``ranked`` (groups x genes arrays) and ``shares`` (genes x groups tables)."""
    record: dict[str, Any] = {}
    for name, dtype in _DTYPES.items():
        record[name] = np.rec.fromarrays(list(ranked[name]), [(group, dtype) for group in groups])
    for name, table in shares.items():
        if all(fields.is_storable(group) for group in table.columns):
            record[name] = table
        else:
            long = table.rename_axis(index="names", columns="group").stack().rename(name)
            record[f"{name}_long"] = long.reset_index()
    if "pts_long" in record:
        warn(
            "A table cannot be saved with a slash in a column name, so the shares of expressing "
            f"cells are in adata.uns[{key!r}]['pts_long'], where scanpy does not look. "
            "For scanpy's layout, rename the clusters."
        )
    with fields.transaction(adata):
        record["params"] = {**params, "groupby": _plottable(adata, params["groupby"])}
        adata.uns[key] = fields.stamped(record)


def _plottable(adata: AnnData, groupby: str) -> str:
    """A column of the labels that scanpy can plot: its heatmap and tracks fail on missing ones."""
    labels = adata.obs[groupby]
    if not labels.isna().any() and all(isinstance(name, str) for name in labels.unique()):
        return groupby
    name = f"{groupby}_groups"
    if name in adata.obs and not _was_written(adata, name):
        raise ValueError(
            f"adata.obs[{name!r}] would be overwritten with labels for scanpy's plots. Rename it."
        )
    labels = labels.astype("category").cat.remove_unused_categories().cat.rename_categories(str)
    if labels.isna().any():
        unlabelled = _UNLABELLED + "*" * (_UNLABELLED in labels.cat.categories)
        labels = labels.cat.add_categories(unlabelled).fillna(unlabelled)
    adata.obs[name] = labels
    return name


def _was_written(adata: AnnData, column: str) -> bool:
    rankings = (r for r in adata.uns.values() if isinstance(r, Mapping) and "scores_naive" in r)
    named = any(ranking["params"]["groupby"] == column for ranking in rankings)
    return named or bool(adata.obs[column].eq(_UNLABELLED).any())


def load_ranking(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The stored ranking, if scsel made it."""
    record = fields.read_record(adata, key)
    if record is None or "scores_naive" not in record:
        raise ValueError(
            f"adata.uns[{key!r}] holds no ranking by scsel. Run scsel.tl.rank_genes_groups first."
        )
    return record
