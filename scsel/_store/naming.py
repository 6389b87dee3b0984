"""The record of the clusters' names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import is_constant, read_partition
from .results import find_results

#: The entry among the results about a column, and what the column of types adds to its name.
NAMING = "naming"
TYPE = "_type"
#: Where a name came from.
BY_TABLE = "scsel's table"
BY_MARKERS = "your markers"
BY_LABELS = "your labels"
BY_HAND = "your name"
BY_VERDICT = "verdict"


def find_naming(adata: AnnData, key: str) -> Mapping[str, Any] | None:
    """The record of the names of ``obs[key]``."""
    return find_results(adata, key).get(NAMING)


def named_key(adata: AnnData, column: str) -> str | None:
    """The clusters whose types ``obs[column]`` holds."""
    keys = (
        key
        for key in adata.obs
        if isinstance(key, str)
        and (naming := find_naming(adata, key))
        and naming["column"] == column
    )
    return next(keys, None)


def type_column(adata: AnnData, key: str) -> str | None:
    """The column of types, if the clusters ``obs[key]`` have names that are still theirs."""
    naming = find_naming(adata, key)
    if naming is None or naming["column"] not in adata.obs or key not in adata.obs:
        return None
    clusters, types = (read_partition(adata, name).codes for name in (key, naming["column"]))
    is_same = np.array_equal(clusters >= 0, types >= 0) and (clusters >= 0).any()
    if not is_same or not is_constant(types[clusters >= 0], clusters[clusters >= 0]).all():
        return None
    return str(naming["column"])


def named_column(adata: AnnData, key: str) -> str | None:
    """The same, if any cluster has a name other than a technical verdict."""
    naming = find_naming(adata, key)
    has_names = naming is not None and not set(naming["table"]["source"]) <= {"", BY_VERDICT}
    return type_column(adata, key) if has_names else None


def names_table(naming: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each cluster, with an empty text for no name."""
    return pd.DataFrame({name: np.array(naming["table"][name]) for name in naming["columns"]})
