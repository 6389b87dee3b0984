"""The table of each type's share, and whether a change is one of abundance."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import read_partition
from .._store.following import find_origin, refined_keys
from .._store.tree import ASSESSED, GROUP, find_tree
from .._study.design import Design
from ..core.conditions.design import LEAST_DONORS, Model, Obstacle, make_model
from ..core.conditions.shares import are_shifts, compare_shares
from ..core.numerics.corrections import USUAL_FDR, adjust
from ..core.numerics.groups import crosstab

ABUNDANCE = "abundance"
SHIFT = "shift"
#: What a type's cells are counted against.
UNCHANGED = "unchanged types"
ALL_OTHERS = "all other types"
#: A type is in a population that has this share of its cells. Fewer are strays.
_STRAYS = 0.1
#: A type with this share of its populations' cells stands for them.
_WHOLE = 0.9


def find_populations(adata: AnnData, column: str, cells: np.ndarray) -> np.ndarray | None:
    """The population of each of some ``cells``, if scsel has judged them; -1 for none."""
    assessed = find_tree(adata, column, ASSESSED)
    labels = read_partition(adata, column)
    if assessed and assessed.params["partition"] == labels.checksum:
        groups = np.full(len(labels.names), -1)
        groups[assessed.groups] = pd.factorize(np.array(assessed.merged, object))[0]
        return groups[labels.codes[cells]]
    for key in filter(None, [find_origin(adata, column), *refined_keys(adata)]):
        if key + GROUP in adata.obs:
            return read_partition(adata, key + GROUP).codes[cells]
    return None


def tabulate_shares(
    design: Design,
    types: np.ndarray,
    cells: np.ndarray,
    populations: np.ndarray | None,
    min_cells: int,
) -> list[dict[str, Any]]:
    """A row for each type and condition. ``cells`` is types x replicates."""
    sizes = cells.sum(axis=0)
    is_usable = sizes >= min_cells
    replicates = design.of_cells()
    relatives = _relatives(types, populations, len(cells))
    is_part = cells.sum(axis=1) < _WHOLE * (relatives @ cells.sum(axis=1))
    rows = []
    for condition in range(1, len(design.conditions.names)):
        model = make_model(replicates, is_usable, condition)
        sides = [is_usable & (replicates.conditions == own) for own in (condition, 0)]
        is_seen = cells[:, sides[0] | sides[1]].sum(axis=1) > 0
        difference, error, pvals, df = np.full((4, len(cells)), np.nan)
        is_shift = is_part.copy()
        reason = str(model if isinstance(model, Obstacle) else Obstacle.ONLY_TYPE)
        against = ALL_OTHERS
        if isinstance(model, Model) and is_seen.sum() > 1:
            own = cells[np.ix_(is_seen, model.replicates)]
            tests = compare_shares(own, model)
            difference[is_seen], error[is_seen], df[is_seen] = tests.effects
            pvals[is_seen] = tests.effects.pvals
            if is_part.any():
                of_seen = relatives[np.ix_(is_seen, is_seen)]
                is_shift[is_seen] &= are_shifts(own, of_seen, model, tests, USUAL_FDR)
            reason = ""
            against = UNCHANGED if tests.has_typical else ALL_OTHERS
        adjusted = adjust(pvals, "benjamini-hochberg")
        means = [(cells / sizes)[:, side].sum(axis=1) / (side.sum() or np.nan) for side in sides]
        rows += [
            behind(design, model, is_usable, cells[group], condition)
            | {
                "group": group,
                "df": df[group],
                "reason": reason if is_seen[group] else str(Obstacle.NO_CELLS),
                "share": means[0][group],
                "share_reference": means[1][group],
                "difference": difference[group],
                "error": error[group],
                "pval": pvals[group],
                "pval_adj": adjusted[group],
                "kind": SHIFT if is_shift[group] else ABUNDANCE,
                "against": against,
            }
            for group in range(len(cells))
        ]
    return sorted(rows, key=lambda row: (row["group"], row["condition"]))


def _relatives(types: np.ndarray, populations: np.ndarray | None, n_types: int) -> np.ndarray:
    """Types x types: those that share a population, each with itself."""
    relatives = np.eye(n_types, dtype=bool)
    if populations is not None:
        cells = crosstab(types, populations + 1, (n_types, int(populations.max()) + 2))
        is_in = (cells > _STRAYS * cells.sum(axis=1, keepdims=True))[:, 1:]
        relatives |= is_in @ is_in.T
    return relatives


def behind(
    design: Design,
    model: Model | Obstacle,
    is_usable: np.ndarray,
    cells: np.ndarray,
    condition: int,
) -> dict[str, Any]:
    """The donors, cells and covariates on which a comparison rests."""
    own, other = (is_usable & (design.pairs[:, 1] == k) for k in (condition, 0))
    n_pairs = model.n_pairs if isinstance(model, Model) else 0
    fitted = design.fitted(model) if isinstance(model, Model) else []
    return {
        "condition": condition,
        "n_donors": own.sum(),
        "n_donors_reference": other.sum(),
        "n_pairs": n_pairs,
        "paired": n_pairs >= LEAST_DONORS,
        "n_cells": cells[own].sum(),
        "n_cells_reference": cells[other].sum(),
        "covariates": ", ".join(covariate.name for covariate in fitted),
    }
