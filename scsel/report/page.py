"""Putting the page, its figures and its tables together."""

import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import get
from .._checks import arguments
from .._data.columns import read_partition
from .._store.fields import QC_REASON, transaction
from .._store.naming import find_naming
from .._store.preprocessing import load_input
from .._store.results import find_results
from .._store.tree import GROUP, STATE
from .._study.study import Study
from .._study.suspects import likely_samples
from .._warnings import counted, in_words, recorded_warnings, recording
from ..core.numerics.corrections import USUAL_FDR
from ..core.separation.measure import ONE_POPULATION
from . import payload, summary
from .figures import Picture, trace_border, write_figures
from .folder import replacing
from .gallery import draw_figures
from .lookup import lookup_payload
from .methods import describe_methods
from .results import Comparison, Ranking, Results, gather, shown_genes
from .tables import numbered, write_tables
from .treatment import describe_conditions

PAGE = "index.html"
#: The most rows of a table of markers, and of all of them. A browser slows down beyond that.
_MOST_ROWS = 100
_MOST_ROWS_IN_ALL = 8_000
#: Beyond these, the page leaves pairs to the table beside it.
_MOST_PAIRS = 300
#: The columns of samples, found by their names, by which the map can be coloured.
_MOST_SAMPLE_COLUMNS = 4
#: A sentence of a warning that tells whoever runs scsel what to type.
_REMEDY = re.compile(r"\b[Pp]ass\b| --[a-z]|\w=\S|_key\b|\b(?:scsel|sc)\.\w+\.")


class _MarkerList(NamedTuple):
    """One group's markers against one reference."""

    is_tested: bool
    is_across_donors: bool
    n_markers: int
    rows: list[Any]  # the first of them


@recording()
def write_page(
    adata: AnnData,
    folder: Path,
    key: str,
    title: str | None,
    replaceable: Mapping[str, str],
    *,
    aligned: bool,
) -> Path:
    """Write the page with its figures and tables, and return its path."""
    arguments.check_anndata(adata)
    adata = adata.copy() if adata.is_view else adata
    with transaction(adata, keep=False):
        results = gather(adata, key)
        qc = get.qc_df(adata) if QC_REASON in adata.obs else None
        cell_map = payload.place_cells(adata, results, aligned=aligned)
        figures = draw_figures(adata, results, qc, cell_map)
        page = _render(adata, results, qc, cell_map, figures, title)
        with replacing(folder, replaceable) as draft:
            (draft / PAGE).write_text(page, encoding="utf-8", errors="replace")
            write_figures(figures, draft)
            write_tables(adata, results, qc, cell_map, draft)
    return folder / PAGE


def _render(
    adata: AnnData,
    results: Results,
    qc: pd.DataFrame | None,
    cell_map: payload.Map,
    figures: Mapping[str, Picture],
    title: str | None,
) -> str:
    key, tree, clusters = results.key, results.tree, results.clusters
    assert tree.refinement is not None
    source, warnings = load_input(adata)
    methods, references = describe_methods(adata, results, qc)
    cells = payload.map_payload(adata, cell_map, _colourings(adata, results), results)
    sections = _cluster_sections(adata, results)
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "counted": counted,
        "number": _number,
        "pval": _pval,
        "listed": in_words,
    }
    filename = adata.filename.name if adata.isbacked else ""
    return environment.get_template("page.html").render(
        title=title or source or filename or str(adata.uns.get("title", "")) or "Unnamed data",
        shape=adata.shape,
        key=key,
        noun=results.noun,
        today=date.today().isoformat(),
        headline=summary.headline(clusters),
        of_types=summary.describe_types(results.names),
        advice=summary.advise(clusters),
        cautions=_cautions(adata, results, qc),
        meanings=summary.MEANINGS,
        sentences=[
            *summary.describe_changes(tree, clusters),
            *summary.describe_left_out(adata, key),
        ],
        warnings=_warnings(adata, results, warnings),
        types=_type_rows(adata, results, sections),
        clusters=sections,
        ranking=results.rankings.get((results.types, "rest")),
        data={"map": cells, "genes": lookup_payload(adata, results)},
        cell_map=cell_map,
        figures=figures,
        qc=None if qc is None else qc.to_dict("records"),
        pairs=results.pairs and get.cluster_tests_df(adata, key=key).to_dict("records"),
        most_pairs=_MOST_PAIRS,
        comparisons=[_comparison(results, k, figures) for k in range(len(results.comparisons))],
        is_exact=bool(results.pairs) and "trace" in find_results(adata, key),
        judged_by=tree.refinement["judged_by"],
        n_first=summary.N_FIRST,
        alpha=tree.params["alpha"],
        fdr=USUAL_FDR,
        one_population=ONE_POPULATION,
        methods=methods,
        references=references,
    )


def _warnings(adata: AnnData, results: Results, of_input: list[str]) -> list[str]:
    """Those of every step, for a reader who did not run it."""
    assert results.tree.refinement is not None
    steps: list[Ranking | Comparison] = [*results.rankings.values(), *results.comparisons]
    messages = [*of_input, *results.tree.refinement["warnings"], *recorded_warnings()]
    messages += list((find_naming(adata, results.key) or {}).get("warnings", ()))
    messages += [message for own in steps for message in own.warnings]
    return list(dict.fromkeys(map(_without_remedy, messages)))


def _without_remedy(message: str) -> str:
    first, *others = re.split(r"(?<=[.?]) ", str(message))
    return " ".join([first, *(own for own in others if not _REMEDY.search(own))])


def _cautions(adata: AnnData, results: Results, qc: pd.DataFrame | None) -> list[str]:
    cautions = summary.describe_lone_donors(adata, results.key)
    if qc is not None and (failed := qc["sample"][qc["failed"]].tolist()):
        cautions.insert(0, f"Set aside, because the library has failed: {in_words(failed)}.")
    if ranking := results.rankings.get((results.types, "rest")):
        n_markers = ranking.markers["group"].value_counts(sort=False)
        if bare := [name for name, n in n_markers.items() if not n and name in ranking.tested]:
            cautions.append(f"No marker is shown for {in_words(bare)}.")
    return cautions


def _colourings(adata: AnnData, results: Results) -> dict[str, str]:
    """The columns by which the map can be coloured, with their titles. The clusters come first."""
    key = results.key
    study = Study.of(adata)
    roles = [("Cluster", key), ("Cell type", results.types)]
    roles += [("Population", key + GROUP), ("State", key + STATE)]
    roles += [("Given labels", results.tree.params.get("groupby", ""))]
    roles += [("Condition", own.params["condition_key"]) for own in results.comparisons]
    roles += [("Sample", column) for column in study.columns("batch_key")]
    roles += [("Donor", column) for column in study.columns("donor_key")]
    found = list(likely_samples(adata, read_partition(adata, key).codes >= 0))
    roles += [("", column) for column in found[-_MOST_SAMPLE_COLUMNS:]]
    titles: dict[str, str] = {}
    for role, column in roles:
        if column in adata.obs and read_partition(adata, column).names:
            titles.setdefault(column, f"{role} ({column})" if role else column)
    return titles


def _comparison(results: Results, number: int, figures: Mapping[str, Picture]) -> dict[str, Any]:
    """The section of one column of conditions."""
    comparison = results.comparisons[number]
    noun = results.noun_of(comparison)
    return {
        "id": numbered("conditions", number),
        "params": comparison.params,
        "noun": noun,
        "is_of_types": results.is_of_types(comparison),
        "answers": describe_conditions(comparison.summary, noun),
        "rows": comparison.summary.to_dict("records"),
        "gallery": [name for name in figures if re.match(rf"(volcano|shares)_{number + 1}_", name)],
    }


def _cluster_sections(adata: AnnData, results: Results) -> list[dict[str, Any]]:
    """Each cluster's row of the table, with its colour, its name, its border and its markers."""
    key, tree = results.key, results.tree
    n_rows = min(_MOST_ROWS, max(_MOST_ROWS_IN_ALL // (2 * len(tree.names)), summary.N_FIRST))
    lists = {
        reference: _lists(own, n_rows)
        for (column, reference), own in results.rankings.items()
        if column == key
    }
    colours = payload.page_colours(adata, key)
    names = _names_by_cluster(results.names)
    return [
        row
        | {
            "number": position,
            "colour": colours[row["cluster"]],
            "naming": names.get(row["cluster"]),
            "states": summary.describe_states(tree, position),
            "histogram": trace_border(tree, row["node"], position),
            "markers": {reference: own[row["cluster"]] for reference, own in lists.items()},
        }
        for position, row in enumerate(results.clusters.to_dict("records"))
    ]


def _names_by_cluster(names: pd.DataFrame | None) -> dict[str, dict[str, Any]]:
    """Each cluster's row, with an empty text for what it lacks."""
    rows = [] if names is None else names.to_dict("records")
    return {
        row["cluster"]: {column: "" if pd.isna(value) else value for column, value in row.items()}
        for row in rows
    }


def _type_rows(
    adata: AnnData, results: Results, sections: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Each type, with its clusters and its markers. There are none without names."""
    if results.names is None:
        return []
    ranking = results.rankings.get((results.types, "rest"))
    lists = _lists(ranking, summary.N_FIRST) if ranking else {}
    rows = []
    for name, colour in payload.page_colours(adata, results.types).items():
        members = [own for own in sections if own["naming"]["type"] == name]
        largest = max(members, key=lambda own: own["n_cells"])
        markers = {"rest": lists[name]} if lists else {}
        rows.append(
            {"colour": colour, "members": members, "markers": markers, "naming": largest["naming"]}
        )
    return rows


def _lists(ranking: Ranking, n_rows: int) -> dict[str, _MarkerList]:
    table = ranking.markers.assign(gene=shown_genes(ranking.markers))
    return {
        str(name): _MarkerList(
            name in ranking.tested,
            name in ranking.across_donors,
            len(own),
            list(own[:n_rows].itertuples()),
        )
        for name, own in table.groupby("group", observed=False)
    }


def _number(value: float, digits: int = 2) -> str:
    return "" if pd.isna(value) else f"{value:.{digits}f}"


def _pval(value: float) -> str:
    if pd.isna(value):
        return ""
    return "<1e-300" if value < 1e-300 else f"{value:.2g}"
