"""Compile the kernels into numba's cache."""

import warnings

from samples import make_counts

import scsel

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    adata = make_counts()
    for options in ({"conditioning": "final", "n_init": 2}, {"holdout": True}):
        scsel.tl.selective_kmeans(adata, 3, **options)
        scsel.tl.rank_genes_groups(adata)
