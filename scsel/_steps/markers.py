"""The two tests of marker genes: the one for any labels, and the exact one after k-means."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._checks import limits
from .._checks.noise import Covariance, Sigma, read_noise
from .._data.features import gene_mask
from .._settings import workers
from .._store.following import find_nearest_stored, is_as_refined
from .._study.counts import check_finite
from .._study.donors import Donors
from .._study.expression import Expression
from .._study.labels import Clustered, Labels
from .._warnings import warn
from ..core.kmeans.genes import TracedGeneTest
from ..core.kmeans.lloyd import Trace
from ..core.markers.estimates import Estimates, Estimator
from ..core.markers.excerpt import choose_cells
from ..core.markers.levels import Levels
from ..core.markers.redrawing import Redrawing
from ..core.markers.replicates import SideSums, compare_in_donors, count_agreeing, real_donors
from ..core.markers.scores import Scores, crossing_shares, score_genes, with_donors
from ..core.markers.units import (
    Units,
    find_blends,
    find_nearest,
    measure_crossing,
    part_by_witnesses,
)
from ..core.numerics.blocks import Cells
from ..core.numerics.portion_sums import PortionSums
from ..core.pairs.stand_in import Agreement, measure_agreement
from ..core.separation.clustering import Clustering
from ..core.separation.embedding import Embedding
from ..core.separation.folds import N_FOLDS, deal_folds
from ..core.separation.leaves import Leaves
from ..core.separation.ties import take_turns
from .excerpt import outside_embedding, read_excerpt


class Groups(NamedTuple):
    """The clusters to rank."""

    chosen: list[int]
    references: list[int] | None  # what each is compared with; None for the rest
    is_nearest: bool


@dataclass
class Markers:
    """Lists have an entry for each ranked group. The exact test has only the first two fields."""

    scores: list[Scores]
    levels: Levels
    units: Units | None = None
    agreement: Agreement | None = None
    n_agreeing: np.ndarray | None = None  # groups x genes, with batches
    n_samples: list[int] = field(default_factory=list)
    n_donors: list[int] = field(default_factory=list)
    is_replicated: list[bool] = field(default_factory=list)
    depth_imbalances: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Borders:
    """What the embedding says of the borders between the labels. None of it depends on a seed."""

    def __init__(self, labels: Labels, cells: Cells) -> None:
        self.labels = labels
        self.cells = cells

    @cached_property
    def turns(self) -> np.ndarray:
        """The cells' order in any choice among them."""
        return take_turns(self.cells.points)

    @cached_property
    def sampled(self) -> np.ndarray:
        """A few hundred cells of each cluster."""
        return choose_cells(self.cells.labels, self.turns)

    @cached_property
    def leaves(self) -> Leaves:
        """The clusters' sums, in folds."""
        self.labels.check_sums()
        cells = self.cells
        folds = deal_folds(cells.labels, N_FOLDS, np.argsort(self.turns))
        embedding = Embedding(cells.points, cells.batches, cells.batches)
        return Clustering(embedding, cells.labels, cells.n_clusters).leaves(folds)

    @cached_property
    def crossing(self) -> np.ndarray:
        """The share of each cluster's cells that a discriminant gives to each cluster."""
        return measure_crossing(self.leaves, self.sampled)

    def nearest(self) -> dict[int, int]:
        """Each cluster's least separated neighbour. Assessed clusters have those of their table."""
        labels = self.labels
        if len(labels.names) < 2:
            raise ValueError("There is one cluster, so it has no nearest. Leave reference out.")
        stored = find_nearest_stored(labels.adata, labels.column)
        return stored or dict(enumerate(find_nearest(self.leaves).tolist()))

    def units(self, expression: Expression) -> Units:
        """Refined clusters are their own. Others are parted by separation, and by witnesses."""
        labels = self.labels
        if (blends := is_as_refined(labels.adata, labels.column)) is not None:
            return Units(blends, np.arange(len(blends)))
        blends = find_blends(self.leaves)
        may_witness = outside_embedding(labels, expression.matrix.var)
        is_in_doubt = np.bincount(blends)[blends] > 1
        if not may_witness.any() or not is_in_doubt.any():
            return Units(blends, blends)
        rows = self.sampled[is_in_doubt[self.cells.labels[self.sampled]]]
        excerpt = read_excerpt(labels, expression, self.cells, rows, self.turns)
        units = part_by_witnesses(
            self.leaves.places, self.leaves.sizes, blends, excerpt.of_genes(may_witness)
        )
        return Units(blends, units)


class MarkerTest:
    """The test for any labels.

    A cluster is tested across ``donors`` if at least ``least_donors`` have a real part of it.
    Without ``may_use_cells``, any other goes untested.
    """

    def __init__(
        self,
        borders: Borders,
        expression: Expression,
        groups: Groups,
        donors: Donors,
        rng: np.random.Generator,
        *,
        least_donors: float,
        may_use_cells: bool,
        is_one_unit: bool,
    ) -> None:
        cells = self._cells = borders.cells
        self._expression = expression
        self._groups = groups
        self._donors = donors.codes
        self._least_donors = least_donors
        self._may_use_cells = may_use_cells
        one = np.zeros(cells.n_clusters, np.int64)
        self._units = Units(one, one) if is_one_unit else borders.units(expression)
        units = self._units.units
        redrawing = Redrawing(cells, borders.leaves, units, rng)
        n_genes = expression.matrix.n_features
        self._estimator = Estimator(cells, redrawing, *groups[:2], n_genes, expression.base_of_logs)
        self._crossing = crossing_shares(
            borders.crossing, units, np.bincount(cells.labels), *groups[:2]
        )
        self.sums = self._estimator.sums
        self.partitions = [cells.labels, cells.batches] if cells.n_batches > 1 else []

    def finish(self, read: list[list[np.ndarray]], portions: PortionSums | None) -> Markers:
        """From the results of ``sums``, and the sums of the ``partitions``."""
        estimator = self._estimator
        estimates, levels = estimator.measure(read)
        _check_levels(levels, self._expression)
        deviations = levels.deviations
        # The precision of each difference in each sample, which is about its cluster's cells.
        weights = np.hstack([own.batch_weights for own in estimator.comparisons]).T
        has_donor = self._donors >= 0
        real = [
            real_donors(np.bincount(self._donors[has_donor], own[has_donor])) for own in weights
        ]
        is_replicated = [len(own) >= self._least_donors for own in real]
        sides = self._sides(portions) if portions is not None and self.partitions else None
        n_agreeing = np.full(estimates.plain.shape, np.nan)

        def score(group: int) -> Scores:
            if not is_replicated[group] and not self._may_use_cells:
                return Scores.untested(self._expression.matrix.n_features)
            own = Estimates._make(values[group] for values in estimates)
            scores = score_genes(own, deviations[group], self._crossing[group])
            if sides is None or not len(genes := np.flatnonzero(~np.isnan(scores.normal))):
                return scores
            samples = np.flatnonzero(weights[group])
            both = sides(group, samples, genes)
            n_agreeing[group, genes] = count_agreeing(*both, own.difference[genes])
            if not is_replicated[group]:
                return scores
            is_real = np.isin(self._donors[samples], real[group])
            first, second = (SideSums._make(values[is_real] for values in side) for side in both)
            donors = np.searchsorted(real[group], self._donors[samples[is_real]])
            are_counts = self._expression.has_shares
            across = compare_in_donors(
                first, second, donors, own.seen[genes], are_counts=are_counts
            )
            return with_donors(scores, genes, across)

        cells = self._cells
        return Markers(
            scores=list(workers().map(score, range(len(weights)), "markers")),
            levels=levels,
            units=self._units,
            agreement=measure_agreement(
                estimator.redrawing.cells.labels, cells.labels, cells.n_clusters
            ),
            n_agreeing=None if sides is None else n_agreeing,
            n_samples=np.count_nonzero(weights, axis=1).tolist(),
            n_donors=list(map(len, real)),
            is_replicated=is_replicated,
            depth_imbalances=np.concatenate(estimator.imbalances),
        )

    def _sides(self, portions: PortionSums) -> Callable[..., tuple[SideSums, SideSums]]:
        """What gives a ranked group's sums and its reference's, for some samples and genes."""
        cells = self._cells
        chosen, references, _ = self._groups
        clusters, samples = cells.labels[portions.cells], cells.batches[portions.cells]
        sizes = self._estimator.describer.sizes.astype(float)
        if self._expression.has_shares:
            is_gene = gene_mask(self._expression.matrix.var)
            totals = portions.values.sum(axis=1, where=is_gene, dtype=float)
            sizes = np.bincount(clusters * cells.n_batches + samples, totals, sizes.size).reshape(
                sizes.shape
            )
            sizes = np.maximum(sizes, 1e-3)  # a cell may be empty
        of_all = portions.by(samples, cells.n_batches) if references is None else None

        def sides(group: int, wanted: np.ndarray, genes: np.ndarray) -> tuple[SideSums, SideSums]:
            def of_cluster(cluster: int) -> SideSums:
                sums = portions.by(np.where(clusters == cluster, samples, -1), cells.n_batches)
                return SideSums(sums[wanted].take(genes, axis=1), sizes[cluster, wanted])

            own = of_cluster(chosen[group])
            if of_all is None:
                assert references is not None
                return own, of_cluster(references[group])
            rest = of_all[wanted].take(genes, axis=1) - own.sums
            if self._expression.has_shares:
                rest = np.maximum(rest, 0)  # which rounding may have crossed
            return own, SideSums(rest, sizes[:, wanted].sum(axis=0) - own.sizes)

        return sides


def find_exact_markers(
    borders: Borders, expression: Expression, groups: Groups, sigma: Sigma, covariance: Covariance
) -> Markers:
    """The test given the trace of k-means."""
    labels = borders.labels
    assert isinstance(labels.own, Clustered)
    trace = labels.own.record.selection
    assert isinstance(trace, Trace)
    remedy = "Cluster a smaller embedding, or use holdout=True."
    limits.GENE_TABLE.check(expression.matrix.n_features * labels.points.shape[1], remedy)
    noise, _ = read_noise(sigma, covariance, labels.points, default="pair")
    warn(
        "Given the whole k-means trace, the gene test is exact but has little power: expect no "
        "markers even between real cell types. For far more, copy the labels to a new column and "
        "rank that, or cluster with holdout=True."
    )
    genes_are_features = labels.use_rep == "X" and expression.is_x
    test = TracedGeneTest(borders.cells, trace, noise, genes_are_features, workers())
    scores, levels = test.run(
        partial(expression.read, labels.labelled), groups.chosen, groups.references
    )
    _check_levels(levels, expression)
    return Markers(scores, levels)


def _check_levels(levels: Levels, expression: Expression) -> None:
    check_finite(levels.variances[gene_mask(expression.matrix.var)], expression.matrix.name)
