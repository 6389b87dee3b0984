"""Which cells to keep, and why not the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from ..numerics.groups import group_rows

#: The paper's rules set aside cells that lie this far out, on the log scale.
N_MADS = 3
#: The gentle rules: a cell is nearly empty if it has under scanpy's 100 genes, and also a small
#: share of the median genes and counts. Platelets have a quarter of a T cell's genes, and red
#: blood cells few genes but many counts.
FEW_GENES = 100
SMALL_SHARE = 0.1
#: A cell is broken if mitochondria give much of its counts, far more than is usual in its sample,
#: and it has lost half of the usual genes. Healthy heart and kidney cells have the first two.
MUCH_MITO = 0.25
GENTLE_MADS = 5
LOST_GENES = 0.5
#: A smaller batch has no reliable MAD, and is judged by the thresholds of all cells.
MIN_BATCH = 20

#: A library has failed if its typical cell is broken, with so many times the others' mitochondrial
#: share; or if most of its counts are mitochondrial; or if it has a tenth of the others' counts,
#: under this share of their genes, and under the 200 with which Seurat's tutorial keeps a cell.
_MORE_MITO = 3
_MOSTLY_MITO = 0.5
_EMPTY_SHARE = 0.2
_EMPTY_GENES = 200
PASSED = "passed"
_RULES = ("empty", "few counts", "few genes", "many genes", "mitochondrial", "failed sample")
#: The bits of a cell whose whole library has failed.
FAILED_SAMPLE = 2 ** _RULES.index("failed sample")


class Totals(NamedTuple):
    """Per cell."""

    counts: np.ndarray
    detected: np.ndarray  # genes
    mito: np.ndarray  # counts


#: From the totals of one batch, the cells that break each of some rules, by the rule's name.
Rules = Callable[[Totals], dict[str, np.ndarray]]


def papers_rules(totals: Totals) -> dict[str, np.ndarray]:
    """Outliers, among which rare types of small or large cells often are."""
    genes = _deviation(totals.detected)
    return {
        "few counts": _deviation(totals.counts) < -N_MADS,
        "few genes": genes < -N_MADS,
        "many genes": genes > N_MADS,
        "mitochondrial": _deviation(totals.mito / totals.counts) > N_MADS,
    }


def gentle_rules(totals: Totals) -> dict[str, np.ndarray]:
    """Only what is nearly empty, or plainly broken."""
    usual_genes = float(np.median(totals.detected))
    has_few_genes = totals.detected < min(FEW_GENES, SMALL_SHARE * usual_genes)
    share = totals.mito / totals.counts
    unusual = np.median(share) + GENTLE_MADS * median_abs_deviation(share, scale="normal")
    has_much_mito = share > max(MUCH_MITO, unusual)
    return {
        "few genes": has_few_genes & (totals.counts < SMALL_SHARE * np.median(totals.counts)),
        "mitochondrial": has_much_mito & (totals.detected < LOST_GENES * usual_genes),
    }


def broken_rules(totals: Totals, batches: np.ndarray, rules: Rules | None) -> np.ndarray:
    """Per cell, a bit for each rule that it breaks. Without ``rules``, only empty cells fail."""
    broken = (totals.counts <= 0).astype(np.int64)
    cells = np.flatnonzero(totals.counts > 0)
    if rules is None or not len(cells):
        return broken
    by_batch = [cells[rows] for rows in group_rows(batches[cells], 0)]
    large_batches = [rows for rows in by_batch if MIN_BATCH <= len(rows) < len(cells)]
    for rows in (cells, *large_batches):
        outliers = rules(Totals._make(values[rows] for values in totals))
        broken[rows] = sum(is_out * 2 ** _RULES.index(rule) for rule, is_out in outliers.items())
    return broken


def typical_cells(totals: Totals, samples: np.ndarray) -> Totals:
    """Each sample's median counts, genes, and mitochondrial share."""
    values = np.array(
        [totals.counts, totals.detected, totals.mito / np.maximum(totals.counts, 1e-300)]
    )
    return Totals(
        *np.array([np.median(values[:, own], axis=1) for own in group_rows(samples, 0)]).T
    )


def failed_samples(medians: Totals, sizes: np.ndarray) -> np.ndarray:
    """The samples whose typical cell would be broken, or nearly empty, among those of the others.

    A sample that is only shallower stays, as does one of a tissue that is rich in mitochondria.
    """
    is_failed = np.zeros(len(sizes), bool)
    is_judged = sizes >= MIN_BATCH
    for sample in np.flatnonzero(is_judged) if is_judged.sum() > 1 else ():
        is_other = is_judged & (np.arange(len(sizes)) != sample)
        counts, genes, mito = (own[sample] for own in medians)
        usual = Totals._make(np.median(own[is_other]) for own in medians)
        is_broken = (
            mito > max(MUCH_MITO, _MORE_MITO * usual.mito) and genes < LOST_GENES * usual.detected
        )
        is_empty = (
            genes < min(_EMPTY_GENES, _EMPTY_SHARE * usual.detected)
            and counts < SMALL_SHARE * usual.counts
        )
        is_failed[sample] = (
            is_broken or is_empty or mito > max(_MOSTLY_MITO, _MORE_MITO * usual.mito)
        )
    return is_failed


def describe(broken: int) -> str:
    """The rules that these bits stand for."""
    return ", ".join(rule for bit, rule in enumerate(_RULES) if broken >> bit & 1) or PASSED


def _deviation(values: np.ndarray) -> np.ndarray:
    """The distance from the median on the log scale, in MADs; zeros if the MAD is no scale."""
    with np.errstate(divide="ignore"):
        logs = np.log(values)
    median = np.median(logs)
    spread = median_abs_deviation(logs, scale="normal") if np.isfinite(median) else 0.0
    # Totals that were normalised to one value still differ in their last bits.
    return (logs - median) / spread if 1e-6 < spread < np.inf else np.zeros(len(values))
