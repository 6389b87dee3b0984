"""The cells that are clustered: which they are, their depth, and their coordinates."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._store.fields import EMBEDDING, QC, SIZE_FACTOR
from . import limits
from .counts import check_finite


def usable_cells(adata: AnnData) -> np.ndarray:
    """The cells that passed QC; all, if it was not run."""
    if QC not in adata.obs:
        return np.ones(adata.n_obs, bool)
    column = adata.obs[QC]
    if column.isna().any() or np.asarray(column.astype(object).infer_objects()).dtype != bool:
        raise ValueError(
            f"adata.obs[{QC!r}] must be True or False for every cell, as it may not be after "
            "concatenating. Run scsel.tl.preprocess again, or delete the column to use all cells."
        )
    return np.array(column, bool)


def read_depth(
    adata: AnnData, column: str | None, cells: np.ndarray
) -> tuple[str | None, np.ndarray | None]:
    """The name of the column of sequencing depth, if there is one, and its values for ``cells``."""
    if column == "auto":
        known = (SIZE_FACTOR, "total_counts", "n_counts")
        column = next((name for name in known if name in adata.obs), None)
    if column is None:
        return None, None
    if column in adata.obs and adata.obs[column].dtype.kind in "iuf":
        depth = adata.obs[column].to_numpy(float, na_value=np.nan)[cells]
        if np.isfinite(depth).all():
            return column, depth
    raise ValueError(
        f"adata.obs[{column!r}] is missing, or is not a number for every cell. "
        "Pass a column of total counts as depth, or None."
    )


def read_embedding(adata: AnnData, use_rep: str, cells: np.ndarray) -> np.ndarray:
    """The rows of ``cells`` as a finite, C-contiguous float64 array, which must not be changed."""
    name = "adata.X" if use_rep == "X" else f"adata.obsm[{use_rep!r}]"
    values = adata.X if use_rep == "X" else adata.obsm.get(use_rep)
    if values is None:
        first = "Run scsel.tl.preprocess(adata) first, or pass" if use_rep == EMBEDDING else "Pass"
        raise ValueError(f"{name} is missing. {first} one of {[*adata.obsm, 'X']} as use_rep.")
    if len(values.shape) != 2:
        raise ValueError(f"{name} has shape {values.shape}. Pass cells x dimensions as use_rep.")
    if values.shape[1] == 0:
        raise ValueError(f"{name} has no columns. Pass another embedding as use_rep.")
    remedy = "Reduce the dimensions first, with scsel.tl.preprocess or PCA."
    limits.EMBEDDING.check(values.shape[0] * values.shape[1], remedy)

    if hasattr(values, "compute"):
        values = values.compute()
    elif hasattr(values, "to_memory"):
        values = values.to_memory()
    values = np.asarray(values.toarray() if sparse.issparse(values) else values)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} has type {values.dtype}. Convert it to floats.")
    points = np.require(values if cells.all() else values[cells], np.float64, ["C", "W", "A"])
    if points.size:
        size = np.maximum(points.max(), -points.min())
        check_finite(size, name)
        if size > 1e30 or 0 < size < 1e-30:
            raise ValueError(f"{name} has values of size {size:.0e}. Rescale it to be nearer 1.")
    return points
