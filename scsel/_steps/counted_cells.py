"""The cells that refining and assessing count: each once, the unlabelled ones too."""

from typing import NamedTuple

import numpy as np

from .._data.columns import read_partition, read_samples
from .._store.fields import QC
from .._study.embedding import embedded_cells, read_embedding
from .._study.labels import Labels
from .._warnings import warn
from ..core.separation.clustering import Clustering, distinct_cells
from ..core.separation.embedding import Embedding

#: The share of cells that may be copies without a warning. A few occur in any shallow data.
_FEW_COPIES = 0.01


class CountedCells(NamedTuple):
    """Clusters are numbered in the order of their names."""

    clustering: Clustering
    given: np.ndarray  # per labelled cell, its cluster
    rows: np.ndarray  # per labelled cell, its row in the clustering
    #: Per cluster: itself or, if it has nothing but copies, that of the cells that it repeats.
    hosts: np.ndarray

    def of_labelled(self, values: np.ndarray) -> np.ndarray:
        """A value for each labelled cell, from one for each row of the clustering.

        A copy of a cell in another cluster goes with most of its own cluster's cells.
        """
        found = values[self.rows]
        given = self.hosts[self.given]
        is_apart = self.clustering.labels[self.rows] != given
        for cluster in np.unique(given[is_apart]):
            usual = np.bincount(values[self.clustering.labels == cluster]).argmax()
            found[is_apart & (given == cluster)] = usual
        return found


def count_cells(labels: Labels, rng: np.random.Generator) -> CountedCells:
    """The clustering of the labels."""
    labels.check_sums()
    is_counted = labels.labelled
    if labels.own_genes is None:
        labels.check_embedding()
        is_counted = is_counted | _bystanders(labels)
    points = labels.points
    samples = labels.samples.codes
    if is_counted.sum() > len(points):
        adata = labels.adata
        points = read_embedding(adata, labels.use_rep, is_counted, is_known=True, compact=True)
        samples = read_samples(adata, labels.samples.columns, is_counted).codes
    codes = labels.categorical.codes[is_counted].astype(np.int64)
    clustering, rows = distinct_cells(Embedding(points, samples, samples), codes, rng)
    if (n_copies := len(codes) - len(clustering.labels)) > _FEW_COPIES * len(codes):
        warn(
            f"{n_copies:,} of {len(codes):,} cells are copies of others in the embedding. "
            "Each is counted once, which costs power. Remove duplicate cells, or use an embedding "
            "with continuous values."
        )
    given, rows = codes[codes >= 0], rows[codes >= 0]
    hosts = np.arange(clustering.n_clusters)
    is_empty = clustering.sizes[given] == 0
    hosts[given[is_empty]] = clustering.labels[rows[is_empty]]
    return CountedCells(clustering, given, rows, hosts)


def _bystanders(labels: Labels) -> np.ndarray:
    """The cells without a label that still count. Left out, they would look like a valley."""
    adata = labels.adata
    is_counted = ~labels.labelled
    if QC in adata.obs:
        is_counted &= ~adata.obs[QC].eq(False).to_numpy(bool, na_value=False)
    for column in labels.samples.columns:
        is_counted &= read_partition(adata, column).codes >= 0
    if is_counted.any():
        is_counted &= embedded_cells(adata, labels.use_rep)
    return is_counted
