"""The columns of ``obs`` on which a result rests, beside its labels, and edits of them."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data.columns import Partition, as_name


def pack_grounds(
    adata: AnnData, cells: np.ndarray, groups: Sequence[str], values: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Checksums of the labelled ``cells``. ``groups`` may be renamed, and ``values`` may not."""
    by_value = dict.fromkeys(groups, False) | dict.fromkeys(values, True)
    checksums = [_checksum(adata, name, cells, own) for name, own in by_value.items()]
    return {
        "columns": np.array(list(by_value), object),
        "by_value": np.array(list(by_value.values()), bool),
        "checksums": np.array(checksums, np.int64),
    }


def edited_grounds(adata: AnnData, record: Mapping[str, Any], labels: Partition) -> list[str]:
    """The columns that have changed. One that is gone cannot show it."""
    grounds = record.get("grounds", {"columns": (), "by_value": (), "checksums": ()})
    rows = zip(grounds["columns"], grounds["by_value"], grounds["checksums"], strict=True)
    return [
        str(name)
        for name, by_value, checksum in rows
        if name in adata.obs and _checksum(adata, name, labels.codes >= 0, by_value) != checksum
    ]


def _checksum(adata: AnnData, name: str, cells: np.ndarray, by_value: bool) -> int:
    codes, values = pd.factorize(adata.obs[name][cells])
    texts = "\0".join(map(as_name, values)) if by_value else ""
    return zlib.crc32(codes.astype("<i4").tobytes() + texts.encode("utf-8", "surrogatepass"))
