"""From counts to p-values in one call."""

from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from .._checks import arguments
from .._checks.arguments import RandomState
from .._checks.noise import Covariance, Sigma, check_noise
from .._data.columns import BatchKey
from .._steps.pair_tests import check_conditioning
from .._store.clustering import check_key_is_free
from .._store.fields import transaction
from .._study.labels import refuse_samples
from ._kmeans import Init, check_options, kmeans
from ._preprocess import preprocess
from ._test_clusters import Conditioning, test_clusters


def selective_kmeans(
    adata: AnnData,
    n_clusters: int,
    *,
    holdout: bool = False,
    rng: RandomState = 0,
    use_rep: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    qc: bool | Literal["paper"] = True,
    mito: str | ArrayLike | None = None,
    n_top_genes: int = 500,
    n_pcs: int | None = 20,
    ridge: float | Literal["auto"] = "auto",
    check_counts: bool = True,
    init: Init = None,
    n_init: int | None = None,
    max_iter: int = 300,
    sigma: Sigma = None,
    covariance: Covariance = None,
    conditioning: Conditioning = "trace",
    budget: float | None = None,
    depth: str | None = "auto",
    batch_key: BatchKey = None,
    key_added: str = "scsel",
    copy: bool = False,
) -> AnnData | None:
    """Run :func:`preprocess`, :func:`kmeans` and :func:`test_clusters`.

    Parameters
    ----------
    adata
        Raw counts, cells x genes.
    n_clusters, holdout, rng, init, n_init, max_iter, key_added
        As for :func:`kmeans`.
    use_rep
        An ``obsm`` key or ``"X"``, to cluster that and skip the preprocessing.
    layer, use_raw, qc, mito, n_top_genes, n_pcs, ridge, check_counts
        As for :func:`preprocess`.
    sigma, covariance, conditioning, budget, depth
        As for :func:`test_clusters`.
    batch_key
        For both :func:`preprocess` and :func:`test_clusters`. It needs ``holdout=True``.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets the fields of the three steps or, if one fails,
        none. The p-values are in ``uns[key_added]["pvals"]``.

    Examples
    --------
    >>> adata = scsel.datasets.pbmc700()
    >>> scsel.tl.selective_kmeans(adata, 5)
    >>> table = scsel.get.cluster_tests_df(adata)
    """
    # Whatever can be refused is refused before the pass over the counts.
    arguments.check_anndata(adata, copy=copy)
    check_options(n_clusters, n_init, max_iter, holdout)
    check_noise(sigma, covariance)
    check_conditioning(conditioning, budget, holdout=holdout)
    if not holdout:
        refuse_samples(batch_key)
    check_key_is_free(adata, key_added)
    arguments.generator(rng)
    if use_rep is not None and (layer is not None or use_raw):
        raise ValueError(
            "use_rep skips the preprocessing, so layer and use_raw would be ignored. Pass use_rep "
            "or the place of the counts, not both."
        )

    adata = adata.copy() if copy else adata
    with transaction(adata):
        if use_rep is None:
            preprocess(
                adata,
                layer=layer,
                use_raw=use_raw,
                qc=qc,
                mito=mito,
                n_top_genes=n_top_genes,
                n_pcs=n_pcs,
                ridge=ridge,
                check_counts=check_counts,
                batch_key=batch_key,
            )
        kmeans(
            adata,
            n_clusters,
            use_rep=use_rep or "X_scsel",
            init=init,
            n_init=n_init,
            max_iter=max_iter,
            holdout=holdout,
            rng=rng,
            key_added=key_added,
        )
        test_clusters(
            adata,
            sigma=sigma,
            covariance=covariance,
            conditioning=conditioning,
            budget=budget,
            depth=depth,
            batch_key=batch_key,
            key=key_added,
        )
    return adata if copy else None
