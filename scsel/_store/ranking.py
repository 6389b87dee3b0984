"""The result of ``tl.rank_genes_groups``, in scanpy's layout."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._warnings import warn, with_new_names
from . import fields

DEFAULT_KEY = "rank_genes_groups"
#: The suffix of the copy of the labels that is made for scanpy's plots.
COPY = "_groups"

_UNLABELLED = "failed QC"
_DTYPES: dict[str, Any] = {
    "names": object,
    "scores": np.float32,
    "logfoldchanges": np.float32,
    "pvals": np.float64,
    "pvals_adj": np.float64,
    "scores_naive": np.float32,
    "pvals_naive": np.float64,
    "differences": np.float32,
    "standard_errors": np.float32,
    "df": np.float32,
    "batches_agreeing": np.float32,
    "depth_effects": np.float32,
    "margins": np.float32,
    "standard_deviations": np.float32,
    "means": np.float32,
    "specificities": np.float32,
    "shares": np.float32,
    "shares_reference": np.float32,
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
    record: dict[str, Any],
    groups: list[str],
    ranked: Mapping[str, list[np.ndarray]],
    shares: Mapping[str, pd.DataFrame],
) -> None:
    """Write ``record`` with ``ranked`` (groups x genes) and ``shares`` (genes x groups)."""
    for name, values in ranked.items():
        record[name] = np.rec.fromarrays(values, [(group, _DTYPES[name]) for group in groups])
    for name, table in shares.items():
        if all(fields.is_storable(group) for group in table.columns):
            record[name] = table
        else:
            long = table.rename_axis(index="names", columns="group").stack().rename(name)
            record[f"{name}_long"] = long.reset_index()
    if "pts_long" in record:
        warn(
            "A table cannot be saved with a slash in a column name, or a very long one, so the "
            f"shares of expressing cells are in adata.uns[{key!r}]['pts_long'], where scanpy does "
            "not look. For scanpy's layout, rename the clusters."
        )
    if key in adata.uns and "scores_naive" not in adata.uns[key]:
        # A warning can stop a program, and scanpy's users expect one ranking to replace another.
        logging.getLogger("scsel").warning(
            "adata.uns[%r] held a ranking that scsel did not make, and is now replaced. To keep "
            "both, pass key_added.",
            key,
        )
    adata.uns[key] = fields.stamped(record)


def save_plottable(adata: AnnData, column: str, labels: pd.Categorical, *, is_own: bool) -> str:
    """The column by which scanpy's plots can group: ``column``, or a copy that holds ``labels``.

    They need one text category for each ranked cluster, and no other. scanpy's heatmap and
    tracks fail on missing labels too, so scsel's own clusters also get a copy without any.
    """
    given = adata.obs[column]
    is_fit = set(given.astype("category").cat.categories) == set(labels.categories)
    name = column + COPY
    while name in adata.obs and not _is_copy(adata, name, column):
        name += "_"
    if not is_fit:
        adata.obs[name] = labels
        return name
    if is_own and labels.isna().any() and not column.endswith(COPY):
        unlabelled = _UNLABELLED + "*" * (_UNLABELLED in labels.categories)
        adata.obs[name] = labels.add_categories(unlabelled).fillna(unlabelled)
    return column


def retire_rankings(adata: AnnData, column: str) -> None:
    """Drop what describes the labels in ``obs[column]``, which are about to be replaced.

    A ranking under a key of the user's choice stays, since they may mean to compare.
    """
    stale = [key for key, columns in _rankings(adata).items() if columns & {column, column + COPY}]
    if column + COPY in adata.obs and _is_copy(adata, column + COPY, column):
        del adata.obs[column + COPY]
    defaults = (DEFAULT_KEY, f"{DEFAULT_KEY}_filtered")
    for key in (*(key for key in stale if key in defaults), f"dendrogram_{column}"):
        adata.uns.pop(key, None)
    if kept := [key for key in stale if key not in defaults]:
        warn(
            f"The rankings {kept} in adata.uns are those of the earlier clusters in "
            f"adata.obs[{column!r}], but scanpy would plot them with the new ones. Rank again, or "
            "delete them."
        )


def load_ranking(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The stored ranking, if scsel made it."""
    record = fields.read_record(adata, key)
    if record is None or "scores_naive" not in record:
        raise ValueError(
            f"adata.uns[{key!r}] holds no ranking by scsel. Run scsel.tl.rank_genes_groups first."
        )
    return record


def renamed(ranking: Mapping[str, Any], names: Mapping[int, str]) -> Mapping[str, Any]:
    """A view of the ranking in which the clusters have the ``names`` of their numbers."""
    groups = [names[number] for number in ranking["numbers"]]
    view = dict(ranking)
    for field in _DTYPES.keys() & ranking.keys():
        stored = ranking[field]
        columns = [stored[name] for name in stored.dtype.names]
        if list(stored.dtype.names) != groups:
            view[field] = np.rec.fromarrays(columns, [(name, _DTYPES[field]) for name in groups])
    for field in {"pts_long", "pts_rest_long"} & ranking.keys():
        # The groups stand in their order, and a reference after them.
        position = pd.factorize(ranking[field]["group"].astype(object))[0]
        view[field] = ranking[field].assign(group=np.array([*groups, None], object)[position])
    then = dict(zip(ranking["names"].dtype.names, groups, strict=True))
    if "unit_numbers" in ranking:
        then |= dict(
            zip(ranking["units"].index, map(names.get, ranking["unit_numbers"]), strict=True)
        )
    view["warnings"] = [with_new_names(message, then) for message in ranking["warnings"]]
    references = [names[number] for number in ranking.get("reference_numbers", ())]
    if "references" in ranking:
        view["references"] = references
    elif references:
        view["params"] = {**ranking["params"], "reference": references[0]}
    return view


def load_shares(ranking: Mapping[str, Any], field: str) -> pd.Series | None:
    """``pts`` or ``pts_rest`` by gene and group, from either layout."""
    if field in ranking:
        table = ranking[field]
        groups = ranking["names"].dtype.names
        # By position, since AnnData.rename_categories does not reach the tables.
        shares = table.iloc[:, : len(groups)].set_axis(groups, axis=1).stack()
    elif f"{field}_long" in ranking:
        shares = ranking[f"{field}_long"].set_index(["names", "group"])[field]
    else:
        return None
    return shares[~shares.index.duplicated()]


def ranking_keys(adata: AnnData) -> list[str]:
    """The keys of scsel's rankings, with the default first."""
    keys = [
        key
        for key, record in adata.uns.items()
        if isinstance(record, Mapping) and "scores_naive" in record
    ]
    return sorted(keys, key=lambda key: (key != DEFAULT_KEY, key))


def _rankings(adata: AnnData) -> dict[str, set[str]]:
    """scsel's rankings, each with the columns of labels that it names."""
    return {
        key: {str(adata.uns[key]["params"].get(name)) for name in ("groupby", "labels")}
        for key in ranking_keys(adata)
    }


def _is_copy(adata: AnnData, name: str, column: str) -> bool:
    """Whether ``obs[name]`` holds nothing of the user's own."""
    values = adata.obs[name]
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    if _UNLABELLED in values.cat.categories:
        return True
    texts = set(values.dropna().astype(str))
    for key, columns in _rankings(adata).items():
        if columns == {name, column} and set(adata.uns[key]["names"].dtype.names) <= texts:
            return True
    given = adata.obs[column]
    is_labelled = values.notna()
    own, other = (
        labels[is_labelled].astype(str).str.removesuffix(".0") for labels in (values, given)
    )
    return bool(own.eq(other).all())
