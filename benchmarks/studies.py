"""The speed and memory of studies with many samples. Needs Linux, harmonypy and pydeseq2.

Usage: python benchmarks/studies.py DATA_DIR [--only PART ...]
"""

import argparse
import gzip
import shutil
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import cache, partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
import dask.array
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from memory import status
from real_data import embed, harmony, kmeans, leiden, prepared, read
from report import Row, median_seconds, print_table
from scipy import sparse
from scipy.io import mmwrite
from simulate import count_data
from speed import compared

import scsel
from scsel.cli import main

N_TYPES = 30
N_GENES = 20_000
CHUNK = 10_000
#: Each of a million cells is the sum of so many shallow ones, so that none is a copy.
_PARTS = 6


def in_samples(n_cells: int, n_samples: int) -> AnnData:
    """Types in 50 dimensions, each given as two clusters. Samples shift all their cells."""
    rng = np.random.default_rng(0)
    types, samples = rng.integers(N_TYPES, size=n_cells), rng.integers(n_samples, size=n_cells)
    points = rng.standard_normal((n_cells, 50), np.float32)
    labels = 2 * types + (points[:, 0] > 0)
    points += rng.standard_normal((N_TYPES, 50), np.float32)[types]
    points += 0.5 * rng.standard_normal((n_samples, 50), np.float32)[samples]
    obs = {"type": types, "sample": samples, "arm": samples % 2, "label": labels}
    return AnnData(obs=obs, obsm={"X_pca": points})


def refine(adata: AnnData, groupby: str | None = "label") -> None:
    """With default settings."""
    scsel.tl.refine_clusters(adata, groupby, batch_key="sample")


def samples(_: Path) -> Iterator[Row]:
    """Refining 100,000 cells, against Harmony, neighbours and Leiden, and against fewer samples."""
    small, adata, many = in_samples(6000, 5), in_samples(100_000, 50), in_samples(100_000, 500)
    refine(harmony(small, "sample", 0), None)
    peer, given, none, of_many = median_seconds(
        partial(harmony, adata.copy(), "sample", 0),
        partial(refine, adata),
        partial(refine, adata, None),
        partial(refine, many),
        repeats=0,
    )
    assert adata.obs["refined"].nunique() == many.obs["refined"].nunique() == N_TYPES
    yield compared("50 samples, from 60 clusters", given, peer, "0.5")
    yield compared("50 samples, from no labels", none, peer, "0.5")
    yield compared("500 samples against 50", of_many, given, "10")


def verdicts(data: Path) -> Iterator[Row]:
    """Refining cells with their expression, against their embedding alone."""
    simulated = embed(count_data(60_000, N_GENES, 20, np.random.default_rng(0)), "median")
    cases = {name: leiden(prepared(data, name), 0) for name in ("pbmc3k", "kang_4donors")}
    for name, adata in (cases | {"60,000 simulated": kmeans(simulated, 30, 0)}).items():
        bare = AnnData(obs=adata.obs[["leiden"]], obsm={"X_pca": adata.obsm["X_pca"]})
        adata.obs = adata.obs[["leiden", "total_counts"]]
        lazy = adata.copy()
        lazy.X = dask.array.from_array(adata.X, (CHUNK, -1), asarray=False, name=False)
        calls = [partial(scsel.tl.refine_clusters, own, "leiden") for own in (bare, adata, lazy)]
        peer, ours, on_dask = median_seconds(*calls, repeats=3 if name in cases else 0)
        yield compared(name, ours, peer, "1.2") | {"ratio on Dask": f"{on_dask / peer:.3g}"}


def _deseq2(adata: AnnData, genes: pd.Series, found: set[str]) -> None:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    sums = adata[:, genes].to_df().groupby(adata.obs["sample"], observed=True).sum().astype(int)
    design = adata.obs.groupby("sample", observed=True)[["donor", "condition"]].first().astype(str)
    fitted = DeseqDataSet(counts=sums, metadata=design, design="~donor + condition", quiet=True)
    fitted.deseq2()
    tests = DeseqStats(fitted, contrast=["condition", "STIM", "CTRL"], quiet=True)
    tests.summary()
    found.update(tests.results_df.query("padj < 0.05").index)


def conditions(data: Path) -> Iterator[Row]:
    """One type of kang_4donors from its cells, against PyDESeq2 on the sums of the same genes."""
    study = read(data, "kang_4donors")
    for name in ("B", "CD4 Naive T", "CD14 Mono"):
        adata = study[study.obs["type"] == name].copy()
        ours = partial(scsel.tl.compare_conditions, adata, "type", "condition", donor_key="donor")
        (seconds,) = median_seconds(ours, repeats=5)
        table = scsel.get.conditions_df(adata)
        found = set(table["names"][table["pvals_adj"] < 0.05])
        theirs: set[str] = set()
        (peer,) = median_seconds(partial(_deseq2, adata, table["names"], theirs), repeats=0)
        yield compared(name, seconds, peer, "0.02") | {
            "genes": f"{len(found)} and {len(theirs)}",
            "of the peer's": f"{len(found & theirs) / len(theirs):.0%}",
        }


def _study(n_cells: int, n_samples: int) -> AnnData:
    """Counts of 30 types. Each sample loses its own share of each gene."""
    rng = np.random.default_rng(0)
    counts = count_data(n_cells, N_GENES, N_TYPES, rng, depth=1500).X
    samples = np.arange(n_cells) * n_samples // n_cells
    kept = rng.uniform(0.6, 1, (n_samples, N_GENES))[
        samples.repeat(np.diff(counts.indptr)), counts.indices
    ]
    counts.data = rng.binomial(counts.data.astype(int), kept).astype(np.float32)
    counts.eliminate_zeros()
    obs = pd.DataFrame({"sample": samples, "donor": samples // 2, "arm": samples % 2})
    return AnnData(counts, obs.astype(str).astype("category").rename(index=str))


def _usual(path: Path) -> None:
    adata = sc.read_h5ad(path)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata)
    sc.pp.harmony_integrate(adata, "obs.sample")
    sc.pp.neighbors(adata, use_rep="pca_harmony")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.umap(adata)
    sc.tl.rank_genes_groups(adata, "leiden", method="t-test")


def _ours(path: Path) -> None:
    flags = "--batch-key sample --donor-key donor --condition-key arm --no-mito --force"
    with redirect_stdout(StringIO()):
        assert not main(f"refine {path} -o {path}.h5ad --report {path}.report {flags}".split())


def command(_: Path) -> Iterator[Row]:
    """From a file of counts to the report, against scanpy's steps with Harmony."""
    with (
        TemporaryDirectory() as folder,
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        small, large = Path(folder, "small.h5ad"), Path(folder, "large.h5ad")
        _study(9000, 8).write_h5ad(small)
        _study(100_000, 120).write_h5ad(large)
        for warm_up in (_ours, _usual):
            warm_up(small)
        times = median_seconds(partial(_ours, large), partial(_usual, large), repeats=0)
    yield compared("100,000 cells of 120 samples", *times, "0.25")


def _read_each(root: Path) -> None:
    anndata.concat([sc.read_10x_mtx(own) for own in root.iterdir()], index_unique="-")


def folders(_: Path) -> Iterator[Row]:
    """Reading Cell Ranger's folders of 300 cells each, against scanpy's reader and concat."""
    with TemporaryDirectory() as name:
        first = Path(name, "first")
        first.mkdir()
        adata = _study(300, 1)
        with gzip.open(first / "matrix.mtx.gz", "wb") as file:
            mmwrite(file, adata.X.T.astype(int))
        genes = "G" + adata.var_names
        features = pd.DataFrame({"id": "ID" + genes, "name": genes, "kind": "Gene Expression"})
        features.to_csv(first / "features.tsv.gz", sep="\t", header=False, index=False)
        pd.Series("AAC" + adata.obs_names).to_csv(
            first / "barcodes.tsv.gz", header=False, index=False
        )
        for n_folders in (30, 300):
            root = Path(name, str(n_folders))
            for number in range(n_folders):
                shutil.copytree(first, root / f"S{number}")
            times = median_seconds(partial(scsel.read, root), partial(_read_each, root), repeats=0)
            tracemalloc.start()
            counts = scsel.read(root).X
            ratio = tracemalloc.get_traced_memory()[1] / (
                counts.data.nbytes + counts.indices.nbytes
            )
            tracemalloc.stop()
            yield compared(f"{n_folders} folders", *times, "1") | {"peak / matrix": f"{ratio:.2f}"}


@cache
def _models() -> tuple[sparse.csr_matrix, np.ndarray]:
    """The parts that a million cells are added up from, and 1,000 rows of each type."""
    adata = count_data(40_000, N_GENES, N_TYPES, np.random.default_rng(0), depth=200)
    rows = [np.flatnonzero(adata.obs["type"] == kind)[:1000] for kind in range(N_TYPES)]
    return adata.X, np.array(rows)


def million(_: Path) -> Iterator[Row]:
    """A million cells of 300 samples, 30 types and 20,000 genes, whose counts are made lazily."""
    adata = in_samples(10**6, 300)
    counts, of_types = _models()
    draws = np.random.default_rng(1).integers(of_types.shape[1], size=(adata.n_obs, _PARTS))
    rows = of_types[adata.obs[["type"]].to_numpy(), draws]
    reads = []

    def make_chunk(block_id: tuple[int, int]) -> sparse.csr_matrix:
        reads.append(block_id)
        own = rows[block_id[0] * CHUNK :][:CHUNK]
        starts = np.arange(0, own.size + 1, _PARTS)
        adding = sparse.csr_matrix(
            (np.ones(own.size, "f4"), own.ravel(), starts), (CHUNK, counts.shape[0])
        )
        return (adding @ counts).sorted_indices()

    n_chunks = adata.n_obs // CHUNK
    chunks = (CHUNK,) * n_chunks, (N_GENES,)
    values = dask.array.map_blocks(make_chunk, chunks=chunks, meta=counts[:0, :0], name="counts")
    adata = AnnData(values, adata.obs[["sample", "arm"]])
    with TemporaryDirectory() as folder:
        steps: dict[str, Callable[[], object]] = {
            "preprocessing": partial(
                scsel.tl.preprocess, adata, recipe="scanpy", batch_key="sample"
            ),
            "refining": partial(scsel.tl.refine_clusters, adata),
            "conditions": partial(scsel.tl.compare_conditions, adata, "refined", "arm"),
            "the map": partial(scsel.tl.umap, adata),
            "markers and report": partial(scsel.write_report, adata, folder),
        }
        for step, call in steps.items():
            reads.clear()
            Path("/proc/self/clear_refs").write_text("5")  # forget the earlier peak
            start = time.perf_counter()
            result = call()
            yield {
                "step": step,
                "seconds": f"{time.perf_counter() - start:.0f}",
                "reads": f"{len(reads) / n_chunks:.2f}",
                "peak (GB)": f"{status('VmHWM') / 1e9:.1f}",
                "clusters": adata.obs["refined"].nunique() if "refined" in adata.obs else "",
                "page (MB)": f"{result.stat().st_size / 1e6:.1f}"
                if isinstance(result, Path)
                else "",
            }


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (command, folders, million, samples, verdicts, conditions)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    scsel.settings.progress = False
    for part in (parts[name] for name in args.only):
        print_table(str(part.__doc__), part(args.data))
