"""The user's files of markers and of names."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks.marker_lists import long_columns
from .errors import Unreadable
from .grids import read_grids, without_titles
from .one_file import suffix_of

_CLUSTER_TITLES = {"cluster", "clusters", "refined", "label", "id", "from", "old", "clusterid"}
_NAME_TITLES = ("name", "newname", "celltype", "annotation", "type", "to", "new")


def read_names_file(path: Path, encoding: str | None) -> dict[str, Any]:
    """Clusters and their names: two columns, with or without titles, or the report's table."""
    if suffix_of(path) == ".json":
        return _read_json(path)
    grid = without_titles(read_grids(path, encoding)[0])
    titles = [re.sub("[^a-z]", "", title.lower()) for title in grid[0]]
    of_clusters = next((k for k, title in enumerate(titles) if title in _CLUSTER_TITLES), None)
    of_names = next((titles.index(title) for title in _NAME_TITLES if title in titles), None)
    has_titles = of_clusters is not None or of_names is not None
    if len(titles) == 2:
        of_clusters = (
            1 - (1 if of_names is None else of_names) if of_clusters is None else of_clusters
        )
        of_names = 1 - of_clusters
    if of_clusters is None or of_names is None:
        raise Unreadable(
            f"{path} has the columns {grid[0][:6]}. Give it one named cluster, and one named name."
        )
    names: dict[str, Any] = {}
    for row in grid[has_titles:]:
        cluster, name = row[of_clusters], row[of_names]
        is_note = not name and " " in cluster
        if (
            not is_note
            and row != grid[0][: len(row) * has_titles]
            and names.setdefault(cluster, name) != name
        ):
            raise Unreadable(
                f"{path} calls {cluster!r} both {names[cluster]!r} and {name!r}. Keep one."
            )
    if not any(names.values()):
        raise Unreadable(f"{path} has no name. Give it a row for each cluster that shall get one.")
    return names


def read_markers_file(path: Path, encoding: str | None, symbols: Collection[str]) -> Any:
    """Each type's genes: in a long table, in a row each, or in a column each.

    ``symbols`` are the data's, in upper case, and show which way round the table is.
    """
    if suffix_of(path) == ".json":
        return _read_json(path)
    grid = without_titles(read_grids(path, encoding)[0])
    types, genes, _ = long_columns(grid[0])
    if types is not None and genes is not None:
        table = pd.DataFrame(
            [row for row in grid[1:] if row != grid[0]], columns=grid[0], dtype=object
        )
        # A type is often written only beside its first gene.
        return table.assign(**{types: table[types].mask(table[types] == "").ffill()})

    if genes is not None and len(grid[0]) == 1:
        raise Unreadable(f"{path} has only genes. Add a column named cell_type.")

    def share_of_genes(texts: list[str]) -> float:
        return float(np.mean([text.upper() in symbols for text in texts if text] or 0))

    if share_of_genes([row[0] for row in grid[1:]]) > share_of_genes(grid[0][1:]):
        grid = [list(column) for column in zip(*grid, strict=True)]
    elif types is not None:
        grid = grid[1:]
    markers: dict[str, list[str]] = {}
    for name, *own in grid:
        # The second field of a GMT file is a description.
        markers.setdefault(name, []).extend(own[suffix_of(path) == ".gmt" :])
    return markers


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise Unreadable(
            f"{path} is no JSON object ({error}). Mend it, or save a table."
        ) from error
