"""The tables of compared conditions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import stdtrit

from .._checks import arguments
from .._data.features import gene_symbols
from .._store.following import read_conditions
from ..core.numerics.corrections import USUAL_FDR

_BEHIND = (
    "n_donors", "n_donors_reference", "n_cells", "n_cells_reference", "paired", "reason",
    "n_pairs", "covariates",
)  # fmt: skip


def conditions_df(
    adata: AnnData,
    group: str | Iterable[str] | None = None,
    key: str = "conditions",
    *,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """A row for each type, condition and tested gene, with the smallest p-values first.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.compare_conditions`.
    group
        One type or several; by default all.
    key
        Its ``key_added``.
    confidence
        The level of the intervals, each of which holds for one gene.

    Returns
    -------
    pandas.DataFrame
        ``group``, ``condition`` and its ``reference``; the gene's ``names``, and its ``symbols``
        where those are identifiers; the moderated t as ``scores``; ``logfoldchanges`` to base 2,
        from ``ci_low`` to ``ci_high``; ``pvals``; ``pvals_adj``, the false discovery rate within
        the type and condition; and ``mean_log_cpm``. ``ambient`` marks a change that is a faint
        echo of one in other cells of the same samples, as ambient RNA gives. It is no response.

        ``n_donors`` and ``n_cells`` of the condition, and of the reference, are behind the row.
        ``n_pairs`` donors were compared with themselves, and ``paired`` says whether two or more
        were. ``covariates`` names those that were fitted. Genes with too few counts
        have no row. A comparison that could not be made has one, with NaN and the ``reason``.
    """
    record = read_conditions(adata, key)
    confidence = arguments.share("confidence", confidence)
    comparisons, results = record["comparisons"], record["results"]
    stops = comparisons["n_genes"].cumsum()
    chosen = np.flatnonzero(np.isin(comparisons["group"], find_groups(record, group)))
    # The entry -1 stands for a comparison without genes.
    spans = [np.arange(stops[k] - comparisons["n_genes"][k], stops[k]) for k in chosen]
    parts = [
        own[np.argsort(-np.abs(results["difference"][own] / results["error"][own]), kind="stable")]
        if len(own)
        else [-1]
        for own in spans
    ]
    rows = np.repeat(chosen, [len(own) for own in parts])
    entries = np.concatenate(parts)

    def column(name: str) -> np.ndarray:
        return np.append(results[name], np.nan)[entries]

    names = np.append(record["genes"], "")[np.append(results["gene"], -1)[entries]]
    table = _naming(record, comparisons, rows) | {"names": names}
    if symbols := gene_symbols(adata):
        table["symbols"] = [symbols.get(name, name) for name in names]
    quantiles = stdtrit(comparisons["df"], (1 + confidence) / 2)[rows]
    table |= _estimates(column, quantiles, "logfoldchanges") | {"mean_log_cpm": column("mean")}
    table["ambient"] = column("ambient") == 1
    return pd.DataFrame(table | {name: comparisons[name][rows] for name in _BEHIND})


def shares_df(adata: AnnData, key: str = "conditions", *, confidence: float = 0.95) -> pd.DataFrame:
    """A row for each type and condition, with the test of the type's share of the labelled cells.

    When one type grows, the others' plain shares fall. So the test is of each type's cells against
    those of the types that do not change.

    Parameters
    ----------
    adata, key, confidence
        As for :func:`conditions_df`.

    Returns
    -------
    pandas.DataFrame
        ``group``, ``condition`` and its ``reference``; the donors' mean ``share`` and
        ``share_reference``; ``scores``; the ``log_odds_ratio`` to base e, from ``ci_low`` to
        ``ci_high``; ``pvals``; ``pvals_adj``, the false discovery rate over the types; and the
        donors, cells, covariates and ``reason`` as in :func:`conditions_df`.

        The odds are ``against`` the "unchanged types" or, where too few types agree, "all other
        types". ``kind`` is "shift" if cells may only have moved between neighbours that no valley
        parts, and else "abundance".
    """
    record = read_conditions(adata, key)
    shares = record["shares"]
    quantiles = stdtrit(shares["df"], (1 + arguments.share("confidence", confidence)) / 2)
    table = _naming(record, shares, np.arange(len(quantiles)))
    table |= {name: shares[name] for name in ("share", "share_reference")}
    table |= _estimates(shares.__getitem__, quantiles, "log_odds_ratio")
    return pd.DataFrame(table | {name: shares[name] for name in (*_BEHIND, "kind", "against")})


def find_groups(record: Mapping[str, Any], group: object) -> list[int]:
    """The positions of one type, of several, or for None of all."""
    names = list(record["groups"])
    is_several = isinstance(group, Iterable) and not isinstance(group, str)
    wanted = names if group is None else [*map(str, group)] if is_several else [str(group)]  # type: ignore[call-overload]
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"group is {group!r}. Pass some of {names}, or None for all.")
    return [names.index(name) for name in wanted]


def _naming(
    record: Mapping[str, Any], table: Mapping[str, Any], rows: np.ndarray
) -> dict[str, Any]:
    conditions = list(record["conditions"])
    return {
        "group": pd.Categorical.from_codes(
            table["group"][rows], list(record["groups"])
        ).remove_unused_categories(),
        "condition": pd.Categorical.from_codes(table["condition"][rows] - 1, conditions[1:]),
        "reference": pd.Categorical.from_codes(np.zeros(len(rows), int), conditions[:1]),
    }


def _estimates(column: Any, quantiles: np.ndarray, name: str) -> dict[str, np.ndarray]:
    difference, error = column("difference"), column("error")
    return {
        "scores": difference / error,
        name: difference,
        "ci_low": difference - quantiles * error,
        "ci_high": difference + quantiles * error,
        "pvals": column("pval"),
        "pvals_adj": column("pval_adj"),
    }


def responds(genes: pd.DataFrame) -> pd.Series:
    """Which rows of :func:`conditions_df` change at the usual level, and not by ambient RNA."""
    return (genes["pvals_adj"] < USUAL_FDR) & ~genes["ambient"]
