"""The table of the clusters' names: by markers, by each cell's label, or by the user's word."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._data.columns import Partition, as_name, read_given_labels, read_partition
from .._data.features import gene_mask, gene_names, gene_symbols
from .._store.conditions import as_columns
from .._store.following import made_with, read_verdicts
from .._store.naming import BY_HAND, BY_LABELS, BY_MARKERS, BY_TABLE, BY_VERDICT
from .._store.tree import GROUP, is_refined
from .._study.embedding import read_embedding
from .._study.expression import Expression
from .._study.study import Study
from .._warnings import recorded_warnings, silenced, warn
from ..core.markers.excerpt import choose_cells
from ..core.naming.naming import Namer
from ..core.naming.table import CellType, TypeTree, builtin_types, find_species, ontology_ids
from ..core.numerics.groups import by_first_row, crosstab
from ..core.refining.technical import Cause
from ..core.refining.verdicts import Verdict
from ..core.separation.ties import take_turns
from .new_labels import save_column

_COLUMNS: dict[str, Any] = {
    "name": "",
    "ontology_id": "",
    "score": np.nan,
    "markers": "",
    "marker_shares": "",
    "runner_up": "",
    "runner_up_score": np.nan,
    "source": "",
}
#: What CellTypist, SingleR and Azimuth call a cell that they cannot name.
_NO_LABEL = {"unassigned", "unknown", "heterogeneous", "unlabelled", "unlabeled", "na", "none"}
#: The share of a cluster's cells that one label must top. A bare majority is a mixture.
_MAJORITY = 0.6
#: What Cell Ranger puts before a symbol where there are several genomes.
_GENOME = re.compile(r"^(?:GRC[hm]\d+\S*?|hg\d+|mm\d+)_+")

#: With fewer cells, the markers that part a subtype from its siblings are often missed.
_CRUMB_CELLS = 50


def no_names(n_clusters: int) -> pd.DataFrame:
    """The table in which no cluster has a name."""
    return pd.DataFrame(
        {
            name: np.full(n_clusters, value, float if value != "" else object)
            for name, value in _COLUMNS.items()
        }
    )


def name_by_markers(study: Study, column: str, types: list[CellType] | None) -> pd.DataFrame:
    """From a few hundred cells of each cluster. Without ``types``, scsel's table is taken."""
    adata = study.adata
    clusters = read_partition(adata, column)
    table = no_names(len(clusters.names))
    expression = study.any_expression()
    if expression is None or not expression.has_shares:
        return _give_up(table, "naming needs counts or their logs, and there are none")
    symbols = _symbols(adata, expression.matrix.var)
    source = BY_TABLE if types is None else BY_MARKERS
    if types is None:
        if (species := find_species(symbols)) is None:
            return _give_up(table, "the genes are not those of a mammal")
        types = builtin_types(species)
    tree = TypeTree(types, symbols)
    if not any(tree.markers):
        return _give_up(
            table, f"no gene has a marker's symbol (they are named like {symbols[0]!r})"
        )

    labelled = clusters.codes >= 0
    codes = np.argsort(list(clusters.names))[clusters.codes[labelled]]
    together = _named_together(adata, column)
    codes = together[codes]
    points, turns = _points_and_turns(study, labelled)
    rows = choose_cells(codes, turns)
    levels = _shares_of_counts(expression, np.flatnonzero(labelled)[rows])
    weights = (np.bincount(codes) / np.bincount(codes[rows]))[codes[rows]]
    samples = study.without(column).samples(labelled).codes[rows]
    namer = Namer(
        tree,
        levels,
        weights,
        codes[rows],
        samples,
        None if points is None else points[rows],
        is_blind=source == BY_TABLE,
    )
    if not namer.scorer.is_measured.any():
        return _give_up(table, "too few markers of any type were measured")
    if source == BY_TABLE and namer.is_chance():
        return _give_up(table, "none has the markers of a known type")

    named = namer.name(_wholes(adata, column, labelled, codes))
    for cluster, own in enumerate(named[number] for number in together):
        found: dict[str, Any] = {"runner_up_score": own.runner_up_score}
        found |= {} if own.runner_up is None else {"runner_up": types[own.runner_up].name}
        if own.node is not None:
            found |= {
                "name": types[own.node].name,
                "ontology_id": types[own.node].ontology_id,
                "score": own.score,
                "markers": ", ".join(symbols[gene] for gene in own.markers),
                "marker_shares": ", ".join(f"{share:.2f}" for share in own.shares),
                "source": source,
            }
        table.loc[cluster, list(found)] = list(found.values())
    return table if table["name"].any() else _give_up(table, "none has the markers of a known type")


def name_by_labels(adata: AnnData, column: str, labels: str) -> pd.DataFrame:
    """Each cluster takes the label of a clear majority of its cells."""
    clusters = read_partition(adata, column)
    given = read_given_labels(adata, labels)
    labelled = clusters.codes >= 0
    shape = len(clusters.names), len(given.names) + 1
    cells = crosstab(clusters.codes[labelled], given.codes[labelled] + 1, shape)[
        list(clusters.names)
    ]
    names = np.array(["", *(given.names[code] for code in range(len(given.names)))], object)
    is_label = np.array([bool(name) and name.casefold() not in _NO_LABEL for name in names])
    shares = cells / cells.sum(axis=1, keepdims=True) * is_label
    table = no_names(len(cells))
    for cluster, own in enumerate(shares):
        first, second = np.argsort(-own, kind="stable")[:2]
        if own[first] > _MAJORITY:
            _set_name(table, cluster, names[first], BY_LABELS)
            table.loc[cluster, "score"] = own[first]
            first = second
        if own[first]:
            table.loc[cluster, ["runner_up", "runner_up_score"]] = names[first], own[first]
    return table


def call_technical(adata: AnnData, column: str, table: pd.DataFrame) -> None:
    """Name the clusters that have a technical verdict for that."""
    names = list(read_partition(adata, column).names.values())
    with silenced(), suppress(ValueError):
        tree = read_verdicts(adata, column, must_be_current=True)
        verdicts = (
            {}
            if tree is None or tree.refinement is None
            else dict(zip(tree.names, tree.refinement["verdicts"], strict=True))
        )
        for cluster, name in enumerate(names):
            if verdicts.get(name) in list(Cause):
                _set_name(table, cluster, str(verdicts[name]), BY_VERDICT)


def overrule(table: pd.DataFrame, clusters: list[str], names: Any) -> None:
    """Apply a mapping from clusters, or from the types that they have so far, to names."""
    if not isinstance(names, Mapping | pd.Series):
        raise ValueError('names must map clusters to names, as in {"A1": "T cell"}.')
    given = {as_name(key).strip(): name for key, name in names.items()}
    so_far = table["name"].tolist()
    if unknown := [key for key in given if key not in clusters and key not in filter(None, so_far)]:
        raise ValueError(
            f"names has {unknown[0]!r}, which is no cluster and no type. "
            f"The clusters are {clusters}."
        )
    for position, (cluster, earlier) in enumerate(zip(clusters, so_far, strict=True)):
        key = cluster if cluster in given else earlier
        if key in given and (key == cluster or key not in clusters):
            name = "" if pd.isna(given[key]) else as_name(given[key]).strip()
            if name != earlier:
                _set_name(table, position, name, BY_HAND)


def _set_name(table: pd.DataFrame, cluster: int, name: str, source: str) -> None:
    """What the markers had said becomes the runner-up."""
    row = table.loc[cluster]
    kept = ["name", "score"] if row["name"] else ["runner_up", "runner_up_score"]
    values = dict(
        _COLUMNS, name=name, source=source, ontology_id=ontology_ids().get(name.casefold(), "")
    )
    values["runner_up"], values["runner_up_score"] = row[kept]
    table.loc[cluster, list(values)] = list(values.values())


def _give_up(table: pd.DataFrame, cause: str) -> pd.DataFrame:
    warn(
        f"The clusters keep their letters, since {cause}. To name them, pass your own markers or "
        "names."
    )
    return table


def _symbols(adata: AnnData, var: pd.DataFrame) -> list[str]:
    """Each feature's symbol. One that is no gene, such as an antibody, gets none that matches."""
    known = gene_symbols(adata)
    rows = zip(gene_names(var), gene_mask(var), strict=True)
    return [
        _GENOME.sub("", known.get(name, name)) if is_gene else f"({name})" for name, is_gene in rows
    ]


def _points_and_turns(study: Study, labelled: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Any embedding, and the order in which cells are chosen: that of refining, if it can be."""
    with suppress(ValueError):
        points = read_embedding(study.adata, study.use_rep, labelled, compact=True)
        return points, take_turns(points)
    return None, pd.util.hash_array(np.array(study.adata.obs_names[labelled], object))


def _named_together(adata: AnnData, column: str) -> np.ndarray:
    """A number for each cluster. A crumb that is not shown to differ shares its neighbour's.

    Its own few cells would give it a vaguer name, and the two would then pass for two types.
    """
    names = list(read_partition(adata, column).names.values())
    numbers = np.arange(len(names))
    with silenced():
        tree = (
            read_verdicts(adata, column, must_be_current=True)
            if is_refined(adata, column)
            else None
        )
    if tree is not None and tree.refinement is not None:
        places = pd.Index(names).get_indexer(tree.names)
        mates = tree.refinement["cause_clusters"][:, 0]
        is_crumb = (tree.sizes < _CRUMB_CELLS) & (tree.sizes < tree.sizes[mates]) & (mates >= 0)
        for own in np.flatnonzero(is_crumb & (tree.refinement["verdicts"] == Verdict.NOT_SHOWN)):
            numbers[numbers == numbers[places[own]]] = numbers[places[mates[own]]]
    return by_first_row(numbers)


def _shares_of_counts(expression: Expression, rows: np.ndarray) -> sparse.csr_array:
    values = expression.take(rows).astype(float)
    if expression.scale == "logs":
        values.data = np.expm1(values.data * np.log(expression.log_base))
    values.data[~(values.data > 0)] = 0
    totals = np.maximum(values @ gene_mask(expression.matrix.var), 1e-300)
    values.data /= np.repeat(totals, np.diff(values.indptr))
    return values


def _wholes(
    adata: AnnData, column: str, labelled: np.ndarray, codes: np.ndarray
) -> list[np.ndarray]:
    """For refined clusters their populations, and for states their clusters too."""
    key = made_with(adata, column)
    wholes = []
    for name in (key + GROUP, key) if is_refined(adata, key) else ():
        if name in adata.obs and name != column:
            of_cells = read_partition(adata, name).codes[labelled] + 1
            wholes.append(by_first_row(crosstab(codes, of_cells).argmax(axis=1)))
    return wholes if column != key + GROUP else []


def pack_naming(
    clusters: Partition, table: pd.DataFrame, column: str, params: dict[str, Any]
) -> tuple[pd.Categorical, dict[str, Any]]:
    """The column of types, and the record."""
    names = list(clusters.names.values())
    taken = set(table["name"])
    # A cluster without a name must not fall into a type that happens to be called like it.
    types = [
        name or cluster + "*" * (cluster in taken)
        for name, cluster in zip(table["name"], names, strict=True)
    ]
    table = table.assign(
        cluster=names, type=types, n_cells=np.bincount(clusters.codes + 1)[1:][list(clusters.names)]
    )
    of_clusters, found = pd.factorize(np.array(types, object))
    codes = np.append(of_clusters[np.argsort(list(clusters.names))], -1)[clusters.codes]
    return pd.Categorical.from_codes(codes, list(found)), {
        "params": params,
        "column": column,
        "partition": clusters.checksum,
        "numbers": np.array(list(clusters.names)),
        "columns": np.array(list(table), object),
        "table": as_columns(table.to_dict("records")),
        "warnings": recorded_warnings(),
    }


def save_types(adata: AnnData, column: str, types: pd.Categorical, *, is_edited: bool) -> None:
    """Write the column. Results follow types that only get new names, so those stay."""
    if column in adata.obs and not is_edited:
        with suppress(ValueError):
            if (
                read_partition(adata, column).checksum
                == Partition.numbering(types.codes[types.codes >= 0])[1]
            ):
                adata.obs[column] = types
    save_column(adata, column, types, is_edited=is_edited)
