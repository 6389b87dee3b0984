"""The table of markers, and the agreement of the stand-in behind it."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import stdtrit

from .._checks import arguments
from .._store.following import current_names, default_key, ranked_group, read_ranking, reference_of
from .._store.ranking import load_shares
from .._store.results import load_agreement
from ..core.numerics.corrections import USUAL_FDR


def rank_genes_groups_df(
    adata: AnnData,
    group: str | Iterable[str] | None = None,
    *,
    key: str = "rank_genes_groups",
    confidence: float = 0.95,
    pval_cutoff: float | None = None,
    log2fc_min: float | None = None,
    log2fc_max: float | None = None,
    gene_symbols: str | None = None,
    sort_by: Literal["score", "specificity", "effect", "effect_low"] = "score",
    effect_min: float | None = None,
    effect_low_min: float | None = None,
    pct_min: float | None = None,
    pct_reference_max: float | None = None,
) -> pd.DataFrame:
    """scanpy's table of markers, with each gene's corrected difference and its interval.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.rank_genes_groups`.
    group
        One cluster or several; by default all.
    key
        The ``key_added`` of the ranking.
    confidence
        The level of the intervals. Each holds for one gene, chosen beforehand: they do not allow
        for picking the top of the list.
    pval_cutoff, log2fc_min, log2fc_max, gene_symbols
        As in :func:`scanpy.get.rank_genes_groups_df`.
    sort_by
        The order within each cluster. ``"specificity"`` gives the *first markers* of the report and
        the plots: of the genes that are higher at 5%, those that best single out the cluster.
    effect_min, effect_low_min
        Keep the genes whose ``effect``, or the lower end of its interval, is at least this.
    pct_min, pct_reference_max
        Keep the genes that at least this share of the cluster's cells express, and at most this
        share of those it is compared with. Shares are between 0 and 1.

    Returns
    -------
    pandas.DataFrame
        ``group`` and scanpy's columns; ``difference``, in mean expression as tested, less what
        the clustering alone would give; its ``standard_error``, ``ci_low`` and ``ci_high``; and
        ``pvals_naive``; ``effect``, the difference in standard deviations between cells, from
        ``effect_low`` to ``effect_high``; the cluster's ``mean``; ``specificity``, from 0 to 1;
        and ``pct_nz_group`` and ``pct_nz_reference``. Intervals
        include what depth and cells on the wrong side could make. The exact trace test has none.
        With ``reference="nearest"``, ``reference`` names the neighbour.

        With batches: the difference has its sign in ``n_samples_holding`` of the ``n_samples`` that
        have both sides, a share of ``batches_agreeing``. ``n_donors`` have a real part of both, and
        ``tested_across`` says whether the p-value speaks of "donors" or only of these "cells".

        Untested genes have NaN for p-values, and a score of 0.
    """
    ranking = read_ranking(adata, key)
    confidence = arguments.share("confidence", confidence)
    ranked = list(ranking["names"].dtype.names)
    several = isinstance(group, Iterable) and not isinstance(group, str)
    wanted = ranked if group is None else group if several else [group]
    groups = list(dict.fromkeys(ranked_group(ranking, name) for name in wanted))
    if not groups:
        raise ValueError(f"group is empty. Pass some of {ranked}, or None for all.")

    def column(field: str) -> np.ndarray:
        if field not in ranking:
            return np.full(len(groups) * n_genes, np.nan)
        return np.concatenate([ranking[field][name] for name in groups])

    n_genes = len(ranking["names"])
    level = (1 + confidence) / 2
    df = column("df")
    difference = column("differences")
    error = column("standard_errors")
    degrees, numbers = np.unique(
        df if "df" in ranking else np.full(len(df), np.inf), return_inverse=True
    )
    margin = error * stdtrit(degrees, level)[numbers]
    margin += np.nan_to_num(column("margins"))
    of_depth = np.nan_to_num(column("depth_effects")).astype(np.float32)
    table = pd.DataFrame(
        {
            "group": pd.Categorical(np.repeat(np.array(groups, object), n_genes), groups),
            **{
                name: column(name)
                for name in ("names", "scores", "logfoldchanges", "pvals", "pvals_adj")
            },
            "difference": difference,
            "standard_error": error,
            "ci_low": difference - margin - np.maximum(of_depth, 0),
            "ci_high": difference + margin - np.minimum(of_depth, 0),
            **{
                name: column(name)
                for name in ("pvals_naive", "batches_agreeing")
                if name in ranking
            },
        }
    )
    if "references" in ranking:
        references = [reference_of(ranking, name) for name in groups]
        table.insert(1, "reference", np.repeat(np.array(references, object), n_genes))
    if "batch_key" in ranking["params"] and "comparisons" in ranking:
        compared = ranking["comparisons"].iloc[np.repeat([*map(ranked.index, groups)], n_genes)]
        n_samples = compared["n_samples"].to_numpy()
        table["n_samples_holding"] = np.round(column("batches_agreeing") * n_samples)
        table["n_samples"] = n_samples
        table["n_donors"] = compared["n_donors"].to_numpy()
        table["tested_across"] = pd.Categorical.from_codes(
            compared["across_donors"].to_numpy(int), ["cells", "donors"]
        )
    least = {"effect": effect_min, "effect_low": effect_low_min, "pct_nz_group": pct_min}
    arguments.choice("sort_by", sort_by, ("score", "specificity", "effect", "effect_low"))
    is_wanted = sort_by.startswith("effect") or {*least.values(), pct_reference_max} != {None}
    if is_wanted and np.isnan(column("shares")).all():
        raise ValueError(
            f"adata.uns[{key!r}] has no effects and shares to filter by. Run "
            "scsel.tl.rank_genes_groups again."
        )
    spread = pd.Series(column("standard_deviations")).where(lambda values: values > 0)
    table["effect"] = table["difference"] / spread
    table["effect_low"] = table["ci_low"] / spread
    table["effect_high"] = table["ci_high"] / spread
    table["mean"] = column("means")
    table["specificity"] = column("specificities")
    table["pct_nz_group"] = column("shares")
    table["pct_nz_reference"] = column("shares_reference")
    for field, name in (("pts", "pct_nz_group"), ("pts_rest", "pct_nz_reference")):
        if (shares := load_shares(ranking, field)) is not None:
            table[name] = shares.reindex(
                pd.MultiIndex.from_frame(table[["names", "group"]])
            ).to_numpy()
    if gene_symbols is not None:
        var = adata.raw.var if ranking["params"]["use_raw"] and adata.raw is not None else adata.var
        var = var if gene_symbols in var else adata.var
        if gene_symbols not in var:
            raise ValueError(f"var has no column {gene_symbols!r}. Pass one of {list(var)}.")
        table[gene_symbols] = table["names"].map(var[gene_symbols][~var.index.duplicated()])
    if pval_cutoff is not None:
        table = table[table["pvals_adj"] < pval_cutoff]
    if log2fc_min is not None:
        table = table[table["logfoldchanges"] > log2fc_min]
    if log2fc_max is not None:
        table = table[table["logfoldchanges"] < log2fc_max]
    for name, value in least.items():
        table = table if value is None else table[table[name] >= value]
    if pct_reference_max is not None:
        table = table[table["pct_nz_reference"] <= pct_reference_max]
    if sort_by == "specificity":
        merits = table["specificity"].fillna(0).where(is_marker(table), -1)
        table = table.iloc[np.lexsort((-merits, table["group"].cat.codes))]
    elif sort_by != "score":
        table = table.sort_values(["group", sort_by], ascending=[True, False], kind="stable")
    return table.reset_index(drop=True)


def is_marker(table: pd.DataFrame) -> pd.Series:
    """Which rows of :func:`rank_genes_groups_df` are higher at the usual level."""
    return (table["pvals_adj"] < USUAL_FDR) & (table["scores"] > 0)


def agreement_df(adata: AnnData, *, key: str = "refined") -> pd.DataFrame:
    """How well each cluster agrees with the redrawn one that was tested in its place.

    A test that allows for the clustering must know how labels depend on the data. So scsel redraws
    labels with simple borders, which it learns from other cells, and tests the result. The test of
    pairs redraws all borders, on held-out cells. The gene test redraws only those within a unit,
    on all cells, so a cluster that is a unit agrees wholly.

    Parameters
    ----------
    adata
        Data whose labels were tested, by pairs or by genes. The table is that of the last test.
    key
        The column of labels.

    Returns
    -------
    pandas.DataFrame
        ``cluster``; ``n_held_out``, its held-out cells; ``n_stand_in``, the cells that were given
        its label; ``agreement``, the share of the former that are among the latter; and
        ``purity``, the reverse.
    """
    key = default_key(adata, key)
    agreement, names = load_agreement(adata, key)
    names = current_names(adata, key, names)
    given, drawn, both = (pd.Series(counts[list(names)]) for counts in agreement)
    columns = {"n_held_out": given, "n_stand_in": drawn, "agreement": both / given}
    return pd.DataFrame({"cluster": list(names.values()), **columns, "purity": both / drawn})
