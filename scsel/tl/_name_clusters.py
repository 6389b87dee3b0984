"""Which cells are these?"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext

import pandas as pd
from anndata import AnnData

from .._checks import arguments
from .._checks.marker_lists import read_markers
from .._data.columns import read_given_labels
from .._steps.naming import (
    call_technical,
    name_by_labels,
    name_by_markers,
    overrule,
    pack_naming,
    save_types,
)
from .._steps.new_labels import has_edited_types
from .._store.clustering import check_exists
from .._store.fields import check_key, storable, transaction
from .._store.following import default_key, read_names
from .._store.naming import NAMING, TYPE, find_naming
from .._store.results import check_results_key, save_results
from .._study.study import Study, place_of
from .._warnings import recording, silenced


@recording()
def name_clusters(
    adata: AnnData,
    groupby: str = "refined",
    *,
    markers: Mapping[str, Sequence[str]] | pd.DataFrame | None = None,
    labels: str | None = None,
    names: Mapping[str, str | None] | None = None,
    layer: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Suggest a cell type for each cluster, and say when there is none.

    By default the names come from scsel's own table of human and mouse types, which is
    model-labelled. It needs no download, and no tissue to be chosen. Where the evidence is split,
    the name is the common ancestor, such as "T or NK cell". A name is a suggestion, and no test:
    check its markers in :func:`scsel.get.names_df`. :doc:`names` explains the method.

    Parameters
    ----------
    adata
        Cells with labels, and counts or their logs. Genes need symbols, in ``var_names`` or in a
        column of ``var``.
    groupby
        The column of ``obs`` with the clusters.
    markers
        Your own markers, in place of the table: a dict of each type's genes, as for scanpy's plots,
        or a table with the columns ``source`` and ``target``, as for decoupler.
    labels
        A column of ``obs`` with a type for each cell, as from CellTypist or SingleR. A cluster
        takes the label of over 60% of its cells, or none.
    names
        Names that overrule all others, by cluster or by present type. None takes a name away.
        Passed alone, it corrects the stored names, and reads nothing.
    layer
        The counts, or their logs; by default the :doc:`study's <study>`.
    key_added
        The column for the types; ``f"{groupby}_type"`` by default.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``obs[key_added]``, in which clusters of one name are
        one type, a technical cluster is called by its verdict, and any other keeps its own name.
        Also sets ``uns[f"scsel_{groupby}"]["naming"]``, which :func:`scsel.get.names_df` reads.
    """
    arguments.check_anndata(adata, copy=copy)
    if markers is not None and labels is not None:
        raise ValueError("markers and labels are two sources of names. Pass only one of them.")
    groupby = default_key(adata, groupby)
    check_exists(adata, groupby)
    clusters = read_given_labels(adata, groupby)
    stored = find_naming(adata, groupby)
    column = key_added or (stored["column"] if stored else storable(groupby + TYPE))
    check_key(column)
    check_results_key(adata, groupby)
    is_ours = stored is not None and stored["column"] == column
    if column in adata.obs and not is_ours:
        raise ValueError(
            f"adata.obs[{column!r}] would be overwritten, and holds no earlier names of these "
            "clusters. Pass another key_added."
        )
    study = Study.of(adata, expression=place_of(layer))

    only_corrects = names is not None and markers is None and labels is None and layer is None
    is_corrected = only_corrects and stored is not None and stored["partition"] == clusters.checksum
    if is_corrected:
        table = read_names(adata, groupby).drop(columns=["cluster", "type", "n_cells"])
    else:
        if labels is not None:
            table = name_by_labels(adata, groupby, labels)
        else:
            with silenced() if only_corrects else nullcontext():
                table = name_by_markers(
                    study, groupby, None if markers is None else read_markers(markers)
                )
        call_technical(adata, groupby, table)
    if names is not None:
        overrule(table, list(clusters.names.values()), names)

    is_edited = (
        is_ours and column in adata.obs and not is_corrected and has_edited_types(adata, groupby)
    )
    params = dict(stored["params"]) if stored and is_corrected else {"labels": labels or ""}
    types, record = pack_naming(clusters, table, column, params)
    adata = adata.copy() if copy else adata
    with transaction(adata):
        save_types(adata, column, types, is_edited=is_edited)
        save_results(adata, groupby, clusters.checksum, {NAMING: record})
        study.save(adata)
    return adata if copy else None
