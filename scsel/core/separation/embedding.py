"""The cells' coordinates, with their batches."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from ..numerics.workers import slices
from .direction import Sums

#: Cells that are copied at once, which bounds the memory beside the embedding.
CHUNK = 16_384


@dataclass(frozen=True)
class Embedding:
    """The cells that count, each once. Arrays have a row for each."""

    points: np.ndarray
    samples: np.ndarray  # as the user gave them
    batches: np.ndarray  # within which cells are compared: samples, or sets of like samples

    @cached_property
    def n_samples(self) -> int:
        """The number of samples."""
        return int(self.samples.max()) + 1

    @cached_property
    def n_batches(self) -> int:
        """The number of batches."""
        return int(self.batches.max()) + 1

    @cached_property
    def centre(self) -> np.ndarray:
        """The mean cell. Sums are taken about it, to keep their precision."""
        return self.points.mean(axis=0, dtype=float)

    def as_one_batch(self) -> "Embedding":
        """The cells as they lie, whatever their samples."""
        return replace(self, batches=np.zeros(len(self.points), np.int64))

    def centred(self, rows: np.ndarray | slice) -> np.ndarray:
        """A copy of some cells, about the centre."""
        return self.points[rows] - self.centre

    def along(self, rows: np.ndarray, vector: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Some cells' projections on ``vector``, less the origin of each one's batch."""
        values = -origins[self.batches[rows]]
        for part in slices(len(rows), CHUNK):
            values[part] += self.points[rows[part]] @ vector
        return values

    def squares(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Some cells' squared distances from the centred ``means`` of their batches."""
        squares = np.empty(len(rows))
        for part in slices(len(rows), CHUNK):
            residuals = self.centred(rows[part]) - means[self.batches[rows[part]]]
            squares[part] = np.einsum("ij,ij->i", residuals, residuals)
        return squares

    def sums(self, rows: np.ndarray) -> Sums:
        """The sums of some cells, about the centre."""
        parts = [rows[part] for part in slices(len(rows), CHUNK)] or [rows]
        sums = (Sums.of(self.centred(own), self.batches[own], self.n_batches) for own in parts)
        return reduce(add, sums)
