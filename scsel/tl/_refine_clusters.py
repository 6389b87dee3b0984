"""Labels that have lost nothing real, and have no invented borders."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from .._checks import arguments
from .._checks.arguments import RandomState
from .._data.columns import BatchKey
from .._steps.new_labels import check_new_key, pack_refinement, save_aligned, save_refinement
from .._steps.refining import refine
from .._steps.subclusters import read_restriction, subcluster
from .._store.fields import transaction
from .._study.labels import read_labels, unclustered
from .._study.study import Study, place_of
from .._warnings import recording
from ..core.numerics.workers import serial_blas


@recording()
def refine_clusters(
    adata: AnnData,
    groupby: str | None = None,
    *,
    restrict_to: tuple[str, Sequence[str]] | None = None,
    split: bool = True,
    alpha: float = 0.05,
    use_rep: str | None = None,
    batch_key: BatchKey = None,
    donor_key: BatchKey = None,
    layer: str | None = None,
    rng: RandomState = 0,
    key_added: str = "refined",
    copy: bool = False,
) -> AnnData | None:
    """Remove the borders that a clustering invented, find the types it missed, and group them.

    Clusters are joined if they differ no more than the parts of one population would, and split
    if they hide clusters that clearly differ more. That is judged by their *separation*, an effect
    size. Cells at a border then move to the cluster that they fit best. The results are put into
    groups, between which a valley in the density of the cells is proven. So the resolution that
    you start from matters little. Each cluster then gets a verdict, as from
    :func:`assess_clusters`.

    Parameters
    ----------
    adata
        Cells with an embedding.
    groupby
        The column of ``obs`` with the labels to start from, which is not changed. Cells without
        a label stay so. With None, scsel starts from a Leiden of its own on all cells that passed
        QC.
    restrict_to
        A column and some of its clusters, as in scanpy, to look for subtypes in. Their cells get
        their own genes and PCA from the counts. The other clusters stay as they are. Pass a
        ``key_added`` too, so that the parents stay.
    split
        Look for types within each cluster, and move cells across borders. With False, clusters
        are only joined, whole.
    alpha
        The chance of any false border between the groups.
    use_rep
        The ``obsm`` key of the embedding, or ``"X"``. The default is the :doc:`study's <study>`. It
        should not be an integrated one, even if the labels come from one.
    batch_key
        The ``obs`` column of samples, or a list of columns. The default is the study's, and False
        sets that aside. Clusters are then compared within samples. Those that share none are joined
        if they are counterparts: one type, by how it differs from the others in its sample. One
        that many samples lack becomes a state of its neighbour, unless a valley parts them.
    donor_key
        The column of donors, which later steps take as replicates. Without samples, each is one.
    layer
        The counts, or their logs, of which a few hundred cells a cluster are read for the verdicts
        and the states. The default is the study's. Without any, the embedding alone decides.
    rng
        A seed or a :class:`numpy.random.Generator`.
    key_added
        The column for the refined labels.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets three columns of ``obs``, with their colours in
        ``uns``: ``f"{key_added}_group"`` has the groups ``"A"``, ``"B"``, ..., largest first;
        ``key_added`` their clusters ``"A1"``, ``"A2"``, or ``"B"`` where a group has one; and
        ``f"{key_added}_state"`` the states ``"A1.1"``, ``"A1.2"`` within a cluster, whose
        borders are real but graded. The subclusters of ``"A1"`` are ``"A1,1"``, ``"A1,2"``. Also
        sets ``uns[f"scsel_{key_added}"]``, which :func:`scsel.get.clusters_df` and the plots read.
        With samples, ``obsm[f"X_{key_added}_aligned"]`` has the cells without their samples'
        shifts. It is for maps, and tests refuse it.
    """
    arguments.check_anndata(adata, copy=copy)
    split = arguments.flag("split", split)
    alpha = arguments.share("alpha", alpha)
    generator, stored_rng = arguments.seeded(rng)
    study = Study.of(
        adata, batch_key=batch_key, donor_key=donor_key, expression=place_of(layer), use_rep=use_rep
    )
    params: dict[str, Any] = {"alpha": alpha, "split": split, "rng": stored_rng}
    parents = None
    if restrict_to is not None:
        labels, parents = read_restriction(study, restrict_to)
        if groupby not in (None, labels.column):
            raise ValueError("restrict_to names the labels to start from. Leave groupby out.")
        params["restrict_to"] = np.array([labels.names[own] for own in parents], object)
    else:
        labels = unclustered(study) if groupby is None else read_labels(study, groupby)
    params |= labels.identity if labels.column else {}
    check_new_key(adata, key_added, labels.column)

    with serial_blas():
        if parents is None:
            refinement = refine(labels, alpha, generator, split=split)
        else:
            refinement = subcluster(labels, parents, alpha, generator, split=split)
    columns, record = pack_refinement(labels, refinement, params)
    adata = adata.copy() if copy else adata
    with transaction(adata):
        save_refinement(adata, key_added, columns, record)
        save_aligned(adata, key_added, labels.labelled, refinement.aligned)
        study.save(adata)
    return adata if copy else None
