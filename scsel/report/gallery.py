"""The report's figures, each with the legend that a paper would give it."""

import pandas as pd
from anndata import AnnData

from .. import pl
from .._study.study import Study
from ..core.numerics.corrections import USUAL_FDR
from .figures import Picture, draw_map, picture
from .payload import Map
from .results import Comparison, Results
from .tables import numbered

#: Beyond these, the page leaves volcano plots to the tables beside it.
_MOST_VOLCANOES = 12


def draw_figures(
    adata: AnnData, results: Results, qc: pd.DataFrame | None, cell_map: Map
) -> dict[str, Picture]:
    """By the names of their files."""
    key, types, noun = results.key, results.types, results.noun
    legend = f"The cells, coloured by {noun}. {cell_map.description}"
    figures = {"map": picture(legend, draw_map, adata, types, cell_map)}
    if (ranking := results.rankings.get((types, "rest"))) and len(ranking.markers):
        legend = (
            f"The first markers of each {noun}. A dot's area is the share of its cells that have "
            "the gene, and the colour their mean expression, as a part of the gene's highest."
        )
        figures["dotplot"] = picture(legend, pl.dotplot, adata, types)
    if Study.of(adata).has_samples and adata.obs[types].nunique() > 1:
        legend = f"Each {noun}'s share of each sample's cells."
        if results.comparisons:
            legend += (
                f" At a false discovery rate of {USUAL_FDR:g}, * marks a change in abundance, and "
                "~ a change that may be a shift between neighbours."
            )
        figures["shares"] = picture(legend, pl.shares, adata, types)
    batch_key = set(results.tree.params.get("batch_key", ()))
    if batch_key and batch_key <= set(adata.obs):
        legend = "Each cluster's cells in each sample. White means none."
        figures["samples"] = picture(legend, pl.samples, adata, key)
    for number, comparison in enumerate(results.comparisons):
        figures |= _of_comparison(adata, comparison, number, results.noun_of(comparison))
    if qc is not None:
        legend = (
            "Each sample's cells, of which the grey ones were set aside, and their quality. A dot "
            "is the median, the thick line has half of the cells, and the thin line 90%."
        ) + " A failed library is red." * bool(qc["failed"].any())
        figures["qc"] = picture(legend, pl.qc, adata)
    if len(results.clusters) > 1:
        legend = "Each cluster's separation from its nearest neighbour, with its 95% interval."
        figures["borders"] = picture(legend, pl.borders, adata, key)
    if results.pairs is not None and len(results.clusters) > 1:
        legend = "The naive p-values of each pair, and those that allow for the clustering."
        figures["pairs"] = picture(legend, pl.heatmap, adata, key=key)
    return figures


def _of_comparison(
    adata: AnnData, comparison: Comparison, number: int, noun: str
) -> dict[str, Picture]:
    table = comparison.summary
    reference = comparison.params["reference"]
    legend = (
        f"The genes that change against {reference} in each {noun}, at a false discovery rate of "
        f"{USUAL_FDR:g}, and each {noun}'s share."
    )
    figures = {
        numbered("conditions", number): picture(legend, pl.conditions, adata, None, comparison.key)
    }
    changed = table.assign(n=table["n_up"] + table["n_down"]).query("n > 0")
    for k, row in enumerate(changed.nlargest(_MOST_VOLCANOES, "n").sort_index().itertuples(), 1):
        legend = f"The genes of {row.group}, in {row.condition} against {reference}."
        figures[f"volcano_{number + 1}_{k}"] = picture(
            legend, pl.conditions, adata, row.group, comparison.key, condition=row.condition
        )
    for k, group in enumerate(table["group"][table["change"] != ""].unique()[:_MOST_VOLCANOES], 1):
        figures[f"shares_{number + 1}_{k}"] = picture(
            f"The share of {group} in each donor.",
            pl.conditions,
            adata,
            group,
            comparison.key,
            share=True,
        )
    return figures
