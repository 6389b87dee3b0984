"""Example data that need no download."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

__all__ = ["pbmc700"]


def pbmc700() -> AnnData:
    """Raw counts of 700 blood cells from Zheng et al. 2017 (10x Genomics).

    scanpy ships these cells log-normalised, as :func:`scanpy.datasets.pbmc68k_reduced`, together
    with their totals, from which the counts follow exactly.

    Returns
    -------
    AnnData
        700 cells x 765 genes, sparse, with the study's labels in ``obs["bulk_labels"]``.
    """
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the age of scanpy's file
        source = sc.datasets.pbmc68k_reduced()
    counts = sparse.csr_matrix(source.raw.X, dtype=np.float64)
    totals = np.repeat(source.obs["n_counts"].to_numpy(), np.diff(counts.indptr))
    counts.data = np.round(np.expm1(counts.data) * totals / 1e4)
    counts.sort_indices()
    return AnnData(
        counts.astype(np.float32),
        obs=source.obs[["bulk_labels"]].rename_axis(index=None),
        var=pd.DataFrame(index=source.raw.var_names.rename(None)),
    )
