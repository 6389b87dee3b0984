"""What files list among the genes, but is none: annotations, controls and antibodies."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.features import gene_mask
from .._warnings import in_words, warn

#: Names with a space for each separator, in lower case. They describe cells, or else genes.
_OF_CELLS = re.compile(
    r"fov(?: id| name)?|(?:cell|entity|nucleus|slide|sample|spot) ?(?:id|index|number|label)"
    r"|(?:cent(?:er|re|roid)|min|max|global|local|array|pxl|pos(?:ition)?) ?(?:[xyz]|row|col)\b.*"
    r"|[xyz] (?:centroid|cent(?:er|re)|coord\w*|position|location|global|local|slide|fov|um|px)\b.*"
    r"|(?:cell |nucleus )?(?:area|volume|width|height|perimeter)(?: um2?| px)?|aspect ?ratio"
    r"|(?:mean|max) (?:dapi|panck|membranestain)|n ?(?:count|feature|gene|umi)s?(?: .+)?"
    r"|(?:total|transcript|control \w+|\w+ codeword) counts|(?:percent|pct) [a-z].+"
    r"|sample tag|(?:seurat )?clusters?|leiden|louvain|(?:umap|tsne) ?\d"
)
_OF_EITHER = re.compile(
    r"(?:sample|batch|donor|patient|subject|individual|participant|animal|mouse|plate|replicate"
    r"|slide|region|lane|library|pool|run|well|condition|treatment|group|genotype|tissue|disease"
    r"|time ?point|cell ?type|cluster|label|class|annotation|experiment)"
    r"(?: ?(?:id|no|nr|number|name|code|label))?|age|sex|gender|dose|day|time|stage|phase|id|index"
    r"|orig ident|(?:doublet|s|g2m) score"
    r"|chr|chrom(?:osome)?|start|end|strand|(?:gene |effective )?length"
    r"|(?:gene|entrez(?: gene)?) ?id"
)
#: The kinds of features, as Cell Ranger would name them, by the platforms' names for them.
_KINDS = {
    "Antibody Capture": re.compile(
        r".*(?:\|pAbO|[-_.]TotalSeq[-_]?[ABC]?|[-_.]ADT)|(?-i:ADT)[-_.][a-z].+", re.I
    ),
    "Multiplexing Capture": re.compile(r".*\|stAbO|(?:hashtag|HTO)[-_.]?\d+", re.I),
    "Control": re.compile(
        r"(?:blank|negprb|negprobe|negative|systemcontrol|falsecode)[-_. ]?\d+"
        r"|(?:negcontrol\w*|unassignedcodeword|deprecatedcodeword|intergenic_region)[-_.].*"
        r"|(?:__|N_)(?:no_?feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
        r"|unmapped|multimapping)",
        re.I,
    ),
}
#: In so many cells, no gene's counts rise at every step by chance.
_LEAST_NUMBERED = 20


def annotation_names(names: Sequence[str]) -> set[str]:
    """Those that stand for identifiers, positions and sizes."""
    words = {name: _words(name) for name in names}
    found = {
        name for name, own in words.items() if _OF_CELLS.fullmatch(own) or _OF_EITHER.fullmatch(own)
    }
    # Flies have the genes y and z, but no x.
    if {"x", "y"} <= set(words.values()):
        found |= {name for name, own in words.items() if own in ("x", "y", "z")}
    return found


def are_of_cells(header: Sequence[str]) -> bool:
    """Whether a table's header shows that its rows are cells."""
    return any(_OF_CELLS.fullmatch(_words(name)) or _kind(name) for name in header[1:])


def as_annotations(table: pd.DataFrame, decimal: str = ".") -> pd.DataFrame:
    """A table of texts, with numbers in the columns that hold nothing else."""
    table = table.copy()
    for position in range(table.shape[1]):
        texts = table.iloc[:, position].str.replace(decimal, ".")
        is_missing = texts.isin(["", "NA", "NaN", "nan"])
        numbers = pd.to_numeric(texts.mask(is_missing), errors="coerce")
        # Leading zeros, and more digits than a float holds, belong to names.
        if (numbers.notna() | is_missing).all() and not texts.str.match(r"0\d|\d{16}").any():
            table.isetitem(position, numbers)
    return table


def move_annotations(adata: AnnData, path: Path) -> AnnData:
    """Move what describes the cells of a table from its matrix to ``obs``."""
    is_annotation = adata.var_names.isin(annotation_names(adata.var_names)) | _is_numbering(adata)
    if is_annotation.any():
        moved = adata[:, is_annotation].to_df()
        adata = adata[:, ~is_annotation].copy()
        for name in moved:
            adata.obs[name] = moved[name].to_numpy()
        warn(f"{in_words([*map(repr, moved)])} in {path} are no genes, and became annotations.")

    # CosMx gives each field of view a row for the transcripts that lie in no cell.
    if {"fov", "cell_ID"} <= set(adata.obs) and (is_outside := adata.obs["cell_ID"] == 0).any():
        warn(
            f"{is_outside.sum():,} rows of {path} have the cell_ID 0 of no cell, and were left out."
        )
        adata = adata[~is_outside.to_numpy()].copy()
    return adata


def mark_other_features(adata: AnnData, path: Path) -> None:
    """Give controls and antibodies that pass for genes their type."""
    kinds = np.where(gene_mask(adata.var), [_kind(name) for name in adata.var_names], "")
    if (kinds != "").any():
        known = adata.var.get("feature_types", "Gene Expression")
        adata.var["feature_types"] = np.where(kinds != "", kinds, known).astype(object)
        warn(
            f"{in_words([*map(repr, adata.var_names[kinds != ''])], 5)} in {path} are controls or "
            'antibodies. They stay, marked in var["feature_types"], and are not used as genes.'
        )


def _words(name: str) -> str:
    return re.sub(r"[-_. ]+", " ", name.lower())


def _kind(name: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(name)), "")


def _is_numbering(adata: AnnData) -> np.ndarray:
    """For each feature, whether it rises from each cell to the next, as serial numbers do."""
    found = np.zeros(adata.n_vars, bool)
    if adata.n_obs >= _LEAST_NUMBERED:
        found = (np.diff(adata.X[:_LEAST_NUMBERED].toarray(), axis=0) > 0).all(axis=0)
        found[found] = (np.diff(adata.X[:, found].toarray(), axis=0) > 0).all(axis=0)
    return found
