"""The record of a clustering: all that a test needs, and what shows that it still applies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.kmeans.lloyd import Start, Trace
from ..core.pairs.softmax import Softmax
from . import fields
from .edits import has_other_values, keep_column
from .ranking import retire_rankings


@dataclass(frozen=True)
class KMeansRecord:
    """Clusters by number; their names are whatever ``obs`` calls them now."""

    params: Mapping[str, Any]
    labels: np.ndarray  # per cell of the AnnData; -1 for cells that failed QC
    fingerprint: str
    selection: Trace | Softmax
    held_out: np.ndarray | None = None  # per cell of the AnnData


def check_key_is_free(adata: AnnData, key: str) -> None:
    """Refuse to overwrite fields that are not those of an earlier clustering by scsel."""
    fields.check_key(key)
    if is_clustering(adata, key):
        return
    # Columns under scsel's own name are its own, even if concatenating has dropped the record.
    columns = () if key == "scsel" else (key, f"{key}_holdout")
    taken = [f"adata.obs[{name!r}]" for name in columns if name in adata.obs]
    taken += [f"adata.uns[{key!r}]"] if key in adata.uns else []
    if taken:
        raise ValueError(
            f"{' and '.join(taken)} would be overwritten, and scsel has no record of writing "
            "that. Pass another key_added, or delete it first."
        )


def save_clustering(adata: AnnData, key: str, clustering: KMeansRecord) -> None:
    """Write the labels and the record, in place of earlier ones and their tests."""
    record = {
        "params": dict(clustering.params),
        "labels": clustering.labels,
        "fingerprint": clustering.fingerprint,
    }
    selection = clustering.selection
    if isinstance(selection, Trace):
        record["trace"] = _pack_trace(selection)
    else:
        record["holdout"] = {
            "centroids": selection.centroids,
            "temperature": selection.temperature,
            "held_out": clustering.held_out,
        }
    used = np.flatnonzero(np.bincount(clustering.labels + 1)[1:])
    codes = np.where(clustering.labels < 0, -1, np.searchsorted(used, clustering.labels))
    is_same = is_clustering(adata, key) and np.array_equal(
        adata.uns[key]["labels"], clustering.labels
    )
    with fields.transaction(adata):
        _keep_edits(adata, key)
        if key in adata.obs and not is_same:
            retire_rankings(adata, key)
        adata.obs[key] = pd.Categorical.from_codes(codes, [str(label) for label in used])
        if clustering.held_out is not None:
            adata.obs[f"{key}_holdout"] = clustering.held_out.copy()
        elif f"{key}_holdout" in adata.obs:
            del adata.obs[f"{key}_holdout"]
        adata.uns[key] = fields.stamped(record)


def _keep_edits(adata: AnnData, key: str) -> None:
    """Copy the columns that are about to be replaced, unless they are as scsel wrote them."""
    record = adata.uns[key] if is_clustering(adata, key) else {}
    if key in adata.obs:
        # Concatenating drops the record, and leaves the numbers.
        labels = np.asarray(record.get("labels", ()))
        written = np.where(labels < 0, "", labels.astype(str)).astype(object)
        is_numbered = adata.obs[key].dropna().astype(str).str.isdigit().all()
        is_edited = has_other_values(adata, key, written) if record else not is_numbered
        if is_edited:
            # Subclustering the cells of one named cluster is no cause for alarm.
            keep_column(adata, key, is_routine=adata.n_obs < len(labels))
    column = f"{key}_holdout"
    if column in adata.obs and not adata.obs[column].dropna().isin([True, False]).all():
        keep_column(adata, column)


def is_clustering(adata: AnnData, key: str) -> bool:
    """Whether ``uns[key]`` is the record of a clustering by scsel."""
    return isinstance(key, str) and "labels" in (fields.read_record(adata, key) or {})


def check_exists(adata: AnnData, key: str) -> None:
    """Refuse a key that names neither a column nor a clustering."""
    if not isinstance(key, str) or not (key in adata.obs or is_clustering(adata, key)):
        columns = [name for name, dtype in adata.obs.dtypes.items() if dtype.kind != "f"]
        raise ValueError(
            f"adata has no labels {key!r}. Name a column of adata.obs (there are {columns}), or "
            "cluster first, with scanpy, scsel.tl.refine_clusters or scsel.tl.kmeans."
        )


def load_clustering(adata: AnnData, key: str) -> KMeansRecord:
    """The stored clustering, not yet checked against the data."""
    record = adata.uns[key]
    common = record["params"], np.array(record["labels"], np.int16), str(record["fingerprint"])
    if "trace" in record:
        return KMeansRecord(*common, _unpack_trace(record["trace"], len(common[1])))
    holdout = record["holdout"]
    rule = Softmax(np.array(holdout["centroids"], float), float(holdout["temperature"]))
    return KMeansRecord(*common, rule, np.array(holdout["held_out"], bool))


def _pack_trace(trace: Trace) -> dict[str, Any]:
    starts = trace.starts
    return {
        "init": np.array([start.init for start in starts]),
        "outcome": np.array([start.outcome for start in starts]),
        "n_assignments": np.array([len(start.n_moves) for start in starts]),
        "n_moves": np.concatenate([start.n_moves for start in starts]),
        "moved_cells": np.concatenate([start.moved_cells for start in starts]),
        "moved_to": np.concatenate([start.moved_to for start in starts]),
        "winner": trace.winner,
        "n_planned": trace.n_planned,
        "max_iter": trace.max_iter,
    }


def _unpack_trace(packed: Mapping[str, Any], n_cells: int) -> Trace:
    inits = np.require(packed["init"], np.int64, ["C", "W"])
    cells = np.require(packed["moved_cells"], np.int32, ["C", "W"])
    targets = np.require(packed["moved_to"], np.int16, ["C", "W"])
    n_moves = np.require(packed["n_moves"], np.int64, ["C", "W"])
    # The kernels do not check their indices.
    if not (
        len(cells) == len(targets) == n_moves.sum()
        and min(cells.min(), targets.min(), inits.min(), n_moves.min()) >= 0
        and max(cells.max(), inits.max()) < n_moves[0] <= n_cells
        and targets.max() < inits.shape[1]
    ):
        raise ValueError("The stored record of the clustering is damaged. Cluster again.")
    per_start = np.split(n_moves, np.cumsum(packed["n_assignments"])[:-1])
    edges = np.cumsum([counts.sum() for counts in per_start])[:-1]
    parts = inits, np.split(cells, edges), np.split(targets, edges), per_start
    starts = [Start(*start) for start in zip(*parts, map(int, packed["outcome"]), strict=True)]
    return Trace(starts, int(packed["winner"]), int(packed["n_planned"]), int(packed["max_iter"]))
