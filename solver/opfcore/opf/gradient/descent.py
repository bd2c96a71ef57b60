"""The paper's algorithm (section III): cycles of power flow, gradient and step, until (17) holds."""

from contextlib import suppress

import numpy as np

from opfcore.opf.gradient import stopping
from opfcore.opf.gradient.penalties import Penalties
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.scaling import find_scales
from opfcore.opf.gradient.solution import solution_at
from opfcore.opf.gradient.starting import starting_flow
from opfcore.opf.gradient.steps import StepMethod
from opfcore.powerflow.jacobian import Jacobian, SingularError
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space

MAX_INNER_CYCLES = 25  # cycles after which the penalties adapt even if their minimum has not been reached


class Descent:
    """A `Method` that keeps its factors, its point, its penalties and its step's memory between solves."""

    default_max_cycles = 2000

    def __init__(self, step_method: type[StepMethod]) -> None:
        self._new_step, self._step = step_method, step_method()
        self._problem: Problem | None = None  # the last one given, whether or not it had a power flow
        self._reduced: ReducedProblem | None = None  # the last one that had
        self._point: Point | None = None
        self._progress, self._since_adapted = stopping.StallDetector(), 0

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        last = self._reduced
        space = last.space if last and last.space.fits(problem) else Space(problem)
        same_grid = last and last.problem.topology is problem.topology
        jacobian = last.jacobian if last and same_grid else space.new_jacobian()
        factorizations = jacobian.factorizations
        with np.errstate(all="ignore"):
            if problem is not self._problem:
                with suppress(SingularError):
                    self._enter(problem, space, jacobian)
                self._problem = problem
            solution = self._descend(budget)
        budget.factorizations += jacobian.factorizations - factorizations
        return solution

    def _enter(self, problem: Problem, space: Space, jacobian: Jacobian) -> None:
        """Find the first point of a new problem, keeping all that the change has left valid."""
        last = self._reduced
        start = starting_flow(space, problem, jacobian, self._point)
        if start is None:
            return
        if last and last.jacobian is jacobian:
            scales, step = last.scales, self._step
        else:
            scales = find_scales(problem, space, jacobian, *start, last.price if last else None)
            step = self._new_step()
        penalties = last.penalties if last else None
        if penalties is None or (last and last.space is not space):
            penalties = Penalties(space, scales.first_factors, scales.price, penalties)
        if self._point and penalties.needs_restart(space.quantities(start[1]) - self._point.h):
            penalties.restart()
            step = self._new_step()
        reduced = ReducedProblem(problem, space, jacobian, scales, penalties)
        prices = self._point.prices * problem.topology.live_bus if self._point else 0 * problem.demand
        self._point = reduced.linearize(reduced.trial(*start, prices), prices)
        self._reduced, self._step, self._progress = reduced, step, stopping.StallDetector()

    def _descend(self, budget: Budget) -> Solution | None:
        reduced, point = self._reduced, self._point
        if reduced is None or point is None or reduced.problem is not self._problem:
            return None
        while not (converged := stopping.is_optimal(reduced, point, stuck=self._progress.failures > 1)):
            if self._progress.stalled or not budget.take_cycle():
                break
            try:
                point = self._point = self._cycle(reduced, point)
            except (SingularError, np.linalg.LinAlgError):
                self._fail()
        return solution_at(reduced, point, converged)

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

    def _fail(self) -> None:
        """What the step method has learned may be what misleads it."""
        self._progress.failures += 1
        self._step = self._new_step()
