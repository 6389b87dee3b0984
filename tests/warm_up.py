"""Compile the kernels into numba's cache, in two processes."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from samples import make_counts

import scsel


def exact_tests():
    warnings.simplefilter("ignore")
    scsel.tl.selective_kmeans(make_counts(), 3, conditioning="final", n_init=2)


def holdout_tests():
    warnings.simplefilter("ignore")
    adata = make_counts()
    adata.obsm["X_pca"], adata.obs["half"] = (
        adata.X[:, :30].toarray(),
        adata.obs_names.astype(int) % 2,
    )
    scsel.tl.assess_clusters(adata, "type", batch_key="half")
    scsel.tl.rank_genes_groups(adata, "type", batch_key="half")
    scsel.tl.test_clusters(adata, key="type")
    scsel.tl.rank_genes_groups(adata, "type", cross_fit=False)
    scsel.tl.refine_clusters(adata, batch_key="half")
    scsel.tl.selective_kmeans(adata, 3, holdout=True)


if __name__ == "__main__":
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for job in [pool.submit(exact_tests), pool.submit(holdout_tests)]:
            job.result()
