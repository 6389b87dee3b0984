"""A paragraph of methods, from the settings that are stored with the results."""

from collections.abc import Mapping
from importlib.metadata import version
from numbers import Real
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.fields import EMBEDDING
from .._store.following import find_origin
from .._store.naming import BY_HAND, BY_LABELS, BY_MARKERS, BY_TABLE
from .._store.preprocessing import load_preprocessing
from .._store.tree import find_tree
from .._warnings import in_words
from ..core.numerics.corrections import USUAL_FDR
from ..core.preprocessing import qc
from ..core.refining.verdicts import MOST_OF_GROUP
from ..core.separation.measure import MIN_JUDGED_CELLS, ONE_POPULATION
from .results import Comparison, Results

_SCANPY = "Wolf et al. 2018"
_LEIDEN = "Traag et al. 2019"
_PAPER = "Chen and Witten 2023"
_FDR = "Benjamini and Hochberg 1995"
_TMM = "Robinson and Oshlack 2010"
_VOOM = "Law et al. 2014"
_ONTOLOGY = "Diehl et al. 2016"
_REFERENCES = {
    _VOOM: "Law, Chen, Shi and Smyth (2014). voom: precision weights unlock linear model analysis "
    "tools for RNA-seq read counts. Genome Biology 15, R29.",
    _ONTOLOGY: "Diehl and others (2016). The Cell Ontology 2016: enhanced content, modularization, "
    "and ontology interoperability. Journal of Biomedical Semantics 7, 44.",
    _TMM: "Robinson and Oshlack (2010). A scaling normalization method for differential expression "
    "analysis of RNA-seq data. Genome Biology 11, R25.",
    _FDR: "Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B "
    "57, 289-300.",
    _PAPER: "Chen and Witten (2023). Selective inference for k-means clustering. Journal of "
    "Machine Learning Research 24(152), 1-41.",
    _LEIDEN: "Traag, Waltman and van Eck (2019). From Louvain to Leiden: guaranteeing "
    "well-connected communities. Scientific Reports 9, 5233.",
    _SCANPY: "Wolf, Angerer and Theis (2018). SCANPY: large-scale single-cell gene expression data "
    "analysis. Genome Biology 19, 15.",
}


def describe_methods(
    adata: AnnData, results: Results, samples: pd.DataFrame | None
) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites. ``samples`` is the table of QC."""
    params = results.tree.params
    failed = [] if samples is None else samples["sample"][samples["failed"]].tolist()
    sentences = [
        *[f"Libraries that had failed were left out whole ({', '.join(failed)})."] * bool(failed),
        *_preprocessing(adata, str(params["use_rep"])),
        *_pairs(results.pairs),
        *_labels(adata, results),
        *_verdicts(params),
        *_names(results.names),
        *_markers(results),
        *dict.fromkeys(map(_conditions, results.comparisons)),
        f"scsel builds on selective inference for clustering ({_PAPER}); its verdicts and its "
        "tests of markers and shares are its own, are approximate, and have not been "
        "peer reviewed.",
        f"The report was written with Python {python_version()}, scanpy {version('scanpy')} "
        f"({_SCANPY}), anndata {version('anndata')} and NumPy {version('numpy')}.",
    ]
    paragraph = " ".join(sentences)
    return paragraph, [text for name, text in _REFERENCES.items() if name in paragraph]


def _preprocessing(adata: AnnData, use_rep: str) -> list[str]:
    record = load_preprocessing(adata)
    if use_rep != EMBEDDING or record is None:
        return []
    mitochondrial = record.qc and record.n_mito_genes > 0
    rules = (
        f"with under {qc.FEW_GENES} detected genes and under {qc.SMALL_SHARE:.0%} of the median "
        "genes and counts"
    )
    if mitochondrial:
        rules += (
            f", or with over {qc.MUCH_MITO:.0%} mitochondrial counts, {qc.GENTLE_MADS} MADs above "
            f"the median, and under {qc.LOST_GENES:.0%} of the median genes,"
        )
    if record.qc == "paper":
        rules = f"over {qc.N_MADS} MADs from the median in counts or detected genes"
        rules += " or in their mitochondrial share" if mitochondrial else ""
    steps = (
        "Counts were scaled to the median depth and log-transformed, and "
        f"{record.n_top_genes:,} variable genes were reduced to {record.n_pcs} principal "
        "components."
    )
    if record.recipe == "zheng":
        steps = (
            "Counts were scaled to the mean depth and log-transformed, and the "
            f"{record.n_top_genes:,} most expressed genes were reduced to whitened principal "
            "components."
        )
    return [f"Cells {rules} were left out.", steps] if record.qc else [steps]


def _labels(adata: AnnData, results: Results) -> list[str]:
    """Where the labels came from, and what scsel did with them."""
    key, params = results.key, results.tree.params
    if "split" in params:
        return _refining(adata, params)
    origin = find_origin(adata, key)
    made = None if origin is None else find_tree(adata, origin)
    assessed = f"assessed with scsel {params.get('scsel_version', '')} in {_space(params)}."
    if made is not None:
        return [
            *_refining(adata, made.params),
            f"The labels “{key}” follow from those, and were {assessed}",
        ]
    return [f"The labels “{key}”{_origin(adata, key)} were {assessed}"]


def _refining(adata: AnnData, params: Mapping[str, Any]) -> list[str]:
    start = f"Clusters were found with the Leiden algorithm ({_LEIDEN}) and"
    if "restrict_to" in params:
        parents = in_words(list(params["restrict_to"]), len(params["restrict_to"]))
        start = (
            f"The cells of {parents} got variable genes and principal components of their own, "
            f"and were clustered with the Leiden algorithm ({_LEIDEN}) and"
        )
    elif "groupby" in params:
        start = f"The clusters “{params['groupby']}”{_origin(adata, str(params['groupby']))} were"
    splitting = ", and were split where their parts clearly exceeded it" * bool(params["split"])
    sentences = [
        f"{start} refined with scsel {params.get('scsel_version', '')} in {_space(params)}.",
        f"Neighbouring clusters were joined if their separation was under {ONE_POPULATION:g} "
        f"times that of the two parts of one Gaussian population{splitting}.",
    ]
    if "batch_key" in params:
        sentences.append(
            "Clusters of different samples were joined if they differed from their samples' other "
            "clusters in the same way, and a cluster that many samples lacked was joined to its "
            "neighbour unless a valley parted them."
        )
    return sentences


def _space(params: Mapping[str, Any]) -> str:
    use_rep = str(params["use_rep"])
    space = "the expression matrix" if use_rep == "X" else f"the embedding “{use_rep}”"
    return f"{space}{_within(params)}{_seed(params)}"


def _verdicts(params: Mapping[str, Any]) -> list[str]:
    return [
        "Populations were told apart if held-out cells showed a valley in density between them, "
        f"at a family-wise error rate of {params['alpha']:g}. A cluster was called distinct if it "
        f"had {MOST_OF_GROUP:.0%} of its population's cells, and no technical cause was found.",
        f"Clusters of under {MIN_JUDGED_CELLS} cells were not judged.",
    ]


def _names(names: pd.DataFrame | None) -> list[str]:
    if names is None:
        return []
    ways = {
        BY_TABLE: "from scsel's table of canonical markers, which is model-labelled and follows "
        f"the Cell Ontology ({_ONTOLOGY})",
        BY_MARKERS: "from the authors' lists of markers",
        BY_LABELS: "by the majority of their cells' labels",
        BY_HAND: "by the authors",
    }
    used = [way for source, way in ways.items() if source in set(names["source"])]
    return [f"Clusters were named {', or '.join(used)}, and those of one name formed a cell type."]


def _origin(adata: AnnData, groupby: str) -> str:
    """How scanpy or the command made the given clusters, if that was Leiden."""
    record = adata.uns.get(groupby)
    params = record.get("params") if isinstance(record, Mapping) else None
    if not isinstance(params, Mapping) or not {"n_iterations", "resolution"} <= set(params):
        return ""
    values = np.ravel(np.array(params["resolution"], object))
    is_known = len(values) == 1 and isinstance(values[0], Real)
    return f" (Leiden{f', resolution {float(values[0]):g}' if is_known else ''}; {_LEIDEN})"


def _pairs(params: Mapping[str, Any] | None) -> list[str]:
    if params is None:
        return []
    test = {
        "trace": f"the exact selective test given every step of k-means ({_PAPER})",
        "final": f"the selective test of {_PAPER}, given only the result of k-means",
        "holdout": "a test on held-out cells that allows for their assignment",
    }[params["conditioning"]]
    return [f"The means of each pair of clusters were compared by {test}."]


def _conditions(comparison: Comparison) -> str:
    params, genes, shares = comparison.params, comparison.genes, comparison.shares
    conditions = [f"“{name}”" for name in shares["condition"].unique()]
    donors = in_words(
        [f"“{name}”" for name in params.get("donor_key", params.get("batch_key", ()))]
    )
    fitted = [*genes["covariates"].unique(), *shares["covariates"].unique()]
    covariates = in_words(
        [
            f"“{name}”"
            for name in params.get("covariates", ())
            if any(f", {name}, " in f", {own}, " for own in fitted)
        ]
    )
    against = in_words([f"those of {own}" for own in shares["against"].unique()])
    return (
        f"To compare {in_words(conditions, len(conditions))} with “{params['reference']}” (column "
        f"“{params['condition_key']}”), counts were summed for each label of “{params['labels']}”, "
        f"condition and donor ({donors}) with at least {params['min_cells']} cells, normalised by "
        f"TMM ({_TMM}), and fitted by scsel's variant of voom with moderated t ({_VOOM})"
        f"{f', allowing for {covariates}' if covariates else ''}."
        + " Donors who had both conditions were compared with themselves."
        * bool(shares["paired"].any())
        + " Changes that were a faint echo of the whole sample's were marked as ambient RNA, and "
        f"not counted. Each label's cells were compared with {against} by a score test that "
        f"allows for the spread between donors. False discovery rates ({_FDR}) are within each "
        "label for genes, and over labels for shares."
    )


def _markers(results: Results) -> list[str]:
    described: dict[str, list[str]] = {}
    for (column, reference), own in results.rankings.items():
        noun = results.noun if column == results.types else "cluster"
        against = "all other cells" if reference == "rest" else "its least separated neighbour"
        described.setdefault(_gene_test(own.params), []).append(f"each {noun} with {against}")
    return [
        f"Genes were compared ({'; '.join(comparisons)}) {test}"
        for test, comparisons in described.items()
    ]


def _gene_test(params: Mapping[str, Any]) -> str:
    test = "a test that allows for the clustering"
    if params["method"] == "scsel-trace":
        test = "the exact selective test given every step of k-means"
    depth = ", at similar sequencing depth" if "depth" in params else ""
    donors = (
        " Where enough donors had both sides, a gene also had to pass a paired test of each "
        "donor's summed counts."
    ) * bool(params["replicates"])
    correction = f"a false discovery rate of {USUAL_FDR:g} ({_FDR})"
    if params["corr_method"] == "bonferroni":
        correction = f"a Bonferroni-adjusted p-value under {USUAL_FDR:g}"
    scope = "over all clusters" if params["correct_across_groups"] else "in each cluster"
    return (
        f"by {test}{depth}{_within(params)}{_seed(params)}.{donors}"
        f" Markers are the genes that were higher at {correction} {scope}."
    )


def _within(params: Mapping[str, Any]) -> str:
    columns = [f"“{column}”" for column in params.get("batch_key", ())]
    return f", within the samples {in_words(columns)}" if columns else ""


def _seed(params: Mapping[str, Any]) -> str:
    seed = params.get("rng", "")
    return "" if isinstance(seed, str) else f", with the seed {seed}"
