"""Screening the cells, and the samples."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import Samples
from .._data.features import gene_mask
from .._data.matrix import Matrix
from .._data.mitochondria import find_mito
from .._store.fields import TOTALS
from .._study.counts import (
    check_filtered,
    check_fractions,
    check_orientation,
    check_totals,
    check_untransformed,
)
from .._study.study import Study
from .._warnings import warn
from ..core.preprocessing.qc import (
    FAILED_SAMPLE,
    Rules,
    Totals,
    broken_rules,
    describe,
    failed_samples,
    typical_cells,
)
from .embedding import read_totals


class Screening(NamedTuple):
    """Per cell."""

    reasons: pd.Categorical
    totals: Totals


def screen_cells(
    adata: AnnData,
    matrix: Matrix,
    is_mito: np.ndarray,
    samples: Samples,
    rules: Rules | None,
    *,
    check_counts: bool,
) -> Screening:
    """Why each cell fails QC. Without ``rules`` only empty cells fail."""
    if check_counts:
        check_orientation(adata, matrix)
        check_untransformed(adata, matrix)
    total, detected, mito, least, n_fractions = read_totals(
        matrix, gene_mask(matrix.var), is_mito
    ).T
    check_totals(adata, matrix, total, least)
    if check_counts:
        check_fractions(adata, matrix, n_fractions > 0, samples.codes)
        check_filtered(matrix, total)
    totals = Totals(total, detected, mito)
    broken = broken_rules(totals, samples.codes, rules)
    if rules is not None:
        medians = typical_cells(totals, samples.codes)
        for sample in np.flatnonzero(failed_samples(medians, np.bincount(samples.codes))):
            broken[samples.codes == sample] = FAILED_SAMPLE
            _warn_of_sample(samples.names[sample], int(sample), medians)
    if (n_passed := np.count_nonzero(broken == 0)) < 3:
        raise ValueError(
            f"Too few cells: {n_passed} of {len(broken)} have counts and pass QC, and at least "
            "3 are needed. Check that cells are rows, and the filters applied so far."
        )
    kinds, codes = np.unique(broken, return_inverse=True)
    return Screening(pd.Categorical.from_codes(codes, [describe(k) for k in kinds]), totals)


def _warn_of_sample(name: str, sample: int, medians: Totals) -> None:
    usual = Totals._make(np.median(np.delete(own, sample)) for own in medians)
    mito = f", and {medians.mito[sample]:.0%} mitochondrial counts against {usual.mito:.0%}"
    warn(
        f"The sample {name!r} looks like a failed library, and is set aside: its typical cell has "
        f"{medians.detected[sample]:,.0f} genes against {usual.detected:,.0f} in the others"
        f"{mito * bool(medians.mito.any())}. To keep it, pass qc=False."
    )


def stored_totals(study: Study) -> Totals:
    """Each cell's, as preprocessing stored them, or else from the counts."""
    if TOTALS in study.adata.obsm:
        return Totals(*np.asarray(study.adata.obsm[TOTALS], float).T)
    if study.matrices.counts is None:
        raise ValueError(
            "adata has no counts to judge the samples by. Put them in adata.layers['counts']."
        )
    matrix = study.matrices.open(study.counts)
    is_gene = gene_mask(matrix.var)
    return Totals(*read_totals(matrix, is_gene, find_mito(matrix.var) & is_gene)[:, :3].T)
