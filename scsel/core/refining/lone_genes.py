"""Borders that rest on one gene.

Counts are whole numbers, so every gene has a gap between no count and one. In a small panel, or
with scaled genes, the principal components resolve single genes, and clusters follow those gaps.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from ..markers.excerpt import Excerpt
from ..markers.witnesses import LEAST_EFFECT
from ..numerics.cell_sums import pool
from ..numerics.groups import crosstab
from ..separation.measure import N_NEAREST, cut_distance
from .technical import Cause, Finding

#: The standard errors from which a gene differs. Of 100 genes, one does by chance in 20 borders.
_DIFFERS = 3.5
_PANEL = 100
#: A second gene may differ by chance, or be what the neighbour rests on.
_MOST_GENES = 2
#: The ratio by which the first gene's effect must top the third's.
_STANDS_OUT = 2
#: The share of its precision that a comparison must keep within blocks. With less, as where depths
#: hardly overlap, genes would fail to differ for lack of cells.
_LEAST_OVERLAP = 0.5


def find_one_gene(excerpt: Excerpt, centroids: np.ndarray, sizes: np.ndarray) -> dict[int, Finding]:
    """The clusters that differ from a larger neighbour in one gene."""
    rows = np.arange(len(excerpt.labels))
    sums, squares, _ = pool(excerpt.slab, rows, excerpt.labels, len(sizes))
    n_cells = np.maximum(np.bincount(excerpt.labels, minlength=len(sizes)), 1)[:, None]
    variances = np.maximum(squares.toarray() / n_cells - (sums.toarray() / n_cells) ** 2, 1e-300)
    n_batches = int(excerpt.batches.max()) + 1
    portions = excerpt.labels * n_batches + excerpt.batches
    in_portions = pool(excerpt.slab, rows, portions, len(sizes) * n_batches).sums
    in_batches = crosstab(excerpt.labels, excerpt.batches, (len(sizes), n_batches))

    def effects_of(own: int, other: int) -> np.ndarray:
        """Each gene's difference within batches, in standard deviations."""
        shares = in_batches[own] / np.maximum(in_batches[own] + in_batches[other], 1)
        weights = np.zeros(in_batches.shape)
        weights[own] = 1 - shares
        weights[other] = -shares
        used = np.flatnonzero(weights * in_batches)
        difference = weights.ravel()[used] @ in_portions[used] / (shares @ in_batches[other] or 1)
        return np.abs(difference) / np.sqrt(variances[[own, other]].mean(axis=0))

    findings = {}
    order = np.argsort(sizes, kind="stable")
    for position, own in enumerate(order[:-1].tolist()):
        larger = order[position + 1 :]
        distances = cdist(centroids[own, None], centroids[larger])[0]
        for other in larger[np.argsort(distances)[:N_NEAREST]].tolist():
            effects = effects_of(own, other)
            if _carry_the_border(effects) and (genes := _lone_genes(excerpt, own, other)):
                findings[own] = Finding(Cause.ONE_GENE, (other,), genes)
                break
    return findings


def _carry_the_border(effects: np.ndarray) -> bool:
    """Whether two genes alone part the sides as far as a Gaussian's halves, and no third is near.

    Between a few cells, no gene has many standard errors, however much they differ.
    """
    if len(effects) <= _MOST_GENES:
        return False
    third, *first = np.sort(effects)[-_MOST_GENES - 1 :]
    return bool(np.linalg.norm(first) >= cut_distance(0.5) and first[-1] >= _STANDS_OUT * third)


def _lone_genes(excerpt: Excerpt, own: int, other: int) -> tuple[int, ...]:
    """The one or two genes that differ, if no more do."""
    found = excerpt.compare([own], [other])
    # Among thousands of genes, several have those standard errors by chance, with slight effects.
    is_sure = np.abs(found.scores) >= -ndtri(ndtr(-_DIFFERS) * _PANEL / len(found.scores))
    is_large = np.abs(found.effects) >= LEAST_EFFECT
    genes = np.flatnonzero((np.abs(found.scores) >= _DIFFERS) & (is_sure | is_large))
    if len(genes) > _MOST_GENES or found.overlap < _LEAST_OVERLAP:
        return ()
    if np.linalg.norm(found.effects[genes]) < cut_distance(0.5):  # it was depth, or a batch
        return ()
    return tuple(excerpt.genes[genes[np.argsort(-np.abs(found.effects[genes]))]].tolist())


def hosts_of(findings: dict[int, Finding], n_clusters: int) -> np.ndarray:
    """Per cluster: itself, or the largest of those that the ``findings`` join it to."""
    hosts = np.arange(n_clusters)
    for own, finding in findings.items():
        hosts[hosts == hosts[own]] = hosts[finding.clusters[0]]
    return hosts
