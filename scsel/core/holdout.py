"""Holdout: cluster some cells, label all at random by their distances, and test on the others.

The labels of the held-out cells are the whole selection event, and their probability is a smooth
function of the data that needs no clustering to evaluate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from .quadrature import DROP, log_integral
from .tails import ChiLaw, log_share
from .workers import slices

TRAINING_SHARE = 0.4
MAX_TRAINING_CELLS = 50_000
#: The temperature, as a share of the median squared distance between neighbouring centroids.
TEMPERATURE_SHARE = 0.1

_BLOCK = 4096


def count_training(n_cells: int) -> int:
    """How many of ``n_cells`` are clustered."""
    return min(round(TRAINING_SHARE * n_cells), MAX_TRAINING_CELLS)


def draw_held_out(n_cells: int, rng: np.random.Generator, keep: np.ndarray | None) -> np.ndarray:
    """A mask of the cells that the clustering may not see. The cells in ``keep`` are not."""
    turn = rng.permutation(n_cells)
    if keep is not None:
        turn[keep] = -1
    n_training = max(count_training(n_cells), int((turn < 0).sum()))
    held_out = np.ones(n_cells, bool)
    held_out[np.argpartition(turn, n_training - 1)[:n_training]] = False
    return held_out


@dataclass(frozen=True)
class Softmax:
    """The rule that labels a cell, with logits ``-|cell - centroid|^2 / temperature``."""

    centroids: np.ndarray
    temperature: float

    @classmethod
    def around(cls, centroids: np.ndarray) -> "Softmax":
        """The rule for these centroids."""
        if len(centroids) == 1:
            return cls(centroids, 1.0)
        distances = cdist(centroids, centroids, "sqeuclidean")
        np.fill_diagonal(distances, np.inf)
        temperature = TEMPERATURE_SHARE * float(np.median(distances.min(axis=1)))
        if temperature == 0:
            raise ValueError(
                "Most clusters have the same centre as another, so cells cannot be assigned. "
                "Remove duplicate cells, or ask for fewer clusters."
            )
        return cls(centroids, temperature)

    @property
    def weights(self) -> np.ndarray:
        """The gradient of the logits, clusters x features, up to a common row."""
        return 2.0 * (self.centroids - self.centroids.mean(axis=0)) / self.temperature

    def log_probabilities(self, points: np.ndarray) -> np.ndarray:
        """The log probability of each label, cells x clusters."""
        centre, weights = self.centroids.mean(axis=0), self.weights
        logits = weights @ (points - centre).T
        logits -= 0.25 * self.temperature * (weights * weights).sum(axis=1, keepdims=True)
        logits -= logits.max(axis=0)
        return (logits - np.log(np.exp(logits).sum(axis=0))).T

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a label for each cell."""
        labels = np.empty(len(points), np.int16)
        for rows in slices(len(points), _BLOCK):
            cumulative = np.exp(self.log_probabilities(points[rows])).cumsum(axis=1)
            labels[rows] = (cumulative[:, :-1] <= rng.random((len(cumulative), 1))).sum(axis=1)
        return labels

    def score_and_information(self, cells: np.ndarray, label: int) -> tuple[np.ndarray, np.ndarray]:
        """Over cells with this label, the sums of ``e - P`` and of ``diag(P) - P P^T``."""
        n_clusters = len(self.centroids)
        total, products = np.zeros(n_clusters), np.zeros((n_clusters, n_clusters))
        for rows in slices(len(cells), _BLOCK):
            probabilities = np.exp(self.log_probabilities(cells[rows]))
            total += probabilities.sum(axis=0)
            products += probabilities.T @ probabilities
        return len(cells) * np.eye(n_clusters)[label] - total, np.diag(total) - products


class _Likelihood:
    """The probability that cells of one cluster keep their label as they move together."""

    def __init__(self, rule: Softmax, cells: np.ndarray, label: int, velocity: np.ndarray) -> None:
        self.blocks = [rule.log_probabilities(cells[rows]) for rows in slices(len(cells), _BLOCK)]
        self.probabilities = [np.exp(block) for block in self.blocks]
        self.log_at_zero = sum(float(block[:, label].sum()) for block in self.blocks)
        rates = rule.weights @ velocity
        self.rates = rates - rates[label]

    def log_ratio(self, deltas: np.ndarray) -> np.ndarray:
        """Its log at each of ``deltas``, less that at zero."""
        tilts = np.outer(deltas, self.rates)
        top = tilts.max(axis=1)
        tilts -= top[:, None]
        factors, total = np.exp(tilts), np.zeros(len(deltas))
        for block, probabilities in zip(self.blocks, self.probabilities, strict=True):
            sums = factors @ probabilities.T
            underflowed = sums.min(axis=1) < 1e-280
            sums[underflowed] = 1.0
            total -= np.log(sums, out=sums).sum(axis=1) + len(block) * top
            for row in np.flatnonzero(underflowed):
                total[row] -= logsumexp(block + tilts[row], axis=1).sum()
        return total


def weighted_log_tail(
    rule: Softmax,
    sides: list[tuple[np.ndarray, int, np.ndarray]],
    law: ChiLaw,
    statistic: float,
) -> float:
    """The log tail of ``law`` beyond ``statistic``, weighted by the probability of the labels.

    Each side is a cluster's held-out cells, its label, and their velocity along the line.
    """
    likelihoods = [_Likelihood(rule, *side) for side in sides]

    def log_weighted(values: np.ndarray) -> np.ndarray:
        weights = sum(likelihood.log_ratio(values - statistic) for likelihood in likelihoods)
        return law.log_density(values, statistic) + weights

    # The weight cannot rise above probability 1, and the law falls at least as fast as a normal.
    headroom = DROP - sum(likelihood.log_at_zero for likelihood in likelihoods)
    crest = max(statistic, law.mode)
    headroom += float(law.log_density(crest, statistic))
    end = crest + law.scale * np.sqrt(2.0 * headroom)
    below = log_integral(log_weighted, 0.0, statistic)
    return log_share(below, log_integral(log_weighted, statistic, end))
