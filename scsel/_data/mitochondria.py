"""Which genes are mitochondrial. One annotation may mix several styles of name."""

import re

import numpy as np
import pandas as pd

# What Cell Ranger puts in front for several genomes, as in GRCh38-2020-A_MT-CO1, and the same
# after Seurat has turned underscores into hyphens.
_GENOME = r"(?:\S+_|[a-z]+\d\S*-|human-+|mouse-+)?"
_CERTAIN = re.compile(
    _GENOME
    + r"(?:mt[-:._][a-z]\S*"  # MT-CO1, mt-Co1, mt:CoI (fly), MT.CO1 (via R); not MT1A or MTOR
    + r"|atmg\d{5}(?:\.\d+)?"  # Arabidopsis
    + r"|mtce\.\d+|nduo[-.][1-6]|ndfl[-.]4|ctc[-.][1-3]|ctb[-.]1|atp[-.]6"  # C. elegans
    + r"|q0\d{3}|(?:15|21)s[-_]rrna|t[a-z]\([acgu]{3}\)q\d?|ai5[-_](?:alpha|beta))",  # yeast
    re.IGNORECASE,
)
# NCBI's names, as in pig and chicken, and yeast's standard names.
_BARE = re.compile(
    _GENOME + r"(?:nd[1-6]|nd4l|cox[1-3]|atp[68]|cytb|cob|oli1|var1|ai[1-4]|bi[2-4]|scei)",
    re.IGNORECASE,
)
#: A lone COX1 or COX2 is more likely a cyclooxygenase, so bare names count only as a set.
_MIN_BARE = 4
_CHROMOSOME_COLUMN = re.compile(r"chr|seq_?name|contig", re.IGNORECASE)
_CHROMOSOME = re.compile(r"(?:chr)?(?:m|mt|mtdna|mito|mitochondrion_genome)", re.IGNORECASE)


def find_mito(var: pd.DataFrame) -> np.ndarray:
    """The genes that any text column marks, by name, biotype (Mt_rRNA) or chromosome."""
    found = np.zeros(len(var), bool)
    texts = [(str(name), column) for name, column in var.items() if column.dtype.kind == "O"]
    for title, column in [("", var.index), *texts]:
        names = [str(name).strip() for name in column.tolist()]
        rules = [(_CHROMOSOME, 1)] if _CHROMOSOME_COLUMN.match(title) else []
        for pattern, least in (*rules, (_CERTAIN, 1), (_BARE, _MIN_BARE)):
            matching = {name for name in set(names) if pattern.fullmatch(name)}
            if len(matching) >= least:
                found |= np.array([name in matching for name in names])
    return found
