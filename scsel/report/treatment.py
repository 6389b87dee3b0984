"""What the conditions change, as a small table and in words."""

import numpy as np
import pandas as pd

from .._steps.shares import ABUNDANCE, ALL_OTHERS, SHIFT
from .._warnings import counted, in_words
from ..core.numerics.corrections import USUAL_FDR
from ..core.refining.technical import Cause
from ..get._conditions import responds
from .summary import N_FIRST

COMMONER = "commoner"
RARER = "rarer"
#: The conditions that get sentences. The table has them all.
_MOST_CONDITIONS = 6


def summarise_conditions(genes: pd.DataFrame, shares: pd.DataFrame) -> pd.DataFrame:
    """The table of shares, with each one's ``change``, its changed genes, and the first of them."""
    rows = []
    for (group, condition), own in genes.groupby(["group", "condition"], observed=True):
        changed = own[responds(own)]
        first = changed[:N_FIRST]
        signs = np.where(first["scores"] > 0, "+", "-")
        names = zip(first.get("symbols", first["names"]), signs, strict=True)
        top = own.iloc[0]
        rows.append(
            {
                "group": group,
                "condition": condition,
                "n_up": (changed["scores"] > 0).sum(),
                "n_down": (changed["scores"] < 0).sum(),
                "n_ambient": (own["pvals_adj"] < USUAL_FDR).sum() - len(changed),
                "first": ", ".join(f"{name} ({sign})" for name, sign in names) or top["reason"],
                "untested": top["reason"],
                "donors": _donors(*top[["n_donors", "n_donors_reference", "n_pairs"]]),
            }
        )
    direction = np.where(shares["scores"] > 0, COMMONER, RARER)
    change = np.where(shares["kind"] == ABUNDANCE, direction, SHIFT)
    shares = shares.assign(change=np.where(shares["pvals_adj"] < USUAL_FDR, change, ""))
    return shares.merge(pd.DataFrame(rows), on=["group", "condition"])


def _donors(n_own: int, n_reference: int, n_pairs: int) -> str:
    if n_own == n_reference == n_pairs > 0:
        return counted(n_pairs, "pair")
    return f"{n_own} and {n_reference}" + f", {n_pairs} paired" * bool(n_pairs)


def describe_conditions(table: pd.DataFrame, noun: str) -> list[str]:
    """The answer for each condition, from :func:`summarise_conditions`. ``noun`` names a group."""
    table = table[~table["group"].isin(list(Cause))]
    answers = [
        " ".join([_of_genes(own, noun), *_of_shares(own, noun)])
        for _, own in table.groupby("condition", observed=True)
    ]
    more = counted(len(answers) - _MOST_CONDITIONS, "more condition")
    return answers[:_MOST_CONDITIONS] + [f"The table has {more}."] * (
        len(answers) > _MOST_CONDITIONS
    )


def _of_genes(table: pd.DataFrame, noun: str) -> str:
    condition, reference = table[["condition", "reference"]].iloc[0]
    tested = table[table["untested"] == ""]
    n_changed = tested["n_up"] + tested["n_down"]
    if tested.empty:
        reason = table["untested"].mode()[0]
        return f"The genes of {condition} could not be compared with {reference}: {reason}."
    of_all = counted(len(tested), "tested " * (len(tested) < len(table)) + noun)
    if not n_changed.any():
        return f"Against {reference}, {condition} is not shown to change any gene, in {of_all}."
    most = tested["group"][n_changed.idxmax()]
    return (
        f"Against {reference}, {condition} changes genes in {(n_changed > 0).sum()} of {of_all}, "
        f"most in {most} ({counted(n_changed.max(), 'gene')})."
    )


def _of_shares(table: pd.DataFrame, noun: str) -> list[str]:
    if table["pvals"].isna().all():
        return []
    changes = {
        change: [
            f"{row.group} ({row.share_reference:.1%} to {row.share:.1%})"
            for row in table[table["change"] == change].itertuples()
        ]
        for change in (COMMONER, RARER, SHIFT)
    }
    sentences = [
        f"{change.capitalize()}: {in_words(changes[change])}."
        for change in (COMMONER, RARER)
        if changes[change]
    ]
    if sentences and (table["against"] == ALL_OTHERS).any():
        sentences.append(
            f"These are plain shares, since too few {noun}s stay the same to compare with: "
            "one that grows makes the others rarer."
        )
    sentences = sentences or [f"No {noun} is shown to become commoner or rarer."]
    if changes[SHIFT]:
        sentences.append(
            f"The share changes in {in_words(changes[SHIFT])}, but those cells may only have "
            "shifted to or from a neighbour that no gap parts."
        )
    return sentences
