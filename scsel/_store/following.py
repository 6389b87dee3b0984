"""Stored results, under the names that the clusters have now."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks.arguments import check_anndata
from .._data.columns import Partition, is_constant, read_partition
from .._warnings import warn, with_new_names
from .clustering import is_clustering
from .conditions import load_conditions
from .grounds import edited_grounds
from .naming import BY_HAND, find_naming, named_column, names_table, type_column
from .own_clusters import Changed, find_cluster, follow_clustering
from .pair_tests import PairTests, load_pair_tests
from .ranking import load_ranking, ranking_keys, renamed
from .results import find_results
from .tree import (
    ASSESSED,
    GROUP,
    MADE,
    REFINED,
    STATE,
    StoredTree,
    find_tree,
    is_refined,
    load_tree,
)


def current_names(
    adata: AnnData, key: str, stored: dict[int, str], params: Mapping[str, Any] | None = None
) -> dict[int, str]:
    """The names in ``obs[key]`` if it still has the clusters that were tested, else ``stored``."""
    if not is_clustering(adata, key):
        labels = _unchanged(adata, key, find_results(adata, key)["partition"], params)
        return labels.names if labels else stored
    found = follow_clustering(adata, key, key)
    if isinstance(found, Changed):
        _warn_of_change(key)
        return stored
    return found[1]


def read_pair_tests(adata: AnnData, key: str) -> PairTests:
    """The tests of pairs."""
    check_anndata(adata, writes=False)
    tests = load_pair_tests(adata, key)
    return replace(tests, names=current_names(adata, key, tests.names, tests.params))


def read_tree(adata: AnnData, key: str) -> StoredTree:
    """The tree, with the names that its clusters or groups have now."""
    check_anndata(adata, writes=False)
    return _under_present_names(adata, key, load_tree(adata, key))


def read_verdicts(adata: AnnData, key: str, *, must_be_current: bool = False) -> StoredTree | None:
    """The latest tree with verdicts on ``obs[key]``, under the present names.

    If the labels have changed since, it comes with a warning, unless it ``must_be_current``.
    """
    check_anndata(adata, writes=False)
    tree = find_tree(adata, key, ASSESSED) or find_tree(adata, key)
    if tree is None or tree.refinement is None:
        if key == REFINED and key not in adata.obs:
            raise ValueError(
                "adata has no refined clusters. Run scsel.tl.refine_clusters first, or pass "
                "another column of labels as key."
            )
        return None
    if must_be_current and not is_current(adata, key, tree.params["partition"], tree.params):
        return None
    return _under_present_names(adata, key, tree)


class Written(NamedTuple):
    """A column as refining wrote it."""

    names: list[str]
    checksum: str


def written_columns(tree: StoredTree, key: str) -> dict[str, Written]:
    """The columns that were written with the tree of ``obs[key]``."""
    assert tree.refinement is not None
    columns = {
        key: Written(tree.names, tree.params["partition"]),
        key + GROUP: Written(tree.merged, tree.refinement["group_partition"]),
    }
    if states := tree.refinement.get("states"):
        columns[key + STATE] = Written(list(states["names"]), states["partition"])
    return columns


def is_as_refined(adata: AnnData, column: str) -> np.ndarray | None:
    """If refining drew all borders of ``obs[column]``: each label's cluster, as a number."""
    key = find_origin(adata, column)
    tree = None if key is None else find_tree(adata, key)
    if key is None or tree is None or tree.refinement is None:
        return None
    written = written_columns(tree, key)
    source = column if column in written else key + STATE if key + STATE in written else key
    if not _has_checksum(adata, source, written[source].checksum):
        return None
    if column != key + STATE:
        return np.arange(len(read_partition(adata, column).names))
    states = tree.refinement["states"]
    return states["clusters"][np.argsort(states["numbers"])]


def find_nearest_stored(adata: AnnData, column: str) -> dict[int, int] | None:
    """Each cluster's nearest, if ``obs[column]`` has verdicts that still describe it."""
    tree = find_tree(adata, column, ASSESSED) or find_tree(adata, column)
    if tree is None or tree.refinement is None or is_clustering(adata, column):
        return None
    if not _has_checksum(adata, column, tree.params["partition"]):
        return None
    nearest = tree.groups[tree.refinement["nearest"]]
    return dict(zip(tree.groups.tolist(), nearest.tolist(), strict=True))


def made_with(adata: AnnData, column: str) -> str:
    """The refined clusters whose groups or states ``column`` holds, or else itself."""
    keys = (column, column.removesuffix(GROUP), column.removesuffix(STATE))
    return next((key for key in keys if is_refined(adata, key)), column)


def refined_keys(adata: AnnData) -> list[str]:
    """The columns of refined clusters: the default first, and those of subclusters last."""
    keys = [key for key in adata.obs if isinstance(key, str) and is_refined(adata, key)]
    is_closer = {key: "restrict_to" in find_results(adata, key)[MADE]["params"] for key in keys}
    return sorted(keys, key=lambda key: (is_closer[key], key != REFINED))


def default_key(adata: AnnData, key: str) -> str:
    """``key``, unless it is a function's default and names nothing: then the refined clusters."""
    check_anndata(adata, writes=False)
    is_default = isinstance(key, str) and key in ("scsel", "scsel_merged", REFINED)
    if not is_default or key in adata.obs or find_results(adata, key):
        return key
    return next(iter(refined_keys(adata)), key)


def shown_key(adata: AnnData, key: str | None) -> str:
    """``key``; by default the types of the refined clusters if any is named, or else those."""
    if key is not None:
        return default_key(adata, key)
    key = default_key(adata, REFINED)
    return named_column(adata, key) or key


def whole_ranking(adata: AnnData, column: str, reference: str) -> str | None:
    """The key of a ranking of all genes and all of these very clusters."""
    n_clusters = len(read_partition(adata, column).names)
    for key in ranking_keys(adata):
        ranking = adata.uns[key]
        params = ranking["params"]
        is_whole = len(ranking["names"].dtype.names) == n_clusters and params.get("is_whole")
        is_wanted = params.get("labels") == column and str(params["reference"]) == reference
        # scanpy's filter leaves a copy in which the names of most genes are missing.
        if (
            is_wanted
            and is_whole
            and not key.endswith("_filtered")
            and is_current(adata, column, ranking.get("partition", ""), params)
        ):
            return key
    return None


def find_origin(adata: AnnData, column: str) -> str | None:
    """The refined clusters from which ``obs[column]`` follows, by giving each state one name."""
    if is_refined(adata, key := made_with(adata, column)):
        return key
    if column not in adata.obs or is_clustering(adata, column):
        return None
    codes = read_partition(adata, column).codes
    for key in refined_keys(adata):
        if find_results(adata, key)[MADE]["params"].get("groupby") == column:
            continue
        states = read_partition(adata, key + STATE if key + STATE in adata.obs else key).codes
        own = states[codes >= 0]
        if len(own) and own.min() >= 0 and is_constant(codes[codes >= 0], own).all():
            return key
    return None


def is_current(adata: AnnData, column: str, checksum: str, record: Mapping[str, Any]) -> bool:
    """Whether the labels have their checksum, and the record's further columns theirs."""
    if not _has_checksum(adata, column, checksum):
        return False
    return not edited_grounds(adata, record, read_partition(adata, column))


def _has_checksum(adata: AnnData, column: str, checksum: str) -> bool:
    return column in adata.obs and read_partition(adata, column).checksum == checksum


def _under_present_names(adata: AnnData, key: str, tree: StoredTree) -> StoredTree:
    labels = _unchanged(adata, key, tree.params["partition"], tree.params)
    if labels is None:
        return tree
    names = [labels.names[k] for k in tree.groups]
    given = _given_names(adata, tree)
    if tree.refinement is None:
        return replace(tree, names=given or tree.names, merged=names)
    refinement = dict(tree.refinement)
    then = dict(zip(tree.names, names, strict=True))
    refinement["warnings"] = [with_new_names(message, then) for message in refinement["warnings"]]
    refinement["given"] = given or refinement["given"]
    states = refinement.get("states")
    if states and _has_checksum(adata, key + STATE, states["partition"]):
        present = read_partition(adata, key + STATE).names
        refinement["states"] = {**states, "names": [present[k] for k in states["numbers"]]}
    merged = _group_names(adata, key, labels, tree)
    return replace(tree, names=names, merged=merged, refinement=refinement)


def _given_names(adata: AnnData, tree: StoredTree) -> list[str] | None:
    """What the clusters that were merged or refined are called now, if they are still there."""
    params = tree.params
    if "given_partition" not in params or params["groupby"] not in adata.obs:
        return None
    given = _unchanged(adata, str(params["groupby"]), params["given_partition"])
    return given and [given.names[number] for number in params["given_numbers"]]


def _group_names(adata: AnnData, key: str, labels: Partition, tree: StoredTree) -> list[str]:
    """What each refined cluster's group is called now, if the groups are still the same."""
    assert tree.refinement is not None
    if key + GROUP not in adata.obs or "group_partition" not in tree.refinement:
        return tree.merged
    groups = _unchanged(adata, key + GROUP, tree.refinement["group_partition"])
    if groups is None:
        return tree.merged
    group_of = np.empty(len(labels.names) + 1, int)
    group_of[labels.codes] = groups.codes
    return [groups.names[group] for group in group_of[tree.groups]]


def read_ranking(adata: AnnData, key: str) -> Mapping[str, Any]:
    """The ranking under the clusters' present names, or with a warning if they have changed."""
    check_anndata(adata, writes=False)
    ranking = load_ranking(adata, key)
    if "partition" not in ranking:
        return ranking
    labels = _unchanged(
        adata, str(ranking["params"]["labels"]), ranking["partition"], ranking["params"]
    )
    if labels is None or "numbers" not in ranking:
        return ranking
    return renamed(ranking, labels.names)


def read_conditions(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Compared conditions under the types' present names, or with a warning if they changed."""
    check_anndata(adata, writes=False)
    record = load_conditions(adata, key)
    labels = _unchanged(
        adata, str(record["params"]["labels"]), record["partition"], record["params"]
    )
    if labels is None:
        return record
    names = [labels.names[number] for number in record["numbers"]]
    then = dict(zip(record["groups"], names, strict=True))
    warnings = [with_new_names(message, then) for message in record["warnings"]]
    return {**record, "groups": names, "warnings": warnings}


def read_names(adata: AnnData, key: str) -> pd.DataFrame:
    """The table of names, with an empty text for none. It follows edits of both columns."""
    naming = find_naming(adata, key)
    if naming is None:
        raise ValueError(f"The clusters {key!r} have no names. Run scsel.tl.name_clusters first.")
    table = names_table(naming)
    if (clusters := _unchanged(adata, key, naming["partition"])) is None:
        return table
    table = table.set_index(naming["numbers"]).loc[list(clusters.names)].reset_index(drop=True)
    table["cluster"] = list(clusters.names.values())
    if (column := type_column(adata, key)) is not None:
        types = read_partition(adata, column)
        of_clusters = np.empty(len(clusters.names) + 1, int)
        of_clusters[clusters.codes] = types.codes
        now = np.array([types.names[own] for own in of_clusters[list(clusters.names)]], object)
        is_edited = now != table["type"].to_numpy(object)
        table.loc[is_edited, ["ontology_id", "markers", "marker_shares"]] = ""
        table.loc[is_edited, ["score", "source"]] = np.nan, BY_HAND
        table["name"] = table["name"].where(~is_edited, now)
        table["type"] = now
    return table


def reference_of(ranking: Mapping[str, Any], group: str) -> str:
    """The name of what a ranked group was compared with."""
    if "references" not in ranking:
        return str(ranking["params"]["reference"])
    return str(ranking["references"][ranking["names"].dtype.names.index(group)])


def ranked_group(ranking: Mapping[str, Any], group: object) -> str:
    """The name of a group in the ranking; by default the first."""
    groups = list(ranking["names"].dtype.names)
    if group is not None and str(group) not in groups:
        raise ValueError(
            f"Genes were not ranked for {group!r}. Pass one of {groups}, or run "
            "scsel.tl.rank_genes_groups again."
        )
    return str(groups[0] if group is None else group)


def _unchanged(
    adata: AnnData, column: str, checksum: str, params: Mapping[str, Any] | None = None
) -> Partition | None:
    """The labels if they still have this checksum, and else a warning.

    There is one too if another column has changed on which a result with these ``params`` rests.
    """
    labels = None
    with suppress(ValueError):
        labels = read_partition(adata, column)
    if labels is None or labels.checksum != checksum:
        _warn_of_change(column)
        return None
    for name in edited_grounds(adata, params or {}, labels):
        warn(
            f"adata.obs[{name!r}] changed after the test. These results are for its values as they "
            "were then. Run the test again."
        )
    return labels


def _warn_of_change(column: str) -> None:
    warn(
        f"The cells or the labels in adata.obs[{column!r}] changed after the test. These results "
        "are for the clusters as they were then, and under their names of then. Run the test again."
    )


def find_truncated_pair(tests: PairTests, first: object, second: object) -> int:
    """The position of a pair that has a truncation set."""
    if tests.params["conditioning"] == "holdout":
        raise ValueError(
            "The holdout test weights the null law smoothly and has no truncation set. "
            "For one, cluster with scsel.tl.kmeans(adata, n_clusters, holdout=False)."
        )
    a, b = sorted(find_cluster(tests.names, name) for name in (first, second))
    if a == b:
        raise ValueError(f"Both clusters are {first!r}. Name two different ones.")
    pair = int(np.flatnonzero((tests.columns["a"] == a) & (tests.columns["b"] == b))[0])
    if not tests.columns["statistic"][pair] > 0:
        raise ValueError(
            f"Clusters {first!r} and {second!r} were too small to test, or have the same mean, so "
            "they have no truncation set. Choose another pair."
        )
    return pair
