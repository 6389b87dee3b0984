"""Borders that may be invented: redrawing them, and the difference that drawing alone makes.

How a user's labels depend on the data is unknown. So within a unit they are drawn again by a known
rule, for each fold from the other folds. With ``h`` the gradient of the log probability of a cell's
label, and ``c`` a gene's covariance with the embedding over the whole unit, Stein's identity gives
``h^T c`` as what the label adds to that cell's expected value.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics.blocks import Cells, Layout, depth_bands, lay_out
from ..numerics.groups import group_rows
from ..numerics.workers import slices
from ..pairs.softmax import CHUNK, Rule
from ..pairs.stand_in import fit_rule
from ..separation.folds import N_FOLDS
from ..separation.leaves import Leaves
from .covariances import Features

#: Directions along which the draw cannot move a squared z-score by this much are left out.
_NEGLIGIBLE = 0.05
#: The fewest cells of a unit for each band of depth in which it has a covariance of its own.
_BAND_CELLS = 100


class Pull(NamedTuple):
    """The gradient and the curvature of the labels' log probability, in one band of one unit.

    With ``nu`` a side's contrast, they are the sums over the cells of ``nu h``, and of ``nu^2``
    times the covariance of ``h``.
    """

    band: int
    sides: np.ndarray  # positions among the tested sides
    slopes: np.ndarray  # sides x features
    information: np.ndarray  # sides x features x features


class _Unit(NamedTuple):
    """Clusters whose borders are drawn again."""

    clusters: np.ndarray  # in rising order
    rules: list[Rule]  # per fold


def cross_fit(leaves: Leaves, clusters: np.ndarray) -> list[Rule]:
    """For each fold, the discriminant between ``clusters`` that the other folds give."""
    members = [leaves.clusters[cluster] for cluster in clusters]
    sizes = np.array([own.total.counts for own in members])
    centre = leaves.embedding.centre
    return [
        fit_rule((own.sums.others[fold] for own in members), centre, sizes, soften=False)
        for fold in range(N_FOLDS)
    ]


class Redrawing:
    """The labels that are tested: drawn within each of ``units`` of several clusters, else given.

    Attributes
    ----------
    cells
        The cells, with those labels.
    features
        What each gene's covariance is needed with. None if nothing was drawn.
    """

    def __init__(
        self, cells: Cells, leaves: Leaves, units: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._folds = leaves.folds
        self._embedding = leaves.embedding
        self._unit_of = units
        self._units = {
            number: _Unit(clusters, cross_fit(leaves, clusters))
            for number, clusters in enumerate(group_rows(units, 0))
            if len(clusters) > 1
        }
        self.cells = cells
        self.features: Features | None = None
        if self._units:
            self.cells = replace(cells, labels=self._draw(rng))
            self._find_bands()

    def pulls(self, layout: Layout, sides: list[int], *, is_pair: bool) -> list[Pull]:
        """What drawing does to the differences of ``sides``.

        Against the rest, only a side's own unit counts: the cells of any other are all on one side.
        """
        if self.features is None:
            return []
        units = self._unit_of[layout.clusters]
        pulls = []
        _, *members = group_rows(self._band_of[layout.rows] + 1, len(self._bands) + 1)
        for band, positions in enumerate(members):
            number, basis = self._bands[band]
            own = np.flatnonzero((units[sides] == number) | is_pair)
            if len(own) and len(positions) and basis.shape[1]:
                sums = self._pull(
                    self._units[number], basis, layout, positions, np.array(sides)[own]
                )
                pulls.append(Pull(band, own, *sums))
        return pulls

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        cells = self.cells
        labels = cells.labels.copy()
        for unit in self._units.values():
            rows = np.concatenate([cells.members[cluster] for cluster in unit.clusters])
            for rule, own in zip(unit.rules, group_rows(self._folds[rows], N_FOLDS), strict=True):
                drawn = rule.draw(self._embedding.points, self._embedding.batches, rows[own], rng)
                labels[rows[own]] = unit.clusters[drawn]
        return labels

    def _find_bands(self) -> None:
        """One covariance for all depths would overcorrect deep cells, which have far less noise."""
        cells = self.cells
        layout = lay_out(cells, list(range(cells.n_clusters)))
        blocks = layout.blocks
        of_depth = depth_bands(cells, layout)[blocks]
        members = group_rows(self._unit_of[layout.sides], 0)
        self._band_of = np.full(len(cells.labels), -1, np.int32)
        self._bands: list[tuple[int, np.ndarray]] = []
        for number, unit in self._units.items():
            rows = layout.rows[members[number]]
            present, own = np.unique(of_depth[members[number]], return_inverse=True)
            n_bands = max(min(len(present), len(rows) // _BAND_CELLS), 1)
            self._band_of[rows] = len(self._bands) + own * n_bands // len(present)
            self._bands += [(number, self._moved_directions(unit, rows))] * n_bands
        bands = self._band_of[layout.rows]
        is_drawn = bands >= 0
        bases = [basis for _, basis in self._bands]
        self.features = Features(
            cells.points, layout.rows[is_drawn], blocks[is_drawn], bands[is_drawn], bases
        )

    def _chances(self, unit: _Unit, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For some cells at a time: positions in ``rows``, weights, chances and drawn labels."""
        embedding = self._embedding
        for rule, in_fold in zip(unit.rules, group_rows(self._folds[rows], N_FOLDS), strict=True):
            for own in (in_fold[part] for part in slices(len(in_fold), CHUNK)):
                chances = np.exp(
                    rule.log_probabilities(embedding.points, embedding.batches, rows[own])
                )
                drawn = np.searchsorted(unit.clusters, self.cells.labels[rows[own]])
                yield own, rule.weights, chances, drawn

    def _moved_directions(self, unit: _Unit, rows: np.ndarray) -> np.ndarray:
        """An orthonormal basis for the gradients of these cells' log probabilities."""
        points = self._embedding.points
        gradient_squares, squares = np.zeros((2, points.shape[1], points.shape[1]))
        for own, weights, chances, drawn in self._chances(unit, rows):
            gradients = weights[drawn] - chances @ weights
            centred = points[rows[own]].astype(float)
            centred -= centred.mean(axis=0)
            gradient_squares += gradients.T @ gradients
            squares += centred.T @ centred
        lengths, axes = np.linalg.eigh(gradient_squares)
        variances = (axes * (squares @ axes)).sum(axis=0) / len(rows)
        return axes[:, lengths * variances > _NEGLIGIBLE]

    def _pull(
        self,
        unit: _Unit,
        basis: np.ndarray,
        layout: Layout,
        positions: np.ndarray,
        sides: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the information of the rows ``positions`` of the layout."""
        width = basis.shape[1]
        slopes = np.zeros((len(sides), width))
        information = np.zeros((len(sides), width, width))
        blocks = np.searchsorted(layout.edges, positions, "right") - 1
        shares = layout.shares[:, sides]
        for own, weights, chances, drawn in self._chances(unit, layout.rows[positions]):
            weights = weights @ basis
            expected = chances @ weights
            gradients = weights[drawn] - expected
            contrasts = (layout.sides[positions[own], None] == sides) - shares[blocks[own]]
            contrasts /= layout.total_weights[sides]

            slopes += contrasts.T @ gradients
            squared = contrasts.T**2
            information += (weights.T * (squared @ chances)[:, None]) @ weights
            for side, of_cells in enumerate(squared):
                information[side] -= (expected.T * of_cells) @ expected
        return slopes, information
