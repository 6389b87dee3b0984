"""Where the results about a column of labels are kept.

Those of scsel's own clusters join the record of the clustering, ``uns[key]``. For labels made
elsewhere that key may be scanpy's, so they go to ``uns["scsel_" + key]``, with a checksum of the
labels that they are about.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from ..core.pairs.stand_in import Agreement
from . import fields
from .clustering import is_clustering


def results_key(adata: AnnData, key: str) -> str:
    """The entry of ``uns`` for the results about ``obs[key]``."""
    return key if is_clustering(adata, key) else f"scsel_{fields.storable(str(key))}"


def find_results(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The results about ``obs[key]``; empty if there are none."""
    return fields.read_record(adata, results_key(adata, key)) or {}


def check_results_key(adata: AnnData, key: str, other: str | None = None) -> None:
    """Refuse to overwrite anything but earlier results about these labels, or ``other``."""
    name = results_key(adata, key)
    is_taken = name in adata.uns and find_results(adata, key).get("column") != key
    if name != key and (
        is_taken or name in (fields.PREPROCESSING, fields.STUDY, fields.MAP, other)
    ):
        raise ValueError(
            f"The results for adata.obs[{key!r}] would go to adata.uns[{name!r}], which has "
            "another use. Store that under another key, or copy the labels to a new column."
        )


def save_results(
    adata: AnnData, key: str, checksum: str, entries: dict[str, Any], without: Sequence[str] = ()
) -> None:
    """Add ``entries``. Results about other labels that the column once held are dropped."""
    name = results_key(adata, key)
    record = {entry: own for entry, own in find_results(adata, key).items() if entry not in without}
    if name != key and record.get("partition") != checksum:
        # These have checksums of their own, and mark their columns as scsel's.
        kept: dict[str, Any] = {
            entry: record[entry] for entry in ("tree", "naming") if entry in record
        }
        record = {"column": key, "partition": checksum, **kept}
    with fields.transaction(adata):
        adata.uns[name] = fields.stamped({**record, **entries})


def pack_names(names: dict[int, str]) -> dict[str, np.ndarray]:
    """Clusters' numbers and names, in their order."""
    return {"labels": np.array(list(names)), "names": np.array(list(names.values()), object)}


def unpack_names(record: Mapping[str, Any]) -> dict[int, str]:
    """The reverse of :func:`pack_names`."""
    return dict(zip(map(int, record["labels"]), map(str, record["names"]), strict=True))


def pack_agreement(agreement: Agreement | None, names: dict[int, str]) -> dict[str, Any]:
    """The entry for a stand-in's agreement with the labels, if there was a stand-in."""
    return {} if agreement is None else {"agreement": agreement._asdict() | pack_names(names)}


def load_agreement(adata: AnnData, key: str) -> tuple[Agreement, dict[int, str]]:
    """The agreement of the stand-in that was used last, and the clusters' names of then."""
    stored = find_results(adata, key).get("agreement")
    if stored is None:
        raise ValueError(
            f"No agreement is stored for {key!r}. Labels made elsewhere get one when you run "
            "scsel.tl.rank_genes_groups or scsel.tl.test_clusters; scsel's own need none."
        )
    return Agreement(*(np.asarray(stored[name]) for name in Agreement._fields)), unpack_names(
        stored
    )
