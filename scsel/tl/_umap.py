"""A map of the cells, for plots."""

import warnings
from typing import Any

import numpy as np
from anndata import AnnData

from .._checks import arguments
from .._checks.arguments import RandomState
from .._data.columns import read_partition
from .._store import fields
from .._store.clustering import is_clustering
from .._store.following import default_key, made_with
from .._store.tree import aligned_clusters, aligned_key
from .._study.embedding import embedded_cells, find_embedding, read_embedding, usable_cells
from .._study.study import Study
from ..core.preprocessing.neighbours import find_neighbours
from ..core.preprocessing.placing import place_cells
from ..core.preprocessing.sketch import sketch
from ..core.separation.ties import take_turns

#: From here umap-learn would seek the neighbours with pynndescent, which compiles for minutes.
_MANY_CELLS = 4096
#: The cells that are laid out, beside those of rare clusters. More only fill in the same shapes.
_SKETCH_CELLS = 15_000
#: umap-learn's own number of rounds for over 10,000 cells.
_EPOCHS_OF_MANY = 200


def umap(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    key: str = "scsel",
    aligned: bool = True,
    n_neighbors: int = 15,
    min_dist: float = 0.5,
    rng: RandomState = 0,
    copy: bool = False,
) -> AnnData | None:
    """Lay out the cells in two dimensions with umap-learn. No test uses the result.

    Of over 15,000 cells, a sample that keeps every rare cluster is laid out, and the others are
    placed by their neighbours.

    Parameters
    ----------
    adata
        The cells. Those that failed QC get NaN coordinates.
    use_rep
        The ``obsm`` key of the embedding, or ``"X"``. The default is the aligned embedding of
        refined clusters, or the one that :func:`kmeans` clustered, or else the study's.
    key
        The ``key_added`` of a clustering; by default that of k-means, or else of refining.
    aligned
        False leaves the samples' shifts in, so that a treatment or a batch shows.
    n_neighbors, min_dist
        As in :class:`umap.UMAP`.
    rng
        A seed or a :class:`numpy.random.Generator`.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Sets ``obsm["X_scsel_umap"]``, and also
        ``obsm["X_umap"]``, for scanpy's plots, unless that holds another map.
    """
    arguments.check_anndata(adata, copy=copy)
    n_neighbors = arguments.integer("n_neighbors", n_neighbors, 2)
    min_dist = arguments.positive("min_dist", min_dist, or_zero=True)
    seed = int(arguments.generator(rng).integers(2**31))
    aligned = arguments.flag("aligned", aligned)
    key = default_key(adata, key)
    usable = usable_cells(adata)
    if use_rep is None and is_clustering(adata, key):
        use_rep = str(adata.uns[key]["params"]["use_rep"])
    elif use_rep is None and aligned and (name := aligned_key(made_with(adata, key))) in adata.obsm:
        use_rep = name
    use_rep = use_rep or find_embedding(adata, Study.of(adata).get("use_rep")) or fields.EMBEDDING
    if isinstance(use_rep, str) and aligned_clusters(use_rep) and use_rep in adata.obsm:
        usable &= embedded_cells(adata, use_rep)
    points = read_embedding(adata, use_rep, usable, compact=True)
    if len(points) < 4:
        raise ValueError(f"Too few cells for a UMAP: {len(points)}. Use at least 4.")

    labels = np.zeros(len(points), np.int64)
    if key in adata.obs:
        labels = read_partition(adata, key).codes[usable] + 1
    rows = sketch(labels, _SKETCH_CELLS, take_turns(points))
    layout = np.full((adata.n_obs, 2), np.nan, np.float32)
    layout[usable] = place_cells(
        points, labels, rows, _lay_out(points[rows], n_neighbors, min_dist, seed)
    )

    adata = adata.copy() if copy else adata
    theirs = adata.obsm.get("X_umap", adata.obsm.get("umap"))
    ours = adata.obsm.get(fields.UMAP)
    with fields.transaction(adata):
        if theirs is None or (ours is not None and np.array_equal(theirs, ours, equal_nan=True)):
            adata.obsm["X_umap"] = layout.copy()
        adata.obsm[fields.UMAP] = layout
        adata.uns[fields.MAP] = fields.stamped({"params": {"use_rep": use_rep}})
    return adata if copy else None


def _lay_out(points: np.ndarray, n_neighbors: int, min_dist: float, seed: int) -> np.ndarray:
    with warnings.catch_warnings():
        # These concern umap's optional TensorFlow part and its own defaults.
        warnings.simplefilter("ignore", ImportWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="umap")
        from umap import UMAP

        n_neighbors = min(n_neighbors, len(points) - 1)
        options: dict[str, Any] = {}
        if len(points) >= _MANY_CELLS:
            options["precomputed_knn"] = _with_themselves(points, n_neighbors, seed)
            options["n_epochs"] = _EPOCHS_OF_MANY
            warnings.filterwarnings("ignore", r"precomputed_knn\[2\]")  # of mapping new cells
        model = UMAP(n_neighbors, min_dist=min_dist, random_state=seed, n_jobs=1, **options)
        return model.fit_transform(points)


def _with_themselves(points: np.ndarray, n_neighbors: int, seed: int) -> tuple[np.ndarray, ...]:
    """The neighbours' rows and distances as umap-learn takes them, with each cell its own first."""
    distances, rows = find_neighbours(points, n_neighbors - 1, seed)
    rows = np.column_stack([np.arange(len(points)), rows])
    return rows, np.pad(distances, ((0, 0), (1, 0))).astype(np.float32)
