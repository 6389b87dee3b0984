"""Changes that are no response: ambient RNA, and genes that some samples never measured."""

import numpy as np

from .design import Model

#: Ambient RNA is up to a tenth of a cell's counts in usual data, and so is its part of a change.
#: The rest is room for noise.
_AMBIENT = 0.15
#: A gene with so many expected counts is never absent by chance.
_SURE = 20
#: A gene that is switched off keeps under this share of its expected counts.
_NEARLY_OFF = 0.05
#: A sample has another list of genes if it lacks so many sure genes: more than a knockout, or the Y
#: chromosome, takes. In a small panel, a few will do if they are this share of all.
_MANY_GENES = 20
_FEW_GENES = 5
_SHARE_OF_PANEL = 0.02


def are_ambient(own: np.ndarray, of_all_cells: np.ndarray, model: Model) -> np.ndarray:
    """For each gene, whether its change in a type is a faint echo of that in the whole samples.

    Both have the genes' shares of the counts, as genes x the model's replicates.
    """
    contrast = np.where(
        model.is_treated, 1 / model.is_treated.sum(), -1 / (~model.is_treated).sum()
    )
    change, overall = own @ contrast, of_all_cells @ contrast
    return (change * overall > 0) & (np.abs(change) <= _AMBIENT * np.abs(overall))


def unmeasured_genes(
    in_samples: np.ndarray, in_types: np.ndarray, libraries: np.ndarray
) -> np.ndarray:
    """Samples x genes: the zeros that come from joining different lists of genes.

    The counts are samples x genes and types x genes, and ``libraries`` is samples x types. Expected
    counts follow each sample's types, so a type that it lacks leaves no gap. A response turns genes
    down by all degrees, where a join leaves exact zeros.
    """
    is_zero = in_samples == 0
    expected = libraries @ (in_types / np.maximum(libraries.sum(axis=0), 1)[:, None])
    is_sure = expected >= _SURE
    is_missing = is_sure & is_zero
    n_missing = is_missing.sum(axis=1)
    n_nearly = (is_sure & ~is_zero & (in_samples < _NEARLY_OFF * expected)).sum(axis=1)
    least = np.clip(_SHARE_OF_PANEL * is_sure.sum(axis=1), _FEW_GENES, _MANY_GENES)

    found = np.zeros(in_samples.shape, bool)
    for sample in np.flatnonzero((n_missing >= least) & (n_missing > 2 * n_nearly)):
        if not found[sample, is_missing[sample]].all():
            has_same_list = is_zero[:, is_missing[sample]].all(axis=1)
            found[has_same_list] |= is_zero[has_same_list].all(axis=0) & ~is_zero.all(axis=0)
    return found
