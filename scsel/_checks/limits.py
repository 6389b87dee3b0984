"""Sizes beyond which scsel refuses to start, checked before anything is allocated."""

from typing import NamedTuple


class Limit(NamedTuple):
    """The most of something that scsel takes."""

    most: int
    what: str

    def check(self, value: int, remedy: str) -> None:
        """Refuse a value above the limit."""
        if value > self.most:
            raise ValueError(
                f"This needs {value:,} {self.what}, above the limit of {self.most:,}. {remedy}"
            )


# Each is far above real use, and keeps one array or one loop to a few GB or some minutes.
CLUSTERS = Limit(500, "clusters")
LABELS = Limit(2_000, "clusters")
STARTS = Limit(1_000, "k-means starts")
ITERATIONS = Limit(100_000, "iterations per start")
COVARIANCE = Limit(5_000, "rows and columns in a dense covariance matrix")
EMBEDDING = Limit(500_000_000, "values in a dense embedding")
TRACE = Limit(500_000_000, "labels (cells x starts) in the record of the clustering")
WALK = Limit(2_000_000_000, "labels (cells x starts x iterations) in memory per pair")
GENE_TABLE = Limit(200_000_000, "covariances (genes x embedding dimensions)")
MARKERS = Limit(100_000_000, "results (clusters x genes)")
SUMS = Limit(500_000_000, "sums (clusters x dimensions x (dimensions + batches))")
CONDITIONS = Limit(200, "conditions")
PSEUDOBULK = Limit(1_000_000_000, "sums (types x replicates x genes)")
