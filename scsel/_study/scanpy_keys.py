"""Where scanpy keeps its PCA and its map: under its present keys, or under those of scanpy 2."""

import numpy as np
from anndata import AnnData

from .._store.fields import UMAP

_PCAS = ("X_pca", "pca")
_LOADINGS = {"X_pca": ("PCs", "pca"), "pca": ("pca", "PCs")}
_MAPS = (UMAP, "X_umap", "umap")


def find_pca(adata: AnnData) -> str | None:
    """The key of scanpy's PCA in ``obsm``."""
    return next((key for key in _PCAS if key in adata.obsm), None)


def find_loadings(adata: AnnData, use_rep: str) -> np.ndarray | None:
    """The genes' weights in an embedding, as genes x dimensions."""
    for key in _LOADINGS.get(use_rep, (use_rep,)):
        stored = adata.varm.get(key)
        if isinstance(stored, np.ndarray) and stored.ndim == 2 and stored.dtype.kind == "f":
            return np.nan_to_num(stored)
    return None


def find_map(adata: AnnData) -> np.ndarray | None:
    """The cells' two coordinates on scsel's UMAP, or else on scanpy's."""
    key = next((key for key in _MAPS if key in adata.obsm), None)
    return None if key is None else np.asarray(adata.obsm[key])[:, :2]
