"""The split into training cells, which make every choice, and held-out cells."""

import numpy as np

from ..numerics.groups import group_rows

#: The smaller part, since a test gains more from further cells than a clustering does.
TRAINING_SHARE = 0.4
#: More cells hardly move the centroids, and only take time.
MAX_TRAINING_CELLS = 50_000
#: The folds of cross-fitting, in which each cell is judged by a fit to the other four fifths.
N_FOLDS = 5
#: The first folds, which serve as the training cells where a test needs a single split.
N_TRAINING_FOLDS = round(TRAINING_SHARE * N_FOLDS)


def count_training(n_cells: int) -> int:
    """How many of ``n_cells`` are clustered."""
    return min(round(TRAINING_SHARE * n_cells), MAX_TRAINING_CELLS)


def draw_held_out(n_cells: int, rng: np.random.Generator, keep: np.ndarray | None) -> np.ndarray:
    """A mask of the cells that the clustering may not see. The cells in ``keep`` are not."""
    turn = rng.permutation(n_cells)
    if keep is not None:
        turn[keep] = -1
    n_training = max(count_training(n_cells), int((turn < 0).sum()))
    held_out = np.ones(n_cells, bool)
    held_out[np.argpartition(turn, n_training - 1)[:n_training]] = False
    return held_out


def draw_held_out_within(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same share of each label, so that small clusters get both parts. Each trains a cell."""
    share = min(TRAINING_SHARE, MAX_TRAINING_CELLS / len(labels))
    turn = rng.permutation(len(labels))
    held_out = np.ones(len(labels), bool)
    for own in group_rows(labels[turn], 0):
        held_out[turn[own[: max(round(share * len(own)), 1)]]] = False
    return held_out


def deal_folds(labels: np.ndarray, n_folds: int, shuffled: np.ndarray) -> np.ndarray:
    """Each cell's fold. The rows ``shuffled`` are dealt like cards, to spread each label."""
    order = np.concatenate([shuffled[own] for own in group_rows(labels[shuffled], 1)])
    folds = np.empty(len(labels), np.int8)
    folds[order] = np.arange(len(labels)) % n_folds
    return folds
