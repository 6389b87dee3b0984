"""Which replicates answer a comparison, and the linear model that they get.

A replicate is all cells of one donor in one condition. Condition 0 is the reference. Each other
condition has a model of its own, so its result does not depend on which further ones there are.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

#: With fewer donors in a condition, nothing shows how its donors vary.
LEAST_DONORS = 2
#: A column adds nothing if others leave under this share of its length. Means are rounded.
_NEGLIGIBLE = 1e-7


class Obstacle(StrEnum):
    """Why a comparison cannot be made. The values are stored, and shown to users."""

    ABSENT = "one of the conditions lacks this type"
    FEW_DONORS = "too few donors have enough cells"
    CONFOUNDED = "the covariates cannot be told from the condition"
    SATURATED = "too few donors for the covariates"
    FEW_GENES = "too few genes have enough counts"
    ONLY_TYPE = "there is no other type"
    NO_CELLS = "neither condition has this type"


class Replicates(NamedTuple):
    """In the order of their donors."""

    donors: np.ndarray
    conditions: np.ndarray
    covariates: np.ndarray  # replicates x columns


class Model(NamedTuple):
    """One condition against the reference."""

    replicates: np.ndarray
    donors: np.ndarray  # per replicate, from 0 and rising
    #: The first marks the condition. If all donors are paired, their own levels replace a constant.
    columns: np.ndarray
    covariates: list[int]  # those that are among the columns

    @property
    def is_treated(self) -> np.ndarray:
        """For each replicate, whether it has the condition, and not the reference."""
        return self.columns[:, 0] > 0

    @property
    def n_pairs(self) -> int:
        """The donors who are on both sides."""
        return len(self.donors) - int(self.donors[-1]) - 1

    @property
    def is_all_paired(self) -> bool:
        """Whether only differences within donors count."""
        return 2 * self.n_pairs == len(self.donors)

    @property
    def df(self) -> int:
        """The degrees of freedom of the residuals."""
        return len(self.donors) - self.columns.shape[1] - self.n_pairs * self.is_all_paired


def make_model(replicates: Replicates, is_usable: np.ndarray, condition: int) -> Model | Obstacle:
    """The model of the usable replicates, with the covariates that say anything."""
    rows = np.flatnonzero(is_usable & np.isin(replicates.conditions, [0, condition]))
    is_treated = replicates.conditions[rows] == condition
    if min(is_treated.sum(), (~is_treated).sum()) < LEAST_DONORS:
        return Obstacle.FEW_DONORS
    donors = np.unique(replicates.donors[rows], return_inverse=True)[1]
    is_all_paired = 2 * (donors[-1] + 1) == len(rows)
    covariates = replicates.covariates[rows]

    both = np.column_stack([covariates, is_treated])
    lengths = np.linalg.norm(both, axis=0)
    varying = both[::2] - both[1::2] if is_all_paired else both - both.mean(axis=0)
    *is_kept, is_answerable = _independent(varying, _NEGLIGIBLE * lengths)
    kept = np.flatnonzero(is_kept)
    constant = np.ones((len(rows), 0 if is_all_paired else 1))
    columns = np.column_stack([is_treated, constant, covariates[:, kept]])
    model = Model(rows, donors, columns, kept.tolist())
    if model.df < 1:
        return Obstacle.SATURATED
    return model if is_answerable else Obstacle.CONFOUNDED


def _independent(columns: np.ndarray, least: np.ndarray) -> list[bool]:
    """For each column, whether the earlier ones leave more than its ``least`` length of it."""
    basis = np.zeros((len(columns), 0))
    found = []
    for column, limit in zip(columns.T, least, strict=True):
        rest = column - basis @ (column @ basis)
        length = np.linalg.norm(rest)
        found.append(bool(length > limit))
        if found[-1]:
            basis = np.column_stack([basis, rest / length])
    return found
