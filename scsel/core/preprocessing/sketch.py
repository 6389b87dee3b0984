"""A sample of many cells that keeps every rare cluster."""

import numpy as np

from ..numerics.groups import group_rows

#: The cells that a cluster keeps, if it has them. That is enough for its shape on a map.
_LEAST_CELLS = 200


def sketch(labels: np.ndarray, n_cells: int, turns: np.ndarray) -> np.ndarray:
    """About ``n_cells`` rows, in rising order. In each cluster, those of the lowest ``turns``."""
    share = n_cells / len(labels)
    chosen = [
        rows[np.argsort(turns[rows], kind="stable")[: max(round(share * len(rows)), _LEAST_CELLS)]]
        for rows in group_rows(labels, 0)
    ]
    return np.sort(np.concatenate(chosen))
