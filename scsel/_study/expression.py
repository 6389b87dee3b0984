"""The expression values that the gene tests compare."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from .._data import chunks
from .._data.features import gene_mask
from .._data.matrix import Matrix, Place
from ..core.numerics.cell_sums import Members, Sum, as_slab
from ..core.numerics.slabs import Slab, cell_totals, layer_values

Scale = Literal["logs", "unlogged", "scaled", "background", "measurements"]

#: The slabs into which a matrix is cut for the gene test, so that several threads have work.
_LEAST_SLABS = 4
#: The most rows of such a slab, in multiples of the usual number.
_MOST_SCALE = 16


@dataclass(frozen=True)
class Expression:
    """A matrix to test; with ``size_factors``, counts that are normalised slab by slab."""

    matrix: Matrix
    place: Place  # by which scanpy finds the values
    scale: Scale = "logs"
    log_base: float = 2.0
    size_factors: np.ndarray | None = None
    #: For counts without size factors, the total to which each cell is scaled as it is read.
    target: float | None = None
    has_ties: bool = True  # as all values have that were made from counts
    single_count: float = 1.0  # what one count has become, once any log is undone

    @property
    def is_of_counts(self) -> bool:
        """Whether the matrix holds counts, which are normalised as they are read."""
        return self.size_factors is not None or self.target is not None

    @property
    def is_x(self) -> bool:
        """Whether the values are those of ``adata.X``."""
        return self.place == Place() and not self.is_of_counts

    @property
    def has_shares(self) -> bool:
        """Whether each gene's share of a cell's counts can be had from the values."""
        return self.scale in ("logs", "unlogged") and self.has_ties

    @property
    def base_of_logs(self) -> float | None:
        """The base, if the values are log-normalised."""
        return self.log_base if self.scale == "logs" else None

    def take(self, rows: np.ndarray) -> sparse.csr_array:
        """Some ``rows``, in rising order."""
        values = self.matrix.take(rows)
        factors = None if self.size_factors is None else self.size_factors[rows]
        values.data = self._converter.tested(as_slab(values), factors).data
        return values

    def read(self, cells: np.ndarray, sums: Sequence[Sum]) -> list[list[np.ndarray]]:
        """All ``sums`` in one pass over the rows ``cells``, which the core numbers from zero."""
        factors = np.zeros((len(cells), 0)) if self.size_factors is None else self.size_factors
        # Each slab returns tables of all genes, so it should have enough cells to be worth them.
        scale = min(max(-(-len(cells) // (_LEAST_SLABS * chunks.SLAB_ROWS)), 1), _MOST_SCALE)
        func = partial(_evaluate, self._converter, [(own.func, own.is_linear) for own in sums])
        parts = _OfCells(np.append(0, cells.cumsum()), [own.per_cell for own in sums])
        shared = [own.shared for own in sums]
        return self.matrix.sum(func, [cells, factors, parts], "genes", shared=[shared], scale=scale)

    @property
    def _converter(self) -> "_Converter":
        base = self.base_of_logs if self.has_shares else None
        single = self.single_count if self.has_shares else 1.0
        return _Converter(gene_mask(self.matrix.var), self.is_of_counts, self.target, base, single)


class _Converter(NamedTuple):
    """Between counts and the values that are tested. It is small enough to travel with Dask."""

    is_gene: np.ndarray
    is_of_counts: bool
    target: float | None
    log_base: float | None
    single_count: float

    def tested(self, slab: Slab, size_factors: np.ndarray | None) -> Slab:
        if not self.is_of_counts:
            return slab
        if self.target is not None:
            size_factors = cell_totals(slab, self.is_gene, self.is_gene)[:, 0] / self.target
        assert size_factors is not None
        return slab._replace(data=layer_values(slab, size_factors, self.is_gene))

    def linear(self, slab: Slab) -> Slab:
        """The counts; or normalised ones, in counts of a typical cell; or else the values."""
        if self.is_of_counts:
            return slab
        values = slab.data
        if self.log_base is not None:
            values = np.expm1(values * float(np.log(self.log_base)))
        return slab._replace(data=values / self.single_count)


@dataclass(frozen=True)
class _OfCells:
    """What has a row for each of some cells, to be cut by the rows of the whole matrix."""

    starts: np.ndarray  # per row of the matrix, the number of those cells before it
    parts: list[Any]

    def __getitem__(self, rows: slice) -> "_OfCells":
        first, last = self.starts[[rows.start, rows.stop]].tolist()
        parts = [part[first:last] for part in self.parts]
        return _OfCells(self.starts[rows.start : rows.stop + 1] - first, parts)


def _evaluate(
    converter: _Converter,
    funcs: list[tuple[Callable[..., Any], bool]],
    slab: Slab,
    cells: np.ndarray,
    size_factors: np.ndarray,
    per_cell: _OfCells,
    shared: list[Any],
) -> list[Any]:
    """Each function of a slab's ``cells``, on the values that it takes."""
    values = {
        is_linear: converter.linear(slab) if is_linear else converter.tested(slab, size_factors)
        for is_linear in {is_linear for _, is_linear in funcs}
    }
    rows = np.flatnonzero(cells)
    return [
        func(values[is_linear], Members(rows[own.rows], own.values), common)
        for (func, is_linear), own, common in zip(funcs, per_cell.parts, shared, strict=True)
    ]
