"""Timing and printing for the benchmarks."""

import time
from collections.abc import Callable, Iterable, Mapping

import numpy as np


def median_seconds(*calls: Callable[[], object], repeats: int) -> list[float]:
    """Warm each call up, then time them in turns, so that all meet the same machine."""
    times = np.empty((repeats + 1, len(calls)))
    for row in times:
        for column, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[column] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def print_table(title: str, rows: Iterable[Mapping[str, object]]) -> None:
    """Print rows as Markdown, each as soon as it is ready."""
    print(f"\n{title}\n")
    for index, row in enumerate(rows):
        if index == 0:
            print("|", " | ".join(row), "|\n|" + " --- |" * len(row))
        print("|", " | ".join(map(str, row.values())), "|", flush=True)
