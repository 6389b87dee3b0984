"""The map: where the cells lie, which of them are drawn, and in which colours."""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.colors import to_hex, to_rgba_array

from .._colours import distinct_colours, least_distance
from .._data.columns import read_partition
from .._store.fields import MAP, UMAP, read_record
from .._store.following import find_origin
from .._store.tree import aligned_clusters, aligned_key
from .._study.embedding import read_embedding
from .._study.scanpy_keys import find_map
from ..pl._style import category_colours
from .results import Results

#: A browser draws so many cells at once. Clusters keep at least the second number, or all.
_MOST_CELLS = 50_000
_LEAST_CELLS = 200
#: The largest number of 16 bits. It is the far edge of the map, and stands for no label.
_LAST = 2**16 - 1
#: Colours that the eye sees nearer than this are taken for each other in small dots.
_ALIKE = 0.08


class Map(NamedTuple):
    """The cells in two dimensions."""

    places: np.ndarray  # of all cells; NaN for those without one
    shown: np.ndarray  # the cells that are drawn, in that order
    is_umap: bool
    is_aligned: bool

    @property
    def description(self) -> str:
        """What a reader must know of it."""
        kind = (
            "This is a UMAP" if self.is_umap else "These are the embedding's first two dimensions"
        )
        aligned = ", with the samples aligned, so a treatment or a batch hardly shows"
        return f"{kind}{aligned * self.is_aligned}."


def place_cells(adata: AnnData, results: Results, *, aligned: bool) -> Map:
    """On the UMAP, or else in the first two dimensions of the embedding."""
    codes = read_partition(adata, results.key).codes
    name = aligned_key(find_origin(adata, results.key) or results.key)
    record = read_record(adata, MAP) if UMAP in adata.obsm else None
    is_aligned = bool(record and aligned_clusters(str(record["params"]["use_rep"])))
    places = find_map(adata) if aligned or not is_aligned else None
    is_umap = places is not None and bool(np.isfinite(places[codes >= 0]).any())
    if places is None or not is_umap:
        is_aligned = (
            aligned and name in adata.obsm and np.isfinite(adata.obsm[name][codes >= 0]).all()
        )
        use_rep = name if is_aligned else str(results.tree.params["use_rep"])
        points = read_embedding(adata, use_rep, codes >= 0, compact=True)[:, :2]
        places = np.full((adata.n_obs, 2), np.nan)
        places[codes >= 0] = np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    rows = np.flatnonzero((codes >= 0) & np.isfinite(places).all(axis=1))
    # Steps of the golden ratio shuffle the cells, so that no sample hides another.
    turns = np.arange(len(rows)) * 0.6180339887 % 1
    shares = np.maximum(_MOST_CELLS / len(rows), _LEAST_CELLS / np.bincount(codes[rows]).clip(1))
    is_shown = turns < shares[codes[rows]]
    return Map(places, rows[is_shown][np.argsort(turns[is_shown])], is_umap, bool(is_aligned))


def page_colours(adata: AnnData, key: str) -> dict[str, str]:
    """Each label's colour: as in scanpy's plots, unless two of those look alike."""
    names = list(read_partition(adata, key).names.values())
    usual = category_colours(adata, key)
    colours = [to_hex(tuple(usual[name])) for name in names]
    if least_distance(to_rgba_array(colours)[:, :3]) < _ALIKE:
        colours = distinct_colours(len(names))
    return dict(zip(names, colours, strict=True))


def map_payload(
    adata: AnnData, cell_map: Map, columns: Mapping[str, str], results: Results
) -> dict[str, Any]:
    """The cells' places and labels. ``columns`` have titles, and the first has the clusters."""
    colourings: list[dict[str, Any]] = []
    for column, title in columns.items():
        labels = read_partition(adata, column)
        colours = page_colours(adata, column)
        names = list(colours) if colourings else results.tree.names
        positions = np.append(np.argsort(labels.numbers(names)), _LAST)
        colourings.append(
            {
                "title": title,
                "names": names,
                "colours": [colours[name] for name in names],
                "codes": _packed(positions[labels.codes[cell_map.shown]]),
            }
        )
    places = cell_map.places[cell_map.shown]
    places = places - places.min(axis=0)
    return {
        "places": _packed(places / np.where(places.any(axis=0), places.max(axis=0), 1) * _LAST),
        "colourings": colourings,
        "first": list(columns).index(results.types),
    }


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.astype("<u2").tobytes()).decode()
