"""Refusing logs, scaled values, and droplets in place of cells."""

from typing import Any, NoReturn

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._data.glance import LARGEST_LOG, Glance
from .._data.matrix import Matrix, all_matrices
from .._data.orientation import genes_are_rows
from .._warnings import warn
from ..core.numerics.cell_sums import Members, Sum
from ..core.numerics.slabs import Slab, cell_totals
from .scanpy_keys import find_pca

#: The cells that are enough to see what kind of values one sample has.
_CELLS_PER_PART = 20
#: A cell with so few genes can have only whole numbers even after a log.
_FEW_GENES = 20
#: Samples need not be named, so the cells with fractions are also looked at in so many stretches.
_STRETCHES = 20
_OVERRIDE = "If you are sure that these are counts of cells, pass check_counts=False."


def check_untransformed(adata: AnnData, matrix: Matrix, *, are_raw: bool = False) -> None:
    """Refuse values that should not be normalised and logged again."""
    glance = Glance(matrix)
    check_unmixed_scales(matrix, glance)
    cause = glance.transformation(are_raw=are_raw)
    noted = matrix.name == "adata.X" and "log1p" in adata.uns
    if cause is None and noted and not glance.is_integer and glance.values.max() <= LARGEST_LOG:
        cause = "was log-transformed, according to adata.uns['log1p']"
    if cause is not None:
        _refuse(adata, matrix, cause, are_raw=are_raw)


def check_unmixed_scales(matrix: Matrix, glance: Glance) -> None:
    """Refuse a matrix that has counts for some of the ``glance``'s cells, and logs for others."""
    rows = sparse.csr_array(glance.matrix)
    has_fractions = glance.has_fractions
    has_counts = ~has_fractions & (np.diff(rows.indptr) > _FEW_GENES)
    if has_counts.any() and has_fractions.any() and Glance(matrix, rows[has_fractions]).log_base():
        raise ValueError(
            f"{matrix.name} has counts for some cells and looks log-transformed for others, as "
            "when studies were joined at different steps. Join their raw counts."
        )


def check_fractions(
    adata: AnnData,
    matrix: Matrix,
    has_fractions: np.ndarray,
    samples: np.ndarray,
    *,
    are_raw: bool = False,
) -> None:
    """Refuse a matrix any part of which was transformed, given each cell's sample.

    Fractions alone say nothing, since some programs estimate counts or take off ambient RNA.
    """
    suspects = np.flatnonzero(has_fractions)
    if not len(suspects):
        return
    parts = [suspects[samples[suspects] == sample] for sample in np.unique(samples[suspects])]
    parts += np.array_split(suspects, min(_STRETCHES, -(-len(suspects) // _CELLS_PER_PART)))
    parts = [part[:: -(-len(part) // _CELLS_PER_PART)] for part in parts]
    rows = np.unique(np.concatenate(parts))
    values = matrix.take(rows)
    for part in parts:
        glance = Glance(matrix, values[rows.searchsorted(part)])
        if cause := glance.transformation(are_raw=are_raw):
            cause += f", at least in cells such as {adata.obs_names[part[0]]!r}"
            _refuse(adata, matrix, cause, are_raw=are_raw)


def check_totals(adata: AnnData, matrix: Matrix, total: np.ndarray, least: np.ndarray) -> None:
    """Refuse what no counts can be, given each cell's total and least value."""
    check_finite(total, matrix.name)
    if least.min() < 0:
        _refuse(adata, matrix, "has negative values, so it was scaled or centred", "")


def check_finite(sums: np.ndarray, name: str) -> None:
    """Refuse a matrix whose values, or their ``sums``, are not finite."""
    if not np.isfinite(sums).all():
        raise ValueError(
            f"{name} has NaN or infinite values. Remove those cells or features, or fill them in."
        )


def check_unscaled(adata: AnnData, matrix: Matrix, moments: np.ndarray) -> None:
    """Refuse genes scaled to variance 1 without centring, given their moments over all cells."""
    sums, squares, _ = moments[moments[:, 2] > 0].T
    scatter = squares - sums**2 / matrix.n_cells
    unit = np.abs(scatter / (matrix.n_cells - np.array([[0], [1]])) - 1) < 1e-4
    if unit.sum(axis=1).max() > max(5, 0.1 * len(sums)) and (sums != np.round(sums)).any():
        _refuse(adata, matrix, "has genes with a variance of exactly 1, so it was scaled")


def check_orientation(adata: AnnData, matrix: Matrix) -> None:
    """Refuse a matrix whose rows are named like genes, or its columns like cells."""
    if genes_are_rows(adata.obs_names, matrix.var.index):
        raise ValueError(
            f"{matrix.name} looks transposed: by their names, such as {adata.obs_names[0]!r} and "
            f"{matrix.var.index[0]!r}, its rows are genes and its columns cells. Cells must be "
            f"rows: pass adata.T. {_OVERRIDE}"
        )


def warn_if_transposed(adata: AnnData, matrix: Matrix, total: np.ndarray, sums: np.ndarray) -> None:
    """Where names do not tell: genes' totals span orders of magnitude, and cells' do not."""
    rows, columns = (np.log(values[values > 0]).std() for values in (total, sums))
    if rows > max(1.0, 2 * columns) and genes_are_rows(adata.obs_names, matrix.var.index) is None:
        warn(
            f"{matrix.name} may be transposed: the totals of its rows vary far more than those of "
            f"its columns, as those of genes do. Cells must be rows; if they are not, pass "
            f"adata.T. {_OVERRIDE}"
        )


def check_filtered(matrix: Matrix, total: np.ndarray) -> None:
    """Refuse a matrix whose typical barcode is an empty droplet: QC would keep just those."""
    if len(total) < 200:
        return
    # As Cell Ranger does, take a high rank for the depth of a real cell.
    typical = np.median(total)
    cell = np.sort(total)[-min(30, len(total) // 100)]
    if typical < 200 and cell >= 100 and typical < cell / 20:
        raise ValueError(
            f"{matrix.name} looks like an unfiltered droplet matrix: half of its {len(total):,} "
            f"barcodes have {typical:.0f} counts or fewer, while cells have up to {cell:,.0f}. "
            "Read Cell Ranger's filtered_feature_bc_matrix, or remove the empty droplets, for "
            f"example with sc.pp.filter_cells(adata, min_genes=200). If instead its rows are "
            f"genes, it is transposed: pass adata.T. {_OVERRIDE}"
        )


def _refuse(
    adata: AnnData, matrix: Matrix, cause: str, override: str = _OVERRIDE, *, are_raw: bool = False
) -> NoReturn:
    others = {place: own for place, own in all_matrices(adata).items() if own.name != matrix.name}
    glances = {place: Glance(own) for place, own in others.items()}
    counts = [place for place, own in glances.items() if not own.transformation(are_raw=are_raw)]
    remedy = "Pass the raw counts with layer= or use_raw=True"
    if counts:
        place = max(counts, key=lambda place: glances[place].is_integer)
        option = "use_raw=True" if place.use_raw else "neither layer nor use_raw"
        option = option if place.layer is None else f"layer={place.layer!r}"
        remedy = f"{others[place].name} looks like counts: pass {option}"
    example = find_pca(adata) or "X"
    skip = f"Or skip it and cluster an embedding of your own with use_rep, such as {example!r}."
    step = "comparing conditions" if are_raw else "scsel's preprocessing"
    further = "" if are_raw else f" {skip} {override}".rstrip()
    raise ValueError(f"{matrix.name} {cause}, but {step} needs raw counts. {remedy}.{further}")


def mark_non_counts(n_cells: int, is_gene: np.ndarray) -> Sum:
    """The sum that marks the cells with values that are not finite, negative, or fractions."""
    cells = np.arange(n_cells)
    return Sum(_marks, Members.of(cells, cells), (n_cells, is_gene), is_linear=True)


def check_marks(
    adata: AnnData, matrix: Matrix, marks: np.ndarray, cells: np.ndarray, samples: np.ndarray
) -> None:
    """Refuse a matrix by the ``marks`` of some ``cells``, whose ``samples`` may be -1."""
    is_not_finite, is_negative, has_fractions = marks
    check_totals(adata, matrix, np.where(is_not_finite, np.nan, 0), -is_negative)
    of_all = np.zeros((2, len(cells)), np.int64)
    of_all[:, cells] = has_fractions, samples
    check_fractions(adata, matrix, of_all[0] > 0, of_all[1], are_raw=True)


def _marks(slab: Slab, cells: Members, shared: tuple[int, np.ndarray]) -> list[Any]:
    n_cells, is_gene = shared
    total, _, _, least, n_fractions = cell_totals(slab, is_gene, is_gene)[cells.rows].T
    kinds, marked = np.nonzero([~np.isfinite(total), least < 0, n_fractions > 0])
    return [sparse.csr_array((np.ones(len(kinds)), (kinds, cells.values[0][marked])), (3, n_cells))]
