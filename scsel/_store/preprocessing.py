"""The record of ``tl.preprocess``."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from . import fields


@dataclass(frozen=True)
class Preprocessing:
    """The parameters that were used."""

    layer: str | None
    use_raw: bool
    check_counts: bool
    qc: bool
    n_mito_genes: int
    n_top_genes: int
    n_pcs: int | None
    ridge: float


def save_preprocessing(
    adata: AnnData,
    params: Preprocessing,
    *,
    passed: np.ndarray,
    size_factors: np.ndarray,
    selected: np.ndarray,
    layer: Any,
    embedding: np.ndarray,
) -> None:
    """Write all fields. ``layer`` is None if the normalised values are not kept."""
    with fields.transaction(adata):
        adata.obs[fields.QC], adata.obs[fields.SIZE_FACTOR] = passed, size_factors
        adata.var[fields.SELECTED] = selected
        adata.obsm[fields.EMBEDDING] = embedding
        if layer is not None:
            adata.layers[fields.LAYER] = layer
        elif fields.LAYER in adata.layers:
            del adata.layers[fields.LAYER]
        given = {name: value for name, value in asdict(params).items() if value is not None}
        adata.uns[fields.PREPROCESSING] = fields.stamped({"params": given})


def load_preprocessing(adata: AnnData) -> Preprocessing | None:
    """The parameters, or None if ``tl.preprocess`` was not run."""
    record = fields.read_record(adata, fields.PREPROCESSING)
    if record is None:
        return None
    params: dict[str, Any] = {"layer": None, "n_pcs": None, **record["params"]}
    return Preprocessing(**params)
