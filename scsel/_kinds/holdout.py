"""Labels that are tested on held-out cells: scsel's own, and any others through a stand-in."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from anndata import AnnData

from .._input.depth import read_depth
from .._input.expression import Expression
from .._input.noise import noise_params, read_noise
from .._settings import workers
from .._store.results import find_results
from .._warnings import listed, warn
from ..core.comparisons.blocks import Cells, Layout
from ..core.comparisons.contrasts import MIN_MARKER_CELLS, Contrasts, Scores
from ..core.comparisons.covariances import Features
from ..core.comparisons.pairs import Pair
from ..core.holdout.assignment import Draw
from ..core.holdout.genes import HoldoutGeneTest
from ..core.holdout.pairs import holdout_tests
from ..core.holdout.softmax import Rule
from ..core.holdout.stand_in import Agreement, draw_stand_in, measure_agreement
from ..core.holdout.trained import trained_tests
from ..core.numerics.corrections import adjust, two_sided
from ..core.numerics.workers import serial_blas
from .labels import GeneTest, Labels, Source
from .options import Options, check_conditioning, check_donors

#: The share of a cluster's cells below which its stand-in is another cluster.
LOW_AGREEMENT = 0.6


class _FrozenGeneTest:
    """The test of release 0.1.0, which ignores truncation. ``check`` gets the sound scores too."""

    def __init__(
        self,
        test: HoldoutGeneTest,
        n_clusters: int,
        check: Callable[[Scores, Scores, list[int]], None],
    ) -> None:
        self._sound = test
        self._frozen = copy(test)
        self._frozen.untruncated = False
        self._n_clusters = n_clusters
        self._check = check

    def features(self, layout: Layout) -> Features:
        return self._sound.features(layout)

    def score(
        self, layout: Layout, features: Features, contrasts: Contrasts, sides: list[int]
    ) -> Scores:
        scores = self._frozen.score(layout, features, contrasts, sides)
        if len(layout.clusters) < self._n_clusters:
            self._check(
                scores, self._sound.score(layout, features, contrasts, sides), layout.clusters
            )
        return scores


class HoldoutLabels(Labels):
    """Labels that a known rule drew."""

    method = "scsel-holdout"
    _default_direction = "all"

    def __init__(
        self, adata: AnnData, source: Source, options: Options, rule: Rule | None = None
    ) -> None:
        super().__init__(adata, source, options)
        self._draw = None if rule is None else Draw([rule])

    @cached_property
    def cells(self) -> Cells:
        """The labelled cells, with their drawn labels and their blocks."""
        batches = self.batches.codes
        column, depth = read_depth(
            self.adata, self.options.depth, self.labelled, self.source.use_rep
        )
        self.params["depth"] = column
        self.check_embedding()
        labels, held_out, self._draw = self._drawn()
        n_clusters = len(self._draw.rules[0].weights)
        return Cells(self.source.points, labels, n_clusters, held_out, batches, depth)

    def test_pairs(self) -> list[Pair]:
        """The test in all directions, or along a trained one."""
        options = self.options
        direction = options.direction or self._default_direction
        check_conditioning(options.conditioning, options.budget, holdout=True)
        self.params |= {"conditioning": "holdout", "direction": direction}
        if direction == "trained":
            self._refuse_noise('Leave them out, or pass direction="all".')
            self.check_sums()
        cells, rule = self._cells_and_rule()
        if direction == "trained":
            self.params |= {"df": 1, "noise": "pair"}
            pairs = trained_tests(cells, rule, workers())
        else:
            points = cells.points[cells.tested]
            noise, name = read_noise(options.sigma, options.covariance, points, default="pair")
            self.params |= noise_params(noise, name, points)
            pairs = holdout_tests(cells, rule, noise, workers(), untruncated=not self._is_frozen)
        return [pair for pair in pairs if pair.a in self.names and pair.b in self.names]

    def gene_test(self, expression: Expression) -> GeneTest:
        """The closed-form test."""
        self._refuse_noise("Leave them out, or cluster with scsel.tl.kmeans without holdout.")
        if self.options.replicates:
            check_donors(len(self.batches.names))
        test = self.batch_test(expression, replicates=self.options.replicates)
        if not self._is_frozen or self.cells.depth is not None:
            return test
        return _FrozenGeneTest(test, self.cells.n_clusters, self._warn_of_truncation)

    def batch_test(self, expression: Expression, *, replicates: bool = False) -> HoldoutGeneTest:
        """The gene test, which can report each batch's part."""
        cells, rule = self._cells_and_rule()
        return HoldoutGeneTest(cells, Draw([rule]), workers(), replicates=replicates)

    def _warn_of_truncation(self, frozen: Scores, sound: Scores, clusters: list[int]) -> None:
        found, confirmed = (
            adjust(two_sided(scores.selective[0]), "benjamini-hochberg") < level
            for scores, level in ((frozen, 0.05), (sound, 0.2))
        )
        if (n_doubtful := int((found & ~confirmed).sum())) > max(4, 0.1 * found.sum()):
            first, second = (self.names[cluster] for cluster in clusters)
            warn(
                f"Do not trust the markers of {first!r} against {second!r}: {n_doubtful:,} of them "
                "are significant only because the two clusters are slices of one gradient. Pass "
                "a column of total counts as depth, or copy the labels to a new column and rank "
                "that. Both tests allow for it."
            )

    @property
    def _is_frozen(self) -> bool:
        """Whether this is a test of release 0.1.0, whose values for a seed stay as they were."""
        return self.method == HoldoutLabels.method and self.options.batch_key is None

    def _drawn(self) -> tuple[np.ndarray, np.ndarray, Draw]:
        """The labels to test, the held-out cells, and the rule that drew their labels."""
        assert self.source.held_out is not None
        assert self._draw is not None
        return self.given, self.source.held_out[self.labelled], self._draw

    def _cells_and_rule(self) -> tuple[Cells, Rule]:
        cells = self.cells
        assert self._draw is not None
        return cells, self._draw.rules[0]

    def _refuse_noise(self, remedy: str) -> None:
        if self.options.sigma is not None or self.options.covariance is not None:
            raise ValueError(
                "sigma and covariance do not apply to this test, which estimates the noise from "
                f"the cells compared. {remedy}"
            )


class StandInLabels(HoldoutLabels):
    """Labels made elsewhere. The tests use those that a rule fitted to them draws."""

    method = "scsel-stand-in"
    _default_direction = "trained"

    def _drawn(self) -> tuple[np.ndarray, np.ndarray, Draw]:
        self.check_sums()
        self.params["seed"] = self.options.seed
        rng = np.random.default_rng(self.options.seed)
        with serial_blas():
            stand_in = draw_stand_in(self.source.points, self.given, self.batches.codes, rng)
        drawn = stand_in.labels[stand_in.held_out]
        given = self.given[stand_in.held_out]
        self.agreement = measure_agreement(drawn, given, len(stand_in.rule.weights))
        self._warn_of_agreement(self.agreement)
        return stand_in.labels, stand_in.held_out, Draw([stand_in.rule])

    def _warn_of_agreement(self, agreement: Agreement) -> None:
        # A stand-in can also be mostly other cells, if it swallows its neighbours.
        cells = np.maximum(agreement.given, agreement.drawn)
        is_low = (cells >= MIN_MARKER_CELLS) & (agreement.both < LOW_AGREEMENT * cells)
        low = [name for label, name in self.names.items() if is_low[label]]
        cause = (
            "Either their borders are arbitrary: join them with scsel.tl.refine_clusters. Or the "
            f"labels do not come from {self.source.use_rep!r}, as with a condition or a sort: then "
            "scanpy's own test serves."
        )
        if "tree" in find_results(self.adata, self.source.key):
            cause = (
                "After merging, such a group is often a mixture, as of doublets or of small "
                "clusters with arbitrary borders. Look at its cells before you report its markers."
            )
        if low:
            warn(
                f"Clusters {listed(low)} have a low agreement (under {LOW_AGREEMENT:.0%}): scsel "
                "tests each cluster as it can redraw it with simple borders, and for these that "
                "gives other cells. So the p-values say little about them; "
                f"see scsel.get.agreement_df(adata, key={self.source.key!r}). {cause}"
            )
