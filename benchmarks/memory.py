"""Peak resident memory from counts to markers with holdout. Needs Linux.

Usage: python benchmarks/memory.py SCRATCH_DIR

The simulated counts take about 1.2 GB in SCRATCH_DIR. Each case runs in a process of its own.
"""

import argparse
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import anndata
import numpy as np
import zarr
from report import print_table
from simulate import count_data, expression_profiles, poisson_counts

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


def analyse(adata: anndata.AnnData) -> None:
    """Counts to markers."""
    scsel.tl.selective_kmeans(adata, 10, holdout=True)
    scsel.tl.rank_genes_groups(adata)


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
    analyse(anndata.AnnData(counts))
    seconds, peak = time.perf_counter() - start, status("VmHWM")
    size = sum(element[part].nbytes for part in ("data", "indices", "indptr"))
    return {
        "case": f"{counts.shape[0]:,} cells, {'Dask on zarr' if lazy else 'in memory'}",
        "non-zeros a cell": element["data"].shape[0] // counts.shape[0],
        "matrix (GB)": f"{size / 1e9:.2f}",
        "interpreter (GB)": f"{own / 1e9:.2f}",
        "peak in all (GB)": f"{peak / 1e9:.2f}",
        "above interpreter / matrix": f"{(peak - own) / size:.2f}",
        "seconds": f"{seconds:.1f}",
    }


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
    warnings.simplefilter("ignore")
    scratch = parser.parse_args().scratch
    cases = ((68_000, False), (1_000_000, True))
    print_table("Counts to markers, 20,000 genes.", (run(scratch, *case) for case in cases))
