"""Which features are genes, and which genes are mitochondrial."""

import re
from typing import Any

import numpy as np
import pandas as pd

# MT-CO1, mt-Co1, mt:CoI (fly) and MT.CO1 (via R), also behind a genome's name as in hg19_MT-CO1;
# and the locus names of Arabidopsis, C. elegans and yeast. MT1A and MTOR have no separator.
_PREFIXED = re.compile(
    r"(?:[a-z]+\d[\w.]*?[_-]+|human_+|mouse_+)?mt[-:._][a-z]|atmg\d{5}|mtce\.\d|q0\d{3}$",
    re.IGNORECASE,
)
# NCBI's names, in pig, chicken and others, and WormBase's.
_BARE = re.compile(
    r"(?:nd[1-6]|nd4l|cox[1-3]|atp[68]|cytb|nduo-[1-6]|ndfl-4|ctc-[1-3]|ctb-1|atp-6)$",
    re.IGNORECASE,
)
#: A lone COX1 or COX2 is more likely a cyclooxygenase, so bare names count only as a set.
_MIN_BARE = 4


def gene_mask(var: pd.DataFrame) -> np.ndarray:
    """The features that are genes, and not the antibodies or guides that Cell Ranger lists too."""
    for column in ("feature_types", "feature_type"):
        if column in var:
            kinds = var[column].astype(str).to_numpy(dtype=object)
            is_gene = np.asarray(kinds == "Gene Expression")
            if is_gene.any():
                return is_gene
            if set(kinds) <= {"Antibody Capture", "CRISPR Guide Capture", "Multiplexing Capture"}:
                raise ValueError(
                    f"var[{column!r}] lists no 'Gene Expression' feature. Pass the matrix of "
                    "genes, or cluster an embedding of your own with use_rep."
                )
    return np.ones(len(var), bool)


def mito_mask(var: pd.DataFrame, mito: Any) -> np.ndarray:
    """The user's mask or ``var`` column, or else the genes with a mitochondrial name."""
    if mito is None:
        return _find_mito(var)
    if isinstance(mito, str) and mito not in var:
        raise ValueError(f"mito is {mito!r}, which is no column of var. Pass a boolean column.")
    mask = np.array(var[mito].tolist() if isinstance(mito, str) else list(np.atleast_1d(mito)))
    if mask.dtype != bool or mask.shape != (len(var),):
        raise ValueError(
            f"mito must be {len(var)} booleans, one per gene, or the name of such a column of "
            "var. For a list of names, pass adata.var_names.isin(names)."
        )
    return mask


def _find_mito(var: pd.DataFrame) -> np.ndarray:
    columns = [var.index, *(column for _, column in var.items() if column.dtype.kind == "O")]
    for pattern, least in ((_PREFIXED, 1), (_BARE, _MIN_BARE)):
        for column in columns:
            mask = np.array([bool(pattern.match(str(name))) for name in column.tolist()])
            if mask.sum() >= least:
                return mask
    return np.zeros(len(var), bool)
