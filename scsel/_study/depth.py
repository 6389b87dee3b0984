"""Each cell's sequencing depth, or the best sign of it that the data have."""

from typing import Any

import numpy as np
from anndata import AnnData

from .._data.glance import Glance
from .._data.matrix import all_matrices
from .._store.fields import SIZE_FACTOR
from .._store.preprocessing import is_mixed
from .._warnings import warn
from ..core.numerics.blocks import Depth
from ..core.numerics.slabs import Slab, count_detected

#: In order of preference: scsel's, scanpy's, Seurat's, scater's and other pipelines' totals.
_TOTALS = (
    SIZE_FACTOR,
    "total_counts",
    "n_counts",
    "nCount_RNA",
    "nCount_originalexp",
    "nCount_Spatial",
    "nUMI",
    "n_umis",
    "n_umi",
    "total_umis",
    "umi_counts",
    "UMI_count",
    "raw_sum",
    "sum",
    "library_size",
    "lib_size",
    "log1p_total_counts",
    "size_factors",
    "size_factor",
    "sizeFactor",
)
_DETECTED = ("n_genes_by_counts", "n_genes", "nFeature_RNA", "nGene", "detected")
#: Stored in place of a column's name where the genes were counted.
COUNTED = "(detected genes)"


def read_depth(
    adata: AnnData, depth: str | None, cells: np.ndarray, use_rep: str
) -> tuple[str | None, Depth | None]:
    """Where the depth came from, and its values for ``cells``; or None twice."""
    if depth is None:
        return None, None
    if not isinstance(depth, str):
        raise ValueError('depth must name a column of adata.obs, or be "auto" or None.')
    if depth not in ("auto", COUNTED):
        if (values := _column(adata, depth, cells)) is None:
            raise ValueError(
                f"adata.obs[{depth!r}] is missing, or is not a number for every cell. "
                "Pass a column of total counts as depth, or None."
            )
        return depth, _with_logs(depth, values)
    present = {str(name).lower(): name for name in adata.obs}
    for known in (*_TOTALS, *_DETECTED) if depth == "auto" else ():
        name = known if known in adata.obs else present.get(known.lower())
        if name is None or (name == SIZE_FACTOR and is_mixed(adata)):
            continue
        if _varies(values := _column(adata, name, cells)):
            return name, _with_logs(name, values)

    glances = [(matrix, Glance(matrix)) for matrix in all_matrices(adata).values()]
    # The matrix of most genes has the best count.
    for matrix, glance in sorted(glances, key=lambda pair: -pair[0].n_features):
        if glance.has_zeros and _varies(values := matrix.stack(_count, [], "depth")[cells, 0]):
            return COUNTED, _with_logs(COUNTED, values)
    if use_rep != "X" or any(glance.has_ties for _, glance in glances):
        warn(
            "The cells' sequencing depth is unknown, so deep and shallow cells of one population "
            "may be called different. Put their total counts in adata.obs['total_counts'], name "
            "a column with depth=, or pass depth=None if these are not sequencing data."
        )
    return None, None


def _with_logs(name: str, values: Any) -> Depth:
    if str(name).lower().startswith("log"):
        return Depth(values, values)
    if not values.min() >= 0 < values.max():
        return Depth(values)
    return Depth(values, np.log(np.maximum(values, values[values > 0].min())))


def _column(adata: AnnData, name: str, cells: np.ndarray) -> np.ndarray | None:
    if name not in adata.obs or adata.obs[name].dtype.kind not in "iuf":
        return None
    values = adata.obs[name].to_numpy(float, na_value=np.nan)[cells]
    return values if np.isfinite(values).all() else None


def _varies(values: np.ndarray | None) -> bool:
    """Totals that were taken after normalising differ only in their last bits."""
    return values is not None and bool(np.ptp(values) > 1e-4 * np.abs(values).max())


def _count(slab: Slab) -> np.ndarray:
    return count_detected(slab)[:, None]
