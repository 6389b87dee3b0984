"""Joining samples as they are read, so that their counts are never held twice."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.features import gene_names
from .._data.matrix import Place, open_matrix
from .._settings import workers
from .._study.matrices import Matrices
from .._study.suspects import well_numbers
from .._warnings import in_words, warn
from .errors import Unreadable

SAMPLE = "sample"
#: Samples that share under this part of their genes are of different species, or name them apart.
_LEAST_SHARED = 0.5
#: The factor by which the arrays grow. It bounds both the spare memory and the copying.
_GROWTH = 1.2


def join_samples(sources: Mapping[str, Path], read: Callable[[Path], AnnData]) -> AnnData:
    """All cells, with the genes that every sample lists."""
    rows = _GrowingRows()
    tables = []
    var = None
    lacking = []
    for name, source in workers().progress(sources.items(), len(sources), "samples"):
        adata = read(source)
        counts = open_matrix(adata, *(Matrices(adata, []).counts or Place()))
        if var is None:
            var, is_shared = counts.var, np.ones(counts.n_features, bool)
            is_anywhere = set(gene_names(var))
        columns = _match_genes(var, counts.var)
        if np.count_nonzero(columns >= 0) < _LEAST_SHARED * min(len(var), len(columns)):
            raise Unreadable(
                f"The samples {next(iter(sources))!r} and {name!r} share only "
                f"{np.count_nonzero(columns >= 0):,} genes. They are of different species, or one "
                "has symbols and the other identifiers. Count them against one reference."
            )
        is_listed = np.isin(np.arange(len(var)), columns)
        if not is_listed.all() or (columns < 0).any():
            lacking.append(name)
            is_anywhere |= set(gene_names(counts.var)[columns < 0])
        is_shared &= is_listed
        rows.append(sparse.csr_matrix(counts.array), columns)
        tables.append(_cells_of(adata.obs, name))

    assert var is not None
    if lacking:
        warn(
            f"The samples have different lists of genes: that of "
            f"{in_words([*map(repr, lacking)], 4)} "
            f"is not that of {next(iter(sources))!r}. Only the {is_shared.sum():,} of "
            f"{len(is_anywhere):,} genes that all list are kept, since the "
            "others were not measured."
        )
    obs = pd.concat(tables)
    obs[SAMPLE] = pd.Categorical(obs[SAMPLE], pd.unique(obs[SAMPLE]))
    obs.index = anndata.utils.make_index_unique(obs.index)
    return AnnData(rows.finish(is_shared), obs, var[is_shared].copy())


def _match_genes(first: pd.DataFrame, own: pd.DataFrame) -> np.ndarray:
    """Each gene's row in the ``first`` list, or -1. Identifiers outlast symbols, and go first."""
    keys = [gene_names(var) for var in (first, own)]
    if all("gene_ids" in var and var["gene_ids"].is_unique for var in (first, own)):
        keys = [pd.Index(var["gene_ids"]) for var in (first, own)]
    known, wanted = map(anndata.utils.make_index_unique, keys)
    return np.arange(len(known)) if known.equals(wanted) else known.get_indexer(wanted)


def _cells_of(obs: pd.DataFrame, name: str) -> pd.DataFrame:
    samples: Any = name
    if (wells := well_numbers(obs.index)) is not None:
        samples = [f"{name}-{well}" for well in wells]
    obs = obs.rename(columns={SAMPLE: f"{SAMPLE}_in_file"}).assign(**{SAMPLE: samples})
    return obs.set_axis(pd.Index([f"{name}_{barcode}" for barcode in obs.index], dtype=object))


class _GrowingRows:
    """A CSR matrix whose arrays are resized in place."""

    def __init__(self) -> None:
        self._data = np.zeros(0, np.float32)
        self._indices = np.zeros(0, np.int32)
        self._lengths: list[np.ndarray] = []
        self._n_values = 0

    def append(self, matrix: sparse.csr_matrix, columns: np.ndarray) -> None:
        """Add rows, whose columns become ``columns``. Those of -1 are dropped."""
        matrix = _renumbered(matrix, columns)
        stop = self._n_values + matrix.nnz
        if stop > len(self._data):
            self._resize(round(_GROWTH * stop))
        self._data[self._n_values : stop] = matrix.data
        self._indices[self._n_values : stop] = matrix.indices
        self._lengths.append(np.diff(matrix.indptr))
        self._n_values = stop

    def finish(self, is_kept: np.ndarray) -> sparse.csr_matrix:
        """The matrix of some columns."""
        if not is_kept.all():
            parts, self._lengths, self._n_values = self._lengths, [], 0
            start = 0
            for lengths in parts:  # each sample moves forward, over what has been dropped
                own = slice(start, start := start + int(lengths.sum()))
                arrays = self._data[own], self._indices[own], np.append(0, lengths.cumsum())
                matrix = sparse.csr_matrix(arrays, (len(lengths), len(is_kept)))
                self.append(matrix, np.where(is_kept, is_kept.cumsum() - 1, -1))
        self._resize(self._n_values)
        indptr = np.append(0, np.concatenate(self._lengths).cumsum(dtype=np.int64))
        return sparse.csr_matrix(
            (self._data, self._indices, indptr), (len(indptr) - 1, is_kept.sum())
        )

    def _resize(self, size: int) -> None:
        self._data.resize(size, refcheck=False)
        self._indices.resize(size, refcheck=False)


def _renumbered(matrix: sparse.csr_matrix, columns: np.ndarray) -> sparse.csr_matrix:
    if np.array_equal(columns, np.arange(len(columns))):
        return matrix
    kept = np.flatnonzero(columns >= 0)
    matrix = matrix[:, kept]
    shape = matrix.shape[0], int(columns.max()) + 1
    moved = sparse.csr_matrix((matrix.data, columns[kept][matrix.indices], matrix.indptr), shape)
    moved.sort_indices()
    return moved
