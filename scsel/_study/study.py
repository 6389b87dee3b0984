"""The study: its samples, donors and conditions, its counts, expression and embedding.

It belongs to the AnnData, and to no column of labels. Each tool opens it with what it was told,
and saves that with its result.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData

from .._data.columns import BatchKey, Samples, as_name, column_names, read_samples
from .._data.matrix import Place, open_matrix
from .._store.study import load_study, save_study
from .embedding import find_embedding
from .expression import Expression
from .matrices import Matrices


@dataclass(frozen=True)
class Study:
    """What is stored, under what one call was told."""

    adata: AnnData
    told: dict[str, Any]  # False sets an entry aside
    stored: dict[str, Any]

    @classmethod
    def of(
        cls,
        adata: AnnData,
        *,
        batch_key: BatchKey = None,
        donor_key: BatchKey = None,
        condition_key: str | None = None,
        reference: object = None,
        counts: Place | None = None,
        expression: Place | None = None,
        use_rep: str | None = None,
    ) -> "Study":
        """An argument that is None was not passed."""
        stored = load_study(adata)
        told: dict[str, Any] = {
            "condition_key": condition_key,
            "reference": None if reference is None else as_name(reference),
            "counts": counts,
            "expression": expression,
            "use_rep": use_rep,
        }
        for option, value in (("batch_key", batch_key), ("donor_key", donor_key)):
            told[option] = value if value is None or value is False else column_names(option, value)
        told = {name: value for name, value in told.items() if value is not None}
        if told.get("condition_key", stored.get("condition_key")) != stored.get("condition_key"):
            told.setdefault("reference", None)  # the stored one is of another column
        for place in filter(None, (counts, expression)):
            open_matrix(adata, *place)  # which refuses a wrong name before any work is done
        return cls(adata, told, stored)

    def save(self, adata: AnnData, **found: Any) -> None:
        """Store in ``adata``, which may be a copy, what was told and what was ``found``."""
        told = {name: value for name, value in self.told.items() if value is not False}
        save_study(adata, told | found)

    def get(self, name: str) -> Any:
        """An entry, or None if there is none or it is set aside."""
        value = (self.stored | self.told).get(name)
        return None if value is False else value

    def columns(self, name: str) -> list[str]:
        """Those of "batch_key", "donor_key" or "condition_key"."""
        value = self.get(name) or []
        columns = [value] if isinstance(value, str) else value
        if name not in self.told and (
            gone := [own for own in columns if own not in self.adata.obs]
        ):
            aside = f", or {name}=False to do without" * (name != "condition_key")
            raise ValueError(
                f"The study's {name} is {gone[0]!r}, but adata.obs has no such column any more. "
                f"Pass its present name as {name}{aside}."
            )
        return columns

    @property
    def has_samples(self) -> bool:
        """Whether any column names samples or donors."""
        return bool(self.columns("batch_key") or self.columns("donor_key"))

    def samples(self, cells: np.ndarray) -> Samples:
        """Those of some cells. If only donors are named, each is one sample."""
        if self.told.get("batch_key") is False and not self.told.get("donor_key"):
            return read_samples(self.adata, [], cells)
        if columns := self.columns("batch_key"):
            return read_samples(self.adata, columns, cells)
        return read_samples(self.adata, self.columns("donor_key"), cells, may_lack=True)

    def without(self, column: str) -> "Study":
        """The study for labels that are its own stored samples or donors, and so cut none."""
        aside = {
            name: False
            for name in ("batch_key", "donor_key")
            if name not in self.told and column in self.stored.get(name, ())
        }
        return Study(self.adata, self.told | aside, self.stored)

    @cached_property
    def use_rep(self) -> str:
        """The embedding in which labels are tested."""
        name = self.told.get("use_rep") or find_embedding(self.adata, self.stored.get("use_rep"))
        if name is None:
            raise ValueError(
                "adata has neither obsm['X_pca'] nor obsm['X_scsel'] to test the labels in. Run "
                f"sc.pp.pca or scsel.tl.preprocess first, or pass one of {[*self.adata.obsm, 'X']} "
                "as use_rep."
            )
        return name

    @cached_property
    def matrices(self) -> Matrices:
        """All that could hold the counts or the expression."""
        return Matrices(self.adata, [self.stored.get("counts"), self.get("expression")])

    @property
    def counts(self) -> Place:
        """Where the counts are; if nowhere, the place that an error should name."""
        return self.told.get("counts") or self.matrices.counts or Place()

    def expression(self, *, clustered_x: bool = False) -> Expression:
        """The values that markers are tested in. ``clustered_x`` if the embedding is ``X``."""
        if "expression" in self.told:
            return self.matrices.read(self.told["expression"], clustered_x=clustered_x)
        if clustered_x and "expression" not in self.stored:
            return self.matrices.read(Place(), clustered_x=True)
        return self.matrices.find_expression(self.stored.get("expression"), clustered_x=clustered_x)

    def any_expression(self) -> Expression | None:
        """The same for a tool that can do without. What was passed must still be usable."""
        if "expression" in self.told:
            return self.expression()
        with suppress(ValueError):
            return self.expression()
        return None


def place_of(layer: str | None, use_raw: bool | None = None) -> Place | None:
    """The matrix that these arguments name, if they name any."""
    return None if layer is None and use_raw is None else Place(layer, bool(use_raw))
