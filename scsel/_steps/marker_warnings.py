"""Telling the user what a ranking's p-values cannot say, and why."""

from collections import defaultdict

import numpy as np

from .._data.columns import is_constant
from .._study.labels import Labels
from .._study.suspects import SUFFIXES, likely_samples
from .._warnings import BATCH_EFFECT, named, warn
from ..core.markers.contrasts import MIN_COMPARED_CELLS, MIN_MARKER_CELLS
from ..core.markers.replicates import MIN_DONORS
from ..core.numerics.corrections import USUAL_FDR, adjust, two_sided
from ..core.numerics.groups import crosstab, group_rows
from .markers import Groups, Markers

#: The ratio of depths within strata from which the bound on depth's effect hides most markers.
_UNEVEN_DEPTH = 1.25
_MOST_UNITS = 6


def review_markers(
    markers: Markers, labels: Labels, groups: Groups, is_wanted: np.ndarray, *, replicates: bool
) -> None:
    """Warn of clusters in which no gene was tested, or none could be found."""
    against = _comparison(labels, groups)
    shape = max(labels.names) + 1, len(labels.samples.names)
    sizes = crosstab(labels.given, labels.samples.codes, shape)
    untested = defaultdict(list)
    hidden = []
    for position, cluster in enumerate(groups.chosen):
        scores = markers.scores[position].normal[is_wanted]
        if np.isnan(scores).all():
            others = sizes.sum(axis=0) - sizes[cluster]
            if groups.references is not None:
                others = sizes[groups.references[position]]
            lacks_donors = replicates and not markers.is_replicated[position]
            untested[_cause(sizes[cluster], others, lacks_donors)].append(labels.names[cluster])
        elif markers.units and _is_hidden_by_depth(scores, markers.depth_imbalances[position]):
            hidden.append(labels.names[cluster])
    for cause, clusters in untested.items():
        warn(f"No gene was tested for {named(clusters)} against {against}, {cause}")
    if hidden:
        warn(
            f"Against {against} there are no markers for {named(hidden)}, but the cells may still "
            "differ: too few of the two sides have the same sequencing depth. Choose a reference "
            "of similar depth. depth=None compares all cells, but takes differences in depth for "
            "markers."
        )


def warn_of_shared_units(markers: Markers, labels: Labels, groups: Groups) -> None:
    """Name, once, the ranked clusters that are only part of a unit."""
    assert markers.units is not None
    shared = [
        named([name for cluster, name in labels.names.items() if cluster in members])
        for members in group_rows(markers.units.units, 0)
        if len(members) > 1 and np.isin(members, groups.chosen).any()
    ]
    if not shared:
        return
    if len(shared) > _MOST_UNITS:
        shared[_MOST_UNITS:] = [f"and {len(shared) - _MOST_UNITS} more such sets"]
    warn(
        f"These clusters are not shown to differ from each other: {'; '.join(shared)}. Each set "
        "may be one population that the clustering cut up, so expect few markers between its "
        "clusters, and much the same ones against other cells. scsel.tl.refine_clusters joins "
        "them."
    )


def _is_hidden_by_depth(scores: np.ndarray, imbalance: float) -> bool:
    if abs(imbalance) <= np.log(_UNEVEN_DEPTH):
        return False
    return not (adjust(two_sided(scores), "benjamini-hochberg") < USUAL_FDR).any()


def _comparison(labels: Labels, groups: Groups) -> str:
    if groups.references is None:
        return "all other cells"
    if groups.is_nearest:
        return "the nearest cluster"
    return named([labels.names[groups.references[0]]])


def _cause(own: np.ndarray, others: np.ndarray, lacks_donors: bool) -> str:
    """Why two sides with so many cells in each batch have no test."""
    is_shared = (own > 0) & (others > 0)
    if not others.any():
        return "because there is one cluster, and so no markers."
    if min(own.sum(), others.sum()) < MIN_MARKER_CELLS:
        return (
            f"because one side is too small: a test needs {MIN_MARKER_CELLS} cells. The genes are "
            "in the order of the plain difference in means, and their p-values are NaN."
        )
    if min(own[is_shared].sum(), others[is_shared].sum()) < MIN_COMPARED_CELLS:
        return f"because the two sides share no batch, or barely, {BATCH_EFFECT}"
    if lacks_donors:
        return (
            f"because too few donors have a real part of both sides ({MIN_DONORS} are needed). "
            "Leave replicates out for a test that speaks of these cells alone."
        )
    return (
        f"because no gene is seen in {MIN_MARKER_CELLS} cells, or too few cells have the same "
        "sequencing depth. depth=None compares all cells, but takes differences in depth for "
        "markers."
    )


def warn_if_condition(labels: Labels) -> None:
    """Warn of labels that are a property of whole samples."""
    if labels.own is not None:
        return
    candidates = [(labels.samples.columns, labels.samples.codes)] * bool(labels.samples.columns)
    found = likely_samples(labels.adata, labels.labelled)
    candidates += [
        ([name], own) for name, own in found.items() if name not in (labels.column, SUFFIXES)
    ]
    for columns, samples in candidates:
        if len(labels.names) > 1 and is_constant(labels.given, samples).all():
            warn(
                f"adata.obs[{labels.column!r}] has one value in each sample of {columns}, so it is "
                "a condition, and not a clustering. This test counts cells, which are no "
                "replicates of a condition, and its p-values would be far too small. Use "
                f"scsel.tl.compare_conditions(adata, cell_types, {labels.column!r}, "
                f"batch_key={columns[0] if len(columns) == 1 else columns!r})."
            )
            return
