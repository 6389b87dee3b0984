"""One gene's difference in each batch. A ranking does not store these, so they are recomputed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.features import gene_names
from .._store.following import reference_of
from .._store.own_clusters import find_cluster
from .._study.donors import read_donors
from .._study.labels import read_labels
from .._warnings import silenced
from ..core.markers.contrasts import block_sums
from ..core.markers.estimates import compare
from ..core.markers.levels import group_sums
from .ranking import study_of_ranking


def sample_differences(
    adata: AnnData, ranking: Mapping[str, Any], group: str, gene: str
) -> pd.DataFrame:
    """The ``weight`` and ``difference`` of each batch that has both sides, within its strata."""
    params = ranking["params"]
    with silenced():  # the ranking gave the warnings
        study = study_of_ranking(adata, params)
        labels = read_labels(study, params["labels"])
        labels = replace(
            labels, samples=read_donors(study, labels.samples, labels.labelled).samples
        )
        expression = study.expression()
        cells, _ = labels.cells(params.get("depth"))
    columns = np.flatnonzero(gene_names(expression.matrix.var) == gene)
    if len(columns) != 1 or labels.partition.checksum != ranking["partition"]:
        raise ValueError(
            f"The data have changed since the ranking, or the name {gene!r} is not unique. Run "
            "scsel.tl.rank_genes_groups again, with unique gene names."
        )
    cluster = find_cluster(labels.names, group)
    references = None
    if params["reference"] != "rest":
        references = [find_cluster(labels.names, reference_of(ranking, group))]
    (comparison,) = compare(cells, [cluster], references)
    layout, sides, _ = comparison
    in_cluster = np.where(cells.labels == cluster, cells.batches, cells.n_batches)
    sums = [block_sums(layout, sides), group_sums(in_cluster, cells.n_batches + 1)]
    (of_blocks, *_), (totals, *_) = expression.read(labels.labelled, sums)

    expected = layout.shares[:, sides[0]] * of_blocks[:, columns[0]]
    excess = totals[:-1, columns[0]] - np.bincount(layout.batches, expected, layout.n_batches)
    table = pd.DataFrame(
        {"weight": comparison.batch_weights[:, 0], "difference": excess}, labels.samples.names
    )
    table = table[table["weight"] > 0]
    return table.assign(difference=table["difference"] / table["weight"])
