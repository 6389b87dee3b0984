"""Peak resident memory from counts to markers with holdout. Needs Linux.

Usage: python benchmarks/memory.py SCRATCH_DIR [--data DATA_DIR]

The simulated counts take about 1.2 GB in SCRATCH_DIR. Each case runs in a process of its own.
"""

import argparse
import re
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import anndata
import numpy as np
import zarr
from real_data import leiden, prepared
from report import Row, median_seconds, print_table
from simulate import count_data, expression_profiles, labelled, poisson_counts

import scsel

CHUNK = 10_000


def write_counts(path: Path, n_cells: int) -> None:
    """Write 20,000 genes in ten types to zarr, a chunk at a time."""
    rng = np.random.default_rng(0)
    profiles, store = expression_profiles(20_000, 10, rng), zarr.open_group(path, mode="w")
    for first in range(0, n_cells, CHUNK):
        types = rng.integers(10, size=min(CHUNK, n_cells - first))
        counts = poisson_counts(profiles, types, 800, rng)
        if first == 0:
            anndata.io.write_elem(store, "X", counts, dataset_kwargs={"chunks": (2**20,)})
        else:
            anndata.io.sparse_dataset(store["X"]).append(counts)


def status(field: str) -> int:
    """A size from /proc, in bytes."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def analyse(adata: anndata.AnnData, n_batches: int = 1) -> None:
    """Counts to markers."""
    adata.obs["donor"] = np.arange(adata.n_obs) % n_batches
    batch_key = "donor" if n_batches > 1 else None
    scsel.tl.selective_kmeans(adata, 10, holdout=True, batch_key=batch_key)
    scsel.tl.rank_genes_groups(adata, batch_key=batch_key, replicates=n_batches > 1)


def measure(path: Path, lazy: bool) -> dict[str, object]:
    """Analyse the counts at ``path``. The interpreter's own is what a tiny analysis leaves."""
    warnings.simplefilter("ignore")
    scsel.settings.progress = False
    analyse(count_data(500, 600, 10, np.random.default_rng(0)))
    own, element = status("VmRSS"), zarr.open_group(path, mode="r")["X"]
    if lazy:
        counts = anndata.experimental.read_elem_lazy(element, chunks=(CHUNK, 20_000))
    else:
        counts = anndata.io.read_elem(element)
        Path("/proc/self/clear_refs").write_text("5")  # forget the reader's peak
    start = time.perf_counter()
    analyse(anndata.AnnData(counts), 100 if lazy else 1)
    seconds, peak = time.perf_counter() - start, status("VmHWM")
    size = sum(element[part].nbytes for part in ("data", "indices", "indptr"))
    return {
        "case": f"{counts.shape[0]:,} cells, {'100 batches, Dask' if lazy else 'in memory'}",
        "non-zeros a cell": element["data"].shape[0] // counts.shape[0],
        "matrix (GB)": f"{size / 1e9:.2f}",
        "interpreter (GB)": f"{own / 1e9:.2f}",
        "peak in all (GB)": f"{peak / 1e9:.2f}",
        "above interpreter / matrix": f"{(peak - own) / size:.2f}",
        "seconds": f"{seconds:.1f}",
    }


def assessing(data: Path | None) -> Iterator[Row]:
    """The peak of what assessing allocates, against the embedding."""
    cases = {"1,000,000 x 50": (labelled(10**6, 50, 100, np.random.default_rng(0)), "label")}
    obsm = cases["1,000,000 x 50"][0].obsm
    obsm["X_pca"] = obsm["X_pca"].astype(np.float32)  # as scanpy stores it
    if data is not None:
        cases["mouse_cortex_44types"] = leiden(prepared(data, "mouse_cortex_44types"), 0), "leiden"
    scsel.tl.assess_clusters(labelled(1000, 2, 4, np.random.default_rng(0)), "label")
    for name, (adata, key) in cases.items():
        (seconds,) = median_seconds(partial(scsel.tl.assess_clusters, adata, key), repeats=0)
        tracemalloc.start()
        scsel.tl.assess_clusters(adata, key)
        peak, size = tracemalloc.get_traced_memory()[1], adata.obsm["X_pca"].nbytes
        tracemalloc.stop()
        yield {
            "case": f"{name}, {adata.obsm['X_pca'].dtype}",
            "clusters": adata.obs[key].nunique(),
            "embedding (MB)": f"{size / 1e6:.0f}",
            "peak / embedding": f"{peak / size:.2f}",
            "seconds": f"{seconds:.1f}",
        }


def _refine_million(groupby: str | None) -> Row:
    warnings.simplefilter("ignore")
    scsel.tl.refine_clusters(labelled(2000, 2, 4, np.random.default_rng(0)))
    tenth, adata = (labelled(n, 20, 40, np.random.default_rng(1)) for n in (10**5, 10**6))
    for own in (tenth, adata):
        own.obsm["X_pca"] = own.obsm["X_pca"].astype(np.float32)  # as scanpy stores it

    def processor_seconds(cells: anndata.AnnData) -> float:
        start = time.process_time()
        scsel.tl.refine_clusters(cells, groupby)
        return time.process_time() - start

    shorter = processor_seconds(tenth)
    Path("/proc/self/clear_refs").write_text("5")  # forget the simulation's peak
    before = status("VmRSS")
    seconds = processor_seconds(adata)
    return {
        "start": "40 clusters" if groupby else "no labels",
        "clusters (of 20 types)": adata.obs["refined"].nunique(),
        "before (GB)": f"{before / 1e9:.2f}",
        "peak (GB)": f"{status('VmHWM') / 1e9:.2f}",
        "processor seconds": f"{seconds:.0f}",
        "over a tenth of the cells": f"{seconds / shorter:.1f}",
    }


def refining() -> Iterator[Row]:
    """The peak resident memory of refining a million cells, each time in a new process."""
    for groupby in ("label", None):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield pool.submit(_refine_million, groupby).result()


def run(folder: Path, n_cells: int, lazy: bool) -> dict[str, object]:
    """Simulate the counts if they are not there, and measure in a new process."""
    path = folder / f"counts_{n_cells}.zarr"
    if not path.exists():
        write_counts(path.with_suffix(".draft"), n_cells)
        path.with_suffix(".draft").rename(path)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, path, lazy).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of the real data sets")
    warnings.simplefilter("ignore")
    args = parser.parse_args()
    scratch = args.scratch
    print_table("Assessing.", assessing(args.data))
    print_table("Refining 1,000,000 x 50.", refining())
    cases = ((68_000, False), (1_000_000, True))
    print_table("Counts to markers, 20,000 genes.", (run(scratch, *case) for case in cases))
