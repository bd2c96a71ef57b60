"""The paper's algorithm (section III): cycles of power flow, gradient and step, until (17) holds."""

from functools import partial

import numpy as np

from opfcore.arrays import Floats
from opfcore.flow.jacobian import Jacobian, SingularError
from opfcore.gradient import objective
from opfcore.gradient.linearization import Linearization
from opfcore.gradient.penalties import Penalties
from opfcore.gradient.point import Point
from opfcore.gradient.reduced import ReducedProblem
from opfcore.gradient.scaling import Scales, find_scales
from opfcore.gradient.space import Space
from opfcore.gradient.starting import starting_flow
from opfcore.gradient.steps import StepMethod
from opfcore.method import Budget, LimitPrices, Solution
from opfcore.problem import Problem

GAP_TOLERANCE = 2e-5  # of the objective: at an optimum, no more than this is left to gain
FLATTEST = 1e-4  # the least curvature in scaled controls that the stopping test allows for
LEAST_SIZE = 1e-5  # of the demand at the ordinary price: the size of an objective that is near zero
MINIMIZED = 1.0  # the squared gradient, against the pending change of the penalties, at which they adapt
PATIENCE = 25  # cycles after which the penalties adapt in any case
MAX_FAILURES = 4  # cycles in a row that gain nothing, before the method has stalled
CREEP_CYCLES, CREEP = (
    200,
    1e-7,
)  # it has also stalled if so many cycles gain under this share of the objective


class Descent:
    """A `Method` that keeps its factors, its point, its penalties and its step's memory between solves."""

    default_max_cycles = 2000

    def __init__(self, step_method: type[StepMethod]) -> None:
        self._new_step, self._step = step_method, step_method()
        self._problem: Problem | None = None
        self._reduced: ReducedProblem | None = None
        self._scales: Scales | None = None
        self._point: Point | None = None
        self._has_flow = False
        self._failures = self._since_adapted = self._window_cycles = 0
        self._window_gain = 0.0

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        last = self._reduced
        space = last.space if last and last.space.fits(problem) else Space(problem)
        same_grid = last is not None and last.problem.topology is problem.topology
        jacobian = last.jacobian if last and same_grid else space.new_jacobian()
        factorizations = jacobian.factorizations
        try:
            with np.errstate(all="ignore"):
                if problem is not self._problem:
                    self._has_flow = self._enter(problem, space, jacobian, same_grid)
                    self._problem = problem
                return self._descend(budget) if self._has_flow else None
        finally:
            budget.factorizations += jacobian.factorizations - factorizations

    def _enter(self, problem: Problem, space: Space, jacobian: Jacobian, same_grid: bool) -> bool:
        """Find the first point of a new problem."""
        last, scales, step = self._reduced, self._scales, self._step
        if not problem.topology.live_bus.any() or not (
            start := starting_flow(space, problem, jacobian, self._point)
        ):
            return False
        u, flow = start
        try:
            if scales is None or not same_grid:
                linear = Linearization(space, jacobian, flow.state)
                if jacobian.factored_at is None:
                    linear.make_exact()
                slope, bend = objective.derivatives(space, problem, u, space.quantities(flow))
                slope = slope._replace(by_control=slope.by_control + objective.kink_slopes(space, u)[0])
                scales, step = (
                    find_scales(linear, slope, bend, scales.price if scales else None),
                    self._new_step(),
                )
            penalties = (
                last.penalties
                if last and last.space is space
                else Penalties(space, scales.first_factors, scales.price, last.penalties if last else None)
            )
            reduced = ReducedProblem(problem, space, jacobian, scales, penalties)
            prices = (
                self._point.prices * problem.topology.live_bus
                if self._point
                else np.zeros(len(problem.demand), complex)
            )
            self._point = reduced.settle(reduced.trial(u, flow, prices), prices)
        except SingularError:
            return False
        self._reduced, self._scales, self._step = reduced, scales, step
        self._failures, self._window_cycles, self._window_gain = 0, 0, 0.0
        return True

    def _descend(self, budget: Budget) -> Solution:
        reduced, point = self._reduced, self._point
        assert reduced is not None
        assert point is not None
        while (
            not (converged := _is_optimal(reduced, point))
            and self._failures < MAX_FAILURES
            and budget.take_cycle()
        ):
            try:
                point = self._point = self._cycle(reduced, point)
            except (SingularError, np.linalg.LinAlgError):
                self._failures, self._step = self._failures + 1, self._new_step()
        return _solution(reduced, point, converged)

    def _cycle(self, reduced: ReducedProblem, point: Point) -> Point:
        penalties, size = reduced.penalties, _size(reduced, point)
        pending, downhill = penalties.pending(point.limit_prices), point.downhill
        at_minimum = _within_reach(reduced, point) < GAP_TOLERANCE * size / 2
        minimized = at_minimum or float(downhill @ downhill) < MINIMIZED * pending
        self._since_adapted += 1
        if pending and (minimized or self._failures or self._since_adapted > PATIENCE):
            penalties.adapt(point.limit_prices, minimized=minimized)
            point, self._since_adapted = reduced.settle(point, point.prices), 0
            if _within_reach(reduced, point) < GAP_TOLERANCE * size / 2 and at_minimum:
                return point  # no control can answer yet, and the next cycle raises the penalties further
        lower = self._step.cycle(reduced, point)
        if lower is None:
            self._failures, self._step = self._failures + 1, self._new_step()
            return point
        self._failures = 0
        self._window_cycles, self._window_gain = (
            self._window_cycles + 1,
            self._window_gain + point.value - lower.value,
        )
        if self._window_cycles == CREEP_CYCLES:
            self._failures = MAX_FAILURES if self._window_gain < CREEP * size else 0
            self._window_cycles, self._window_gain = 0, 0.0
        return lower


def _is_optimal(reduced: ReducedProblem, point: Point) -> bool:
    """The test (17), with each gradient component weighed by what it could still gain."""
    gap = _within_reach(reduced, point) + reduced.penalties.gap(point.h, point.limit_prices)
    return gap < GAP_TOLERANCE * _size(reduced, point)


def _within_reach(reduced: ReducedProblem, point: Point) -> float:
    """The fall if each control went downhill to its bound, or to the minimum of the flattest parabola."""
    downhill, space = point.downhill, reduced.space
    room = np.where(downhill > 0, space.high - point.u, point.u - space.low) / reduced.scale
    return float(np.abs(downhill) @ np.minimum(room, np.abs(downhill) / (2 * FLATTEST)))


def _size(reduced: ReducedProblem, point: Point) -> float:
    """What the tolerances are shares of. Losses are a small part of the slack's power, which is minimized."""
    demand = np.abs(reduced.problem.demand).sum() + np.abs(point.u[reduced.space.p]).sum()
    is_losses = reduced.problem.objective.name == "losses"
    size = abs(point.flow.state.entering.real.sum() if is_losses else point.objective)
    return float(min(size, demand) + LEAST_SIZE * max(demand, 1e-3))


def _solution(reduced: ReducedProblem, point: Point, converged: bool) -> Solution:
    space, state, live = reduced.space, point.flow.state, reduced.problem.topology.live_bus
    prices = point.prices * reduced.price * live
    return Solution(
        converged=converged,
        vm=state.vm * live,
        va=state.va * live,
        p=point.u[space.p].copy(),
        q=space.reactive_outputs(point.u, point.h),
        devices=point.u[space.devices].copy(),
        price_p=prices.real.copy(),
        price_q=prices.imag.copy(),
        limit_prices=partial(_limit_prices, reduced, point),
    )


def _limit_prices(reduced: ReducedProblem, point: Point) -> LimitPrices:
    """A bound's price is the gradient that it holds back (section IV); a limit's is its penalty's slope."""
    space = reduced.space
    on_bound = np.where(point.gradient > 0, point.u - space.low, space.high - point.u) <= objective.KINK_WIDTH
    of_control: Floats = -point.gradient / reduced.scale * on_bound * reduced.price
    of_quantity = point.limit_prices[: len(point.h)] * reduced.price
    return LimitPrices(
        vm=of_control[space.vm] + of_quantity[space.voltage],
        p=of_control[space.p],
        q=of_control[space.q] + of_quantity[space.reactive][space.fleet.bus] * space.follows,
        device=of_control[space.devices],
        rate=of_quantity[space.loading].reshape(2, -1).sum(axis=0),
        angle=of_quantity[space.angle],
    )
