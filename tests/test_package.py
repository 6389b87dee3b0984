"""Promises about imports, global state and progress bars."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from samples import quiet

import scsel
from scsel import _settings


def test_import_is_light():
    code = "import scsel, sys; print({'scanpy', 'umap', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_core_knows_nothing_of_anndata():
    imported = set()
    for path in (Path(scsel.__file__).parent / "core").glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level not in (1, 2):
                if node.module == "_version":  # which names the kernels' cache
                    continue
                imported.add("scsel" if node.level else node.module.split(".")[0])
            elif isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
    assert "numpy" in imported
    assert not imported & {"anndata", "scanpy", "matplotlib", "pandas", "scsel"}


def test_randomness_comes_from_rng_alone(counts):
    before = np.random.get_state()[1:3]  # noqa: NPY002
    scsel.tl.preprocess(counts)
    masks = []
    for seed in (1, 1, 2):
        scsel.tl.kmeans(counts, 5, holdout=True, rng=seed)
        scsel.tl.refine_clusters(counts, rng=seed)
        masks.append(counts.obs[["scsel", "scsel_holdout"]].astype(str))
    assert masks[0].equals(masks[1])
    assert not masks[0].equals(masks[2])
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bars(progress, counts, monkeypatch, capsys):
    monkeypatch.setattr(_settings, "_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(scsel.settings, "progress", progress)
    scsel.tl.selective_kmeans(counts, 3, conditioning="final")
    printed = capsys.readouterr().err
    assert all((label in printed) == progress for label in ("covariance", "k-means", "pairs"))


def run_python(code, folder, **variables):
    environment = {
        k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, cwd=folder, env=environment | variables)


def test_kernels_run_without_a_writable_cache(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(scsel.__file__).parent, tmp_path / "scsel", ignore=ignore)
    for path in [
        *(p.with_name("__pycache__") for p in package.rglob("__init__.py")),
        tmp_path / "home",
    ]:
        path.touch()  # a file stands where each folder would go
    code = "from scsel.core.kmeans import tiles; print(tiles.count_tiles(129), tiles.__file__)"
    assert run_python(code, tmp_path, HOME=str(tmp_path / "home")).startswith(
        f"2 {tmp_path.resolve()}"
    )


def test_kernels_give_the_same_without_the_compiler():
    code = """
import numpy as np, samples, scsel
adata, pvals = samples.make_counts(90, 30, 2), []
for options in ({"conditioning": "final", "n_init": 2, "budget": 1}, {}, {"holdout": True}):
    scsel.tl.selective_kmeans(adata, 3, n_pcs=3, **options)
    scsel.tl.rank_genes_groups(adata, reference="0")
    pvals += list(scsel.get.cluster_tests_df(adata)["pval"])
    pvals += list(adata.uns["rank_genes_groups"]["pvals"]["1"])
adata.obs["half"] = np.arange(90) % 2
scsel.tl.assess_clusters(adata, "type", batch_key="half")
scsel.tl.test_clusters(adata, key="type")
scsel.tl.rank_genes_groups(adata, "type", batch_key="half")
pvals += list(scsel.get.splits_df(adata, key="type")["pval"])
pvals += list(scsel.get.cluster_tests_df(adata, key="type")["pval"])
print(*pvals)
"""
    compiled = {"print": lambda *values: None}
    with quiet():
        exec(code, compiled)
    interpreted = run_python(code, Path(__file__).parent, NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(np.array(interpreted.split(), float), compiled["pvals"], rtol=1e-5)


def test_a_changed_numba_gets_plain_kernels_with_the_same_results(tmp_path):
    code = """
import numpy as np, samples, scsel
from scsel.core.kmeans import simd
adata = samples.clustered(samples.blobs(np.random.default_rng(0), 300, 7), 5)
labels = adata.obs["scsel"].cat.codes.tolist()
print(simd.vectors_work(), *labels)
"""
    change = """
import sys, numba.core.cgutils, numba.core.cpu
for base in numba.core.cpu.CPUTargetOptions.__mro__:
    if "no_cfunc_wrapper" in vars(base):
        del base.no_cfunc_wrapper
loop = numba.core.cgutils.for_range
def changed(*args, **kwargs):
    if "scsel" in sys._getframe(1).f_globals["__name__"]:
        raise TypeError("for_range() has new arguments")
    return loop(*args, **kwargs)
numba.core.cgutils.for_range = changed
"""
    usual = {"print": lambda *values: None}
    exec(code, usual)
    printed = run_python(change + code, Path(__file__).parent, NUMBA_CACHE_DIR=str(tmp_path))
    assert usual["simd"].vectors_work()
    assert printed.split() == ["False", *map(str, usual["labels"])]
