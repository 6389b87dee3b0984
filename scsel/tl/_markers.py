"""From labels and expression to the columns of a ranking."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._input.counts import check_finite
from .._input.expression import Expression
from .._input.features import gene_mask
from .._kinds.labels import GeneTest, Labels
from .._settings import workers
from .._warnings import warn
from ..core.comparisons.blocks import Layout, lay_out
from ..core.comparisons.contrasts import MIN_MARKER_CELLS, Contrasts, Scores, measure_genes
from ..core.comparisons.covariances import Features
from ..core.comparisons.depth_effects import depth_imbalance
from ..core.comparisons.levels import LevelMeter, Levels
from ..core.numerics.cell_sums import Genes
from ..core.numerics.corrections import adjust, two_sided
from ..core.numerics.workers import serial_blas

#: The most sums that comparisons with a reference gather in one pass. A matrix in memory costs
#: nothing to read again; for a file they may take 1 GB, which every task that is running holds.
_SUMS_IN_MEMORY = 4_000_000
_SUMS_OF_A_FILE = 125_000_000

#: A mean of zeros, taken as a difference of sums, is no further from zero than this.
_ROUNDING = 1e-4
#: What scanpy adds to both means of a fold change.
_PSEUDOCOUNT = 1e-9

_REMEDY = "Pass log-normalised values with layer= or use_raw=True, or run scsel.tl.preprocess."
_CAUSES = {
    "counts": "holds counts, which are tested as they are, so differences in sequencing depth "
    "may count as markers",
    "unlogged": "is not log-transformed. It is tested as it is, so a few high values weigh much, "
    "and fold changes are ratios of plain means",
    "scaled": "holds scaled values or residuals, which have no fold change, so those are NaN",
    "background": "has values well below zero, as antibodies have once they are centred on their "
    "background. Such values have no fold change, so those are NaN, and log2fc_min would drop all "
    "features. The p-values are valid; filter the table by effect_min instead",
}


class Markers(NamedTuple):
    """Per ranked group and tested gene."""

    scores: Scores
    fold_changes: np.ndarray
    plain_differences: np.ndarray  # over all labelled cells
    shares: np.ndarray  # of the group, and of what it is compared with
    standard_deviations: np.ndarray  # between the cells of a side, with both sides counting alike
    depth_imbalances: np.ndarray  # per group: the difference in log depth that its strata leave
    has_batches: bool
    has_replicates: bool


class Comparison(NamedTuple):
    """A layout, and those of its sides that are ranked."""

    layout: Layout
    sides: list[int]
    is_pair: bool  # whether the second side is a reference
    features: Features | None = None  # None if no block has both sides


class _Tested(NamedTuple):
    """Per ranked side of one comparison."""

    scores: Scores
    depth_imbalances: np.ndarray


def find_markers(
    labels: Labels,
    expression: Expression,
    chosen: list[int],
    references: list[int] | None,
    kept: np.ndarray,
) -> Markers:
    """Test and describe the ``chosen`` clusters, for the ``kept`` genes.

    Each is compared with its reference, or with None against the rest.
    """
    parts: list[_Tested] = []
    with serial_blas():
        test = labels.gene_test(expression)
        genes = expression.of_cells(labels.labelled)
        meter = LevelMeter(labels.given, labels.batches.codes, chosen, references)
        for comparisons in _passes(_comparisons(labels, chosen, references), test, genes):
            testable = [(own.layout, own.features) for own in comparisons if own.features]
            contrasts, others = measure_genes(
                genes, testable, workers(), [] if parts else [meter.sum]
            )
            if not parts:
                totals = others[0][0][:, gene_mask(expression.matrix.var)]
                check_finite(totals, expression.matrix.name)
                levels = meter.levels(others[0])
            for own in comparisons:
                measured = contrasts.pop(0) if own.features else None
                parts.append(_test(labels, test, own, measured, genes.n_genes))
    scores = [part.scores for part in parts]
    columns = slice(None) if kept.all() else kept
    levels = Levels(*(values[..., columns] for values in levels))
    return Markers(
        Scores._make(np.concatenate(values)[:, columns] for values in zip(*scores, strict=True)),
        _log2_fold_changes(levels, expression),
        levels.means[0] - levels.means[1],
        levels.shares,
        np.sqrt(levels.spreads.mean(axis=0)),
        np.concatenate([part.depth_imbalances for part in parts]),
        bool(labels.batches.columns),
        labels.options.replicates,
    )


def _test(
    labels: Labels,
    test: GeneTest,
    comparison: Comparison,
    contrasts: Contrasts | None,
    n_genes: int,
) -> _Tested:
    layout, sides, is_pair, features = comparison
    if features is None or contrasts is None:
        return _Tested(Scores.untested(len(sides), n_genes), np.zeros(len(sides)))
    is_small = labels.too_small(MIN_MARKER_CELLS)[layout.clusters]
    is_left_out = is_small | (is_pair and is_small[1])
    tested = [side for side in sides if not is_left_out[side]]
    scores = test.score(layout, features, contrasts, tested)
    log_depth = labels.log_depth
    imbalances = (
        np.zeros(len(is_small)) if log_depth is None else depth_imbalance(layout, log_depth)
    )
    return _Tested(Scores._make(values[sides] for values in scores), imbalances[sides])


def _comparisons(
    labels: Labels, chosen: list[int], references: list[int] | None
) -> Iterator[Comparison]:
    if references is None:
        yield Comparison(lay_out(labels.cells, list(range(labels.cells.n_clusters))), chosen, False)
        return
    for pair in workers().progress(zip(chosen, references, strict=True), len(chosen), "clusters"):
        yield Comparison(lay_out(labels.cells, list(pair)), [0], True)


def _passes(
    comparisons: Iterator[Comparison], test: GeneTest, genes: Genes
) -> Iterator[list[Comparison]]:
    """The comparisons that share a pass, each with its features if it has cells to compare."""
    most = _SUMS_IN_MEMORY if genes.in_memory else _SUMS_OF_A_FILE
    together: list[Comparison] = []
    n_sums = 0
    for comparison in comparisons:
        layout = comparison.layout
        features = test.features(layout) if layout.weights.any() else None
        own = genes.n_genes * (len(layout.sizes) + sum(features.widths)) if features else 0
        if together and n_sums + own > most:
            yield together
            together = []
            n_sums = 0
        together.append(comparison._replace(features=features))
        n_sums += own
    yield together


def rank(
    markers: Markers,
    genes: np.ndarray,
    corr_method: str,
    across_groups: bool,
    by_abs: bool,
    n_genes: int | None,
) -> dict[str, list[np.ndarray]]:
    """The stored columns, with an array for each group that is sorted by score."""
    n_groups = len(markers.scores.selective)
    threads = workers().for_work(10 * markers.scores.selective.size)
    together = None
    if across_groups:
        together = adjust(two_sided(markers.scores.selective), corr_method)
    has_depth_effects = not np.isnan(markers.scores.depth_effect).all()

    def of_group(group: int) -> dict[str, np.ndarray]:
        scores = Scores._make(values[group] for values in markers.scores)
        pvals = two_sided(scores.selective)
        is_untested = np.isnan(pvals)
        columns = {
            "names": genes,
            # scanpy cannot scale a panel of NaNs, so a cluster without tests has scores of zero.
            "scores": np.zeros(len(genes)) if is_untested.all() else scores.selective,
            "logfoldchanges": markers.fold_changes[group],
            "pvals": pvals,
            "pvals_adj": adjust(pvals, corr_method) if together is None else together[group],
            "scores_naive": scores.naive,
            "pvals_naive": two_sided(scores.naive),
            "differences": scores.difference,
            "standard_errors": scores.error,
            "standard_deviations": markers.standard_deviations[group],
            "shares": markers.shares[0, group],
            "shares_reference": markers.shares[1, group],
        }
        if has_depth_effects:
            columns["depth_effects"] = scores.depth_effect
        if markers.has_batches:
            columns["batches_agreeing"] = scores.agreeing
        if markers.has_replicates:
            columns["df"] = scores.df
        # scanpy reads both ends of a ranking, so untested genes stand at zero. Among themselves
        # they go by their plain difference, which is all there is for a cluster too small to test.
        plain = 1e-200 * np.nan_to_num(markers.plain_differences[group])
        merit = np.where(is_untested, plain, scores.selective)
        order = np.argsort(-(np.abs(merit) if by_abs else merit), kind="stable")[:n_genes]
        return {name: values[order] for name, values in columns.items()}

    rows = list(threads.map(of_group, range(n_groups)))
    return {name: [row[name] for row in rows] for name in rows[0]}


def _log2_fold_changes(levels: Levels, expression: Expression) -> np.ndarray:
    """As scanpy defines them, from the means on each side with the log undone."""
    scale = expression.scale
    varying = levels.variances[levels.variances > 0]
    is_unit = np.abs(varying - 1) < 0.01
    if scale in ("logs", "unlogged") and is_unit.sum() > max(10, 0.3 * len(varying)):
        scale = "scaled"  # without centring
    if scale == "background":
        warn(f"{expression.matrix.name} {_CAUSES[scale]}.")
    elif scale in _CAUSES:
        remedy = _REMEDY.replace("use_raw=True", "use_raw=False") if expression.use_raw else _REMEDY
        warn(f"{expression.matrix.name} {_CAUSES[scale]}. {remedy}")
    if scale in ("scaled", "background", "measurements"):
        return np.full(levels.means.shape[1:], np.nan)
    if n_negative := np.count_nonzero((levels.means < -_ROUNDING).any(axis=(0, 1))):
        warn(
            f"{n_negative:,} genes have a negative mean in {expression.matrix.name}, as after a "
            "correction for batches, so their fold changes are NaN or misleading. Rank "
            "log-normalised counts, with batch_key."
        )
    with np.errstate(all="ignore"):
        means = levels.means
        if scale == "logs":
            means = np.expm1(means * np.log(expression.log_base))
        return np.log2((means[0] + _PSEUDOCOUNT) / (means[1] + _PSEUDOCOUNT))
