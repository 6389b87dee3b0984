"""Marker genes without double dipping."""

from collections.abc import Iterable
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._checks import arguments, scanpy_options
from .._checks.arguments import RandomState
from .._checks.noise import Covariance, Sigma
from .._data.columns import BatchKey
from .._steps.one_read import run_jobs
from .._steps.ranked_columns import Ordering
from .._steps.ranking import RankingOptions, plan_rankings
from .._store.fields import transaction
from .._store.ranking import DEFAULT_KEY, check_ranking_key
from .._store.results import check_results_key
from .._study.study import Study, place_of


def rank_genes_groups(
    adata: AnnData,
    groupby: str = "scsel",
    *,
    groups: Literal["all"] | Iterable[str] = "all",
    reference: str = "rest",
    layer: str | None = None,
    use_raw: bool | None = None,
    n_genes: int | None = None,
    rankby_abs: bool = False,
    pts: bool = False,
    corr_method: Literal["benjamini-hochberg", "bonferroni"] = "benjamini-hochberg",
    correct_across_groups: bool = False,
    use_rep: str | None = None,
    batch_key: BatchKey = None,
    donor_key: BatchKey = None,
    replicates: bool | None = None,
    cross_fit: bool = True,
    depth: str | None = "auto",
    rng: RandomState = 0,
    mask_var: str | ArrayLike | None = None,
    method: str | None = None,
    tie_correct: bool = False,
    sigma: Sigma = None,
    covariance: Covariance = None,
    key_added: str | None = None,
    copy: bool = False,
    **scanpy_arguments: Any,
) -> AnnData | None:
    """Rank the genes of each cluster, with p-values that allow for the clustering.

    It replaces :func:`scanpy.tl.rank_genes_groups`, and scanpy's functions read its result.
    A marker's p-value says that the gene's true expression differs between these cells. Where a
    border is real, your own cells are compared, at similar depth and within samples. Where it may
    be invented, it is drawn again, and the difference that drawing alone gives is taken off.

    After :func:`kmeans` without holdout it is the exact test given the trace, which finds almost
    no genes. Both tests are two-sided.

    Parameters
    ----------
    adata
        Cells with labels, an embedding and log-normalised expression.
    groupby
        The column of ``obs`` with the labels: scanpy's, an annotation, or scsel's own. Cells
        without a label are left out. By default they are those of :func:`kmeans`, or else the
        refined ones.
    groups
        The clusters to rank genes for.
    reference
        The cluster to compare with; ``"rest"`` for all other labelled cells; or ``"nearest"`` for
        each cluster's least separated neighbour, unless a cluster has that name.
    layer
        The layer with log-normalised expression. The default is the :doc:`study's <study>`.
    use_raw
        True tests ``adata.raw``; False, without a ``layer``, tests ``X``.
    n_genes
        How many genes to keep per cluster. All are tested and corrected for.
    rankby_abs
        Sort by the absolute score.
    pts
        Also store the share of cells that express each gene.
    corr_method
        The correction for testing many genes.
    correct_across_groups
        Correct all clusters' tests together, and not each cluster's on their own.
    use_rep, batch_key, depth
        As for :func:`test_clusters`. With ``batch_key``, fold changes are within batches too.
    donor_key
        The ``obs`` column of donors. The default is the study's, and False makes each sample a
        donor.
    replicates
        Whether a marker must also pass a paired test of the donors' sums, so that its p-value
        speaks of new ones. By default it must if four donors have a real part of the cluster,
        and any other cluster is tested over its cells. True needs three donors, and gives other
        clusters NaN.
    cross_fit
        False takes no border for real, and draws them all again.
    rng
        A seed or a :class:`numpy.random.Generator`, for the borders that are drawn again.
    mask_var
        The genes to test: a boolean mask, or the name of such a column of ``var``.
    method, tie_correct
        Taken so that scanpy's calls run. There is one test; asking for ranks or a logistic
        regression gives a warning.
    sigma, covariance
        For :func:`kmeans` without holdout only: the noise of the clustered matrix, as for
        :func:`test_clusters`. By default each gene's variance, and its covariance with the
        embedding, are estimated from the cells compared.
    key_added
        Where to store the result; ``"rank_genes_groups"`` by default.
    copy
        Return a changed copy, and leave ``adata`` as it is.
    scanpy_arguments
        ``random_state`` is ``rng`` and ``mask`` is ``mask_var``. Any other that would change
        the result is refused, with what to do instead.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``uns[key_added]``, which
        :func:`scsel.get.rank_genes_groups_df` reads. It has scanpy's entries, the further arrays
        of that table, and three small tables: ``units``, with each cluster's unit; ``borders``,
        with the ``reason`` why each border between neighbours is real ("separation", "witnesses"
        or "neither"); and ``comparisons``, with the samples and donors behind each cluster.

        Fold changes and shares describe all labelled cells. Genes seen in fewer than 10 cells,
        and clusters of fewer than 10, get NaN for p-values and 0 for scores.

        The agreement of redrawn labels goes to ``uns[f"scsel_{groupby}"]``. Labels that scanpy
        cannot plot as they are, such as integers, are copied to ``obs[f"{groupby}_groups"]``.
    """
    arguments.check_anndata(adata, copy=copy)
    rng = scanpy_options.take_alias(scanpy_arguments, "random_state", "rng", rng, 0)
    mask_var = scanpy_options.take_alias(scanpy_arguments, "mask", "mask_var", mask_var, None)
    scanpy_options.check_method(method, tie_correct, scanpy_arguments)
    scanpy_options.check_others(rank_genes_groups, scanpy_arguments, scanpy_options.RANKING)
    key_added = DEFAULT_KEY if key_added is None else key_added
    check_ranking_key(adata, key_added)
    arguments.choice("corr_method", corr_method, ("benjamini-hochberg", "bonferroni"))
    n_genes = None if n_genes is None else arguments.integer("n_genes", n_genes, 1)
    options = RankingOptions(
        groups=groups,
        replicates=None if replicates is None else arguments.flag("replicates", replicates),
        cross_fit=cross_fit is None or arguments.flag("cross_fit", cross_fit),
        depth=depth,
        rng=rng,
        mask_var=mask_var,
        pts=pts,
        sigma=sigma,
        covariance=covariance,
        ordering=Ordering(corr_method, bool(correct_across_groups), rankby_abs, n_genes),
    )
    arguments.generator(rng)
    expression = place_of(layer, use_raw)
    study = Study.of(
        adata, batch_key=batch_key, donor_key=donor_key, expression=expression, use_rep=use_rep
    )
    (job,) = plan_rankings(study, groupby, [reference], options)
    check_results_key(adata, job.labels.key, other=key_added)
    run_jobs([job])
    adata = adata.copy() if copy else adata
    with transaction(adata):
        job.save(adata, key_added)
        study.save(adata)
    return adata if copy else None
