"""Reading a few hundred cells of each cluster, for its witnesses and its technical causes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._data.features import gene_mask, gene_names, gene_symbols
from .._data.mitochondria import find_mito
from .._store.fields import EMBEDDING, SELECTED
from .._study.depth import read_depth
from .._study.expression import Expression
from .._study.labels import Labels
from .._study.scanpy_keys import find_loadings
from ..core.markers.excerpt import Excerpt, choose_cells
from ..core.numerics.blocks import Cells
from ..core.refining.lone_genes import find_one_gene
from ..core.refining.technical import Cause, Finding, Profiles, find_technical
from ..core.separation.clustering import Clustering
from ..core.separation.ties import take_turns

#: The squared loadings of a component add up to one. With less, some of its genes were dropped.
_WHOLE = 0.999


@dataclass(frozen=True)
class Reading:
    """What the expression says of some clusters. Without any, it says nothing."""

    labels: Labels
    expression: Expression | None
    excerpt: Excerpt | None

    @classmethod
    def of(cls, labels: Labels, codes: np.ndarray) -> "Reading":
        """For the clusters in which the labelled cells have the ``codes``."""
        expression = labels.study.any_expression()
        if expression is None or not codes.any():
            return cls(labels, expression, None)
        depth = (
            read_depth(labels.adata, "auto", labels.labelled, "X")[1]
            if expression.has_ties
            else None
        )
        cells = Cells(
            labels.points, codes, codes.max() + 1, codes >= 0, labels.samples.codes, depth
        )
        turns = take_turns(labels.points)
        rows = choose_cells(codes, turns)
        return cls(labels, expression, read_excerpt(labels, expression, cells, rows, turns))

    @property
    def basis(self) -> str:
        """What the verdicts could use: "counts", "scaled counts" or only the "geometry"."""
        if self.expression is None or not self.expression.has_ties:
            return "geometry"
        has_depth = self.excerpt is None or (
            self.excerpt.depth and self.excerpt.depth.logs is not None
        )
        return "counts" if self.expression.has_shares and has_depth else "scaled counts"

    def pooled(self, pools: np.ndarray) -> "Reading":
        """The reading in which cluster ``k`` has become ``pools[k]``."""
        return replace(self, excerpt=self.excerpt and self.excerpt.pooled(pools))

    def witnesses(self) -> Excerpt | None:
        """The genes that can be witnesses, if there are any."""
        if self.expression is None or self.excerpt is None:
            return None
        may_witness = outside_embedding(self.labels, self.expression.matrix.var)
        return self.excerpt.of_genes(may_witness) if may_witness.any() else None

    def one_gene(self, clustering: Clustering) -> dict[int, Finding]:
        """The clusters that differ from a larger neighbour in one gene."""
        if self.excerpt is None or self.basis == "geometry":
            return {}
        common = self.excerpt.of_genes(np.ones(self.excerpt.genes.max() + 1, bool))
        return find_one_gene(common, clustering.centroids, clustering.sizes)

    def technical(self, clustering: Clustering) -> dict[int, Finding]:
        """The clusters of doublets, of another depth, and of low quality."""
        if self.expression is None or self.excerpt is None or self.basis != "counts":
            return {}
        is_mito = find_mito(self.expression.matrix.var)[self.excerpt.genes]
        profiles = Profiles.of(self.excerpt, clustering.n_clusters, is_mito)
        return find_technical(profiles, clustering.sizes)

    def causes(self, findings: dict[int, Finding]) -> dict[int, str]:
        """The genes, or the damage, that each finding names."""
        damage = {False: "few genes", True: "much mitochondrial RNA"}
        return {
            cluster: damage[own.is_mitochondrial]
            if own.cause is Cause.LOW_QUALITY
            else self.name_genes(own.genes)
            for cluster, own in findings.items()
        }

    def name_genes(self, genes: tuple[int, ...]) -> str:
        """Their symbols, with commas between."""
        if self.expression is None or not genes:
            return ""
        symbols = gene_symbols(self.labels.adata)
        names = gene_names(self.expression.matrix.var)[list(genes)]
        return ", ".join(symbols.get(name, name) for name in names)


def read_excerpt(
    labels: Labels, expression: Expression, cells: Cells, rows: np.ndarray, turns: np.ndarray
) -> Excerpt:
    """The genes' values in the ``rows`` of the labelled ``cells``."""
    values = expression.take(np.flatnonzero(labels.labelled)[rows])
    genes = np.flatnonzero(gene_mask(expression.matrix.var))
    values.data[~np.isfinite(values.data)] = 0
    return Excerpt(
        values if len(genes) == values.shape[1] else values[:, genes],
        genes,
        cells.labels[rows],
        turns[rows],
        cells.batches[rows],
        cells.depth and cells.depth.of(rows),
        expression.base_of_logs,
    )


def outside_embedding(labels: Labels, var: pd.DataFrame) -> np.ndarray:
    """Which genes of ``var`` are known to have had no part in the embedding.

    Highly variable genes never count, since the labels may come from another embedding of them.
    """
    if labels.own_genes is not None:
        return ~gene_names(var).isin(labels.own_genes) & gene_mask(var)
    adata = labels.adata
    use_rep = labels.use_rep
    loadings = find_loadings(adata, use_rep)
    masks = [] if loadings is None else [loadings.any(axis=1)]
    for column in ("highly_variable", *[SELECTED] * (use_rep == EMBEDDING)):
        if column in adata.var and set(adata.var[column].dropna()) <= {False, True}:
            masks.append(adata.var[column].ne(False).to_numpy(bool, na_value=True))
    if use_rep == "X" or not masks or not (was_used := np.any(masks, axis=0)).any():
        return np.zeros(len(var), bool)
    names = gene_names(var)
    known = gene_names(adata.var)
    is_outside = ~names.isin(known[was_used]) & gene_mask(var)
    # Genes that only raw has were outside, if the loadings show that they miss none.
    is_whole = loadings is not None and (loadings[:, 0] ** 2).sum() > _WHOLE
    return is_outside if is_whole and known.isin(names).all() else is_outside & names.isin(known)
