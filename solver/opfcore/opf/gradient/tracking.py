"""What every reduced gradient method does between problems: it keeps all that the change has left valid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

import numpy as np

from opfcore.opf.gradient import stopping
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import Limits, Precision, ReducedProblem
from opfcore.opf.gradient.scaling import find_scales
from opfcore.opf.gradient.solution import solution_at
from opfcore.opf.gradient.starting import EarlierFlow, starting_flow
from opfcore.powerflow.jacobian import Jacobian, SingularError
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space

Stepper = TypeVar("Stepper")


class ReducedGradient(ABC, Generic[Stepper, Limits]):
    """A `Method` that keeps its factors, its point, its penalties and its step's memory between solves."""

    default_max_cycles = 2000
    _precision = Precision()

    def __init__(self, new_step: Callable[[], Stepper], new_limits: type[Limits]) -> None:
        self._new_step, self._step, self._new_limits = new_step, new_step(), new_limits
        self._problem: Problem | None = None  # the last one given, whether or not it had a power flow
        self._reduced: ReducedProblem[Limits] | None = None  # the last one that had
        self._point: Point | None = None
        self._start: EarlierFlow | None = None  # for the next problem, in place of the point
        self._progress = stopping.StallDetector()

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
            solution = self._solution(budget)
        budget.factorizations += jacobian.factorizations - factorizations
        return solution

    def _enter(self, problem: Problem, space: Space, jacobian: Jacobian) -> None:
        """Find the first point of a new problem."""
        last = self._reduced
        near, self._start = self._start or (EarlierFlow.at(self._point) if self._point else None), None
        start = starting_flow(space, problem, jacobian, near, self._precision.flow)
        if start is None:
            return
        if last and last.jacobian is jacobian:
            scales, step = last.scales, self._step
        else:
            scales = find_scales(problem, space, jacobian, *start, last.price if last else None)
            step = self._new_step()
        penalties = last.penalties if last else None
        if penalties is None or (last and last.space is not space):
            penalties = self._new_limits(space, scales.first_factors, scales.price, penalties)
        if self._point and penalties.needs_restart(space.quantities(start[1]) - self._point.h):
            penalties.restart()
            step = self._new_step()
        reduced = ReducedProblem(problem, space, jacobian, scales, penalties, self._precision)
        prices = self._point.prices * problem.topology.live_bus if self._point else 0 * problem.demand
        self._point = reduced.linearize(reduced.trial(*start, prices), prices)
        self._reduced, self._step, self._progress = reduced, step, stopping.StallDetector()

    def _solution(self, budget: Budget) -> Solution | None:
        reduced = self._reduced
        if reduced is None or self._point is None or reduced.problem is not self._problem:
            return None
        converged = self._descend(reduced, self._point, budget)
        return solution_at(reduced, self._point, converged)

    @abstractmethod
    def _descend(self, reduced: ReducedProblem[Limits], point: Point, budget: Budget) -> bool:
        """Improve `_point` until the budget ends; True if it is the optimum."""

    def _fail(self) -> None:
        """What the step method has learned may be what misleads it."""
        self._progress.failures += 1
        self._step = self._new_step()
