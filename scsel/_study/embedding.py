"""The cells that are clustered: which they are, and their coordinates."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._checks import limits
from .._store.fields import EMBEDDING, QC
from .._store.preprocessing import check_unmixed
from .._store.tree import aligned_key
from .counts import check_finite
from .scanpy_keys import find_pca

#: Rounding leaves under this many standard errors of a component's sum. Dropped cells leave more.
_CENTRED = 0.01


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


def find_embedding(adata: AnnData, stored: str | None) -> str | None:
    """The ``stored`` embedding if it is still there, or else scanpy's PCA, or else scsel's.

    One that was made for more cells gives way to a PCA of logs that was made for just these.
    """
    pca = find_pca(adata)
    if stored == EMBEDDING and stored in adata.obsm and pca and "log1p" in adata.uns:
        is_newer = _is_centred(adata.obsm[pca]) and not _is_centred(adata.obsm[stored], adata)
        return pca if is_newer else stored
    return next((name for name in (stored, pca, EMBEDDING) if name in (*adata.obsm, "X")), None)


def _is_centred(values: Any, adata: AnnData | None = None) -> bool:
    """Whether the components add up to zero: over all cells, or those of ``adata`` that passed."""
    points = _in_memory(values)[slice(None) if adata is None else usable_cells(adata), :5]
    sums = np.abs(points.sum(axis=0, dtype=float))
    return bool((sums <= _CENTRED * np.sqrt(len(points)) * points.std(axis=0)).all())


def refuse_aligned(adata: AnnData, use_rep: str) -> None:
    """Refuse the embedding that refining has fitted to its labels."""
    if use_rep in (aligned_key(key) for key in adata.obs if isinstance(key, str)):
        raise ValueError(
            f"adata.obsm[{use_rep!r}] was aligned on the refined clusters, so any test would find "
            "them again. It is for maps. Leave use_rep out, or pass the PCA that it was made from."
        )


def read_embedding(
    adata: AnnData,
    use_rep: str,
    cells: np.ndarray,
    *,
    is_known: bool = False,
    compact: bool = False,
) -> np.ndarray:
    """The rows of ``cells`` as a finite, C-contiguous float64 array, which must not be changed.

    ``is_known`` if the caller compares it with a checksum. With ``compact``, float32 stays.
    """
    if not isinstance(use_rep, str):
        raise ValueError(f"use_rep must be one of the names {[*adata.obsm, 'X']}.")
    name = "adata.X" if use_rep == "X" else f"adata.obsm[{use_rep!r}]"
    values = adata.X if use_rep == "X" else adata.obsm.get(use_rep)
    if values is None:
        first = "Run scsel.tl.preprocess(adata) first, or pass" if use_rep == EMBEDDING else "Pass"
        raise ValueError(f"{name} is missing. {first} one of {[*adata.obsm, 'X']} as use_rep.")
    if use_rep == EMBEDDING and not is_known:
        check_unmixed(adata, name)
    if len(values.shape) != 2:
        raise ValueError(f"{name} has shape {values.shape}. Pass cells x dimensions as use_rep.")
    if values.shape[1] == 0:
        raise ValueError(f"{name} has no columns. Pass another embedding as use_rep.")
    remedy = "Reduce the dimensions first, with scsel.tl.preprocess or PCA."
    limits.EMBEDDING.check(values.shape[0] * values.shape[1], remedy)

    values = _in_memory(values)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} has type {values.dtype}. Convert it to floats.")
    dtype = np.float32 if compact and values.dtype == np.float32 else np.float64
    points = np.require(values if cells.all() else values[cells], dtype, ["C", "W", "A"])
    if points.size:
        size = np.maximum(points.max(), -points.min(), dtype=float)
        check_finite(size, name)
        if size > 1e30 or 0 < size < 1e-30:
            raise ValueError(f"{name} has values of size {size:.0e}. Rescale it to be nearer 1.")
    return points


def embedded_cells(adata: AnnData, use_rep: str) -> np.ndarray:
    """The cells with finite coordinates in an embedding that :func:`read_embedding` has taken."""
    values = _in_memory(adata.X if use_rep == "X" else adata.obsm[use_rep])
    return np.isfinite(values).all(axis=1)


def _in_memory(values: Any) -> np.ndarray:
    if hasattr(values, "compute"):
        values = values.compute()
    elif hasattr(values, "to_memory"):
        values = values.to_memory()
    return np.asarray(values.toarray() if sparse.issparse(values) else values)
