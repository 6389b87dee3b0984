"""The record of compared conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from . import fields

DEFAULT_KEY = "conditions"


def is_conditions(adata: AnnData, key: str) -> bool:
    """Whether ``tl.compare_conditions`` wrote ``uns[key]``."""
    return "replicates" in (fields.read_record(adata, key) or {})


def check_conditions_key(adata: AnnData, key: str) -> None:
    """Refuse to overwrite anything but earlier comparisons."""
    fields.check_key(key)
    if key in adata.uns and not is_conditions(adata, key):
        raise ValueError(
            f"adata.uns[{key!r}] would be overwritten, and has another use. Pass another key_added."
        )


def conditions_keys(adata: AnnData) -> list[str]:
    """The keys of all comparisons, with the default first."""
    keys = [key for key in adata.uns if is_conditions(adata, key)]
    return sorted(keys, key=lambda key: (key != DEFAULT_KEY, key))


def load_conditions(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The record."""
    if not is_conditions(adata, key):
        raise ValueError(
            f"adata.uns[{key!r}] holds no compared conditions. Run scsel.tl.compare_conditions "
            "first, and pass its key_added as key."
        )
    return fields.read_record(adata, key) or {}


def as_columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    """A table that can be saved."""
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {
        name: own.astype(object) if own.dtype.kind == "U" else own for name, own in columns.items()
    }
