"""Whom the samples came from."""

import logging
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import Partition, Samples, is_constant, read_partition, read_samples
from ..core.markers.replicates import MIN_DONORS
from .study import Study

#: The whole name, so that a column such as "donor_age" is none.
_DONOR_COLUMN = re.compile(
    r"(?:.*[-_. ])?(?:donor|patient|subject|individual|participant|animal)(?:[-_. ]?{0})?"
    r"|(?:mouse|rat|pig|ind|indiv)(?:[-_. ]?{0})?".format(
        "(?:id|uuid|name|no|nr|number|code|label)"
    ),
    re.IGNORECASE,
)
#: What vireo, souporcell, demuxlet, Seurat and Cell Ranger call droplets of no one donor.
_NO_DONOR = re.compile(
    r"doublets?|multiplets?|unassigned|negatives?|blanks?|ambiguous|undetermined|unknown"
    r"|dbl|amb|n/?a|none|\d+/\d+",
    re.IGNORECASE,
)


class Donors(NamedTuple):
    """Samples, cut so that none has cells of two donors, and each one's donor."""

    samples: Samples
    codes: np.ndarray  # per sample; -1 for cells of no donor
    names: list[str]
    columns: list[str]  # empty if each sample counts as a donor

    @property
    def of_cells(self) -> np.ndarray:
        """Each cell's donor."""
        return self.codes[self.samples.codes]


def is_donor_column(name: object) -> bool:
    """Whether a column is named like one of donors."""
    return isinstance(name, str) and bool(_DONOR_COLUMN.fullmatch(name))


def read_donors(study: Study, samples: Samples, cells: np.ndarray) -> Donors:
    """The donors of ``cells``: as the study names them, as ``obs`` shows, or else samples."""
    adata = study.adata
    columns = study.columns("donor_key") if samples.columns else []
    if samples.columns and not columns and study.told.get("donor_key") is not False:
        columns = _find_donors(study, samples, cells)
    donors = read_samples(adata, columns, cells, may_lack=True) if columns else samples
    is_donor = np.ones(len(donors.codes), bool)
    for column in donors.columns:
        part = read_partition(adata, column)
        if column != study.get("condition_key") and (columns or len(part.names) > 2):
            is_donor &= _has_donor(part)[cells]
        if not is_constant(part.codes[cells], samples.codes).all():
            samples = samples.cut_by(column, part, cells)
    kept, numbers = np.unique(donors.codes[is_donor], return_inverse=True)
    codes = np.full(len(samples.names), -1)
    codes[samples.codes[is_donor]] = numbers
    return Donors(samples, codes, [donors.names[donor] for donor in kept], columns)


def _has_donor(part: Partition) -> np.ndarray:
    names = part.names
    is_real = [not _NO_DONOR.fullmatch(names[code].strip()) for code in range(len(names))]
    # Ear tags such as 12/3 are souporcell's doublets only beside plain numbers.
    if not any(is_real):
        is_real = ["/" in names[code] for code in range(len(names))]
    return np.array([*is_real, False])[part.codes]


def _find_donors(study: Study, samples: Samples, cells: np.ndarray) -> list[str]:
    """A column that is named like donors, if it says otherwise than one donor for each sample."""
    adata = study.adata
    found: dict[bytes, str] = {}
    for name in filter(is_donor_column, adata.obs):
        with suppress(ValueError):  # it holds no labels
            part = read_partition(adata, name)
            codes = np.where(_has_donor(part), part.codes, -1)[cells]
            if name != study.get("condition_key") and codes.max() >= 0:
                found.setdefault(pd.factorize(codes)[0].tobytes(), name)
    agreeing = found.pop(pd.factorize(samples.codes)[0].tobytes(), None)
    if not found:
        return [agreeing] if agreeing else []
    first, *others = found.values()
    if others := others + ([agreeing] if agreeing else []):
        raise ValueError(
            f"adata.obs[{first!r}] and adata.obs[{others[0]!r}] both look like donors, and they "
            "disagree. Pass the right one as donor_key, or donor_key=False if each sample is a "
            "donor of its own."
        )
    logging.getLogger("scsel").warning(
        "The replicates are the donors in adata.obs[%r], and not the samples. If that column holds "
        "no donors, pass another as donor_key, or donor_key=False.",
        first,
    )
    return [first]


def check_donors(n_donors: int) -> None:
    """Refuse replicates that are too few to vary."""
    if n_donors < MIN_DONORS:
        raise ValueError(
            f"Too few donors: replicates=True needs at least {MIN_DONORS} to see how they vary, "
            f"and there are {n_donors}. Leave replicates out; the p-values then speak of these "
            "samples only."
        )
