"""Which features are genes, their names, and masks of them."""

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .mitochondria import find_mito
from .orientation import are_gene_ids

_GENES = {"geneexpression", "gex", "rna", "gene", "genes"}
_SYMBOLS = (
    "featurename", "genesymbols", "genesymbol", "genename", "genenames", "symbol", "symbols",
    "hgncsymbol", "mgisymbol", "externalgenename", "geneshortname", "gene",
)  # fmt: skip
_MISSING = {"", "nan", "na", "none", "null"}
_OTHERS = {
    "antibodycapture", "crisprguidecapture", "multiplexingcapture", "antigencapture",
    "proteinexpression", "peaks", "adt", "hto", "control",
}  # fmt: skip


def gene_mask(var: pd.DataFrame) -> np.ndarray:
    """The features that are genes, and not the antibodies or guides that Cell Ranger lists too.

    A feature without a type, as after an outer join, is a gene. Where there are no genes, as
    in a modality of proteins or peaks, the commonest type of feature takes their place.
    """
    for column in ("feature_types", "feature_type"):
        if column in var:
            codes, kinds = pd.factorize(var[column].astype(object))
            # The last entry serves the code -1, of a missing value.
            kinds = [*(re.sub("[^a-z]", "", str(kind).lower()) for kind in kinds), ""]
            if _GENES & set(kinds):
                return np.isin(kinds, list(_GENES | _MISSING))[codes]
            # The column may hold biotypes instead.
            is_gene = ~np.isin(kinds, list(_OTHERS))[codes]
            if len(var) and not is_gene.any():
                return codes == np.bincount(codes).argmax()
            if not is_gene.all():
                return is_gene
    return np.ones(len(var), bool)


def mito_mask(var: pd.DataFrame, mito: Any) -> np.ndarray:
    """The user's mask or ``var`` column, or else the genes with a mitochondrial name."""
    if mito is None:
        return find_mito(var)
    if mito is False:
        return np.zeros(len(var), bool)
    return _user_mask("mito", mito, var)


def tested_genes(adata: AnnData, var: pd.DataFrame, mask_var: Any) -> np.ndarray:
    """The genes of ``var`` that the user's mask leaves. It may be about ``adata.var`` instead."""
    if mask_var is None:
        return gene_mask(var)
    fits = mask_var in var if isinstance(mask_var, str) else np.size(mask_var) == len(var)
    mask = _user_mask("mask_var", mask_var, var if fits else adata.var)
    if not fits:
        mask = gene_names(var).isin(gene_names(adata.var)[mask])
    if not (mask := mask & gene_mask(var)).any():
        raise ValueError("mask_var leaves no gene to test. Pass a mask that is True for some.")
    return mask


def gene_names(var: pd.DataFrame) -> pd.Index:
    """The names as text. Files from Seurat can have numbers there, and the names in ``_index``."""
    names = [str(name) for name in var.index.tolist()]
    if "_index" in var and all(name.isdigit() for name in names):
        names = [str(name) for name in var["_index"].tolist()]
    return pd.Index(names, dtype=object)


def gene_symbols(adata: AnnData) -> dict[str, str]:
    """Each gene's symbol, where the genes go by identifiers, as in CELLxGENE's files."""
    symbols: dict[str, str] = {}
    for var in (adata.var,) if adata.raw is None else (adata.raw.var, adata.var):
        names = gene_names(var)
        titles = {re.sub("[^a-z]", "", str(title).lower()): title for title in var}
        column = next((titles[name] for name in _SYMBOLS if name in titles), None)
        if column is not None:
            known = pd.Series(var[column].array, names).dropna().astype(str)
            known = known[~known.str.lower().isin(_MISSING)]
            # The genes may go by their symbols already, and the column have their identifiers.
            if (known != known.index).mean() > 0.5 and not are_gene_ids(known.iloc[:1000].tolist()):
                symbols |= known.to_dict()
    return symbols


def _user_mask(name: str, given: Any, var: pd.DataFrame) -> np.ndarray:
    if isinstance(given, str) and given not in var:
        raise ValueError(f"{name} is {given!r}, which is no column of var. Pass a boolean column.")
    mask = np.array(var[given].tolist() if isinstance(given, str) else list(np.atleast_1d(given)))
    if mask.dtype != bool or mask.shape != (len(var),):
        raise ValueError(
            f"{name} must be {len(var)} booleans, one per gene, or the name of such a column of "
            "var. For a list of names, pass adata.var_names.isin(names)."
        )
    return mask
