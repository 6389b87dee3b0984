"""Embeddings in which a test would answer another question than the user's."""

import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import read_partition
from .._store.tree import aligned_clusters, find_tree
from .._warnings import warn

_MAP = re.compile(r"umap|t[-_]?sne|draw_graph|densmap|pacmap|trimap|phate|(?:^|_)mde(?:_|$)", re.I)
_INTEGRATED = re.compile(
    r"harmon|scvi|scanvi|totalvi|scanorama|combat|mnn|(?<!un)(?<!non)(?<!non[-_])(?:integrat|corrected)"
    r"|(?<!un)aligned|liger|inmf|scpoli|scgen|sysvi|resolvi|mrvi|multivi|peakvi|poissonvi|contrastivevi|drvi"
    r"|scarches|scglue|conos|(?:^|[_.])(?:cca|rpca)(?:[_.]|$)",
    re.I,
)
#: A name that says that its embedding is integrated, or that it is not.
_SAYS_WHICH = re.compile(f"{_INTEGRATED.pattern}|integrat|corrected", re.I)
_SMOOTHED = re.compile(r"magic|imput|smooth|denois|diffmap", re.I)
_SAMPLES = re.compile(
    r"sample|donor|batch|patient|subject|individual|participant|replicate|orig.?ident|library"
    r"|dataset|protocol|chemistry|condition|treatment|genotype|specimen|experiment"
    r"|(?:^|[^a-z])(?:mouse|animal|lane|run|plate|study|pool|channel|ind|stim|tech|assay)(?:[^a-z]|$)",
    re.I,
)
#: A column such as "celltype_condition" is none of samples.
_TYPES = re.compile(r"cell.?type|cluster|leiden|louvain|annot|refined", re.I)
#: Cell Ranger numbers the wells that it aggregates behind their barcodes.
_WELL = r"^[ACGT]{8,}-(\d+)$"
#: What stands for those wells where a column's name would.
SUFFIXES = "(the barcodes' suffixes)"
#: A column with fewer cells to a value, or with more values, is a measurement or names the cells.
_SAMPLE_CELLS = 10
_MOST_SAMPLES = 2000
_WITHIN_BATCHES = (
    "Keep the labels, but test them in the unintegrated embedding and within batches, as in "
    'use_rep="X_pca", batch_key="sample".'
)


def warn_of_embedding(use_rep: str, points: np.ndarray) -> None:
    """Warn of a map, an integrated embedding, and separate PCAs that were stacked."""
    name = f"adata.obsm[{use_rep!r}]"
    if _MAP.search(use_rep):
        warn(
            f"{name} looks like UMAP or t-SNE coordinates. Such maps tear one population into "
            'islands, which any test would believe. Pass use_rep="X_pca".'
        )
    elif _INTEGRATED.search(use_rep):
        warn(
            f"{name} looks integrated. Integration pulls cells towards cluster centres, and can "
            f"make clusters that a test would believe. {_WITHIN_BATCHES}"
        )
    elif _SMOOTHED.search(use_rep):
        warn(
            f"{name} looks imputed or smoothed. Neighbouring cells then share their noise, which "
            "any test would take for clusters. Pass the PCA of log-normalised counts as use_rep."
        )
    elif "pca" in use_rep.lower() and _is_stacked(points):
        warn(
            f"{name} is centred in separate runs of cells, as after concatenating samples that "
            "were each preprocessed alone. Their axes then mean different things: run the PCA "
            "again on all cells together."
        )


def warn_of_copy(adata: AnnData, use_rep: str) -> None:
    """Warn if the embedding is an integrated one under another name."""
    values = adata.obsm.get(use_rep)
    if not isinstance(values, np.ndarray) or _SAYS_WHICH.search(use_rep):
        return
    for name, other in adata.obsm.items():
        is_integrated = isinstance(other, np.ndarray) and _INTEGRATED.search(name)
        # scsel's own aligned embedding equals its source where the samples have no shifts.
        is_own = _source_of(adata, name) == use_rep
        if is_integrated and not is_own and np.array_equal(values[:1000], other[:1000]):
            warn(
                f"adata.obsm[{use_rep!r}] is a copy of {name!r}, which looks integrated. That can "
                "make clusters that a test would believe. Keep the labels, but run sc.pp.pca again "
                "and pass the column of samples as batch_key."
            )
            return


def _source_of(adata: AnnData, aligned: str) -> str | None:
    """The embedding that scsel made ``aligned`` from, if it made it."""
    key = aligned_clusters(aligned)
    tree = None if key is None else find_tree(adata, key)
    return None if tree is None else str(tree.params["use_rep"])


def warn_of_graph(adata: AnnData) -> None:
    """Warn, for tests without batches, if scanpy's graph was built on an integrated embedding."""
    graphs = (g for g in adata.uns.values() if isinstance(g, Mapping) and "connectivities_key" in g)
    for params in (graph.get("params", {}) for graph in graphs):
        source = "bbknn" if "bbknn" in params else str(params.get("use_rep", params.get("use", "")))
        if source == "bbknn" or _INTEGRATED.search(source):
            warn(
                f"scanpy's graph is integrated ({source}), so there seem to be batches, but no "
                "batch_key was given. Differences between batches then count as differences "
                "between clusters. Pass the column of samples as batch_key."
            )
            return


def _is_stacked(points: np.ndarray) -> bool:
    """Whether the first cells alone add up to zero, which by chance they never do."""
    if points.shape[1] < 5 or len(points) < 20:
        return False
    sizes = np.arange(10, len(points) - 8)
    reach = 1e-3 * np.sqrt(np.minimum(sizes, sizes[::-1]))
    is_zero = np.ones(len(sizes), bool)
    for column in points.T[:5]:
        is_zero &= np.abs(column[:-9].cumsum(dtype=float)[9:]) < reach * column.std(dtype=float)
    return bool(is_zero.any())


def likely_samples(adata: AnnData, cells: np.ndarray) -> dict[str, np.ndarray]:
    """By their names, the columns that look like samples of ``cells``, those with most first."""
    found = {}
    for name, column in adata.obs.items():
        is_named_so = isinstance(name, str) and _SAMPLES.search(name) and not _TYPES.search(name)
        if is_named_so and column.dtype.kind != "f":
            with suppress(ValueError):  # it holds no labels
                found[name] = read_partition(adata, name).codes[cells]
    if (wells := well_numbers(adata.obs_names)) is not None:
        found[SUFFIXES] = wells[cells]
    most = min(cells.sum() / _SAMPLE_CELLS, _MOST_SAMPLES)
    numbered = {name: pd.factorize(own)[0] for name, own in found.items() if own.min() >= 0}
    names = [name for name, own in numbered.items() if 2 <= own.max() + 1 <= most]
    return {name: numbered[name] for name in sorted(names, key=lambda name: -numbered[name].max())}


def well_numbers(barcodes: pd.Index) -> np.ndarray | None:
    """The suffixes of ``cellranger aggr``, if all barcodes have one, and they differ."""
    if not len(barcodes) or not re.match(_WELL, str(barcodes[0])):
        return None
    wells = barcodes.astype(str).str.extract(_WELL, expand=False)
    return wells.astype(int).to_numpy() if wells.notna().all() and wells.nunique() > 1 else None
