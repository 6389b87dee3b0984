"""Telling genes from cells by their names."""

import re
from collections.abc import Sequence

_BARCODE = re.compile(r"[ACGT]{12}|[ACGT]{8}[-_.][ACGT]{8}|(?i:^(?:cell|barcode|bc|well)[-_. ]?\d)")
_GENE_ID = re.compile(
    r"ENS[A-Z]*G\d{6}|FBgn\d{7}|WBGene\d{8}|AT[1-5CM]G\d{5}|Y[A-P][LR]\d{3}[WC]|ERCC[-_.]\d{5}"
    r"|(?i:(?:gene|feature)[-_. ]?\d)"
)
# Families that nearly every list of genes has members of.
_SYMBOL = re.compile(
    r"(?:rp[ls]\d+[a-z]?|mt[-.:][a-z]+\d?|slc\d+a\d+|tmem\d+[a-z]?|z[nf][fp]\d+|nduf[a-z]+\d+"
    r"|eif\d[a-z]\d?|psm[a-g]\d+|s100a\d+|hla-[a-z]+\d?|col\d+a\d|hsp[a-z]?\d+[a-z]*\d?|krt\d+"
    r"|actb|gapdh|malat1|b2m)",
    re.IGNORECASE,
)


def gene_likeness(names: Sequence[object]) -> int:
    """1 if the names look like those of genes, -1 if like those of cells, and else 0."""
    texts = [str(name) for name in names[:: max(len(names) // 5000, 1)]]
    if sum(bool(_BARCODE.search(text)) for text in texts) > len(texts) / 2:
        return -1
    n_symbols = sum(bool(_SYMBOL.fullmatch(text)) for text in texts)
    return int(are_gene_ids(texts) or n_symbols >= max(3, 0.005 * len(texts)))


def are_gene_ids(names: Sequence[str]) -> bool:
    """Whether most are identifiers, such as Ensembl's."""
    return sum(bool(_GENE_ID.match(name)) for name in names) > len(names) / 2


def genes_are_rows(rows: Sequence[object], columns: Sequence[object]) -> bool | None:
    """Whether the genes are the rows, or None if the names do not tell."""
    difference = gene_likeness(rows) - gene_likeness(columns)
    return difference > 0 if difference else None
