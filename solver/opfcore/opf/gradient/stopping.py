"""When a point is the optimum (17), and when a method has stalled short of it."""

import numpy as np

from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem

GAP_TOLERANCE = 2e-5  # of the objective's size: at an optimum, no more than this is left to gain
FLATTEST = 1e-4  # the least curvature in scaled controls that the test allows for
LEAST_SIZE = 1e-5  # of the power handled, at the ordinary price: the size of an objective near zero
PENALTY_SIZE = 1e-3  # of the penalties counts in that size, since their rounding hides smaller gains
MAX_FAILURES = 12  # cycles in a row with no lower point, as penalties adapt, before a method has stalled
STALL_CYCLES = 200  # it has also stalled if so many cycles together gain less than the next figure
STALL_GAIN = 0.01  # of the tolerance


def tolerance(reduced: ReducedProblem, point: Point) -> float:
    """Losses are measured against themselves, not against the slack's power that stands for them."""
    handled = np.abs(reduced.problem.demand).sum() + np.abs(point.u[reduced.space.p]).sum()
    is_losses = reduced.problem.objective.name == "losses"
    size = min(abs(point.flow.state.entering.real.sum() if is_losses else point.objective), handled)
    least = LEAST_SIZE * max(handled, 1e-3) + PENALTY_SIZE * (point.value - point.objective)
    return GAP_TOLERANCE * float(size * reduced.problem.gap_share + least)


def optimality_gap(reduced: ReducedProblem, point: Point) -> float:
    """The fall if each control went downhill to its bound, or to the minimum of the flattest parabola."""
    downhill, space = point.downhill, reduced.space
    room = np.where(downhill > 0, space.high - point.u, point.u - space.low) / reduced.scale
    return float(np.abs(downhill) @ np.minimum(room, np.abs(downhill) / (2 * FLATTEST)))


def is_optimal(reduced: ReducedProblem, point: Point, *, stuck: bool) -> bool:
    """The test (17), with each gradient component weighed by what it could still gain.

    Rounding in a large penalty can hide the last gains. When no lower point can be found, the gap is
    therefore measured against the penalties of the limits that give way, in full.
    """
    penalties = reduced.penalties
    gap = optimality_gap(reduced, point) + penalties.gap(point.h, point.limit_prices)
    hidden = GAP_TOLERANCE * penalties.given_way(point.h, point.limit_prices) if stuck else 0.0
    return gap < tolerance(reduced, point) + hidden


class StallDetector:
    """Watches the cycles spent on one problem."""

    def __init__(self) -> None:
        self.failures = self._cycles = 0
        self._gain, self._too_slow = 0.0, False

    @property
    def stalled(self) -> bool:
        return self._too_slow or self.failures >= MAX_FAILURES

    def record(self, gain: float, tolerance: float) -> None:
        self.failures, self._cycles, self._gain = 0, self._cycles + 1, self._gain + gain
        if self._cycles == STALL_CYCLES:
            self._too_slow, self._cycles, self._gain = self._gain < STALL_GAIN * tolerance, 0, 0.0
