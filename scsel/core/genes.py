"""Tests for a difference in one gene's mean, for all genes at once.

Results are signed z-scores, which stay finite where the two-sided p-value underflows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from .contrasts import Contrast
from .holdout import Softmax
from .lloyd import Trace
from .noise import Noise, sample_covariance
from .tails import ChiLaw, fold, is_pinned
from .truncation import Lines, contrast_shifts, trace_sets
from .workers import Workers


class Scores(NamedTuple):
    """Per gene, the selective and the uncorrected z-score; NaN if it was not tested."""

    selective: np.ndarray
    naive: np.ndarray


class HoldoutGeneTest:
    """The closed-form test on held-out cells."""

    def __init__(
        self, points: np.ndarray, labels: np.ndarray, held_out: np.ndarray, rule: Softmax
    ) -> None:
        # Only the directions that the logits see matter, and there are at most as many as clusters.
        basis = np.linalg.qr(rule.weights.T)[0]
        self.features = points @ basis - points.mean(axis=0) @ basis
        self._weights = rule.weights @ basis
        sums = [
            rule.score_and_information(points[held_out & (labels == k)], k)
            for k in range(len(rule.centroids))
        ]
        self._score = np.array([self._weights.T @ score for score, _ in sums])
        self._information = np.array([self._weights.T @ i @ self._weights for _, i in sums])

    def __call__(self, contrast: Contrast) -> Scores:
        """Subtract the difference that assignment alone would produce, and standardise."""
        scores = Scores(*np.full((2, len(contrast.difference)), np.nan))
        genes = contrast.testable
        if not genes.any():
            return scores
        a, b, n_a, n_b = contrast.a, contrast.b, contrast.n_a, contrast.n_b
        score = self._score[a] / n_a - self._score[b].sum(axis=0) / n_b
        information = self._information[a] / n_a**2 + self._information[b].sum(axis=0) / n_b**2
        covariance, difference = contrast.covariance[genes], contrast.difference[genes]
        variance = np.maximum(contrast.variance * contrast.norm_squared, contrast.welch)[genes]
        added = np.einsum("gj,gj->g", covariance @ information, covariance)
        scores.selective[genes] = (difference - covariance @ score) / np.sqrt(variance + added)
        scores.naive[genes] = difference / np.sqrt(variance)
        return scores


class TracedGeneTest:
    """The exact test given the trace. ``genes_are_features`` if the genes were clustered."""

    def __init__(
        self,
        points: np.ndarray,
        labels: np.ndarray,
        trace: Trace,
        noise: Noise,
        genes_are_features: bool,
        workers: Workers,
    ) -> None:
        self.features = points - points.mean(axis=0)
        self._points, self._labels, self._trace, self._workers = points, labels, trace, workers
        self._genes_are_features = genes_are_features
        self._noise = noise.covariance
        if noise.sigma is not None:
            self._noise = noise.sigma**2 * np.eye(points.shape[1])

    def __call__(self, contrast: Contrast) -> Scores:
        """Move each gene, and the embedding with it, and see where the trace repeats."""
        scores = Scores(*np.full((2, len(contrast.difference)), np.nan))
        genes, covariance, variance = self._gene_noise(contrast)
        if not len(genes):
            return scores
        shifts = contrast_shifts(np.bincount(self._labels), [contrast.a], contrast.b)
        differences = contrast.difference[genes]
        directions = np.ascontiguousarray(covariance / variance[:, None])
        lines = Lines(np.tile(shifts, (len(genes), 1)), directions, differences, -np.inf)
        sets = trace_sets(self._points, self._labels, self._trace, lines, self._workers)
        scales = np.sqrt(variance * contrast.norm_squared)
        log_pvals = np.zeros(len(genes))
        for index, (inside, difference) in enumerate(zip(sets, differences, strict=True)):
            if not is_pinned(inside, difference):
                log_pvals[index] = ChiLaw(scales[index], 1).log_tail(abs(difference), fold(inside))
        scores.selective[genes] = np.copysign(ndtri_exp(log_pvals - np.log(2)), differences)
        scores.naive[genes] = differences / scales
        return scores

    def _gene_noise(self, contrast: Contrast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The genes to test, their noise covariance with the embedding, and their variance."""
        if self._noise is not None and self._genes_are_features:
            return np.arange(len(self._noise)), self._noise, np.diag(self._noise)
        genes = np.flatnonzero(contrast.testable)
        covariance, variance = contrast.covariance[genes], contrast.variance[genes]
        if self._noise is None or not len(genes):
            return genes, covariance, variance
        # A gene is its regression on the embedding, whose noise is given, plus a residual.
        cells = self._points[np.isin(self._labels, [contrast.a, *contrast.b])]
        slopes = covariance @ np.linalg.pinv(sample_covariance(cells), hermitian=True)
        residual = np.maximum(variance - np.einsum("gj,gj->g", slopes, covariance), 0.0)
        covariance = slopes @ self._noise
        return genes, covariance, residual + np.einsum("gj,gj->g", slopes, covariance)
