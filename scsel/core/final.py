"""The p-value that conditions on the final partition: where to walk, and when to stop.

The order of the search affects only how tight the result is. What is left unexplored above the
statistic counts as inside the set and what is left below counts as outside, so the result is
never less than the exact p-value.
"""

from typing import NamedTuple

import numpy as np

from . import intervals
from .lloyd import CONVERGED, Trace
from .tails import ChiLaw, log_share
from .tiles import make_tiles
from .truncation import Lines, fixed_point_sets, trace_sets
from .walk import Walker
from .workers import Workers

#: The default work per pair, in multiples of the clustering's own.
DEFAULT_BUDGET = 30
#: By default a small problem also gets this many operations, enough to walk the whole line.
_SMALL_WORK = 1e9
#: The upper and lower bound on log p count as equal within this.
_TOLERANCE = 1e-6
#: The winner must have converged with this many iterations in hand for the search to be confined
#: to fixed points. Otherwise ``max_iter`` may stop a run at the partition while it is none.
_SPARE_ITERATIONS = 20
_MAX_PROBES = 6
_ROUNDS = 12


class FinalSet(NamedTuple):
    """What a search found."""

    inside: np.ndarray
    unexplored: np.ndarray
    log_pval: float
    is_bound: bool


def final_sets(
    points: np.ndarray,
    observed: np.ndarray,
    trace: Trace,
    lines: Lines,
    laws: list[ChiLaw],
    budget: float | None,
    workers: Workers,
) -> list[FinalSet]:
    """Search each line, with ``budget`` times the work of the clustering for each."""
    known = trace_sets(points, observed, trace, lines, workers)
    winner = trace.starts[trace.winner]
    if winner.outcome == CONVERGED and len(winner.n_moves) + _SPARE_ITERATIONS <= trace.max_iter:
        domains = fixed_point_sets(points, observed, lines, workers)
    else:
        domains = [np.array([[0.0, np.inf]])] * len(laws)

    n_assignments = sum(len(start.n_moves) for start in trace.starts)
    # Beside its distances, a cell and centroid cost about as much as 20 more features.
    assignment_work = len(points) * len(winner.init) * (points.shape[1] + 20)
    least = int(_SMALL_WORK / assignment_work) if budget is None else 0
    most = max(least, int(n_assignments * (DEFAULT_BUDGET if budget is None else budget)))
    tiles = make_tiles(points)

    def search(index: int) -> FinalSet:
        walker = Walker(points, tiles, observed, trace, lines, index)
        statistic = float(lines.statistics[index])
        return _Search(walker, laws[index], statistic, known[index], domains[index]).run(least, most)

    sharing = workers.for_work(DEFAULT_BUDGET * n_assignments * assignment_work / 10)
    return list(sharing.map(search, range(len(laws)), "pairs"))


class _Search:
    def __init__(
        self, walker: Walker, law: ChiLaw, statistic: float, known: np.ndarray, domain: np.ndarray
    ) -> None:
        self.walker, self.law, self.statistic = walker, law, statistic
        self.inside = intervals.union(known)
        self.unexplored = intervals.subtract(intervals.union(domain), known)

    def run(self, least: int, most: int) -> FinalSet:
        """Spend at most about ``most``; after ``least``, stop once the p-value is settled."""
        anchor = self._scout(most // 3)
        while len(self.unexplored) and self.walker.spent < most:
            upper, lower = self._log_bounds()
            if self.walker.spent >= least and upper - lower < _TOLERANCE:
                break
            share = min(most // _ROUNDS + 1, most - self.walker.spent)
            self._explore(*self._next_leg(anchor), share)
        upper, lower = self._log_bounds()
        return FinalSet(self.inside, self.unexplored, upper, upper - lower >= _TOLERANCE)

    def _log_bounds(self) -> tuple[float, float]:
        below, above = self.law.log_masses(self.inside, self.statistic)
        open_below, open_above = self.law.log_masses(self.unexplored, self.statistic)
        upper = log_share(below, np.logaddexp(above, open_above))
        return upper, log_share(np.logaddexp(below, open_below), above)

    def _explore(self, start: float, stop: float, budget: int) -> bool:
        end, found = self.walker.walk(start, stop, min(budget, 2**62))
        self.inside = intervals.union(self.inside, found)
        self.unexplored = intervals.subtract(self.unexplored, np.sort([[start, end]]))
        return len(found) > 0

    def _scout(self, budget: int) -> float:
        """Where to begin below the statistic: the densest point that seems to be in the set.

        Between distinct clusters the null density rises so steeply towards zero that one stretch
        far down outweighs all near the statistic. A few probes bisect for the lowest.
        """
        below = intervals.clip(self.unexplored, 0.0, self.statistic)
        if not len(below) or self.law.mode >= self.statistic:
            return self.statistic
        densest = probe = miss = max(float(below[0, 0]), self.law.mode)
        hit = self.statistic
        for _ in range(_MAX_PROBES):
            if self.law.log_density(miss, hit) < 2.0 or self.walker.spent >= budget:
                break
            if self._explore(probe, self.statistic, 1):
                hit = probe
            else:
                miss = probe
            probe = 0.5 * (hit + miss)
        return densest if miss == densest else hit

    def _next_leg(self, anchor: float) -> tuple[float, float]:
        """The unexplored piece that could change the p-value most, as start and stop."""
        known = self.law.log_masses(self.inside, self.statistic)
        crest = max(self.statistic, self.law.mode)
        legs = []
        for side, low, high, descends in (
            (0, 0.0, anchor, True),
            (0, anchor, self.statistic, False),
            (1, self.statistic, crest, True),
            (1, crest, np.inf, False),
        ):
            for piece in intervals.clip(self.unexplored, low, high):
                mass = self.law.log_masses(piece[None], self.statistic)[side]
                weight = mass - known[side] if mass > -np.inf else mass
                if side == 0 and descends and self.law.mode < anchor < self.statistic:
                    # The probes missed there, so it waits until the rest is known to 1%.
                    weight = min(weight, np.log(0.01))
                start, stop = piece[::-1] if descends else piece
                legs.append((weight, mass, float(start), float(stop)))
        return max(legs)[2:]
