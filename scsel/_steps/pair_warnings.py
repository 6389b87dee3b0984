"""Telling the user which pairs of clusters could not be tested, and why."""

import numpy as np

from .._warnings import BATCH_EFFECT, in_words, named, warn
from ..core.pairs.results import MIN_PAIR_CELLS, Pair
from .pair_tests import Tested

#: The share of a cluster's cells below which its stand-in is another cluster.
_LOW_AGREEMENT = 0.6
#: The fewest held-out cells whose agreement says anything.
_LEAST_CELLS = 10


def review_pairs(result: Tested) -> None:
    """Set pairs without a test to NaN. Warn of them, and of those that could not reject."""
    tested, labels, cells, _, agreement = result
    names = labels.names
    is_in = np.zeros((cells.n_clusters, cells.n_batches), bool)
    is_in[cells.labels[cells.tested], cells.batches[cells.tested]] = True
    if len(names) < 2:
        warn("There is one cluster, so there is no pair to test. Raise the resolution for more.")
    is_small = np.zeros(cells.n_clusters, bool)
    if agreement is not None:
        _warn_of_agreement(result)
        is_small = agreement.given < MIN_PAIR_CELLS
    small: dict[str, None] = {}
    apart = []
    for pair in tested:
        is_untested = np.isnan(pair.log_pval)
        sizes = (pair.a, pair.n_a), (pair.b, pair.n_b)
        if few := [k for k, n in sizes if is_small[k] or (is_untested and n < MIN_PAIR_CELLS)]:
            small |= dict.fromkeys(names[k] for k in few)
        elif is_untested or not (is_in[pair.a] & is_in[pair.b]).any():
            apart.append(pair)
        else:
            continue
        pair.statistic = pair.log_pval = pair.log_pval_naive = np.nan
    if small:
        warn(
            f"Clusters {named(list(small))} have too few cells to test (fewer than "
            f"{MIN_PAIR_CELLS}, not counting training cells), so their p-values are NaN. Merge "
            "them, or ask for fewer clusters."
        )
    if apart:
        cause = "lack training cells. Ask for fewer clusters."
        if labels.samples.columns:
            cause = f"share no batch, or barely, {BATCH_EFFECT}"
        warn(f"The pairs {_listed(apart, names)} get NaN: they {cause}")
    if n_tied := sum(pair.is_tied for pair in tested):
        warn(
            f"{n_tied} pair(s) get a p-value of 1 because k-means met an exact tie, which the "
            "Gaussian model rules out. Cluster a continuous embedding, or use holdout=True."
        )
    _warn_of_hopeless([pair for pair in tested if not np.isnan(pair.log_pval)], names)


def _listed(pairs: list[Pair], names: dict[int, str]) -> str:
    return in_words([f"({named([names[pair.a], names[pair.b]])})" for pair in pairs])


def _warn_of_agreement(result: Tested) -> None:
    _, labels, _, _, agreement = result
    assert agreement is not None
    # A stand-in can also be mostly other cells, if it swallows its neighbours.
    cells = np.maximum(agreement.given, agreement.drawn)
    is_low = (cells >= _LEAST_CELLS) & (agreement.both < _LOW_AGREEMENT * cells)
    if low := [name for label, name in labels.names.items() if is_low[label]]:
        warn(
            f"Clusters {named(low)} have a low agreement (under {_LOW_AGREEMENT:.0%}): scsel tests "
            "each cluster as it can redraw it with simple borders, and for these that gives other "
            "cells. So the p-values say little about them; see "
            f"scsel.get.agreement_df(adata, key={labels.key!r}). Either their borders are "
            "arbitrary: join them with scsel.tl.refine_clusters. Or the labels do not come from "
            f"{labels.use_rep!r}, as with a condition or a sort."
        )


def _warn_of_hopeless(tested: list[Pair], names: dict[int, str]) -> None:
    least = np.array([pair.least_pval for pair in tested])
    pvals = np.exp([pair.log_pval for pair in tested])
    # Holm's factor is the number of pairs that do no better.
    adjusted = least * (len(tested) - np.searchsorted(np.sort(pvals), np.minimum(least, pvals)))
    is_hopeless = np.minimum(adjusted, pvals * len(tested)) >= 0.05
    if hopeless := [pair for pair, own in zip(tested, is_hopeless, strict=True) if own]:
        warn(
            f"For the pairs {_listed(hopeless, names)} this test has no power: they have too few "
            "cells for the embedding's dimensions to reach an adjusted p of 0.05, however far "
            'apart they are. Pass direction="trained" to scsel.tl.test_clusters.'
        )
