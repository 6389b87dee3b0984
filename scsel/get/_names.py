"""The table of the clusters' names."""

import pandas as pd
from anndata import AnnData

from .._store.following import default_key, read_names
from .._store.naming import named_key

_COLUMNS = (
    "cluster", "name", "ontology_id", "score", "markers", "marker_shares", "runner_up",
    "runner_up_score", "source", "type", "n_cells",
)  # fmt: skip


def names_df(adata: AnnData, key: str = "refined") -> pd.DataFrame:
    """A row for each cluster, with its suggested name and the evidence.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.name_clusters`.
    key
        The column of clusters, or that of their types.

    Returns
    -------
    pandas.DataFrame
        ``cluster``; its ``name`` and ``ontology_id`` in the Cell Ontology, NaN if it has none; the
        ``score``, from 0 to 1, and no probability; the ``markers`` that speak for the name, and
        in ``marker_shares`` the share of the cluster's cells that has each; the ``runner_up`` and
        its ``runner_up_score``; the name's ``source``; the cluster's ``type`` in the column of
        types; and ``n_cells``. For ``labels=``, a score is a share of the cells.
    """
    key = default_key(adata, key)
    table = read_names(adata, named_key(adata, key) or key)[list(_COLUMNS)]
    lacking = {
        name: table[name].where(table[name] != "") for name in ("name", "ontology_id", "runner_up")
    }
    return table.assign(**lacking)
