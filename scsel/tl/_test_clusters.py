"""P-values for the differences between clusters."""

from typing import Literal

from anndata import AnnData

from .._checks import arguments
from .._checks.arguments import RandomState
from .._checks.noise import Covariance, Sigma
from .._data.columns import BatchKey
from .._steps.pair_tests import PairOptions, compare_pairs
from .._steps.pair_warnings import review_pairs
from .._store.fields import transaction
from .._store.pair_tests import pack_pair_tests
from .._store.results import check_results_key, pack_agreement, save_results
from .._study.labels import read_labels
from .._study.study import Study

Conditioning = Literal["trace", "final"]


def test_clusters(
    adata: AnnData,
    *,
    sigma: Sigma = None,
    covariance: Covariance = None,
    conditioning: Conditioning = "trace",
    budget: float | None = None,
    depth: str | None = "auto",
    key: str = "scsel",
    use_rep: str | None = None,
    batch_key: BatchKey = None,
    direction: Literal["trained", "all"] | None = None,
    rng: RandomState = 0,
    copy: bool = False,
) -> AnnData | None:
    r"""Test each pair of clusters for a difference in means, allowing for the clustering.

    The statistic :math:`s` is the distance between the two means in the embedding. With
    :math:`f` its null density, the p-value is

    .. math:: \int_s^\infty f(\phi) L(\phi) d\phi \Big/ \int_0^\infty f(\phi) L(\phi) d\phi,

    where :math:`L(\phi)` is the probability of the same clusters had the means been :math:`\phi`
    apart. Clusters made with holdout are tested on the held-out cells. Labels made elsewhere are
    tested as scsel can redraw them; see :func:`scsel.get.agreement_df`.

    Any real difference counts, so parts of one cell type often differ. To ask whether clusters
    are separate populations, use :func:`refine_clusters`.

    Parameters
    ----------
    adata
        Cells with labels and an embedding.
    sigma
        The standard deviation of the noise in every dimension: a number, ``"median"`` for a
        robust estimate or ``"sample"`` for a more conservative one. Without holdout the default
        is ``"median"``, unless the embedding is a plain PCA.
    covariance
        In place of ``sigma``: the covariance matrix of the noise, or ``"pair"`` to estimate it
        from the cells of each pair. With holdout, and for a plain PCA, that is the default.
    conditioning
        Without holdout, what "the same clustering" means. ``"trace"``, the paper's test, is the
        same labels in every iteration of every start. ``"final"`` is the same final partition,
        which has more power and takes longer.
    budget
        For ``"final"``, the average work per pair, in multiples of the clustering's own. The
        default is 20, and more for small data. Where it runs out, the result is an upper bound,
        which is a valid p-value; a larger budget tightens it.
    depth
        The ``obs`` column of sequencing depth, for all but the exact tests. Only cells of similar
        depth are compared, so that one population cut into deep and shallow cells is not called
        two. ``"auto"`` looks for the usual names, and else counts each cell's detected genes.
        None compares all cells at once.
    key
        The column of ``obs`` with the labels: scanpy's, an annotation, or scsel's own. By default
        they are those of :func:`kmeans`, or else the refined ones.
    use_rep
        The ``obsm`` key of the embedding, or ``"X"``. The default is the one that
        :func:`kmeans` clustered, or for other labels the study's. It should not be an integrated
        one. In another embedding than theirs, scsel's clusters are redrawn too.
    batch_key
        The ``obs`` column of samples, or a list of columns. Clusters are compared within
        batches, and those that share none get NaN. The exact tests refuse it. The default is
        the study's, and False sets that aside.
    direction
        ``"trained"`` tests along the one direction in which the training cells differ, which has
        far more power for small clusters. ``"all"`` tests in all dimensions, and alone takes
        ``sigma`` and ``covariance``. The default is ``"all"`` for scsel's own clusters and
        ``"trained"`` for other labels.
    rng
        A seed or a :class:`numpy.random.Generator`, for redrawing the labels.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets the clusters x clusters tables ``pvals``,
        ``pvals_adj`` (Holm) and ``pvals_naive`` (which is not valid), and ``tests``, which
        :func:`scsel.get.cluster_tests_df` reads. They are in ``uns[key]`` for scsel's own
        clusters, and with ``agreement`` in ``uns[f"scsel_{key}"]`` for other labels.

    Raises
    ------
    ValueError
        If scsel made the labels, and cells, labels or embedding have changed since.
    """
    arguments.check_anndata(adata, copy=copy)
    if direction is not None:
        arguments.choice("direction", direction, ("trained", "all"))
    generator, stored_rng = arguments.seeded(rng)
    study = Study.of(adata, use_rep=use_rep, batch_key=batch_key)
    labels = read_labels(study, key)
    check_results_key(adata, labels.key)
    options = PairOptions(sigma, covariance, conditioning, budget, depth, direction)
    tested = compare_pairs(labels, options, generator)
    review_pairs(tested)

    params = tested.labels.params | {
        name: own for name, own in tested.params.items() if own is not None
    }
    entries = pack_pair_tests(tested.pairs, tested.labels.names, params | {"rng": stored_rng})
    entries |= pack_agreement(tested.agreement, labels.names)
    adata = adata.copy() if copy else adata
    with transaction(adata):
        save_results(adata, labels.key, labels.partition.checksum, entries)
        study.save(adata)
    return adata if copy else None


# Keeps pytest from collecting the function where users import it into their tests.
test_clusters.__test__ = False  # type: ignore[attr-defined]
