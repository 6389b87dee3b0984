"""Checking that a stored clustering still describes the data."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._data.columns import read_partition
from .clustering import KMeansRecord, load_clustering
from .fields import QC


class Changed(ValueError):
    """The data are no longer those that were clustered."""


def follow_clustering(
    adata: AnnData, key: str, column: str
) -> tuple[KMeansRecord, dict[int, str]] | Changed:
    """The record for the cells there are now, and what ``obs[column]`` calls each of its labels.

    Cells without a stored label may be dropped, or have any name that no cluster has.
    """
    if column not in adata.obs:
        return changed_since(f"The labels adata.obs[{column!r}] were removed", column)
    codes, names = read_partition(adata, column)
    record = load_clustering(adata, key)
    labelled = record.labels >= 0
    if adata.n_obs != len(labelled):
        now = codes >= 0
        if now.sum() != labelled.sum() and QC in adata.obs:
            now = adata.obs[QC].eq(True).to_numpy(bool, na_value=False)
        if adata.n_obs > len(labelled) or now.sum() != labelled.sum():
            cause = f"Cells were dropped or added ({len(labelled):,} then, {adata.n_obs:,} now)"
            return changed_since(cause, column)
        record, labelled = _moved(record, now), now

    label_of = np.full(len(names) + 1, -1)  # the last entry serves the code -1
    label_of[codes[labelled]] = record.labels[labelled]
    used = label_of[label_of >= 0]
    if label_of[-1] >= 0 or (label_of[codes] != record.labels).any() or len(set(used)) < len(used):
        cause = (
            f"Cells were reordered, or the labels in adata.obs[{column!r}] were merged or edited"
        )
        return changed_since(cause, column)
    return record, {int(label_of[k]): name for k, name in names.items() if label_of[k] >= 0}


def _moved(record: KMeansRecord, now: np.ndarray) -> KMeansRecord:
    """The record in which the labelled cells stand where ``now`` is True."""
    labelled = record.labels >= 0
    labels = np.full(len(now), -1, np.int16)
    labels[now] = record.labels[labelled]
    held_out = None
    if record.held_out is not None:
        held_out = now.copy()
        held_out[now] = record.held_out[labelled]
    return replace(record, labels=labels, held_out=held_out)


def find_cluster(names: dict[int, str], name: object) -> int:
    """The stored label of the cluster that the user calls ``name``."""
    for label, known in names.items():
        if known == str(name):
            return label
    raise ValueError(f"There is no cluster {name!r}. Pass one of {list(names.values())}.")


def changed_since(cause: str, column: str) -> Changed:
    """The error that says what has changed."""
    return Changed(
        f"{cause} since clustering, so the p-values of that clustering's own test would be "
        "invalid. Cluster again, or test the labels as labels made elsewhere: copy them to a new "
        f"column, as in adata.obs['edited'] = adata.obs[{column!r}], and pass 'edited'. Renaming "
        "clusters and dropping cells that failed QC need neither."
    )
