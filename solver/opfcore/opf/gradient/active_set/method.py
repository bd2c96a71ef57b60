"""Cycles of power flow, gradient and a step within the limits, until the step has nothing left to gain."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from opfcore.opf.gradient import stopping
from opfcore.opf.gradient.active_set.curvature import ComputedCurvature, Curvature, LearnedCurvature
from opfcore.opf.gradient.active_set.dual import load_kernels
from opfcore.opf.gradient.active_set.multipliers import Multipliers
from opfcore.opf.gradient.active_set.step import MAX_EXCESS, LimitedStep, LimitsCannotHold
from opfcore.opf.gradient.active_set.step_model import PlannedStep
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import Precision, ReducedProblem
from opfcore.opf.gradient.starting import EarlierFlow
from opfcore.opf.gradient.tracking import ReducedGradient
from opfcore.powerflow.jacobian import SingularError
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem

CURVATURES: dict[str, Callable[[], Curvature]] = {
    "fixed-hessian": ComputedCurvature,
    "quasi-newton": LearnedCurvature,
}
MAX_FAILURES = 2  # cycles in a row that find no better point; the second has a new model
PREPARING_CYCLES = 4
PRICE_CHANGE = 2e-3  # of a multiplier, or of the price of power: a smaller one is not worth new nodal prices


class ActiveSetDescent(ReducedGradient[LimitedStep, Multipliers]):
    # No line search has to tell near points apart, so the repeat solutions can end sooner.
    _precision = Precision(flow=1e-7, prices=2e-4)

    def __init__(self, name: str) -> None:
        load_kernels()
        super().__init__(lambda: LimitedStep(CURVATURES[name]()), Multipliers)
        self._planned: tuple[Point, LimitedStep, PlannedStep] | None = None  # that no cycle has followed yet
        self._optimum: Point | None = None

    def prepare(self, solved: Problem, expected: Problem) -> None:
        """Find the expected problem's optimum as the next start, and bring the model up to date there."""
        reduced, optimum = self._reduced, self._optimum
        if not (reduced and optimum and self._point is optimum and reduced.problem is solved):
            return
        self.solve(expected, Budget(PREPARING_CYCLES))
        if self._reduced and self._point and reduced.penalties.excess(self._point.h).max() <= MAX_EXCESS:
            self._start = EarlierFlow.at(self._point)
            with np.errstate(all="ignore"), suppress(SingularError, np.linalg.LinAlgError):
                self._step.refresh(self._reduced, self._point)
        else:
            reduced.penalties.estimate = optimum.limit_prices
        self._problem, self._reduced, self._point, self._optimum = solved, reduced, optimum, optimum

    def go_on_from(self, problem: Problem, solution: Solution) -> None:
        """Begin the next problem at another method's answer to this one.

        The multipliers of limits that could not hold are huge, and so is the curvature that they caused.
        """
        self._start = EarlierFlow.of(solution, problem)
        if self._reduced and self._point is not self._optimum:
            self._reduced.penalties.restart()
            self._step = self._new_step()

    def _descend(self, reduced: ReducedProblem[Multipliers], point: Point, budget: Budget) -> bool:
        progress = self._progress
        while point is not self._optimum and progress.failures < MAX_FAILURES and not progress.stalled:
            try:
                tolerance = stopping.tolerance(reduced, point)
                plan = self._plan(reduced, point, tolerance)
                if self._gap(reduced.penalties, point, plan) < tolerance:
                    self._point = self._optimum = _repriced(reduced, point, plan)
                    self._step.age = 0
                    break
                if not budget.take_cycle():
                    break
                if better := self._step.cycle(reduced, point, plan):
                    progress.record(abs(point.objective - better.objective), tolerance)
                    point = self._point = better
                else:
                    self._fail()
            except LimitsCannotHold:
                progress.failures = MAX_FAILURES
            except (SingularError, np.linalg.LinAlgError):
                self._fail()
        return self._point is self._optimum

    def _plan(self, reduced: ReducedProblem[Multipliers], point: Point, tolerance: float) -> PlannedStep:
        if not (self._planned and self._planned[0] is point and self._planned[1] is self._step):
            self._planned = point, self._step, self._step.plan(reduced, point, tolerance)
        return self._planned[2]

    def _gap(self, limits: Multipliers, point: Point, plan: PlannedStep) -> float:
        """The test (17): what a whole step could gain, and the worth of each priced limit's distance."""
        if not (plan.is_feasible and limits.hold(point.h)):
            return np.inf
        gain = abs(plan.fall) / plan.aim.length * self._step.curvature.doubt
        return gain + limits.distance_worth(point.h, plan.prices)


def _repriced(reduced: ReducedProblem[Multipliers], point: Point, plan: PlannedStep) -> Point:
    """The point, with the multipliers that showed it to be the optimum."""
    if np.allclose(point.limit_prices, plan.prices, rtol=PRICE_CHANGE, atol=PRICE_CHANGE):
        return point
    reduced.penalties.estimate = plan.prices
    return reduced.linearize(point, point.prices)
