"""Choosing genes and fitting components, in passes over a matrix."""

from functools import partial

import numpy as np

from .._data.features import gene_mask
from .._data.glance import Glance
from .._data.matrix import Matrix
from .._study.counts import check_finite
from ..core.numerics.cell_sums import pool
from ..core.numerics.slabs import Slab, cell_totals
from ..core.numerics.workers import serial_blas
from ..core.preprocessing import components
from ..core.preprocessing.genes import highest_genes, variable_genes

#: The genes and components of each recipe.
RECIPES = {"zheng": (500, 20), "scanpy": (2000, 50)}
#: Slabs have so many times the usual rows where each returns a table of genes x genes.
_GRAM_SCALE = 4


def gene_moments(matrix: Matrix, size_factors: np.ndarray) -> list[np.ndarray]:
    """Of the counts of cells with no size factor and with one, and of the latter normalised."""
    return matrix.sum(_moments, [size_factors], "gene means")


def embed(
    matrix: Matrix,
    size_factors: list[np.ndarray],
    selected: np.ndarray,
    fitted: components.Components,
) -> np.ndarray:
    """The coordinates of all cells."""
    func = partial(components.embed, selected=selected, components=fitted)
    return matrix.stack(func, size_factors, "embedding")


def loadings_of(selected: np.ndarray, fitted: components.Components) -> np.ndarray:
    """Features x components."""
    loadings = np.zeros((len(selected), fitted.axes.shape[1]), np.float32)
    loadings[selected] = fitted.axes
    return loadings


def embed_some_cells(matrix: Matrix, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The PCA of some cells' counts by scanpy's recipe, and a mask of its genes."""
    n_genes, n_pcs = RECIPES["scanpy"]
    is_gene = gene_mask(matrix.var)
    totals = read_totals(matrix, is_gene, is_gene)[:, 0] * cells
    factors = totals / np.median(totals[totals > 0])
    n_cells = int(np.count_nonzero(factors))
    _, moments = gene_moments(matrix, factors)
    selected = variable_genes(moments * is_gene[:, None], n_cells, n_genes)
    fitted = fit_components(matrix, [factors], selected, n_cells, n_pcs)
    return embed(matrix, [factors], selected, fitted)[cells].astype(np.float32), selected


def read_totals(matrix: Matrix, is_gene: np.ndarray, is_mito: np.ndarray) -> np.ndarray:
    """Each cell's row of :func:`cell_totals`."""
    return matrix.stack(partial(_cell_totals, is_gene=is_gene, is_mito=is_mito), [], "cell totals")


def embed_as_they_are(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Principal components, and loadings, of values that are no counts: logs or intensities."""
    n_genes, n_pcs = RECIPES["scanpy"]
    is_gene = gene_mask(matrix.var)
    moments_of = partial(_unlogged_moments, base=Glance(matrix).log_base())
    (moments,) = matrix.sum(moments_of, [], "gene means")
    check_finite(moments[is_gene], matrix.name)
    selected = is_gene
    if is_gene.sum() > n_genes:
        if Glance(matrix).is_centred:
            selected = highest_genes(moments[:, 1] * is_gene, n_genes)
        else:
            selected = variable_genes(moments * is_gene[:, None], matrix.n_cells, n_genes)
    fitted = fit_components(matrix, [], selected, matrix.n_cells, n_pcs)
    return embed(matrix, [], selected, fitted).astype(np.float32), loadings_of(selected, fitted)


def fit_components(
    matrix: Matrix,
    size_factors: list[np.ndarray],
    selected: np.ndarray,
    n_cells: int,
    n_pcs: int | None,
) -> components.Components:
    """The leading ``n_pcs`` of the ``selected`` genes, over the cells that have a size factor."""
    if not selected.any():
        raise ValueError("No gene is seen in three cells. Check that genes are columns.")
    gram = partial(components.gram, selected=selected)
    scale = _GRAM_SCALE if selected.sum() > RECIPES["zheng"][0] else 1
    sums, products = matrix.sum(gram, size_factors, "covariance", scale=scale)
    with serial_blas():
        return components.fit(sums, products, n_cells, n_pcs)


def _moments(slab: Slab, size_factors: np.ndarray) -> list[np.ndarray]:
    """Of the counts of cells that failed QC and that passed, and of the latter normalised."""
    passed = size_factors > 0
    scaled = slab.data / np.repeat(np.where(passed, size_factors, 1), np.diff(slab.indptr))
    return [_by_gene(slab, passed), _by_gene(slab._replace(data=scaled), passed)[1]]


def _unlogged_moments(slab: Slab, *, base: float | None) -> list[np.ndarray]:
    values = slab.data if base is None else np.expm1(slab.data * np.log(base))
    return [_by_gene(slab._replace(data=values), np.ones(len(slab.indptr) - 1, bool))[1]]


def _by_gene(slab: Slab, passed: np.ndarray) -> np.ndarray:
    """Per group of cells and gene: the sum, the sum of squares and the cells that express it."""
    pooled = pool(slab, np.arange(len(passed)), passed.astype(np.int32), 2)
    return np.stack([own.toarray() for own in pooled], axis=-1)


# Dask sends functions to other processes by name, but kernels by value, to be compiled anew.
def _cell_totals(slab: Slab, *, is_gene: np.ndarray, is_mito: np.ndarray) -> np.ndarray:
    return cell_totals(slab, is_gene, is_mito)
