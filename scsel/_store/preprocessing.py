"""The record of ``tl.preprocess``."""

import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.preprocessing.qc import PASSED, Totals
from . import fields
from .edits import keep_column


@dataclass(frozen=True)
class Preprocessing:
    """The parameters that were used."""

    layer: str | None
    use_raw: bool
    check_counts: bool
    qc: bool | str
    n_mito_genes: int
    n_top_genes: int
    n_pcs: int | None
    ridge: float
    recipe: str
    batch_key: np.ndarray | None = None


def save_preprocessing(
    adata: AnnData,
    params: Preprocessing,
    *,
    reasons: pd.Categorical,
    totals: Totals,
    warnings: np.ndarray,
    size_factors: np.ndarray,
    selected: np.ndarray,
    layer: Any,
    embedding: np.ndarray,
    loadings: np.ndarray | None = None,
) -> None:
    """Write all fields. ``layer`` is None if the normalised values are not kept."""
    with fields.transaction(adata):
        if _is_qc_edited(adata):
            keep_column(adata, fields.QC)
        adata.obs[fields.QC] = reasons == PASSED
        adata.obs[fields.SIZE_FACTOR] = size_factors
        adata.obs[fields.QC_REASON] = reasons
        # Unlike uns, a column survives concatenating, and shows which cells share one set of axes.
        run = f"{zlib.crc32(size_factors.tobytes() + embedding[0].tobytes()):08x}"
        adata.obs[fields.RUN] = pd.Categorical.from_codes(np.zeros(adata.n_obs, int), [run])
        adata.obsm[fields.TOTALS] = np.column_stack(totals).astype(np.float32)
        adata.var[fields.SELECTED] = selected
        adata.obsm[fields.EMBEDDING] = embedding
        if loadings is not None:
            adata.varm[fields.EMBEDDING] = loadings
        elif fields.EMBEDDING in adata.varm:
            del adata.varm[fields.EMBEDDING]
        if layer is not None:
            adata.layers[fields.LAYER] = layer
        elif fields.LAYER in adata.layers:
            del adata.layers[fields.LAYER]
        given = {name: value for name, value in asdict(params).items() if value is not None}
        adata.uns[fields.PREPROCESSING] = fields.stamped({"params": given, "warnings": warnings})


def _is_qc_edited(adata: AnnData) -> bool:
    """Whether the user has chosen other cells than QC did. Format 1 has no reasons to show it."""
    if fields.QC not in adata.obs:
        return False
    if fields.QC_REASON not in adata.obs:
        return fields.SIZE_FACTOR not in adata.obs
    is_known = adata.obs[fields.QC_REASON].notna()
    passed = adata.obs[fields.QC_REASON][is_known] == PASSED
    return adata.obs[fields.QC][is_known].tolist() != passed.tolist()


def load_preprocessing(adata: AnnData) -> Preprocessing | None:
    """The parameters, or None if ``tl.preprocess`` was not run."""
    record = fields.read_record(adata, fields.PREPROCESSING)
    if record is None:
        return None
    params: dict[str, Any] = {"layer": None, "n_pcs": None, **record["params"]}
    return Preprocessing(**params)


def save_input(adata: AnnData, source: str, warnings: list[str]) -> None:
    """Keep the input's name, and what the command said while it prepared it, for the report."""
    adata.uns[fields.INPUT] = fields.stamped(
        {"source": source, "warnings": np.array(warnings, object)}
    )


def load_input(adata: AnnData) -> tuple[str, list[str]]:
    """The reverse of :func:`save_input`, with the warnings of preprocessing too."""
    record = fields.read_record(adata, fields.INPUT) or {}
    of_preprocessing = (fields.read_record(adata, fields.PREPROCESSING) or {}).get("warnings", ())
    return str(record.get("source", "")), [*record.get("warnings", ()), *of_preprocessing]


def is_mixed(adata: AnnData) -> bool:
    """Whether the fields may come from several runs of ``tl.preprocess``."""
    if fields.RUN in adata.obs:
        return adata.obs[fields.RUN].nunique(dropna=False) > 1
    # Format 1 has no such column, but concatenating drops its record.
    return fields.SIZE_FACTOR in adata.obs and fields.PREPROCESSING not in adata.uns


def check_unmixed(adata: AnnData, field: str) -> None:
    """Refuse a field of ``tl.preprocess`` that does not mean the same for all cells."""
    if is_mixed(adata):
        raise ValueError(
            f"{field} was pieced together from samples that were preprocessed one by one, so its "
            "values cannot be compared between them. Run scsel.tl.preprocess again on all cells; "
            "batch_key takes the QC thresholds per sample."
        )
