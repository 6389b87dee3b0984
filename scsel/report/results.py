"""All that the report says of a column of labels: what is stored, and the rest from one read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get, tl
from .._data.columns import read_partition
from .._data.features import gene_symbols
from .._data.matrix import all_matrices
from .._steps.conditions import ConditionsJob, study_of_conditions
from .._steps.one_read import run_jobs
from .._steps.ranked_columns import Ordering
from .._steps.ranking import RankingJob, RankingOptions, plan_rankings, study_of_ranking
from .._store.conditions import conditions_keys, load_conditions
from .._store.following import (
    default_key,
    is_current,
    read_conditions,
    read_ranking,
    read_verdicts,
    whole_ranking,
)
from .._store.naming import named_column, named_key, type_column
from .._store.results import find_results
from .._store.tree import StoredTree
from .._study.study import Study
from .._warnings import warn
from ..get._clusters import tabulate_clusters
from ..get._markers import is_marker
from .treatment import summarise_conditions

#: Results that are computed for the report lie under such keys until it is written.
_SCRATCH = "scsel_report_"


class Ranking(NamedTuple):
    """One ranking, as the report needs it."""

    markers: pd.DataFrame  # the genes that are higher at the FDR, first markers first
    levels: pd.DataFrame  # each group's mean of each gene, and its share of cells with it
    tested: set[str]  # the groups in which any gene was tested
    across_donors: list[str]  # the groups whose donors were the replicates
    params: Mapping[str, Any]
    warnings: list[str]


class Comparison(NamedTuple):
    """One comparison of conditions."""

    key: str
    params: Mapping[str, Any]
    genes: pd.DataFrame
    shares: pd.DataFrame
    summary: pd.DataFrame
    warnings: list[str]


class Results(NamedTuple):
    """All that is known of a column of labels."""

    key: str  # the clusters
    types: str  # the column of their types, or the same
    tree: StoredTree
    clusters: pd.DataFrame
    names: pd.DataFrame | None
    rankings: dict[tuple[str, str], Ranking]  # by column and reference
    pairs: Mapping[str, Any] | None  # the settings of their test
    comparisons: list[Comparison]  # those of the types first

    @property
    def noun(self) -> str:
        """What the page calls the groups of ``types``."""
        return "cluster" if self.types == self.key else "cell type"

    def is_of_types(self, comparison: Comparison) -> bool:
        """Whether it compares the groups of ``types``, and not the clusters within them."""
        return bool(comparison.params["labels"] == self.types)

    def noun_of(self, comparison: Comparison) -> str:
        """What the page calls the groups that it compares."""
        return self.noun if self.is_of_types(comparison) else "cluster"


def gather(adata: AnnData, key: str) -> Results:
    """This writes to ``adata``, so call it in a transaction that is not kept."""
    key = default_key(adata, key)
    if (clusters := named_key(adata, key)) and type_column(adata, clusters) == key:
        key = clusters
    if read_verdicts(adata, key, must_be_current=True) is None:
        tl.assess_clusters(adata, key)
    tree = read_verdicts(adata, key)
    assert tree is not None
    types = named_column(adata, key) or key

    jobs: dict[str, RankingJob | ConditionsJob] = {}
    ranked = _find_rankings(adata, key, types, jobs)
    compared = _find_comparisons(adata, key, types, jobs)
    run_jobs(list(jobs.values()))
    for name, job in jobs.items():
        job.save(adata, name)
    return Results(
        key,
        types,
        tree,
        tabulate_clusters(tree),
        None if types == key else get.names_df(adata, key),
        {wanted: _read_ranking(adata, name) for wanted, name in ranked.items()},
        find_results(adata, key).get("tests", {}).get("params"),
        [_read_comparison(adata, name) for name in compared],
    )


def _find_rankings(
    adata: AnnData, key: str, types: str, jobs: dict[str, RankingJob | ConditionsJob]
) -> dict[tuple[str, str], str]:
    """Their keys. Those that are not stored become ``jobs``, with the settings of one that is."""
    wanted = dict.fromkeys([(types, "rest"), (key, "rest"), (key, "nearest")])
    names = {column: read_partition(adata, column).names.values() for column in (key, types)}
    found = {
        (column, reference): whole_ranking(adata, column, reference)
        for column, reference in wanted
        # A cluster of that name would be taken for the reference.
        if len(names[column]) > 1 and (reference == "rest" or reference not in names[column])
    }
    stored = {own: name for own, name in found.items() if name}
    # The exact test finds almost no genes, and would take long to show it.
    if not all_matrices(adata) or "trace" in find_results(adata, key):
        return stored
    study, options = Study.of(adata), RankingOptions()
    if stored:
        params = adata.uns[next(iter(stored.values()))]["params"]
        study, options = study_of_ranking(adata, params), _options_of(params)
    for column in names:
        references = [own[1] for own in found if own[0] == column and own not in stored]
        planned = plan_rankings(study, column, references, options) if references else []
        for reference, job in zip(references, planned, strict=True):
            stored[column, reference] = f"{_SCRATCH}{len(jobs)}"
            jobs[stored[column, reference]] = job
    return {own: stored[own] for own in found}


def _options_of(params: Mapping[str, Any]) -> RankingOptions:
    """Those that give a second ranking the settings of the first."""
    return RankingOptions(
        replicates=True if params.get("replicates_required") else None,
        cross_fit=bool(params.get("cross_fit", True)),
        depth=params.get("depth"),
        rng=0 if isinstance(params["rng"], str) else params["rng"],
        ordering=Ordering(
            corr_method=params["corr_method"], across_groups=bool(params["correct_across_groups"])
        ),
    )


def _find_comparisons(
    adata: AnnData, key: str, types: str, jobs: dict[str, RankingJob | ConditionsJob]
) -> list[str]:
    """Their keys. What was compared for other labels, or before an edit, joins ``jobs``."""
    records = {name: load_conditions(adata, name) for name in conditions_keys(adata)}
    current = {
        name: own["params"]["labels"]
        for name, own in records.items()
        if is_current(adata, own["params"]["labels"], own["partition"], own["params"])
    }
    found = [name for name, column in current.items() if column == types]
    asked = {_question(records[name]["params"]) for name in found}
    for name, record in records.items():
        params = record["params"]
        if (question := _question(params)) in asked:
            continue
        asked.add(question)
        try:
            study = study_of_conditions(adata, params)
            job = ConditionsJob(study, types, question[2:], int(params["min_cells"]))
        except ValueError as error:
            warn(f"The conditions “{question[0]}” are left out of the report. {error}")
            continue
        if name not in current:
            warn(
                f"The cells, labels or conditions changed after “{question[0]}” was compared. The "
                "report has compared it again, and the stored tables are still the old ones."
            )
        found.append(f"{_SCRATCH}{len(jobs)}")
        jobs[found[-1]] = job
    return found + [name for name, column in current.items() if column == key != types]


def _question(params: Mapping[str, Any]) -> tuple[str, ...]:
    asked = params["condition_key"], params["reference"], *params.get("covariates", ())
    return tuple(map(str, asked))


def _read_ranking(adata: AnnData, name: str) -> Ranking:
    ranking = read_ranking(adata, name)
    whole = get.rank_genes_groups_df(adata, key=name, sort_by="specificity")
    markers = whole[is_marker(whole)]
    if symbols := gene_symbols(adata):
        column = markers.columns.get_loc("names") + 1
        markers.insert(column, "symbol", markers["names"].map(symbols))
    pvals = ranking["pvals"]
    tested = {group for group in pvals.dtype.names if pd.notna(pvals[group]).any()}
    by_donors = whole["group"][whole.get("tested_across", np.full(len(whole), "")) == "donors"]
    return Ranking(
        markers,
        whole[["group", "names", "mean", "pct_nz_group"]],
        tested,
        list(by_donors.unique()),
        ranking["params"],
        list(ranking.get("warnings", ())),
    )


def _read_comparison(adata: AnnData, name: str) -> Comparison:
    record = read_conditions(adata, name)
    genes, shares = get.conditions_df(adata, key=name), get.shares_df(adata, name)
    summary = summarise_conditions(genes, shares)
    return Comparison(name, record["params"], genes, shares, summary, list(record["warnings"]))


def shown_genes(table: pd.DataFrame) -> pd.Series:
    """Each marker's symbol, or else its name."""
    return table["symbol"].fillna(table["names"]) if "symbol" in table else table["names"]
