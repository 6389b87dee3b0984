"""Bridges: neighbouring leaves with no valley between them.

A curved trajectory piles up at the ends of any projection, which looks like a valley. But each of
its pieces runs into the next, so a split is not tested where that is so.
"""

import numpy as np

from .leaves import Leaves
from .windows import HIGH, LOW

#: Two leaves are joined if the middle between them has more than this share of the cells that
#: its two sides would suggest.
BRIDGE = 0.6


def has_bridge(views: list[Leaves], high: np.ndarray, leaves: np.ndarray, *, clearly: bool) -> bool:
    """Whether any of the nearest pairs of leaves across a split is joined in every view."""

    def is_bridge(view: Leaves, pair: tuple[int, int]) -> bool:
        fitted = view.between(*pair)
        if fitted is None:
            return False
        thirds = fitted[2][:, LOW:HIGH].sum(axis=0).reshape(3, -1).sum(axis=1)
        return is_joined(thirds, clearly=clearly)

    pairs = views[0].nearest_across(high, leaves)
    return any(all(is_bridge(view, pair) for view in views) for pair in pairs)


def is_joined(thirds: np.ndarray, *, clearly: bool) -> bool:
    """Whether two peaks may be joined or, if ``clearly``, are so, by a standard error.

    Only the stretch between their medians counts, in thirds, since even a curve is nearly straight
    there. The sides' geometric mean is what a steady rise would give, so a thin cluster that lies
    in a valley is no bridge to a dense one.
    """
    first, middle, last = thirds
    expected = np.sqrt(first * last)
    if clearly:
        return bool(middle - np.sqrt(middle) > BRIDGE * (expected + np.sqrt(expected)))
    return bool(middle + np.sqrt(middle + 1) > BRIDGE * expected)
