"""The cells of each cluster in each sample."""

import numpy as np
import pandas as pd

from .._data.columns import read_given_labels
from .._study.conditions import read_conditions_column
from .._study.study import Study
from .._warnings import silenced
from ..core.numerics.groups import crosstab


def cells_by_sample(study: Study, key: str) -> pd.DataFrame:
    """Samples x clusters. The index has each sample's name and, if there is one, its condition."""
    labels = read_given_labels(study.adata, key)
    cells = labels.codes >= 0
    conditions = None
    if study.get("condition_key"):
        with silenced():
            conditions = read_conditions_column(study, cells)
    samples = study.without(key).samples(cells)
    names = [name or "all" for name in samples.names]
    n_conditions = 1 if conditions is None else len(conditions.names) + 1
    of_cells = (
        np.zeros(len(samples.codes), int)
        if conditions is None
        else conditions.codes[cells] % n_conditions
    )
    found, rows = np.unique(of_cells * len(names) + samples.codes, return_inverse=True)
    index = {"sample": np.array(names, object)[found % len(names)]}
    if conditions is not None:
        index["condition"] = np.array([*conditions.names, ""], object)[found // len(names)]
    table = crosstab(rows, labels.codes[cells])[:, list(labels.names)]
    return pd.DataFrame(
        table, pd.MultiIndex.from_frame(pd.DataFrame(index)), list(labels.names.values())
    )
