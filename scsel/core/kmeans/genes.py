"""The exact test of each gene, given the trace."""

import numpy as np
from scipy.special import ndtri_exp

from ..markers.contrasts import (
    MIN_MARKER_CELLS,
    BlockSums,
    Contrasts,
    block_sums,
    measure_contrasts,
)
from ..markers.covariances import Features
from ..markers.estimates import compare
from ..markers.levels import Describer, Levels
from ..markers.scores import Scores
from ..numerics.blocks import Cells, Layout
from ..numerics.cell_sums import Reader
from ..numerics.noise import Noise, sample_covariance
from ..numerics.tails import ChiLaw, fold, is_pinned
from ..numerics.workers import Workers
from .lloyd import Trace
from .truncation import Lines, contrast_shifts, trace_sets


class TracedGeneTest:
    """The exact test given the trace. ``genes_are_features`` if the genes were clustered."""

    def __init__(
        self, cells: Cells, trace: Trace, noise: Noise, genes_are_features: bool, workers: Workers
    ) -> None:
        self._cells = cells
        self._points = cells.points
        self._labels = cells.labels
        self._trace = trace
        self._workers = workers
        self._genes_are_features = genes_are_features
        self._noise = noise.covariance
        if noise.sigma is not None:
            self._noise = noise.sigma**2 * np.eye(cells.points.shape[1])

    def run(
        self, read: Reader, groups: list[int], references: list[int] | None
    ) -> tuple[list[Scores], Levels]:
        """Test each of ``groups`` against its reference, or with None against the rest."""
        cells = self._cells
        describer = Describer(cells, groups, references)
        of_clusters: list[list[np.ndarray]] = []
        scores = []
        for layout, sides, _ in compare(cells, groups, references):
            whole = [np.eye(self._points.shape[1])]
            features = Features(self._points, layout.rows, layout.blocks, 0 * layout.rows, whole)
            sums = [block_sums(layout, sides), features.covariances]
            blocks, (related,), *first = read(sums if of_clusters else sums + describer.sums)
            of_clusters = of_clusters or first
            totals = of_clusters[0][0][np.array(layout.clusters)[sides]]
            contrasts = measure_contrasts(layout, sides, BlockSums(*blocks), totals)
            for row in self._workers.progress(range(len(sides)), len(sides), "clusters"):
                own = Contrasts._make(values[row] for values in contrasts)
                scores.append(self._score(layout, sides[row], own, related))
        return scores, describer.levels(of_clusters)

    def _score(
        self, layout: Layout, side: int, contrasts: Contrasts, related: np.ndarray
    ) -> Scores:
        """Move each gene, and the embedding with it, and see where the trace repeats."""
        scores = Scores.untested(len(related))
        own = layout.clusters[side]
        sizes = np.bincount(self._labels)
        precision = layout.weights[0, side]
        is_testable = contrasts.is_testable & (layout.compared[side].min() >= MIN_MARKER_CELLS)
        tested, covariance, variance = self._gene_noise(
            layout, is_testable, related, contrasts.pooled * precision
        )
        if not len(tested):
            return scores
        others = [cluster for cluster in layout.clusters if cluster != own]
        shifts = np.tile(contrast_shifts(sizes, [own], others), (len(tested), 1))
        differences = contrasts.difference[tested]
        directions = np.ascontiguousarray(covariance / variance[:, None])
        lines = Lines(shifts, directions, differences, -np.inf)
        sets = trace_sets(self._points, self._labels, self._trace, lines, self._workers)
        scales = np.sqrt(variance / precision)
        log_pvals = np.array(
            [
                0.0
                if is_pinned(inside, value)
                else ChiLaw(scale, 1).log_tail(abs(value), fold(inside))
                for inside, value, scale in zip(sets, differences, scales, strict=True)
            ]
        )
        normal = np.copysign(ndtri_exp(log_pvals - np.log(2)), differences)
        scores.merit[tested] = scores.normal[tested] = normal
        scores.naive[tested] = differences / scales
        return scores

    def _gene_noise(
        self, layout: Layout, testable: np.ndarray, covariance: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The genes to test, their noise covariance with the embedding, and their variance."""
        if self._noise is not None and self._genes_are_features:
            return np.arange(len(self._noise)), self._noise, np.diag(self._noise)
        genes = np.flatnonzero(testable)
        covariance = covariance[genes]
        variance = variance[genes]
        if self._noise is None or not len(genes):
            return genes, covariance, variance
        # A gene is its regression on the embedding, whose noise is given, plus a residual.
        cells = self._points[layout.rows]
        slopes = covariance @ np.linalg.pinv(sample_covariance(cells), hermitian=True)
        residual = np.maximum(variance - np.einsum("gj,gj->g", slopes, covariance), 0.0)
        covariance = slopes @ self._noise
        return genes, covariance, residual + np.einsum("gj,gj->g", slopes, covariance)
