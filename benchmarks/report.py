"""Timing and printing for the benchmarks."""

import time
import timeit
from collections.abc import Callable, Iterable, Mapping

import numpy as np

Row = dict[str, object]
#: OpenMP's and OpenBLAS's threads have gone to sleep after so many seconds.
_PAUSE = 0.5


def share(pvals: list[float]) -> str:
    """The share below 0.05, and of how many."""
    return f"{np.mean(np.array(pvals) < 0.05):.3f} ({len(pvals)})" if pvals else "no pairs"


def median_seconds(*calls: Callable[[], object], repeats: int) -> list[float]:
    """Time each call on its own: after a pause, and after one run to warm it up.

    Threads spin for a while after their work, and would slow down whatever runs next. Without
    ``repeats``, the first run is timed: calls of minutes need no warming.
    """
    medians = []
    for call in calls:
        time.sleep(_PAUSE)
        times = timeit.repeat(call, "gc.enable()", repeat=repeats + 1, number=1)
        medians.append(float(np.median(times[bool(repeats) :])))
    return medians


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """Print rows as Markdown, each as soon as it is ready."""
    print(f"\n{title}\n")
    for index, row in enumerate(rows):
        if index == 0:
            print("|", " | ".join(row), "|\n|" + " --- |" * len(row))
        print("|", " | ".join(map(str, row.values())), "|", flush=True)
