"""Clusters that follow the samples: those that many lack, and those that only strays link."""

import numpy as np
from scipy.special import pdtr

#: A sample lacks a cluster if it has under this share of what its cells of the two would give.
_LACKS = 0.1
#: Such samples should have had this share of the cluster's cells, and so many at least.
_MISSED_SHARE = 1 / 3
_MISSED_CELLS = 20
#: A cluster's cells in another's samples are strays below this share of its frequency at home.
_STRAYS = 0.2


def is_lacked(own: np.ndarray, neighbour: np.ndarray) -> bool:
    """Whether many samples lack a cluster, given its cells and its neighbour's in each.

    A small sample often lacks a rare type by chance, and that part does not count.
    """
    expected = (own + neighbour) * own.sum() / (own.sum() + neighbour.sum())
    by_chance = pdtr(np.maximum(np.ceil(_LACKS * expected) - 1, 0), expected)
    missed = expected @ ((own < _LACKS * expected) - by_chance)
    return bool(missed >= max(_MISSED_SHARE * own.sum(), _MISSED_CELLS))


def meet_through_strays(first: np.ndarray, second: np.ndarray, totals: np.ndarray) -> bool:
    """Whether each of two clusters is rare in the other's samples, which have ``totals`` cells."""

    def is_rare(own: np.ndarray, other: np.ndarray) -> bool:
        at_home = np.average((own - 1) / np.maximum(totals, 1), weights=own)
        away = np.average(own / np.maximum(totals, 1), weights=other)
        return bool(away < _STRAYS * at_home and at_home * totals[other > 0].sum() >= _MISSED_CELLS)

    return is_rare(first, second) and is_rare(second, first)
