"""How well a marker singles out its cluster, whatever its p-value."""

import numpy as np


def specificity(
    own: np.ndarray, reference: np.ndarray, rivals: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For each gene, from 0 to 1, where 1 is a gene in all of a cluster's cells and in no others.

    ``own`` and ``reference`` are mean counts, and ``rivals`` has those of each cluster in the
    reference. It is the product of the ``shares`` of cells that have the gene, the part of its
    level that the reference lacks, and the cluster's part of the squared levels of all clusters.
    So a ribosomal gene fails by the second, and one that two types share by the third.
    """
    own = np.maximum(own, 1e-100)
    beyond_reference = np.clip(1 - reference / own, 0, 1)
    return shares * beyond_reference * own**2 / (own**2 + (rivals**2).sum(axis=0))
