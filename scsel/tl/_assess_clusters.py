"""Verdicts on any labels."""

from anndata import AnnData

from .._checks import arguments
from .._checks.arguments import RandomState
from .._data.columns import BatchKey
from .._steps.assessment import assess_labels
from .._store.fields import transaction
from .._store.results import check_results_key, save_results
from .._store.tree import ASSESSED
from .._study.study import Study, place_of


def assess_clusters(
    adata: AnnData,
    groupby: str = "refined",
    *,
    alpha: float = 0.05,
    use_rep: str | None = None,
    batch_key: BatchKey = None,
    donor_key: BatchKey = None,
    layer: str | None = None,
    rng: RandomState = 0,
    copy: bool = False,
) -> AnnData | None:
    """Give a verdict on each cluster, and leave the labels as they are.

    The verdicts are those of :func:`refine_clusters`; :func:`scsel.get.clusters_df` explains them.

    Parameters
    ----------
    adata
        Cells with labels and an embedding.
    groupby
        The column of ``obs`` with the labels, such as your names for the refined clusters.
    alpha, use_rep, batch_key, donor_key, layer, rng
        As for :func:`refine_clusters`.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``uns[f"scsel_{groupby}"]["assessment"]``, which
        :func:`scsel.get.clusters_df`, :func:`scsel.pl.borders`, :func:`scsel.pl.samples`,
        :func:`scsel.pl.split` and :func:`scsel.write_report` read.
    """
    arguments.check_anndata(adata, copy=copy)
    alpha = arguments.share("alpha", alpha)
    study = Study.of(
        adata, batch_key=batch_key, donor_key=donor_key, expression=place_of(layer), use_rep=use_rep
    )
    key, record = assess_labels(study, groupby, alpha, rng)
    check_results_key(adata, key)
    adata = adata.copy() if copy else adata
    with transaction(adata):
        save_results(adata, key, record["params"]["partition"], {ASSESSED: record})
        study.save(adata)
    return adata if copy else None
