"""A column of conditions, as people type them."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from natsort import natsorted, ns

from .._checks import limits
from .._data.columns import as_name
from .._warnings import in_words, warn
from .study import Study

#: What sheets have for no value. "None" and "-" are often a control, so they are not among them.
NO_VALUE = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "?", "missing", "unknown"}
#: The words by which a control is known.
_CONTROLS = {
    "control", "controls", "ctrl", "ctl", "ctr", "cntrl", "con", "wt", "wildtype", "wild",
    "healthy", "hd", "hc", "normal", "untreated", "unstim", "unstimulated", "uninfected",
    "vehicle", "veh", "dmso", "pbs", "saline", "placebo", "mock", "sham", "scramble", "scrambled",
    "baseline", "pre", "before", "naive", "none",
}  # fmt: skip
#: "siCtrl" and "WT_2" have two words each.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
#: In AA, Aa and aa, the letters' case is the genotype.
_GENOTYPE = re.compile(r"([a-z])/?\1", re.IGNORECASE)


class Conditions(NamedTuple):
    """The reference is number 0."""

    codes: np.ndarray  # per cell of the AnnData; -1 for none
    names: list[str]
    column: str


def read_conditions_column(study: Study, cells: np.ndarray) -> Conditions:
    """The conditions of ``cells``. Spellings of one are joined under the commonest."""
    if not (columns := study.columns("condition_key")):
        raise ValueError("The study has no conditions yet. Pass their column as condition_key.")
    key = columns[0]
    if not isinstance(key, str) or key not in study.adata.obs:
        raise ValueError(f"adata.obs has no column {key!r}. Pass one of {list(study.adata.obs)}.")
    column = study.adata.obs[key]
    typed = column.astype("category").array
    sizes = np.bincount(typed.codes[cells] + 1, minlength=len(typed.categories) + 1)[1:]
    limits.CONDITIONS.check(int(np.count_nonzero(sizes)), f"Check that {key!r} holds conditions.")
    wanted = study.get("reference")
    wanted = None if wanted is None else meaning_of(wanted)

    meanings = [meaning_of(as_name(value)) for value in typed.categories]
    spellings: dict[str, Counter[str]] = {}
    for value, meaning, size in zip(typed.categories, meanings, sizes, strict=True):
        if size and (meaning not in NO_VALUE or meaning == wanted):
            spellings.setdefault(meaning, Counter())[" ".join(as_name(value).split())] += size
    if not isinstance(column.dtype, pd.CategoricalDtype):
        spellings = dict(natsorted(spellings.items(), key=lambda item: item[0], alg=ns.REAL))
    names = {meaning: own.most_common(1)[0][0] for meaning, own in spellings.items()}
    for own in (own for own in spellings.values() if len(own) > 1):
        warn(f"{in_words([*map(repr, own)])} in adata.obs[{key!r}] are taken as one condition.")
    if len(names) < 2:
        raise ValueError(
            f"The labelled cells have {len(names)} condition(s) in adata.obs[{key!r}], so there is "
            "nothing to compare. Pass a column with two or more, which differ in more than their "
            "letters' case."
        )

    order = list(dict.fromkeys([_reference(study, names, wanted), *names]))
    numbers = [order.index(meaning) if meaning in names else -1 for meaning in meanings]
    codes = np.where(cells, np.array([*numbers, -1])[typed.codes], -1)
    return Conditions(codes, [names[meaning] for meaning in order], key)


def meaning_of(name: str) -> str:
    """What two spellings of one condition have in common."""
    name = " ".join(name.split())
    if re.fullmatch(r"[-+]?\d+(?:\.\d*)?", name):
        return as_name(float(f"{float(name):.7g}")) if "." in name else name
    return name if _GENOTYPE.fullmatch(name) else name.casefold()


def _reference(study: Study, names: dict[str, str], wanted: str | None) -> str:
    """The one that is wanted, or else the first of those most named like a control."""
    if wanted in names:
        return str(wanted)
    if study.told.get("reference") is not None:
        raise ValueError(
            f"reference is {study.told['reference']!r}, which is no condition. Pass one of "
            f"{list(names.values())}."
        )

    def likeness(meaning: str) -> tuple[int, int]:
        words = {word.lower() for word in _WORD.findall(names[meaning])}
        n_controls = 0 if words & {"non", "not"} else len(words & _CONTROLS)
        # "control" is more like one than "control + drug".
        return n_controls, -len(words) * bool(n_controls)

    found = max(names, key=likeness)
    if wanted is not None:
        warn(
            f"The study's reference, {study.get('reference')!r}, is no condition any more. "
            f"{names[found]!r} takes its place; pass reference to choose another."
        )
    return found
