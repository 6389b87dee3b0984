"""From the genes' scores to the columns of a ranking."""

from typing import NamedTuple

import numpy as np

from .._data.features import gene_names
from .._settings import workers
from .._study.expression import Expression
from .._warnings import warn
from ..core.markers.contrasts import MIN_MARKER_CELLS
from ..core.markers.levels import Levels
from ..core.markers.scores import Scores
from ..core.markers.specificity import specificity
from ..core.numerics.corrections import adjust, two_sided
from .markers import Groups, Markers

#: A mean of zeros, taken as a difference of sums, is no further from zero than this.
_ROUNDING = 1e-4
#: A smaller mean is what rounding has left of no counts.
_NONE = 1e-11

_REMEDY = "Pass log-normalised values with layer= or use_raw=True, or run scsel.tl.preprocess."
_CAUSES = {
    "unlogged": "is not log-transformed. It is tested as it is, so a few high values weigh much, "
    "and fold changes are ratios of plain means",
    "scaled": "holds scaled values or residuals, which have no fold change, so those are NaN",
    "background": "has values well below zero, as antibodies have once they are centred on their "
    "background. Such values have no fold change, so those are NaN, and log2fc_min would drop all "
    "features. The p-values are valid; filter the table by effect_min instead",
}


class Ordering(NamedTuple):
    """The user's options for correcting and sorting."""

    corr_method: str = "benjamini-hochberg"
    across_groups: bool = False
    by_abs: bool = False
    n_genes: int | None = None


def rank(
    markers: Markers,
    expression: Expression,
    groups: Groups,
    sizes: np.ndarray,
    is_wanted: np.ndarray,
    ordering: Ordering,
) -> dict[str, list[np.ndarray]]:
    """The stored columns of the genes ``is_wanted``, with an array for each group, sorted.

    ``sizes`` has the cells of each cluster.
    """
    corr_method, across_groups, by_abs, n_genes = ordering
    names = np.array(gene_names(expression.matrix.var)[is_wanted], object)
    wanted = slice(None) if is_wanted.all() else is_wanted
    levels = Levels._make(values[..., wanted] for values in markers.levels)
    has_ratios = _has_ratios(levels, expression)
    counts = _unlogged(levels.cluster_means, expression)
    deviations = levels.deviations
    together = None
    if across_groups:
        together = adjust(
            two_sided(np.array([s.normal[wanted] for s in markers.scores])), corr_method
        )

    def of_group(group: int) -> dict[str, np.ndarray]:
        scores = Scores._make(values[wanted] for values in markers.scores[group])
        pvals = two_sided(scores.normal)
        is_untested = np.isnan(pvals)
        cluster = groups.chosen[group]
        others = np.flatnonzero(np.arange(len(sizes)) != cluster)
        others = others if groups.references is None else np.array([groups.references[group]])
        fold_changes = specificities = np.full(len(names), np.nan)
        if has_ratios:
            n_cells = np.maximum([[sizes[cluster]], [sizes[others].sum()]], 1)
            own, reference = _mean_counts(levels.means[:, group], scores, n_cells, expression)
            with np.errstate(invalid="ignore"):
                fold_changes = np.log2(own / reference)
            rivals = counts[others[sizes[others] >= MIN_MARKER_CELLS]]
            specificities = specificity(counts[cluster], reference, rivals, levels.shares[0, group])
        columns = {
            "names": names,
            # Other programs cannot take NaN for a score, and scanpy reads both ends of a ranking.
            "scores": np.nan_to_num(scores.merit),
            "logfoldchanges": fold_changes,
            "pvals": pvals,
            "pvals_adj": adjust(pvals, corr_method) if together is None else together[group],
            "scores_naive": scores.naive,
            "pvals_naive": two_sided(scores.naive),
            "differences": scores.difference,
            "standard_errors": scores.error,
            "standard_deviations": deviations[group],
            "means": levels.cluster_means[cluster],
            "specificities": specificities,
            "shares": levels.shares[0, group],
            "shares_reference": levels.shares[1, group],
        }
        if markers.units is not None:
            columns |= {"depth_effects": scores.depth_effect, "margins": scores.margin}
        if any(markers.is_replicated):
            columns["df"] = scores.df
        if markers.n_agreeing is not None:
            n_agreeing = np.where(is_untested, np.nan, markers.n_agreeing[group, wanted])
            columns["batches_agreeing"] = n_agreeing / max(markers.n_samples[group], 1)
        # Genes without a score go by their plain difference, which is all that a cluster too
        # small to test has.
        plain = 1e-200 * np.nan_to_num(levels.means[0, group] - levels.means[1, group])
        merit = np.where(columns["scores"] == 0, plain, scores.merit)
        order = np.argsort(-(np.abs(merit) if by_abs else merit), kind="stable")[:n_genes]
        return {name: values[order] for name, values in columns.items()}

    threads = workers().for_work(10 * deviations.size)
    rows = list(threads.map(of_group, range(len(markers.scores))))
    return {name: [row[name] for row in rows] for name in rows[0]}


def _unlogged(means: np.ndarray, expression: Expression) -> np.ndarray:
    return np.expm1(means * np.log(expression.log_base)) if expression.scale == "logs" else means


def _mean_counts(
    means: np.ndarray, scores: Scores, n_cells: np.ndarray, expression: Expression
) -> np.ndarray:
    """Both sides' ``means`` with the log undone. Their ratio is scanpy's fold change, but for this:

    Where depth or an invented border has turned the plain difference, the tested one takes its
    place. And a side without counts gets half of one, unless the other side has less.
    """
    own, reference = means
    tested = np.where(
        np.isnan(scores.difference), scores.normal * np.abs(own - reference), scores.difference
    )
    is_turned = (own - reference) * tested < 0
    middle = (own + reference) / 2
    moved = np.maximum([middle + tested / 2, middle - tested / 2], 0)
    counts = _unlogged(np.where(is_turned, moved, means), expression)
    highest = np.maximum(counts.max(axis=0), _NONE)
    half_count = np.minimum(expression.single_count / 2 / n_cells, highest / 2)
    return np.where(np.abs(counts) < _NONE, half_count, counts)


def _has_ratios(levels: Levels, expression: Expression) -> bool:
    """Whether the values have fold changes. It warns of any that mislead."""
    scale = expression.scale
    varying = levels.variances[levels.variances > 0]
    is_unit = np.abs(varying - 1) < 0.01
    if scale in ("logs", "unlogged") and is_unit.sum() > max(10, 0.3 * len(varying)):
        scale = "scaled"  # without centring
    if scale == "background":
        warn(f"{expression.matrix.name} {_CAUSES[scale]}.")
    elif scale in _CAUSES:
        remedy = (
            _REMEDY.replace("use_raw=True", "use_raw=False")
            if expression.place.use_raw
            else _REMEDY
        )
        warn(f"{expression.matrix.name} {_CAUSES[scale]}. {remedy}")
    if scale in ("scaled", "background", "measurements"):
        return False
    if n_negative := np.count_nonzero((levels.means < -_ROUNDING).any(axis=(0, 1))):
        warn(
            f"{n_negative:,} genes have a negative mean in {expression.matrix.name}, as after a "
            "correction for batches, so their fold changes are NaN or misleading. Rank "
            "log-normalised counts, with batch_key."
        )
    return True
