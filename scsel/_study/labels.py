"""A column of labels with its embedding and samples, and the test that it gets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import limits
from .._data.columns import (
    BatchKey,
    Partition,
    Samples,
    read_given_labels,
    read_partition,
    read_samples,
)
from .._data.smoothing import warn_if_x_is_smoothed
from .._store.clustering import KMeansRecord, check_exists, is_clustering
from .._store.fields import EMBEDDING
from .._store.following import default_key
from .._store.grounds import pack_grounds
from .._store.own_clusters import Changed, changed_since, follow_clustering
from .._store.ranking import COPY
from ..core.numerics.blocks import Cells
from ..core.numerics.fingerprint import fingerprint
from .depth import read_depth
from .embedding import read_embedding, refuse_aligned, usable_cells
from .study import Study
from .suspects import warn_of_copy, warn_of_embedding, warn_of_graph


class Clustered(NamedTuple):
    """A clustering that may be tested. ``points`` are those of the labelled cells."""

    record: KMeansRecord
    points: np.ndarray
    names: dict[int, str]


def read_clustered(adata: AnnData, key: str, column: str) -> Clustered | Changed:
    """The clustering ``key`` with the names in ``obs[column]``, or what has changed since."""
    found = follow_clustering(adata, key, column)
    if isinstance(found, Changed):
        return found
    record, names = found
    use_rep = str(record.params["use_rep"])
    if use_rep != "X" and use_rep not in adata.obsm:
        return changed_since(f"adata.obsm[{use_rep!r}] was removed", column)
    points = read_embedding(adata, use_rep, record.labels >= 0, is_known=True)
    if fingerprint(points) != record.fingerprint:
        return changed_since(f"Cells were reordered, or the embedding {use_rep!r} changed", column)
    return Clustered(record, points, names)


@dataclass(frozen=True)
class Labels:
    """Labels as they were read."""

    study: Study
    key: str  # under which results are stored
    column: str  # of obs
    codes: np.ndarray  # per cell of the AnnData; -1 for none
    names: dict[int, str]  # in the order of the categories
    use_rep: str
    points: np.ndarray  # of the labelled cells
    samples: Samples  # of the labelled cells
    #: If scsel made the clusters: their record, or what has changed since.
    own: Clustered | Changed | None = None
    #: If the points are a PCA of these cells alone, and no part of the AnnData: its genes.
    own_genes: pd.Index | None = None

    @property
    def adata(self) -> AnnData:
        """The cells."""
        return self.study.adata

    @cached_property
    def labelled(self) -> np.ndarray:
        """Which cells of the AnnData have a label."""
        return self.codes >= 0

    @cached_property
    def given(self) -> np.ndarray:
        """The labels of those cells."""
        return self.codes[self.labelled]

    @cached_property
    def partition(self) -> Partition:
        """The column, by which a stored result knows these clusters again."""
        return read_partition(self.adata, self.column)

    @property
    def categorical(self) -> pd.Categorical:
        """The labels of all cells, as text."""
        position = np.full(max(self.names) + 2, -1)
        position[list(self.names)] = np.arange(len(self.names))
        return pd.Categorical.from_codes(position[self.codes], list(self.names.values()))

    @property
    def identity(self) -> dict[str, Any]:
        """What a tree stores to know the given clusters again, whatever they are then called."""
        numbers = self.partition.numbers(list(self.names.values()))
        return {
            "groupby": self.column,
            "given_partition": self.partition.checksum,
            "given_numbers": numbers,
        }

    def spread(self, codes: np.ndarray, names: list[str]) -> pd.Categorical:
        """A column for all cells, in which the labelled ones have these ``codes``."""
        of_cells = np.full(len(self.codes), -1)
        of_cells[self.labelled] = codes
        return pd.Categorical.from_codes(of_cells, names)

    @property
    def params(self) -> dict[str, Any]:
        """What a result stores of the study."""
        columns = self.samples.columns
        params = {
            "use_rep": self.use_rep,
            "grounds": pack_grounds(self.adata, self.labelled, columns),
        }
        return params | ({"batch_key": np.array(columns, object)} if columns else {})

    @property
    def has_trace(self) -> bool:
        """Whether they are k-means clusters without holdout, whatever has changed since."""
        return self.own is not None and "trace" in self.adata.uns[self.key]

    def choose_test(self) -> Literal["exact", "holdout", "any labels"]:
        """scsel's own clusters have their own test, in the embedding that was clustered."""
        if isinstance(self.own, Changed):
            raise self.own
        if self.own is None or self.use_rep != self.own.record.params["use_rep"]:
            return "any labels"
        return "exact" if self.has_trace else "holdout"

    def as_clustered(self) -> "Labels":
        """scsel's own labels, numbered as in their record. The exact tests have no samples."""
        assert isinstance(self.own, Clustered)
        samples = self.samples
        if self.has_trace:
            refuse_samples(self.study.told.get("batch_key") or self.study.told.get("donor_key"))
            samples = read_samples(self.adata, [], self.labelled)
        return replace(self, codes=self.own.record.labels, names=self.own.names, samples=samples)

    def cells(self, depth: str | None) -> tuple[Cells, dict[str, str]]:
        """The labelled cells with the depths that the argument names, and what to store of that."""
        if self.has_trace and not isinstance(self.own, Changed) and self.choose_test() == "exact":
            if depth not in ("auto", None):
                raise ValueError("depth applies only to clusters made with holdout. Leave it out.")
            depth = None
        source, depths = read_depth(self.adata, depth, self.labelled, self.use_rep)
        everyone = np.ones(len(self.given), bool)
        n_clusters = max(self.names) + 1
        cells = Cells(self.points, self.given, n_clusters, everyone, self.samples.codes, depths)
        return cells, {} if source is None else {"depth": source}

    def check_embedding(self) -> None:
        """Warn of an embedding that would mislead a test."""
        warn_of_embedding(self.use_rep, self.points)
        warn_of_copy(self.adata, self.use_rep)
        if self.use_rep != EMBEDDING:
            warn_if_x_is_smoothed(self.adata)
        if not isinstance(self.own, Clustered) and not self.samples.columns:
            warn_of_graph(self.adata)

    def check_sums(self) -> None:
        """Refuse sizes at which the clusters' sums for a trained direction do not fit."""
        size = self.points.shape[1]
        remedy = "Pass a smaller embedding as use_rep."
        limits.COVARIANCE.check(size, remedy)
        limits.SUMS.check(len(self.names) * size * (size + len(self.samples.names)), remedy)


def read_labels(study: Study, key: str) -> Labels:
    """The labels that ``key`` names. scsel's k-means clusters keep the embedding that they had."""
    adata = study.adata
    key = default_key(adata, key)
    own_key = key
    if isinstance(key, str) and not is_clustering(adata, key):
        own_key = key.removesuffix(COPY) if is_clustering(adata, key.removesuffix(COPY)) else key
    check_exists(adata, own_key)
    column = key if key in adata.obs else own_key

    own = read_clustered(adata, own_key, column) if is_clustering(adata, own_key) else None
    if isinstance(own, Changed) and column not in adata.obs:
        raise own
    if isinstance(own, Changed) and column != own_key:  # a copy that has gone its own way
        own, own_key = None, column
    given = read_given_labels(adata, column)
    points = None
    if isinstance(own, Clustered):
        given = given.among(own.record.labels >= 0)  # cells that failed QC may have a name
        use_rep = (
            study.get("use_rep") if "use_rep" in study.told else str(own.record.params["use_rep"])
        )
        points = own.points if use_rep == own.record.params["use_rep"] else None
    else:
        use_rep = study.use_rep
    if points is None:
        points = read_embedding(adata, use_rep, given.codes >= 0, compact=True)
    refuse_aligned(adata, use_rep)

    study = study.without(column)
    samples = study.samples(given.codes >= 0)
    if column in samples.columns:
        raise ValueError(
            f"batch_key names the labels themselves, {column!r}, so no batch has two clusters to "
            "compare. Pass the column of samples or donors."
        )
    return Labels(study, own_key, column, *given, use_rep, points, samples, own)


def unclustered(study: Study) -> Labels:
    """One label for all cells that passed QC, for a tool that clusters them itself."""
    use_rep = study.use_rep
    is_usable = usable_cells(study.adata)
    if not is_usable.any():
        raise ValueError("adata has no cell that passed QC. Check the filters applied to it.")
    points = read_embedding(study.adata, use_rep, is_usable, compact=True)
    refuse_aligned(study.adata, use_rep)
    codes = np.where(is_usable, 0, -1)
    return Labels(study, "", "", codes, {0: "all"}, use_rep, points, study.samples(is_usable))


def refuse_samples(batch_key: BatchKey) -> None:
    """The exact tests have no blocks."""
    if batch_key is not None and batch_key is not False:
        raise ValueError(
            "The exact trace and final tests cannot compare within batches. To use batch_key, "
            "cluster with holdout=True, or copy the labels to a new column of adata.obs and test "
            "that as labels made elsewhere."
        )
