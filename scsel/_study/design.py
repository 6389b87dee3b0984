"""The design of a comparison: its replicates, their conditions and their covariates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import Samples, as_name, is_constant, read_samples
from .._warnings import in_words, warn
from ..core.conditions.design import LEAST_DONORS, Model, Obstacle, Replicates, make_model
from ..core.numerics.groups import crosstab
from .conditions import NO_VALUE, Conditions, meaning_of, read_conditions_column
from .donors import Donors, is_donor_column, read_donors
from .study import Study

#: Such as "31", "45.5", "31 y" or ">89".
_NUMBER = re.compile(r"\s*[<>]?\d+(?:[.,]\d+)?\s*[a-z+]*", re.IGNORECASE)


class Covariate(NamedTuple):
    """A column of ``obs``, for the cells that are compared."""

    name: str
    values: np.ndarray  # numbers, or for anything else the number of each level
    levels: list[str]  # empty for numbers

    def means(self, rows: np.ndarray, replicates: np.ndarray, n_replicates: int) -> np.ndarray:
        """Over the cells ``rows`` of each replicate: one column, or the share of each level."""
        own = replicates[rows]
        sizes = np.maximum(np.bincount(own, minlength=n_replicates), 1)[:, None]
        if self.levels:
            return crosstab(own, self.values[rows], (n_replicates, len(self.levels))) / sizes
        values = (self.values[rows] - self.values.min()) / (np.ptp(self.values) or 1)
        return np.bincount(own, values, n_replicates)[:, None] / sizes


class Design(NamedTuple):
    """A *replicate* is all cells of one donor in one condition."""

    cells: np.ndarray  # a mask of those that have a label, a condition and a donor
    replicates: np.ndarray  # per such cell
    pairs: np.ndarray  # per replicate, its donor and its condition
    donors: Donors  # of those cells
    conditions: Conditions
    covariates: list[Covariate]

    def of_cells(self, rows: np.ndarray | None = None) -> Replicates:
        """The replicates, with their covariates over some of the cells, such as those of a type."""
        rows = np.arange(len(self.replicates)) if rows is None else rows
        n_replicates = len(self.pairs)
        columns = [own.means(rows, self.replicates, n_replicates) for own in self.covariates]
        covariates = np.hstack([np.zeros((n_replicates, 0)), *columns])
        return Replicates(self.pairs[:, 0], self.pairs[:, 1], covariates)

    def fitted(self, model: Model) -> list[Covariate]:
        """The covariates that a model has kept."""
        widths = [max(len(own.levels), 1) for own in self.covariates]
        owners = np.repeat(np.arange(len(widths)), widths)
        return [self.covariates[owner] for owner in np.unique(owners[model.covariates])]


def read_design(study: Study, labelled: np.ndarray, covariates: Sequence[str]) -> Design:
    """The replicates of the ``labelled`` cells. A design that cannot answer is refused."""
    adata = study.adata
    conditions = read_conditions_column(study, labelled)
    cells = conditions.codes >= 0
    if n_missing := int(labelled.sum() - cells.sum()):
        warn(
            f"{n_missing:,} cells have no value in adata.obs[{conditions.column!r}], and are left "
            "out."
        )
    donors = _read_donors(study, cells)
    if (has_none := donors.of_cells < 0).any():
        lacking = [repr(name) for name in np.array(donors.samples.names)[donors.codes < 0].tolist()]
        warn(
            f"{has_none.sum():,} cells have no one donor, and are left out: {in_words(lacking, 4)}."
        )
        cells[cells] = ~has_none
        donors = donors._replace(
            samples=donors.samples._replace(codes=donors.samples.codes[~has_none])
        )
    if study.told.get("batch_key") or not donors.columns:
        _check_one_condition(conditions.codes[cells], donors.samples, conditions.column)

    n_conditions = len(conditions.names)
    combined = donors.of_cells * n_conditions + conditions.codes[cells]
    found, replicates = np.unique(combined, return_inverse=True)
    pairs = np.column_stack(np.divmod(found, n_conditions))
    columns = [_read_covariate(adata, name, cells, donors.samples) for name in covariates]
    design = Design(cells, replicates, pairs, donors, conditions, columns)
    _check_answerable(design)
    return design


def _read_donors(study: Study, cells: np.ndarray) -> Donors:
    columns = study.columns("batch_key")
    if not columns and not study.columns("donor_key"):
        example = next(
            (f", such as {name!r}" for name in filter(is_donor_column, study.adata.obs)), ""
        )
        raise ValueError(
            "Conditions are compared across samples, since cells are no replicates. Pass the "
            f"column of samples as batch_key, or that of their donors as donor_key{example}."
        )
    samples = read_samples(
        study.adata, columns or study.columns("donor_key"), cells, may_lack=not columns
    )
    return read_donors(study, samples, cells)


def _check_one_condition(conditions: np.ndarray, samples: Samples, key: str) -> None:
    if len(varying := np.flatnonzero(~is_constant(conditions, samples.codes))):
        raise ValueError(
            f"The condition {key!r} varies within the sample "
            f"{samples.names[samples.codes[varying[0]]]!r} of {samples.columns}. If each of those "
            "is a donor with a sample in several conditions, pass their column as donor_key, and "
            "not as batch_key."
        )


def _read_covariate(adata: AnnData, name: str, cells: np.ndarray, samples: Samples) -> Covariate:
    if not isinstance(name, str) or name not in adata.obs:
        raise ValueError(f"covariates has {name!r}, which is no column of adata.obs. Check it.")
    levels = []
    if adata.obs[name].dtype.kind in "iuf":
        values = adata.obs[name].to_numpy(float, na_value=np.nan)[cells]
        is_missing = ~np.isfinite(values)
    else:
        typed = adata.obs[name].astype("category").array[cells].remove_unused_categories()
        meanings = [meaning_of(as_name(level)) for level in typed.categories]
        known = sorted(set(meanings) - NO_VALUE)
        values = np.append(pd.Index(known, dtype=object).get_indexer(meanings), -1)[typed.codes]
        is_missing = values < 0
        # Categories that are numbers were made so on purpose, and are marked as no text.
        levels = [f"#{level}" for level in known] if typed.categories.dtype.kind in "iuf" else known
    if is_missing.any():
        raise ValueError(
            f"The covariate {name!r} is missing for the sample "
            f"{samples.names[samples.codes[is_missing.argmax()]]!r}. Fill it in, or leave out that "
            "sample or this covariate."
        )
    return Covariate(name, values, levels)


def _check_answerable(design: Design) -> None:
    replicates = design.of_cells()
    names = design.conditions.names
    n_donors = np.bincount(replicates.conditions, minlength=len(names))
    if n_donors.min() < LEAST_DONORS:
        lone = n_donors.argmin()
        found = [
            design.donors.names[own] for own in replicates.donors[replicates.conditions == lone]
        ]
        columns = design.donors.columns or design.donors.samples.columns
        raise ValueError(
            f"The condition {names[lone]!r} has only one donor in {columns}, "
            f"{in_words([*map(repr, found)]) or 'or none'}, "
            "so its effect cannot be told from that donor's. "
            "Further samples or cells of one donor, "
            "and droplets marked as doublet or unassigned, are no replicates. Each condition needs "
            f"{LEAST_DONORS} donors: add some, or leave it out."
        )
    for condition in range(1, len(names)) if design.covariates else ():
        model = make_model(replicates, np.ones(len(design.pairs), bool), condition)
        for covariate in design.fitted(model) if isinstance(model, Model) else design.covariates:
            _refuse_numbers_as_text(covariate, len(design.donors.names))
        if isinstance(model, Model):
            continue
        cause = "leave no donor from which to see how donors vary"
        if model == Obstacle.CONFOUNDED:
            cause = "already say which condition a sample is in: they are confounded with it"
        listed = [
            repr(own.name) + f", text with {len(own.levels)} levels" * bool(own.levels)
            for own in design.covariates
        ]
        raise ValueError(
            f"{names[condition]!r} cannot be compared with {names[0]!r}, since the covariates "
            f"({'; '.join(listed)}) {cause}. Leave some out; their effects then count as the "
            "condition's."
        )


def _refuse_numbers_as_text(covariate: Covariate, n_donors: int) -> None:
    """Names, as of pools, are shared by several donors. Ages are mostly each one's own."""
    name, _, levels = covariate
    n_numbers = sum(bool(_NUMBER.fullmatch(level)) for level in levels)
    if n_numbers > max(n_donors / 2, 2):
        raise ValueError(
            f"The covariate {name!r} is text with {len(levels)} values, such as {levels[0]!r}, and "
            f"each would get a level of its own. If they are numbers, convert adata.obs[{name!r}] "
            "with pandas.to_numeric. If they are only names, use .astype(int).astype('category')."
        )
