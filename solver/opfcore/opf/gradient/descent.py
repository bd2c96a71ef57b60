"""The paper's algorithm (section III): cycles of power flow, gradient and step, until (17) holds."""

import numpy as np

from opfcore.opf.gradient import stopping
from opfcore.opf.gradient.penalties import Penalties
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.steps import StepMethod
from opfcore.opf.gradient.tracking import ReducedGradient
from opfcore.powerflow.jacobian import SingularError
from opfcore.problem.method import Budget

MAX_INNER_CYCLES = 25  # cycles after which the penalties adapt even if their minimum has not been reached


class Descent(ReducedGradient[StepMethod, Penalties]):
    """Limits on dependent quantities are penalties, which adapt between the cycles."""

    def __init__(self, step_method: type[StepMethod]) -> None:
        super().__init__(step_method, Penalties)
        self._since_adapted = 0

    def _descend(self, reduced: ReducedProblem, point: Point, budget: Budget) -> bool:
        while not (converged := stopping.is_optimal(reduced, point, stuck=self._progress.failures > 1)):
            if self._progress.stalled or not budget.take_cycle():
                break
            try:
                point = self._point = self._cycle(reduced, point)
            except (SingularError, np.linalg.LinAlgError):
                self._fail()
        return converged

    def _cycle(self, reduced: ReducedProblem, point: Point) -> Point:
        penalties, tolerance = reduced.penalties, stopping.tolerance(reduced, point)
        pending = penalties.pending(point.limit_prices)
        at_minimum = stopping.optimality_gap(reduced, point) < tolerance / 2
        minimized = (
            at_minimum or self._progress.failures > 1 or float(point.downhill @ point.downhill) < pending
        )
        self._since_adapted += 1
        if pending and (minimized or self._progress.failures or self._since_adapted > MAX_INNER_CYCLES):
            penalties.adapt(point.limit_prices, minimized=minimized)
            if penalties.has_become_feasible():
                penalties.restart()
                self._step = self._new_step()
            point, self._since_adapted = reduced.linearize(point, point.prices), 0
            if at_minimum and stopping.optimality_gap(reduced, point) < tolerance / 2:
                self._progress.record(0.0, tolerance)
                return point  # no control can answer yet, and the next cycle raises the penalties further
        lower = self._step.cycle(reduced, point)
        if lower is None:
            self._fail()
            return point
        self._progress.record(point.value - lower.value, tolerance)
        return lower
