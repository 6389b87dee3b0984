"""What the page's search knows of each gene: its level in each type, its rank, and its response."""

import base64
import zlib
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import read_partition
from .._data.features import gene_names, gene_symbols
from ..core.numerics.corrections import USUAL_FDR
from .results import Results

#: The conditions that the search shows. Each adds a column, and a megabyte.
_MOST_CONDITIONS = 6
#: Numbers are kept as hundredths in 16 bits, of which the lowest stands for none.
_NONE = -(2**15)
#: Keeps the log finite. The page shows anything under 1e-300 as "<1e-300".
_LEAST_PVAL = 1e-301


def lookup_payload(adata: AnnData, results: Results) -> dict[str, Any]:
    """Tables of genes x types, each packed on its own."""
    of_types = results.rankings.get((results.types, "rest"))
    of_nearest = results.rankings.get((results.key, "nearest"))
    compared = [own for own in results.comparisons if results.is_of_types(own)]
    if of_types is None and not compared:
        return {}
    listed = [gene_names(adata.var), *(own.genes["names"].unique() for own in compared)]
    listed += [own.levels["names"].unique() for own in results.rankings.values()]
    genes = (
        pd.Index(np.concatenate([np.array(own, object) for own in listed]))
        .unique()
        .drop([""], errors="ignore")
    )
    types = pd.Index(read_partition(adata, results.types).names.values())

    def packed(table: pd.DataFrame, values: Any, groups: pd.Index = types) -> str:
        grid = np.full((len(genes) + 1, len(groups)), _NONE, "<i2")
        whole = np.nan_to_num(np.clip(np.round(values), _NONE + 1, -_NONE - 1), nan=_NONE)
        # Of two genes with one name the first is shown, so it is written last.
        places = genes.get_indexer(table["names"]), groups.get_indexer(table["group"])
        grid[places[0][::-1], places[1][::-1]] = np.asarray(whole)[::-1]
        return base64.b64encode(zlib.compress(grid[:-1].tobytes(), 3)).decode()

    def ranks(markers: pd.DataFrame) -> pd.Series:
        return markers.groupby("group", observed=True).cumcount() + 1

    tables = {}
    if of_types is not None:
        levels = of_types.levels
        tables["share"] = packed(levels, 100 * levels["pct_nz_group"])
        tables["mean"] = packed(levels, 100 * levels["mean"])
        tables["rank"] = packed(of_types.markers, ranks(of_types.markers))
    if of_nearest is not None:
        clusters = pd.Index(results.tree.names)
        tables["nearest"] = packed(of_nearest.markers, ranks(of_nearest.markers), clusters)
    responses = [
        own for one in compared for _, own in one.genes.groupby("condition", observed=True)
    ]
    for number, own in enumerate(responses[:_MOST_CONDITIONS]):
        is_changed = own["pvals_adj"] < USUAL_FDR
        tables[f"fold{number}"] = packed(own, 100 * own["logfoldchanges"])
        tables[f"pval{number}"] = packed(own, 100 * np.log10(own["pvals_adj"].clip(_LEAST_PVAL)))
        # As search.js reads them: 0 for no change, 1 for a response, and 2 for ambient RNA.
        tables[f"kind{number}"] = packed(own, is_changed * (1.0 + own["ambient"]))
    symbols = gene_symbols(adata)
    return {
        "names": genes.tolist(),
        "symbols": [symbols.get(name, "") for name in genes] if symbols else [],
        "types": types.tolist(),
        "tested": [name in of_types.tested for name in types] if of_types else [],
        "nearest": results.clusters["nearest"].tolist(),
        "conditions": [
            f"{own['condition'].iloc[0]} against {own['reference'].iloc[0]}"
            for own in responses[:_MOST_CONDITIONS]
        ],
        "hasMore": len(responses) > _MOST_CONDITIONS,
        "tables": tables,
    }
