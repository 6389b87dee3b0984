"""Kernels on a slab of rows of an expression matrix.

Every pass over the matrix is a sum or a stack of what these return, so one code path serves
memory, files and Dask.
"""

from typing import NamedTuple

import numpy as np

from .jit import kernel


class Slab(NamedTuple):
    """Rows in compressed form, with the columns of each in rising order."""

    data: np.ndarray  # float32 or float64; may be the user's own memory
    indices: np.ndarray  # uint32
    indptr: np.ndarray  # int64, from zero
    n_columns: int


@kernel
def cell_totals(slab: Slab, is_gene: np.ndarray, is_mito: np.ndarray) -> np.ndarray:
    """Per cell: total count, genes detected, mitochondrial count, least value or 0, fractions."""
    totals = np.zeros((len(slab.indptr) - 1, 5))
    for row in range(len(totals)):
        total = detected = mito = least = fractions = 0.0
        for entry in range(slab.indptr[row], slab.indptr[row + 1]):
            gene = slab.indices[entry]
            value = np.float64(slab.data[entry])
            if is_gene[gene]:
                total += value
                detected += value != 0.0
                mito += value * is_mito[gene]
                least = min(least, value)
                fractions += value != np.floor(value)
        totals[row, 0] = total
        totals[row, 1] = detected
        totals[row, 2] = mito
        totals[row, 3] = least
        totals[row, 4] = fractions
    return totals


def count_detected(slab: Slab) -> np.ndarray:
    """Per cell, the values that are not zero."""
    return np.diff(np.append(0, np.cumsum(slab.data != 0))[slab.indptr])


@kernel
def log_normalise(slab: Slab, size_factors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``log2(count / size factor + 1)`` per entry; 0 for other columns and a size factor of 0."""
    values = np.zeros(len(slab.data))
    small = np.empty(9)  # most counts are small integers, whose logs a cell needs once
    for row, size_factor in enumerate(size_factors):
        if size_factor == 0.0:
            continue
        for count in range(len(small)):
            small[count] = np.log2(count / size_factor + 1.0)
        for entry in range(slab.indptr[row], slab.indptr[row + 1]):
            value = np.float64(slab.data[entry])
            if 0.0 <= value < len(small) and value == int(value):
                values[entry] = small[int(value)] * wanted[slab.indices[entry]]
            elif wanted[slab.indices[entry]]:
                values[entry] = np.log2(value / size_factor + 1.0)
    return values


def layer_values(slab: Slab, size_factors: np.ndarray, is_gene: np.ndarray) -> np.ndarray:
    """The entries of the normalised layer, in the precision in which it is stored."""
    return log_normalise(slab, size_factors, is_gene).astype(np.float32)
