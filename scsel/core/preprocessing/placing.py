"""Placing cells on a map that was laid out for a sketch of them."""

import numpy as np

from ..numerics.groups import group_rows

#: The neighbours in the sketch between which a cell is placed. A median of few stays among them.
_N_NEIGHBOURS = 5


def place_cells(
    points: np.ndarray, labels: np.ndarray, rows: np.ndarray, layout: np.ndarray
) -> np.ndarray:
    """The places of all ``points``, from the ``layout`` of some ``rows``.

    Each other cell lies amid its neighbours in its own cluster, pulled towards the nearest so that
    no two have one place.
    """
    from sklearn.neighbors import NearestNeighbors

    places = np.full((len(points), 2), np.nan, np.float32)
    places[rows] = layout
    for members in group_rows(labels, 0):
        is_placed = ~np.isnan(places[members, 0])
        known, others = members[is_placed], members[~is_placed]
        if len(others):
            search = NearestNeighbors(n_neighbors=_N_NEIGHBOURS, algorithm="brute").fit(
                points[known]
            )
            distances, nearest = search.kneighbors(points[others])
            around = places[known[nearest]]
            pull = (1 - distances[:, :1] / np.maximum(distances[:, -1:], 1e-30)) ** 0.5
            places[others] = pull * around[:, 0] + (1 - pull) * np.median(around, axis=1)
    return places
