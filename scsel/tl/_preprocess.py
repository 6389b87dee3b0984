"""From counts to an embedding."""

import logging
from typing import Any, Literal, NamedTuple

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._checks import arguments, limits
from .._data.columns import BatchKey
from .._data.features import gene_mask, gene_names, mito_mask
from .._data.matrix import Place
from .._steps.embedding import RECIPES, embed, fit_components, gene_moments, loadings_of
from .._steps.qc import screen_cells
from .._store.fields import EMBEDDING, transaction
from .._store.following import refined_keys
from .._store.preprocessing import Preprocessing, save_preprocessing
from .._store.tree import aligned_key
from .._study.counts import check_unscaled, warn_if_transposed
from .._study.study import Study, place_of
from .._warnings import recorded_warnings, recording, warn
from ..core.preprocessing.genes import highest_genes, variable_genes
from ..core.preprocessing.qc import (
    PASSED,
    gentle_rules,
    papers_rules,
)

logger = logging.getLogger("scsel")


@recording()
def preprocess(
    adata: AnnData,
    *,
    recipe: Literal["zheng", "scanpy"] = "zheng",
    layer: str | None = None,
    use_raw: bool = False,
    qc: bool | Literal["paper"] = True,
    mito: str | ArrayLike | None = None,
    n_top_genes: int | None = None,
    n_pcs: int | Literal["auto"] | None = "auto",
    ridge: float | Literal["auto"] = "auto",
    check_counts: bool = True,
    batch_key: BatchKey = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Filter cells, normalise counts and compute an embedding.

    Counts are divided by each cell's size factor, and transformed by :math:`\log_2(x + 1)`. They
    are read in slabs and never made dense.

    Parameters
    ----------
    adata
        Cells x genes. The counts may be sparse or dense, in memory, backed or a Dask array.
    recipe
        ``"zheng"``, for the paper's tests, scales to the mean depth, and whitens 20 components of
        the 500 genes with most counts. ``"scanpy"``, for refining, follows scanpy's tutorial: the
        median depth, and 50 plain components of 2,000 variable genes.
    layer
        The layer with the counts, if they are not in ``X`` or where the study has them.
    use_raw
        Take the counts from ``adata.raw``.
    qc
        True sets aside only cells that are nearly empty or plainly broken. ``"paper"`` sets aside
        all that are 3 MADs out in counts, genes or mitochondrial share, which can remove whole
        types, such as megakaryocytes. Empty cells are always set aside.
    mito
        A boolean mask of the mitochondrial genes, or the name of such a column of ``var``.
        By default they are found by name, in ``var_names`` or any text column of ``var``.
        False says that there are none.
    n_top_genes
        The number of genes for the embedding; by default the recipe's.
    n_pcs
        The number of components to keep; by default the recipe's. None keeps all, which with
        ``ridge=0.01`` is the formula of Chen and Witten's paper and erases most cell types.
    ridge
        Added to each eigenvalue before whitening. ``"auto"`` is the mean of those kept.
    check_counts
        Refuse a matrix that looks logged, scaled or transposed, or seems to have empty droplets.
    batch_key
        The ``obs`` column of samples, or a list of columns. The QC thresholds are then each
        sample's own, if it has at least 20 cells, and a failed library is set aside. The default is
        the :doc:`study's <study>`. Nothing is integrated.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``obs["scsel_qc"]``, ``obs["scsel_qc_reason"]``,
        ``obs["scsel_size_factor"]``, ``obs["scsel_run"]``, ``obsm["scsel_totals"]``,
        ``var["scsel_selected"]``, ``obsm["X_scsel"]``, ``uns["scsel_preprocess"]`` and
        ``layers["scsel"]``. For backed counts, and for a ``raw`` with other genes than ``X``,
        there is no layer, and the gene test normalises as it reads. The scanpy recipe also sets
        the loadings, ``varm["X_scsel"]``.
    """
    arguments.check_anndata(adata, copy=copy)
    options = _read_options(recipe, qc, n_top_genes, n_pcs, ridge)
    study = Study.of(adata, batch_key=batch_key, counts=place_of(layer, use_raw or None))
    place = study.counts if "counts" in study.told or "counts" in study.stored else Place()
    matrix = study.matrices.open(place)
    n_genes = min(options.n_genes, matrix.n_features)
    limits.COVARIANCE.check(n_genes, "Lower n_top_genes.")
    limits.EMBEDDING.check(matrix.n_cells * min(options.n_pcs or n_genes, n_genes), "Lower n_pcs.")
    is_gene = gene_mask(matrix.var)
    is_mito = mito_mask(matrix.var, mito) & is_gene
    samples = study.samples(np.ones(adata.n_obs, bool))

    rules = {"paper": papers_rules, True: gentle_rules, False: None}[options.qc]
    reasons, totals = screen_cells(
        adata, matrix, is_mito, samples, rules, check_counts=check_counts
    )
    passed = np.asarray(reasons == PASSED)
    size_factors = totals.counts / (np.mean if recipe == "zheng" else np.median)(
        totals.counts[passed]
    )
    of_counts, of_normalised = gene_moments(matrix, size_factors * passed)
    if check_counts:
        overall = of_counts.sum(axis=0)[is_gene]
        check_unscaled(adata, matrix, overall)
        warn_if_transposed(adata, matrix, size_factors, overall[:, 0])
    if recipe == "zheng":
        selected = highest_genes(np.where(is_gene, of_counts[1, :, 0], 0), n_genes)
    else:
        selected = variable_genes(
            np.where(is_gene[:, None], of_normalised, 0), passed.sum(), n_genes
        )
    fitted = fit_components(matrix, [size_factors * passed], selected, passed.sum(), options.n_pcs)
    used_ridge = 0.0
    if recipe == "zheng":
        used_ridge = float(fitted.variances.mean()) if options.ridge is None else options.ridge
        fitted = fitted.whitened(used_ridge, in_genes=options.n_pcs is None)
    embedding = embed(matrix, [size_factors], selected, fitted)

    if options.qc and mito is None and not is_mito.any():
        warn(
            "No mitochondrial genes were found by name, so cells are not filtered on their "
            "mitochondrial share. To filter on it, pass a mask of those genes as mito. If the "
            "data have none, pass mito=False."
        )
    if options.n_pcs is None and recipe == "zheng":
        logger.warning(
            "With n_pcs=None all genes are whitened, as in the paper. That scales noise up to the "
            "size of the signal, and k-means may no longer find the cell types."
        )
    params = Preprocessing(
        layer=place.layer,
        use_raw=place.use_raw,
        check_counts=bool(check_counts),
        qc=options.qc,
        n_mito_genes=int(is_mito.sum()),
        n_top_genes=int(selected.sum()),
        n_pcs=options.n_pcs and embedding.shape[1],
        ridge=used_ridge,
        recipe=recipe,
        batch_key=np.array(samples.columns, object) if samples.columns else None,
    )
    names = gene_names(matrix.var)
    same_genes = names.equals(gene_names(adata.var))
    normalised = matrix.normalised(size_factors, is_gene) if same_genes else None
    adata = adata.copy() if copy else adata
    with transaction(adata):
        save_preprocessing(
            adata,
            params,
            reasons=reasons,
            totals=totals,
            warnings=recorded_warnings(),
            size_factors=size_factors,
            selected=selected if same_genes else gene_names(adata.var).isin(names[selected]),
            layer=normalised,
            embedding=embedding.astype(np.float32) if recipe == "scanpy" else embedding,
            loadings=loadings_of(selected, fitted) if same_genes and recipe == "scanpy" else None,
        )
        for key in refined_keys(adata):  # they were aligned in another embedding
            adata.obsm.pop(aligned_key(key), None)
        study.save(adata, counts=place, expression=None, use_rep=EMBEDDING)
    return adata if copy else None


class _Options(NamedTuple):
    qc: bool | str
    n_genes: int
    n_pcs: int | None
    ridge: float | None


def _read_options(recipe: str, qc: Any, n_top_genes: Any, n_pcs: Any, ridge: Any) -> _Options:
    """The arguments, with the recipe's numbers filled in."""
    n_genes, default_pcs = RECIPES[arguments.choice("recipe", recipe, list(RECIPES))]
    if not (isinstance(qc, str) and qc == "paper"):
        qc = arguments.flag("qc", qc, ' or "paper"')
    if n_top_genes is not None:
        n_genes = arguments.integer("n_top_genes", n_top_genes, 1)
    if isinstance(n_pcs, str) and n_pcs == "auto":
        n_pcs = default_pcs
    elif n_pcs is not None:
        n_pcs = arguments.integer("n_pcs", n_pcs, 1)
    if isinstance(ridge, str) and ridge == "auto":
        return _Options(qc, n_genes, n_pcs, None)
    ridge = arguments.positive("ridge", ridge, ' or "auto"', or_zero=True)
    if recipe == "scanpy":
        raise ValueError('ridge is for whitening, which recipe="scanpy" lacks. Leave it out.')
    return _Options(qc, n_genes, n_pcs, ridge)
