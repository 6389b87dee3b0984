"""Principal components, plain or whitened, fitted from sums over slabs of cells."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ..numerics.slabs import Slab, log_normalise

#: The share of non-zeros from which products are faster on dense rows.
_DENSE = 0.1


class Components(NamedTuple):
    """The map ``(expression - mean) @ axes``."""

    mean: np.ndarray
    axes: np.ndarray  # genes x components
    variances: np.ndarray

    def whitened(self, ridge: float, *, in_genes: bool) -> "Components":
        """Divided by the root of variance plus ``ridge``; ``in_genes`` turns them back to those."""
        axes = self.axes / np.sqrt(self.variances + ridge)
        return self._replace(axes=axes @ self.axes.T if in_genes else axes)


def gram(
    slab: Slab, size_factors: np.ndarray | None = None, *, selected: np.ndarray
) -> list[np.ndarray]:
    """The sums of the selected genes' expression, and of their products."""
    expression = _expression(slab, size_factors, selected)
    products = expression.T @ expression
    return [expression.sum(axis=0), products.toarray() if sparse.issparse(products) else products]


def fit(sums: np.ndarray, products: np.ndarray, n_cells: int, n_pcs: int | None) -> Components:
    """The leading ``n_pcs`` components or, with None, all."""
    mean = sums / n_cells
    covariance = (products - n_cells * np.outer(mean, mean)) / (n_cells - 1)
    leading = (max(len(mean) - (n_pcs or len(mean)), 0), len(mean) - 1)
    variances, axes = scipy.linalg.eigh(covariance, subset_by_index=leading if n_pcs else None)
    variances = variances[::-1]
    axes = axes[:, ::-1]
    # Components without variance, as with fewer cells than genes, would be rounding noise.
    real = variances > 1e-12 * products.trace() / n_cells
    if not real.any():
        raise ValueError(
            "The selected genes have the same normalised expression in all cells, so there is "
            "nothing to cluster. Check that the matrix holds the counts of different cells."
        )
    axes = axes[:, real]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    return Components(mean, axes, variances[real])


def embed(
    slab: Slab,
    size_factors: np.ndarray | None = None,
    *,
    selected: np.ndarray,
    components: Components,
) -> np.ndarray:
    """The coordinates of a slab's cells."""
    embedded = _expression(slab, size_factors, selected) @ components.axes
    return embedded - components.mean @ components.axes


def _expression(
    slab: Slab, size_factors: np.ndarray | None, selected: np.ndarray
) -> np.ndarray | sparse.csr_array:
    """The ``selected`` genes: log-normalised or, without size factors, as they are."""
    values = slab.data if size_factors is None else log_normalise(slab, size_factors, selected)
    shape = len(slab.indptr) - 1, slab.n_columns
    rows = sparse.csr_array(
        (values.astype(float, copy=False), slab.indices.view(np.int32), slab.indptr), shape
    )
    rows = rows[:, np.flatnonzero(selected)]
    return rows.toarray() if rows.nnz > _DENSE * rows.shape[0] * rows.shape[1] else rows
