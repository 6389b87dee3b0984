"""Ties, which are gaps too, but no evidence of two populations."""

import numpy as np

#: Cells in which a lattice is looked for.
_SAMPLE = 5000
#: A column is a lattice if under this share of its values differ. Continuous ones nearly all do.
_DISTINCT = 0.9
#: Rows that are hashed at once, which bounds the memory.
_CHUNK = 8192


def hash_rows(points: np.ndarray) -> np.ndarray:
    """A number for each cell that is as good as random, but depends on its values alone."""
    words = np.ascontiguousarray(points).view(f"u{points.itemsize}")
    # Odd multipliers make a hash in integer arithmetic, the same wherever a row stands.
    multipliers = (np.sqrt(np.arange(points.shape[1]) + 1.5) % 1 * 2**63).astype(np.uint64) | 1
    parts = np.array_split(words, len(words) // _CHUNK + 1)
    return np.concatenate(
        [(part ^ (part >> (4 * points.itemsize - 3))) @ multipliers for part in parts]
    )


def take_turns(points: np.ndarray) -> np.ndarray:
    """An order in which to sample cells, which neither their order nor rounding changes."""
    return hash_rows(points.astype(np.float32, copy=False))


def canonical_order(points: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The cells by their first coordinate, which rounding seldom changes, then by all else."""
    return np.lexsort((*others, hash_rows(points), points[:, 0].astype(np.float32)))


def find_originals(hashes: np.ndarray, is_preferred: np.ndarray) -> np.ndarray:
    """For each cell the first with its hash, a preferred one if there is one.

    Copies would count as independent cells.
    """
    order = np.argsort(~is_preferred, kind="stable")
    _, first, hash_of = np.unique(hashes[order], return_index=True, return_inverse=True)
    originals = np.empty(len(hashes), np.int64)
    originals[order] = order[first][hash_of]
    return originals


def dither(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread the values of each column with few distinct ones over the step between them."""
    sample = np.sort(points[:: -(-len(points) // _SAMPLE)], axis=0)
    steps = np.zeros(points.shape[1])
    for column, differences in enumerate(np.diff(sample, axis=0).T):
        differences = differences[differences > 0]
        if 0 < len(differences) < _DISTINCT * (len(sample) - 1):
            steps[column] = np.median(differences)
    return points + steps * rng.uniform(-0.5, 0.5, points.shape) if steps.any() else points
