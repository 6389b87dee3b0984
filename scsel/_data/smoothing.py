"""Telling imputed or smoothed expression from what was measured in each cell.

All tests take the cells' noise to be independent. Smoothing gives neighbours the same noise, which
then looks like cell types and markers.
"""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._warnings import warn
from .glance import GLANCE_CELLS, Glance
from .matrix import Matrix

#: With fewer cells or genes, a few true directions can hold nearly all of the variance.
_LEAST_SIZE = 100
#: The most widely detected genes, which are enough to see the noise in.
_N_GENES = 500
#: In counts of molecules, however normalised, a fifth or more of a cell's detected genes share one
#: value. After smoothing, under a tenth do.
_FEW_TIES = 0.1
#: The share of the variance beyond the first quarter of the principal components. In 22 measured
#: data sets it is 0.2 to 0.5, and after three steps of smoothing under 0.03.
_LEAST_NOISE = 0.03
#: A faint gene is detected in nearly every cell, but at a small part of the highest genes' level.
_NEARLY_ALL = 0.9
_SMALL_PART = 0.2
#: Measured genes that are faint are mostly zero instead: deep reads have up to 0.3 faint ones.
_MOST_FAINT = 0.4


def warn_if_smoothed(name: str, glance: Glance) -> None:
    """Warn if the matrix ``name`` looks imputed."""
    if _is_smoothed(glance.matrix):
        warn(
            f"{name} looks imputed or smoothed, as by MAGIC or scVI. Neighbouring cells then share "
            "their noise, so clusters and markers appear even in one population. If the embedding "
            "or the tested values come from it, the p-values are too small. Run the PCA and the "
            "tests on log-normalised counts."
        )


def warn_if_x_is_smoothed(adata: AnnData) -> None:
    """Warn for the embedding's likely source, if that can be seen without reading a file."""
    if adata.isbacked or min(adata.shape) < _LEAST_SIZE:
        return
    values = adata[:GLANCE_CELLS].X if adata.is_view else adata.X
    if (isinstance(values, np.ndarray) or sparse.issparse(values)) and values.dtype.kind == "f":
        head = Matrix(values[:GLANCE_CELLS], "adata.X", adata.var)
        warn_if_smoothed(head.name, Glance(head))


def _is_smoothed(cells: sparse.csr_matrix) -> bool:
    n_detected = np.bincount(cells.indices, minlength=cells.shape[1])
    n_genes = np.count_nonzero(n_detected)
    if min(cells.shape[0], n_genes) < _LEAST_SIZE or _share_of_ties(cells) > _FEW_TIES:
        return False
    means = np.asarray(cells.mean(axis=0)).ravel()
    is_faint = (n_detected > _NEARLY_ALL * cells.shape[0]) & (
        means < _SMALL_PART * np.quantile(means[n_detected > 0], 0.99)
    )
    if cells.data.min() > 0 and is_faint.sum() > _MOST_FAINT * n_genes:
        return True
    widest = np.argsort(-n_detected, kind="stable")[: min(_N_GENES, n_genes)]
    return _share_of_noise(cells[:, widest].toarray()) < _LEAST_NOISE


def _share_of_ties(cells: sparse.csr_matrix) -> float:
    """The share of a typical cell's detected genes that have its commonest value."""
    rows = [row for row in np.split(cells.data, cells.indptr[1:-1])[::10] if len(row)]
    shares = [np.unique(row, return_counts=True)[1].max() / len(row) for row in rows]
    return float(np.median(shares)) if shares else 1.0


def _share_of_noise(values: np.ndarray) -> float:
    spread = values.std(axis=0)
    standard = (values - values.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    if min(standard.shape) < _LEAST_SIZE:
        return 1.0
    variances = np.linalg.eigvalsh(standard @ standard.T)[::-1]
    return float(variances[min(standard.shape) // 4 :].sum() / variances.sum())
