"""The quality of each sample."""

from collections import Counter

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import arguments
from .._data.columns import BatchKey
from .._steps.qc import stored_totals
from .._store.fields import QC_REASON
from .._study.embedding import usable_cells
from .._study.study import Study
from ..core.numerics.groups import group_rows
from ..core.preprocessing.qc import FAILED_SAMPLE, describe, typical_cells


def qc_df(adata: AnnData, *, batch_key: BatchKey = None) -> pd.DataFrame:
    """A row for each sample, with its cells, their typical quality, and what QC set aside.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.preprocess`, or any counts.
    batch_key
        The column of samples; by default the :doc:`study's <study>`. Without any there is one row.

    Returns
    -------
    pandas.DataFrame
        ``sample``; its ``n_cells``, of which ``n_passed`` passed QC; over all of them, the
        ``median_counts``, ``median_genes`` and ``median_mito``, which is a share of the counts;
        whether the library has ``failed`` and was set aside; and the ``reasons`` why cells were.
    """
    arguments.check_anndata(adata, writes=False)
    study = Study.of(adata, batch_key=batch_key)
    samples = study.samples(np.ones(adata.n_obs, bool))
    medians = typical_cells(stored_totals(study), samples.codes)
    passed = usable_cells(adata)
    reasons = adata.obs.get(QC_REASON, pd.Series("", adata.obs.index)).astype(str).to_numpy()
    counts = [Counter(reasons[rows[~passed[rows]]]) for rows in group_rows(samples.codes, 0)]
    return pd.DataFrame(
        {
            "sample": [name or "all" for name in samples.names],
            "n_cells": np.bincount(samples.codes),
            "n_passed": np.bincount(samples.codes, passed).astype(int),
            "median_counts": medians.counts,
            "median_genes": medians.detected,
            "median_mito": medians.mito,
            "failed": [describe(FAILED_SAMPLE) in own for own in counts],
            "reasons": [
                "; ".join(f"{why}: {n:,}" for why, n in own.most_common()) for own in counts
            ],
        }
    )
