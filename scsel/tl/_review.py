"""Telling the user which comparisons could not be made, and why."""

import numpy as np

from .._kinds.labels import Labels
from .._warnings import listed, warn
from ..core.comparisons.contrasts import MIN_MARKER_CELLS
from ..core.comparisons.pairs import MIN_PAIR_CELLS, Pair
from ..core.holdout.replicates import MIN_BATCHES, has_replicates
from ..core.numerics.corrections import adjust, two_sided
from ._markers import Markers

#: The ratio of depths within strata from which false markers become common.
_UNEVEN_DEPTH = 1.25
#: The false discovery rate at which most users count markers.
_USUAL_FDR = 0.05

BATCH_EFFECT = (
    "so a difference cannot be told from a batch effect. If the batches are not what sets them "
    "apart, leave batch_key out, also when you refine or merge the labels."
)


def review_pairs(tested: list[Pair], labels: Labels) -> None:
    """Set pairs without a test to NaN. Warn of them, and of those that could not reject."""
    names = labels.names
    is_in = _sizes(labels) > 0
    if len(names) < 2:
        warn("There is one cluster, so there is no pair to test. Raise the resolution for more.")
    small: dict[str, None] = {}
    apart = []
    is_small = labels.too_small(MIN_PAIR_CELLS)
    for pair in tested:
        is_untested = np.isnan(pair.log_pval)
        sizes = (pair.a, pair.n_a), (pair.b, pair.n_b)
        if few := [k for k, n in sizes if is_small[k] or (is_untested and n < MIN_PAIR_CELLS)]:
            small |= dict.fromkeys(names[k] for k in few)
        elif is_untested or not (is_in[pair.a] & is_in[pair.b]).any():
            apart.append((names[pair.a], names[pair.b]))
        else:
            continue
        pair.statistic = pair.log_pval = pair.log_pval_naive = np.nan
    if small:
        warn(
            f"Clusters {listed(list(small))} have too few cells to test (fewer than "
            f"{MIN_PAIR_CELLS}, not counting training cells), so their p-values are NaN. Merge "
            "them, or ask for fewer clusters."
        )
    if apart and labels.batches.columns:
        warn(f"The pairs {listed(apart)} get NaN: they share no batch, or barely, {BATCH_EFFECT}")
    elif apart:
        warn(f"The pairs {listed(apart)} lack training cells, and get NaN. Ask for fewer clusters.")
    if n_tied := sum(pair.is_tied for pair in tested):
        warn(
            f"{n_tied} pair(s) get a p-value of 1 because k-means met an exact tie, which the "
            "Gaussian model rules out. Cluster a continuous embedding, or use holdout=True."
        )
    if doubtful := [(names[pair.a], names[pair.b]) for pair in tested if pair.is_doubtful]:
        warn(
            f"Do not trust the p-values of the pairs {listed(doubtful)}. They are too small, "
            'because the clusters are slices of one gradient. Test again with direction="trained".'
        )
    _warn_of_hopeless([pair for pair in tested if not np.isnan(pair.log_pval)], names)


def review_genes(
    markers: Markers,
    labels: Labels,
    chosen: list[int],
    references: list[int] | None,
    genes: np.ndarray,
) -> None:
    """Warn of clusters in which no gene was tested. Rare genes are untested in any data."""
    _warn_of_depth(markers, labels, chosen)
    sizes = _sizes(labels)
    least = labels.min_compared
    sizes[labels.too_small(MIN_MARKER_CELLS)] = 0
    n_given = np.bincount(labels.given, minlength=len(sizes))
    causes: dict[str, list[str]] = {}
    for position, cluster in enumerate(chosen):
        if not np.isnan(markers.scores.selective[position]).all():
            continue
        against = None if references is None else references[position]
        n_other = n_given.sum() - n_given[cluster] if against is None else n_given[against]
        own = sizes[cluster]
        other = sizes.sum(axis=0) - own if against is None else sizes[against]
        shared = (own > 0) & (other > 0)
        precisions = own * other / np.maximum(own + other, 1)
        if len(labels.names) < 2:
            cause = "have nothing to be compared with: there is one cluster, and so no markers."
        elif min(own.sum(), other.sum()) < least:
            remedy = "For p-values, merge them or add cells."
            if labels.units is None and min(n_given[cluster], n_other) >= MIN_MARKER_CELLS:
                remedy = "For p-values, pass cross_fit=True, which tests every cell."
            note = ", not counting training cells" if labels.units is None else ""
            cause = (
                f"(or what they are compared with) are too small: a test needs "
                f"{MIN_MARKER_CELLS} cells{note}. Their genes are in the order of the plain "
                f"difference in means. {remedy}"
            )
        elif min(own[shared].sum(), other[shared].sum()) < least:
            cause = f"share no batch with what they are compared with, or barely, {BATCH_EFFECT}"
        elif labels.options.replicates and shared.sum() < MIN_BATCHES:
            cause = f"are in too few donors ({MIN_BATCHES} are needed). Leave replicates out."
        elif labels.options.replicates and not has_replicates(precisions / precisions.sum()):
            cause = (
                "are nearly all from one of the donors, which cannot vary. Leave replicates out."
            )
        else:
            cause = (
                f"have no gene that is seen in {least} cells, or too few cells to compare at the "
                "same sequencing depth. depth=None compares all cells, but then takes differences "
                "in depth for markers."
            )
        causes.setdefault(cause, []).append(labels.names[cluster])
    for cause, clusters in causes.items():
        warn(f"Not tested, and so NaN: clusters {listed(clusters)} {cause}")
    if len(set(genes)) < len(genes):
        warn(
            "Some gene names are repeated. Each is tested on its own, but scanpy's plots cannot "
            "tell them apart: call adata.var_names_make_unique() first."
        )


def _warn_of_depth(markers: Markers, labels: Labels, chosen: list[int]) -> None:
    """Warn where strata leave a difference in depth. Cross-fitting allows for it, at a cost."""
    scores = markers.scores.selective
    is_tested = ~np.isnan(scores).all(axis=1)
    is_uneven = is_tested & (np.abs(markers.depth_imbalances) > np.log(_UNEVEN_DEPTH))
    uneven = np.flatnonzero(is_uneven).tolist()
    if labels.units is None:
        named = uneven
        message = (
            "The sequencing depth of clusters {} hardly overlaps with that of the cells they are "
            "compared with, so some of their markers may only reflect depth. Pass cross_fit=True, "
            "which allows for that."
        )
    else:
        named = [position for position in uneven if not _has_markers(scores[position])]
        message = (
            "Clusters {} have no markers, but may still differ: too few of the cells they are "
            "compared with have their sequencing depth. Choose a reference of similar depth. "
            "depth=None compares all cells, but then takes differences in depth for markers."
        )
    if named:
        warn(message.format(listed([labels.names[chosen[position]] for position in named])))


def _has_markers(scores: np.ndarray) -> bool:
    return bool((adjust(two_sided(scores), "benjamini-hochberg") < _USUAL_FDR).any())


def _sizes(labels: Labels) -> np.ndarray:
    """The tested cells, clusters x batches."""
    cells = labels.cells
    return np.array(
        [np.bincount(cells.batches[r], minlength=cells.n_batches) for r in cells.members]
    )


def _warn_of_hopeless(tested: list[Pair], names: dict[int, str]) -> None:
    least = np.array([pair.least_pval for pair in tested])
    pvals = np.exp([pair.log_pval for pair in tested])
    # Holm's factor is the number of pairs that do no better.
    adjusted = least * (len(tested) - np.searchsorted(np.sort(pvals), np.minimum(least, pvals)))
    is_hopeless = np.minimum(adjusted, pvals * len(tested)) >= 0.05
    if hopeless := [
        (names[p.a], names[p.b]) for p, h in zip(tested, is_hopeless, strict=True) if h
    ]:
        warn(
            f"For the pairs {listed(hopeless)} this test has no power: they have too few cells for "
            "the embedding's dimensions to reach an adjusted p of 0.05, however far apart they "
            'are. Pass direction="trained" to scsel.tl.test_clusters.'
        )
