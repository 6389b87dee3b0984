"""What refining stores of where its clusters came from."""

import numpy as np

from .._study.labels import Labels
from ..core.numerics.groups import crosstab, group_rows

#: The share of a counterpart's cells from which a sample is named as its own.
_LEAST_SHARE = 0.05


def count_origins(
    given: np.ndarray, codes: np.ndarray, unsettled: np.ndarray, n_given: int
) -> np.ndarray:
    """The cells that each refined cluster has of each given one, of which it was made.

    The arrays have each cell's cluster: as given, refined, and before cells moved across borders.
    A cell that only moved makes its given cluster no origin, and is not counted.
    """
    origins = crosstab(codes, given, (int(codes.max()) + 1, n_given))
    is_origin = np.zeros(origins.shape, bool)
    is_origin[unsettled, given] = True
    # If all of a given cluster's cells moved, it would else be named nowhere.
    is_origin[origins.argmax(axis=0), np.arange(n_given)] = True
    return origins * is_origin


def describe_links(
    labels: Labels,
    links: list[tuple[np.ndarray, np.ndarray]],
    codes: np.ndarray,
    given: np.ndarray,
    n_given: int,
) -> dict[str, np.ndarray]:
    """For each part that was joined as a counterpart: its cluster, given clusters and samples.

    ``links`` has the labelled cells' labels before and after each round of linking.
    """
    samples = np.arange(len(labels.samples.names) * bool(labels.samples.columns))
    given_sizes = np.bincount(given, minlength=n_given)[:n_given]
    clusters, of_given, of_samples = [], [], []
    for before, after in links:
        parts = [rows for rows in group_rows(before, 0) if len(rows)]
        n_parts = np.bincount([after[rows[0]] for rows in parts])
        for rows in (rows for rows in parts if n_parts[after[rows[0]]] > 1):
            clusters.append(np.bincount(codes[rows]).argmax())
            shared = np.bincount(given[rows], minlength=n_given)[:n_given]
            # A given cluster is named if it is most of the part, or the part most of it.
            of_given.append(2 * shared > np.minimum(given_sizes, len(rows)))
            in_samples = np.bincount(labels.samples.codes[rows], minlength=len(samples))[samples]
            of_samples.append(in_samples >= min(_LEAST_SHARE * len(rows), in_samples.max() / 2))
    return {
        "linked": np.array(clusters, np.int64),
        "linked_given": np.array(of_given, bool).reshape(len(clusters), n_given),
        "linked_samples": np.array(of_samples, bool).reshape(len(clusters), len(samples)),
    }
