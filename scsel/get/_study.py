"""What is known of the study."""

from contextlib import suppress

import pandas as pd
from anndata import AnnData

from .._checks import arguments
from .._study.conditions import read_conditions_column
from .._study.donors import read_donors
from .._study.embedding import usable_cells
from .._study.study import Study
from .._warnings import silenced


def study_df(adata: AnnData) -> pd.DataFrame:
    """What the next call would take for the study's samples, donors, conditions and matrices.

    Parameters
    ----------
    adata
        Any cells.

    Returns
    -------
    pandas.DataFrame
        A row for each part of the :doc:`study`. ``value`` is empty where there is none. ``source``
        is "told" if some call was told it, and "found" if scsel takes it by default.
    """
    arguments.check_anndata(adata, writes=False)
    study = Study.of(adata)
    cells = usable_cells(adata)
    values = {name: study.get(name) or "" for name in ("batch_key", "donor_key", "condition_key")}
    values |= dict.fromkeys(("reference", "counts", "expression", "use_rep"), "")
    with silenced():
        with suppress(ValueError):
            values["donor_key"] = read_donors(study, study.samples(cells), cells).columns
        with suppress(ValueError):
            values["reference"] = read_conditions_column(study, cells).names[0]
        if study.matrices.counts is not None:
            values["counts"] = study.matrices.open(study.counts).name
        if expression := study.any_expression():
            values["expression"] = study.matrices.open(expression.place).name
        with suppress(ValueError):
            values["use_rep"] = study.use_rep
    rows = {
        name: (
            value if isinstance(value, str) else ", ".join(value),
            ("told" if name in study.stored else "found") if value else "",
        )
        for name, value in values.items()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["value", "source"])
