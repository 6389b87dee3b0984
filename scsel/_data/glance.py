"""What kind of values a matrix holds, judged from a few of its cells."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ..core.numerics.cell_sums import as_slab
from ..core.numerics.slabs import Slab
from .features import gene_mask
from .matrix import Matrix

#: The cells that are enough to see what kind of values a matrix has.
GLANCE_CELLS = 200
#: No log-normalised value is larger: ``log2(1e6 + 1)`` is just under it.
LARGEST_LOG = 20
#: Noise of unit variance is below -1 in 16% of values, so in 1% even if few are only noise.
_FEW_NEGATIVE = 0.01
#: Counts of up to 20 have more zeros than this leaves.
_NEARLY_ALL = 0.95


class Glance:
    """The genes' values in some cells of a matrix: the given ``rows``, or else a few of all."""

    def __init__(self, matrix: Matrix, rows: sparse.csr_array | None = None) -> None:
        slab = as_slab(matrix.glance(GLANCE_CELLS) if rows is None else rows)
        is_gene = gene_mask(matrix.var)
        self._n_genes = int(is_gene.sum())
        kept = is_gene[slab.indices] & np.isfinite(slab.data) & (slab.data != 0)
        indptr = np.concatenate([[0], kept.cumsum()])[slab.indptr]
        self._slab = Slab(slab.data[kept], slab.indices[kept], indptr, slab.n_columns)
        self.values = self._slab.data.astype(float)

    @property
    def matrix(self) -> sparse.csr_matrix:
        """The values as cells x features."""
        slab = self._slab
        shape = len(slab.indptr) - 1, slab.n_columns
        return sparse.csr_matrix((self.values, slab.indices, slab.indptr), shape)

    @property
    def is_integer(self) -> bool:
        """Whether all values are whole numbers, none negative."""
        return bool(((self.values == np.round(self.values)) & (self.values > 0)).all())

    @property
    def typical_total(self) -> float:
        """The median sum of the cells that have any values."""
        totals = np.asarray(self.matrix.sum(axis=1))
        return float(np.median(totals[totals > 0])) if totals.any() else 1.0

    def single_count(self, base: float | None) -> float:
        """What one count has become in a typical cell, once a log to ``base`` is undone.

        It is rounded to a power of two, so that other cells of the same matrix give the same.
        """
        starts = self._slab.indptr[:-1][np.diff(self._slab.indptr) > 0]
        if not len(starts) or self.values.min() < 0:
            return 1.0
        least = float(np.median(np.minimum.reduceat(self.values, starts)))
        single = least if base is None else np.expm1(least * np.log(base))
        return float(2 ** np.round(np.log2(single))) if 0 < single < np.inf else 1.0

    @property
    def has_zeros(self) -> bool:
        """Whether undetected genes are still zero, as they are until values are centred."""
        n_values = (len(self._slab.indptr) - 1) * self._n_genes
        return 0 < len(self.values) < n_values and bool(self.values.min() > 0)

    @property
    def has_ties(self) -> bool:
        """Whether values repeat often, as all that are made from counts do."""
        values = self.values[:: max(len(self.values) // 200_000, 1)]
        return self.has_zeros or len(np.unique(values)) < 0.9 * len(values)

    @property
    def is_centred(self) -> bool:
        """Whether negative values weigh much, as in scaled data and residuals."""
        return bool(self.values.sum() < 0.6 * np.abs(self.values).sum())

    @property
    def is_above_background(self) -> bool:
        """Whether many values lie well below zero, as when antibodies are centred by dsb.

        Logs that were corrected for batches go only a little below it.
        """
        return bool((self.values < -1).sum() > _FEW_NEGATIVE * len(self.values))

    @property
    def is_unlogged(self) -> bool:
        """Whether the values are multiples of counts, such as counts per million."""
        return bool(np.any(self.values > LARGEST_LOG)) or self._is_lattice(None)

    def log_base(self, likely: float = np.e) -> float | None:
        """The base of the logs, if undoing them gives multiples of counts."""
        if not len(self.values) or self.values.min() < 0 or self.values.max() > LARGEST_LOG:
            return None
        return next((base for base in (likely, np.e, 2, 10) if self._is_lattice(base)), None)

    @property
    def has_fractions(self) -> np.ndarray:
        """For each cell, whether any of its values is no whole number."""
        fractions = np.append(0, np.cumsum(self.values != np.round(self.values)))
        return np.diff(fractions[self._slab.indptr]) > 0

    def transformation(self, *, are_raw: bool = False) -> str | None:
        """How the values seem to have been transformed, or None if they look like counts.

        Multiples of counts will do, unless they must be such as ``are_raw``.
        """
        if self.is_integer:
            return None
        if self.values.min() < 0:
            return "has negative values, so it was scaled or centred"
        if not self.is_unlogged and (self.log_base() or self._is_full() or self._is_too_even()):
            return "looks log-transformed"
        if are_raw and self._is_lattice(None):
            return "looks normalised, as counts per million are"
        return None

    def _is_lattice(self, base: float | None) -> bool:
        """Whether, with a log to ``base`` undone, a cell's values are multiples of its least."""
        fits = []
        for start, stop in pairwise(self._slab.indptr):
            levels = np.unique(self.values[start:stop])[:4]
            if len(levels) > 1:
                levels = levels if base is None else np.expm1(levels * np.log(base))
                ratios = levels[1:] / levels[0]
                whole = np.maximum(np.round(ratios), 2)
                fits.append(bool((np.abs(ratios / whole - 1) < 2e-3).all()))
        return bool(fits) and bool(np.mean(fits) > 0.7)

    def _is_full(self) -> bool:
        """Whether nearly all values are above zero. Counts that are so low would often be zero."""
        return len(self.values) > _NEARLY_ALL * (len(self._slab.indptr) - 1) * self._n_genes

    def _is_too_even(self) -> bool:
        """Whether the highest genes vary far less than counts, whose variance tops their mean."""
        n_cells = len(self._slab.indptr) - 1
        genes = self._slab.indices
        size = self._slab.n_columns
        moments = np.array([np.bincount(genes, self.values**power, size) for power in (1, 2)])
        mean, square = moments[:, np.argsort(moments[0])[-10:]] / n_cells
        return n_cells >= 10 and mean.min() > 1 and bool(np.median(square / mean - mean) < 0.5)
