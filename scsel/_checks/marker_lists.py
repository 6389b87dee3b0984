"""The user's own markers, as scanpy and decoupler hold them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import as_name
from ..core.naming.table import CellType, ontology_ids

#: The titles of a long table's columns, in lower case and without separators.
_TYPES = ("source", "celltype", "celltypes", "type", "name", "cluster", "group", "cellname")
_GENES = (
    "target", "gene", "genes", "genesymbol", "officialgenesymbol", "symbol", "marker", "markers",
    "markergenes", "names",
)  # fmt: skip
_BETWEEN_GENES = re.compile(r"[\s,;|]+")


def read_markers(markers: Any) -> list[CellType]:
    """Types without parents. In a table, a negative weight says that a gene must be absent."""
    if isinstance(markers, pd.DataFrame):
        rows = _rows_of(markers)
    elif isinstance(markers, Mapping):
        rows = [(name, genes, 1.0) for name, genes in markers.items()]
    else:
        raise ValueError(
            f"markers is a {type(markers).__name__}. Pass a dict of each type's genes, or a table "
            "with the columns source and target."
        )
    ids = ontology_ids()
    types: dict[str, CellType] = {}
    for name, genes, weight in rows:
        name = as_name(name).strip()
        own = types.setdefault(
            name, CellType(name, "type", "", ids.get(name.casefold(), ""), [], [])
        )
        is_list = isinstance(genes, Iterable) and not isinstance(genes, str)
        texts = [str(gene) for gene in (genes if is_list else [genes]) if not pd.isna(gene)]
        for gene in filter(None, _BETWEEN_GENES.split(" ".join(texts).upper())):
            if [gene] not in (listed := own.absent if weight < 0 else own.markers):
                listed.append([gene])
    if not any(own.markers for own in types.values()):
        raise ValueError("markers lists no gene. Pass each type with some of its genes' symbols.")
    return list(types.values())


def long_columns(titles: Iterable[object]) -> tuple[Any, Any, Any]:
    """The titles of the types, the genes and the weights, each None if there is none."""
    found = {re.sub("[^a-z]", "", str(title).lower()): title for title in titles}
    types, genes = (
        next((found[name] for name in own if name in found), None) for own in (_TYPES, _GENES)
    )
    return types, genes, found.get("weight")


def _rows_of(table: pd.DataFrame) -> list[tuple[Any, Any, float]]:
    types, genes, weights = long_columns(table.columns)
    if types is None or genes is None:
        raise ValueError(
            f"markers has the columns {list(table.columns)[:8]}. Name that of the types source or "
            "cell_type, and that of their genes target or gene."
        )
    table = table[table[types].notna()]
    signs = (
        np.ones(len(table)) if weights is None else pd.to_numeric(table[weights], errors="coerce")
    )
    return list(zip(table[types], table[genes], signs, strict=True))
