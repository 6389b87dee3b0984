"""Writing the columns that refining makes, without losing any of the user's."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._colours import distinct_colours
from .._data.columns import Partition, read_partition
from .._store import fields
from .._store.edits import keep_column
from .._store.following import written_columns
from .._store.naming import BY_HAND, NAMING, find_naming, names_table, type_column
from .._store.ranking import retire_rankings
from .._store.results import check_results_key, results_key, save_results
from .._store.tree import ASSESSED, GROUP, MADE, STATE, aligned_key, find_tree, is_refined
from .._study.labels import Labels
from .assessment import pack_assessment
from .refining import Refinement, numbered


def check_new_key(adata: AnnData, key: str, groupby: str) -> None:
    """Refuse to overwrite anything but earlier refined labels."""
    fields.check_key(key)
    is_ours = is_refined(adata, key)
    for column in (key, key + GROUP, key + STATE):
        if (
            column == groupby
            or results_key(adata, key) == key
            or (column in adata.obs and not is_ours)
        ):
            raise ValueError(
                f"adata.obs[{column!r}] would be overwritten, and is the input or holds no earlier "
                "labels of this tool. Pass another key_added."
            )
    check_results_key(adata, key)


def pack_refinement(
    labels: Labels, refinement: Refinement, params: dict[str, Any]
) -> tuple[dict[str, pd.Categorical], dict[str, Any]]:
    """The columns by their suffixes, and the record."""
    codes, names, assessment, states, lone_genes, history, _ = refinement
    numbers, checksum = Partition.numbering(codes)
    params = params | {"partition": checksum}
    record = pack_assessment(labels, assessment, codes, names, numbers, params, genes=lone_genes)
    group_of, groups = pd.factorize(record["merged"])
    state_names = numbered([names[cluster] for cluster in states.clusters], ".")
    state_numbers, state_checksum = Partition.numbering(states.codes)
    record["refinement"] |= history | {
        "group_partition": Partition.numbering(group_of[codes])[1],
        "states": {
            "names": np.array(state_names, object),
            "clusters": states.clusters,
            "sizes": np.bincount(states.codes),
            "genes": np.array(states.genes, object),
            "numbers": state_numbers,
            "partition": state_checksum,
        },
    }
    columns = {
        "": labels.spread(codes, names),
        GROUP: labels.spread(group_of[codes], list(groups)),
        STATE: labels.spread(states.codes, state_names),
    }
    return columns, record


def save_refinement(
    adata: AnnData, key: str, columns: dict[str, pd.Categorical], record: dict[str, Any]
) -> None:
    """Write the ``columns`` by their suffixes, and their ``record``, in place of earlier ones."""
    edited = [
        end for end in columns if key + end in adata.obs and _is_edited(adata, key, key + end)
    ]
    is_same = key in adata.obs and adata.obs[key].array.equals(columns[""])
    if not is_same:
        _retire_types(adata, key)
    for suffix, labels in columns.items():
        save_column(adata, key + suffix, labels, is_edited=suffix in edited)
    save_results(
        adata,
        key,
        record["params"]["partition"],
        {MADE: record},
        without=[ASSESSED] + [NAMING] * (not is_same),
    )


def save_column(adata: AnnData, column: str, labels: pd.Categorical, *, is_edited: bool) -> None:
    """Write labels with their colours. If earlier ones were edited, they are kept."""
    is_same = column in adata.obs and adata.obs[column].array.equals(labels)
    if column in adata.obs and not is_same:
        if is_edited:
            keep_column(adata, column)
        retire_rankings(adata, column)
    # Colours that the user has chosen stay, as long as the labels do.
    if not is_same or f"{column}_colors" not in adata.uns:
        adata.uns[f"{column}_colors"] = distinct_colours(len(labels.categories))
    adata.obs[column] = labels


def save_aligned(adata: AnnData, key: str, cells: np.ndarray, aligned: np.ndarray | None) -> None:
    """Write the aligned embedding of ``cells``, with NaN for others, or drop an earlier one."""
    adata.obsm.pop(aligned_key(key), None)
    if aligned is not None:
        values = np.full((adata.n_obs, aligned.shape[1]), np.nan, np.float32)
        values[cells] = aligned
        adata.obsm[aligned_key(key)] = values


def has_edited_types(adata: AnnData, key: str) -> bool:
    """Whether the column of types of the clusters ``key`` has anything of the user's own."""
    naming = find_naming(adata, key)
    assert naming is not None
    names = set(adata.obs[naming["column"]].dropna().astype(str))
    is_as_written = names <= set(naming["table"]["type"]) and type_column(adata, key) is not None
    return not is_as_written or bool((names_table(naming)["source"] == BY_HAND).any())


def _retire_types(adata: AnnData, key: str) -> None:
    """Drop the types of clusters that are about to be replaced. The user's own names are kept."""
    if (naming := find_naming(adata, key)) is None or (column := naming["column"]) not in adata.obs:
        return
    if has_edited_types(adata, key):
        keep_column(adata, column)
    retire_rankings(adata, column)
    del adata.obs[column]


def _is_edited(adata: AnnData, key: str, column: str) -> bool:
    tree = find_tree(adata, key)
    assert tree is not None
    if (written := written_columns(tree, key).get(column)) is None:
        return True
    try:
        now = read_partition(adata, column)
    except ValueError:  # it holds no labels any more
        return True
    # Dropping cells changes the checksum too, but is no edit.
    has_all_cells = np.count_nonzero(now.codes >= 0) == tree.sizes.sum()
    has_new_names = not set(now.names.values()) <= set(written.names)
    return has_new_names or (has_all_cells and now.checksum != written.checksum)
