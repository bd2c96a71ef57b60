"""Forecasts the next tick's loads from the last two changes of their sum.

With r1 and r2 those changes as shares, every load is scaled by 1 + minmod(r1, r2): the smaller of the
two, or zero if their signs differ. So a ramp is followed, and a step or noise is not.
"""

from collections import deque

from opfcore.model.live_fields import replaced
from opfcore.problem.problem import Problem


class LoadTrend:
    def __init__(self) -> None:
        self._totals: deque[float] = deque(maxlen=3)

    def after(self, problem: Problem) -> Problem:
        """The problem that is expected to follow this one."""
        self._totals.append(float(abs(problem.load.real).sum()))
        if len(self._totals) < 3 or not min(self._totals) > 0:
            return problem
        first, second, third = self._totals
        _, minmod, _ = sorted((0.0, second / first - 1, third / second - 1))
        rise = minmod * problem.load
        return replaced(problem, load=problem.load + rise, demand=problem.demand + rise)
