"""The cells of k-means: reading the cells, holding some out, and writing labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from anndata import AnnData

from .._checks import arguments
from .._store.clustering import KMeansRecord, check_key_is_free, save_clustering
from .._store.fields import EMBEDDING, transaction
from .._store.following import refined_keys
from .._study.embedding import read_embedding, refuse_aligned, usable_cells
from .._study.study import Study
from ..core.kmeans.lloyd import Trace, centroids_of
from ..core.numerics.fingerprint import fingerprint
from ..core.numerics.workers import serial_blas
from ..core.pairs.softmax import Softmax
from ..core.separation.folds import count_training, draw_held_out


class CellsToCluster:
    """The cells to cluster, and where the result goes."""

    def __init__(self, adata: AnnData, use_rep: str, key: str, copy: bool) -> None:
        arguments.check_anndata(adata, copy=copy)
        check_key_is_free(adata, key)
        self._adata = adata
        self._study = Study.of(adata, use_rep=None if use_rep == EMBEDDING else use_rep)
        if use_rep == EMBEDDING and use_rep not in adata.obsm and refined_keys(adata):
            use_rep = self._study.use_rep
        self._use_rep = use_rep
        self._key = key
        self._copy = copy
        self.usable = usable_cells(adata)
        self.points = read_embedding(adata, use_rep, self.usable)
        refuse_aligned(adata, use_rep)

    def require(self, n_needed: int, *, hold_out: bool, remedy: str) -> None:
        """Refuse to cluster fewer than ``n_needed`` cells."""
        n_cells = count_training(len(self.points)) if hold_out else len(self.points)
        if n_cells < n_needed:
            which = f" (40% of {len(self.points)}; the rest are held out)" if hold_out else ""
            raise ValueError(
                f"Too few cells: {n_cells} would be clustered{which}, and at least {n_needed} are "
                f"needed. {remedy}"
            )

    def save_traced(self, trace: Trace, params: dict[str, Any]) -> AnnData | None:
        """Store the winning start's labels, with the trace."""
        return self._save(params, trace.starts[trace.winner].final_labels(), trace, None)

    def hold_out_and_save(
        self,
        cluster: Callable[[np.ndarray], np.ndarray],
        params: dict[str, Any],
        rng: np.random.Generator,
        keep: np.ndarray | None = None,
    ) -> AnnData | None:
        """Have ``cluster`` label the cells at some positions, then draw labels for all cells."""
        held_out = draw_held_out(len(self.points), rng, keep)
        training = np.flatnonzero(~held_out)
        found = cluster(training)
        n_clusters = int(found.max()) + 1
        centroids = centroids_of(self.points[training], found.astype(np.int16), n_clusters)
        softmax = Softmax.around(centroids)
        rows = np.arange(len(self.points))
        with serial_blas():
            labels = softmax.rule.draw(self.points, np.zeros_like(rows), rows, rng)
        params = {**params, "n_clusters": n_clusters}
        return self._save(params, labels, softmax, self._for_all_cells(held_out, False))

    def _for_all_cells(self, values: np.ndarray, fill: int) -> np.ndarray:
        spread = np.full(len(self.usable), fill, values.dtype)
        spread[self.usable] = values
        return spread

    def _save(
        self,
        params: dict[str, Any],
        labels: np.ndarray,
        selection: Trace | Softmax,
        held_out: np.ndarray | None,
    ) -> AnnData | None:
        params = {**params, "use_rep": self._use_rep, "holdout": held_out is not None}
        labels = self._for_all_cells(labels, -1)
        clustering = KMeansRecord(params, labels, fingerprint(self.points), selection, held_out)
        adata = self._adata.copy() if self._copy else self._adata
        with transaction(adata):
            save_clustering(adata, self._key, clustering)
            self._study.save(adata)
        return adata if self._copy else None
