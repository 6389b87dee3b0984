"""k-means that can be tested."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from anndata import AnnData

from .._checks import arguments, limits
from .._checks.arguments import RandomState
from .._settings import workers
from .._steps.clustering import CellsToCluster
from ..core.kmeans import lloyd

Init = Sequence[int] | Sequence[Sequence[int]] | np.ndarray | None


def kmeans(
    adata: AnnData,
    n_clusters: int,
    *,
    use_rep: str = "X_scsel",
    init: Init = None,
    n_init: int | None = None,
    max_iter: int = 300,
    holdout: bool = False,
    rng: RandomState = 0,
    key_added: str = "scsel",
    copy: bool = False,
) -> AnnData | None:
    """Cluster cells with Lloyd's algorithm, and record what a valid test needs.

    Parameters
    ----------
    adata
        The cells. If it has ``obs["scsel_qc"]``, only those that passed are clustered.
    n_clusters
        The number of clusters, at least 2. Choose it before you see any p-value.
    use_rep
        The ``obsm`` key of the embedding, or ``"X"``.
    init
        Row indices of the initial cells, one per cluster, or one such list per start. Label
        ``k`` belongs to the ``k``-th cell. They must be chosen without looking at the data.
        By default they are drawn uniformly.
    n_init
        The number of starts; the one of least inertia wins. The default is 1, or 10 with
        ``holdout``. More starts find better clusters but weaken the trace test, so combine
        them with ``holdout=True`` or ``conditioning="final"``.
    max_iter
        The most centroid updates per start.
    holdout
        Cluster a random 40% of the cells (at most 50,000), then draw every cell's label with
        probabilities that fall steeply with the distance to each centroid. The tests use the
        other cells, and have far more power, above all for genes.
    rng
        A seed or a :class:`numpy.random.Generator`.
    key_added
        Where to store the result.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``obs[key_added]`` (``"0"``, ``"1"``, ...; missing
        for cells that failed QC), ``uns[key_added]`` and, with ``holdout``,
        ``obs[f"{key_added}_holdout"]``.
    """
    n_starts = check_options(n_clusters, n_init, max_iter, holdout)
    generator, stored_rng = arguments.seeded(rng)
    cells = CellsToCluster(adata, use_rep, key_added, copy)
    cells.require(n_clusters + 1, hold_out=holdout, remedy="Lower n_clusters, or use more cells.")
    inits = None if init is None else arguments.initial_cells(init, n_clusters, cells.usable)
    if inits is not None:
        if n_init not in (None, len(inits)):
            raise ValueError(
                f"n_init is {n_init}, but init gives {len(inits)} start(s). Pass only one of them."
            )
        n_starts = len(inits)
        limits.STARTS.check(n_starts, "Pass fewer starts as init.")

    params = {
        "method": "kmeans",
        "n_clusters": int(n_clusters),
        "n_init": n_starts,
        "max_iter": int(max_iter),
        "rng": stored_rng,
    }
    run = partial(
        lloyd.traced_kmeans,
        n_init=n_starts,
        max_iter=int(max_iter),
        rng=generator,
        workers=workers(),
    )
    if not holdout:
        limits.TRACE.check(len(cells.points) * n_starts, "Lower n_init, or pass holdout=True.")
        return cells.save_traced(run(cells.points, int(n_clusters), inits=inits), params)

    def cluster(training: np.ndarray) -> np.ndarray:
        starts = None if inits is None else np.searchsorted(training, inits)
        trace = run(cells.points[training], int(n_clusters), inits=starts)
        return trace.starts[trace.winner].final_labels()

    return cells.hold_out_and_save(cluster, params, generator, keep=inits)


def check_options(n_clusters: int, n_init: int | None, max_iter: int, holdout: bool) -> int:
    """The checks that need no data. Returns the number of starts."""
    limits.CLUSTERS.check(arguments.integer("n_clusters", n_clusters, 2), "Lower n_clusters.")
    limits.ITERATIONS.check(arguments.integer("max_iter", max_iter, 1), "Lower max_iter.")
    default = 10 if arguments.flag("holdout", holdout) else 1
    n_starts = default if n_init is None else arguments.integer("n_init", n_init, 1)
    limits.STARTS.check(n_starts, "Lower n_init.")
    return n_starts
