"""Several results from one pass over the matrix."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._checks import limits
from .._study.expression import Expression
from ..core.numerics.cell_sums import Sum
from ..core.numerics.portion_sums import PortionSums, cut_into_portions, portion_sums
from ..core.numerics.workers import serial_blas


class Job(Protocol):
    """A result that is planned, and waits for its sums."""

    expression: Expression
    labelled: np.ndarray  # the mask of the cells that the sums are about
    sums: list[Sum]
    #: Of those cells, the groups whose summed counts are needed. They are numbered from -1 up.
    partitions: list[np.ndarray]

    def finish(self, read: list[list[np.ndarray]], portions: PortionSums | None) -> None:
        """Work out the result."""


def run_jobs(jobs: Sequence[Job]) -> None:
    """Finish them all, with one pass for each matrix."""
    passes: dict[tuple[str, bool, bytes], list[Job]] = {}
    for job in jobs:
        source = job.expression.matrix.name, job.expression.is_of_counts, job.labelled.tobytes()
        passes.setdefault(source, []).append(job)
    with serial_blas():
        for together in passes.values():
            _run(together)


def _run(jobs: list[Job]) -> None:
    expression = jobs[0].expression
    sums = [own for job in jobs for own in job.sums]
    portions = None
    if partitions := [own for job in jobs for own in job.partitions]:
        numbers, cells = cut_into_portions(partitions)
        n_sums = len(cells) * expression.matrix.n_features
        limits.PSEUDOBULK.check(n_sums, "Take some of the types, or fewer genes, at a time.")
        *read, (values,) = expression.read(jobs[0].labelled, [*sums, portion_sums(numbers)])
        portions = PortionSums(values, cells)
    else:
        read = expression.read(jobs[0].labelled, sums) if sums else []
    for job in jobs:
        job.finish(read[: len(job.sums)], portions)
        del read[: len(job.sums)]
