"""The record of the study: all that any call has been told of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._data.matrix import Place
from . import fields
from .upgrade import earlier_study


def load_study(adata: AnnData) -> dict[str, Any]:
    """By name: lists of columns, places of matrices, and texts."""
    record = fields.read_record(adata, fields.STUDY)
    stored = earlier_study(adata.uns) if record is None else record["params"]
    return {name: _unpacked(value) for name, value in stored.items()}


def save_study(adata: AnnData, told: Mapping[str, Any]) -> None:
    """Add to the record. What is told as None is forgotten."""
    entries = load_study(adata) | dict(told)
    packed = {name: _packed(value) for name, value in entries.items() if value is not None}
    adata.uns[fields.STUDY] = fields.stamped({"params": packed})


def _packed(value: Any) -> Any:
    if isinstance(value, Place):
        return {"layer": value.layer or "", "use_raw": value.use_raw}
    return np.array(value, object) if isinstance(value, list) else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, Mapping):
        return Place(str(value["layer"]) or None, bool(value["use_raw"]))
    return str(value) if isinstance(value, str) else [str(name) for name in value]
