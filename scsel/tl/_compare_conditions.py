"""What a treatment or a disease does to each type."""

from collections.abc import Sequence

from anndata import AnnData

from .._checks import arguments
from .._data.columns import (
    BatchKey,
)
from .._steps.conditions import ConditionsJob
from .._steps.one_read import run_jobs
from .._store.conditions import check_conditions_key
from .._store.fields import transaction
from .._store.following import default_key
from .._study.study import Study, place_of


def compare_conditions(
    adata: AnnData,
    groupby: str = "refined",
    condition_key: str | None = None,
    *,
    reference: str | float | None = None,
    batch_key: BatchKey = None,
    donor_key: BatchKey = None,
    covariates: Sequence[str] = (),
    layer: str | None = None,
    min_cells: int = 10,
    key_added: str = "conditions",
    copy: bool = False,
) -> AnnData | None:
    """Compare conditions within each cell type, and its share, with donors as replicates.

    The counts of each type are summed for each donor and condition, normalised for composition
    (TMM), and fitted by voom with moderated t. Donors who span conditions are compared with
    themselves. Each type's cells are tested against those of the types that do not change.
    :doc:`conditions` explains the method and its limits.

    Parameters
    ----------
    adata
        Cells with labels and raw counts, in memory, backed or in Dask.
    groupby
        The column of ``obs`` with the types. Cells without a label are left out.
    condition_key
        The column of ``obs`` with two or more conditions; by default the :doc:`study's <study>`.
        Letter case and spaces do not matter, and cells with a blank or "NA" are left out.
    reference
        The condition that the others are compared with. The default is the study's, or else the one
        that is named like a control, or else the first category.
    batch_key, donor_key
        The columns of samples, and of their donors. The defaults are the study's, and False sets
        one aside. Samples of one donor in one condition are one replicate.
    covariates
        Columns of ``obs``, such as age or sex. Numbers get a slope: make a column categorical if
        its numbers are only names. One that varies within a donor is averaged over each type's
        cells, and one that says nothing is dropped.
    layer
        The layer with the counts; by default the study's.
    min_cells
        The cells of a type with which a replicate counts for its genes. For shares, it needs so
        many of all types together.
    key_added
        Where to store the result.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``uns[key_added]``, which
        :func:`scsel.get.conditions_df`, :func:`scsel.get.shares_df`, :func:`scsel.pl.conditions`
        and :func:`scsel.write_report` read.
    """
    arguments.check_anndata(adata, copy=copy)
    check_conditions_key(adata, key_added)
    min_cells = arguments.integer("min_cells", min_cells, 1)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates or ())
    study = Study.of(
        adata,
        batch_key=batch_key,
        donor_key=donor_key,
        condition_key=condition_key,
        reference=reference,
        counts=place_of(layer),
    )
    job = ConditionsJob(study, default_key(adata, groupby), covariates, min_cells)
    run_jobs([job])
    adata = adata.copy() if copy else adata
    with transaction(adata):
        job.save(adata, key_added)
        study.save(adata)
    return adata if copy else None
