"""The model of the problem that a step is planned on: curvature, and rows of the sensitivity matrix (29).

The rows are the bounds of the controls, the kinks in their costs, each island's balance of real power, and
the limits that a step has come up against. A limit's row is one transposed solve (12), and is kept.
Rows grow out of date, but the optimum does not depend on them: the gradient is that of the Lagrangian,
which is exact, less the rows times the multipliers that it was formed with.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.opf.gradient.active_set.multipliers import Multipliers
from opfcore.opf.gradient.active_set.program import QuadraticProgram
from opfcore.opf.gradient.point import Point, Trial
from opfcore.opf.gradient.reduced import ReducedProblem
from opfcore.opf.gradient.steps.fixed_hessian import unit_blocks
from opfcore.powerflow.equations import add_up
from opfcore.sensitivity.linearization import Linearization, Weights

LEAST_EXCESS = 1e-6  # per unit: a limit that is passed by less gets no row
ROWS_AT_ONCE = 64  # the worst first: keeping those often keeps the others


class Aim(NamedTuple):
    length: float = 1.0  # the curvature is divided by this
    relief: float = 1.0  # the share of each limit's excess that the step is to remove


class PlannedStep(NamedTuple):
    aim: Aim
    step: Floats  # in x
    prices: Floats  # of each limit
    held: Floats  # of each control: the bound or kink that it ends on, or NaN
    gradient: Floats  # by x, of the Lagrangian at these prices, without bounds and kinks
    fall: float  # of the Lagrangian, by the model
    is_feasible: bool
    voltage: Complexes | complex = 0j  # dV/V + j dtheta of each bus, for the power flow to start from


class StepModel:
    def __init__(
        self, reduced: ReducedProblem[Multipliers], point: Point, controls: Ints, inverse: Floats
    ) -> None:
        space = reduced.space
        self.controls, self.limits = controls, np.empty(0, np.int64)
        self._layout = space.kinks.place, reduced.penalties.index
        self._kinks = np.flatnonzero(np.isin(space.kinks.place, controls))
        self._bounded = bounded = np.concatenate([controls, space.kinks.place[self._kinks]])
        self.program = QuadraticProgram(inverse, np.searchsorted(controls, bounded), reduced.scale[bounded])

        point.linear.make_exact()
        self.made_at, self._linear = point.flow.state, point.linear
        islands = np.arange(len(space.fleet.reference))[:, None] == space.fleet.island_of_bus
        nothing = Weights(np.zeros((len(islands), len(point.h))))
        _, slack_power = point.linear.lagrangian(nothing, reduced.jacobian.loss_factors * islands)
        self._balance = (slack_power * reduced.scale)[:, controls]
        self.program.add_rows(self._balance)
        self._first_limit = self.program.count
        self._add_limits(reduced, np.flatnonzero(point.limit_prices))

        # The point's own multipliers are the first guess.
        of_bounds = (~point.free * -point.gradient / reduced.scale)[controls]
        of_kinks = (point.u[space.kinks.place] > space.kinks.at) * space.kinks.rise / reduced.price
        y = np.concatenate(
            [of_bounds, of_kinks[self._kinks], np.zeros(len(islands)), point.limit_prices[self.limits]]
        )
        is_active = y != 0
        is_active[len(controls) : len(bounded)] = False
        self.program.start_from(y, is_active)

    def has_controls(self, reduced: ReducedProblem[Multipliers]) -> bool:
        """Whether it has all those that can move in this problem."""
        return bool(reduced.space.movable.sum() == reduced.space.movable[self.controls].sum())

    def has_rows(self, reduced: ReducedProblem[Multipliers]) -> bool:
        """Whether its rows mean the same in this problem, whose costs may have other kinks."""
        return all(map(np.array_equal, self._layout, (reduced.space.kinks.place, reduced.penalties.index)))

    def keeping_balance(self, gradient: Floats) -> Floats:
        """Without the part that a change in an island's price would explain."""
        rows = self._balance
        return gradient - (rows @ gradient / np.maximum((rows**2).sum(axis=1), np.finfo(float).tiny)) @ rows

    def plan(
        self, reduced: ReducedProblem[Multipliers], point: Point, aim: Aim, negligible: float = 0.0
    ) -> PlannedStep:
        """The step. Unless its gain is negligible, each limit that it passes to first order gets a row."""
        while (plan := self._solve(reduced, point, aim, point)).is_feasible:
            h = point.h
            if plan.fall >= negligible * aim.length or not reduced.penalties.hold(h):
                tangent = self._factored(reduced).tangent(plan.step * reduced.scale)
                h, plan = h + tangent.dh, plan._replace(voltage=tangent.voltage)
            if not self._add_passed(reduced, h):
                break
        return plan

    def corrected(
        self, reduced: ReducedProblem[Multipliers], point: Point, aim: Aim, trial: Trial
    ) -> PlannedStep:
        """The step again, with the rows shifted to agree with the power flow that it led to."""
        self._add_passed(reduced, trial.h)
        return self._solve(reduced, point, aim, trial)

    def _solve(
        self, reduced: ReducedProblem[Multipliers], point: Point, aim: Aim, known: Trial
    ) -> PlannedStep:
        """The rows take their values from the `known` power flow."""
        limits, program, controls, rows = reduced.penalties, self.program, self.controls, self.limits
        first, bounded = self._first_limit, len(self._bounded)
        values = np.concatenate(
            [known.u[self._bounded], np.zeros(first - bounded), known.h[limits.index[rows]]]
        )
        if known is not point:
            values -= program.times((known.x - point.x)[controls])
        former = np.concatenate([np.zeros(first), point.limit_prices[rows]])
        gradient = point.smooth_gradient[controls] - program.transposed_times(former)
        low, high, cap = self._ranges(reduced, point, aim)
        d = program.solve(aim.length * gradient, values, low, high, aim.length * cap)

        y = program.y / aim.length
        step, lagrangian, prices = np.zeros(len(point.x)), np.zeros(len(point.x)), np.zeros(len(limits.cap))
        step[controls], prices[rows] = d, y[first:]
        held, on = np.full(len(step), np.nan), np.flatnonzero(program.side[:bounded])
        held[self._bounded[on]] = np.where(program.side[on] > 0, high[on], low[on])
        # The gradient and all the rows' multipliers sum to -H d, which gives d'Hd without H.
        whole = gradient + program.transposed_times(y)
        lagrangian[controls] = whole
        lagrangian -= add_up(self._bounded, y[:bounded], len(step)) * reduced.scale
        fall = -lagrangian @ step - _kink_costs(reduced, point.u, step) + whole @ d / 2
        gives_way = (np.abs(program.y[first:]) >= aim.length * cap[first:]) & limits.must_hold[rows]
        return PlannedStep(aim, step, prices, held, lagrangian, float(fall), not gives_way.any())

    def _ranges(self, reduced: ReducedProblem[Multipliers], point: Point, aim: Aim) -> Floats:
        """Each row's lower limit, upper limit, and the cap of its multiplier."""
        space, limits, controls, rows = reduced.space, reduced.penalties, self.controls, self.limits
        left = (1 - aim.relief) * limits.excess(point.h)[rows]
        ranges = np.zeros((3, self.program.count))
        (low, high, cap), bounds, first = ranges, slice(len(controls)), self._first_limit
        kinks = slice(len(controls), len(self._bounded))
        cap[:] = np.inf
        low[bounds], high[bounds] = space.low[controls], space.high[controls]
        low[kinks], high[kinks] = -np.inf, space.kinks.at[self._kinks]
        cap[kinks] = space.kinks.rise[self._kinks] / reduced.price
        ranges[:, first:] = limits.low[rows] - left, limits.high[rows] + left, limits.cap[rows]
        return ranges

    def _add_passed(self, reduced: ReducedProblem[Multipliers], h: Floats) -> bool:
        excess = reduced.penalties.beyond(h)
        is_new = excess > LEAST_EXCESS
        is_new[self.limits] = False
        passed = np.flatnonzero(is_new)
        self._add_limits(reduced, passed[np.argsort(-excess[passed], kind="stable")[:ROWS_AT_ONCE]])
        return bool(len(passed))

    def _add_limits(self, reduced: ReducedProblem[Multipliers], new: Ints) -> None:
        if len(new):
            blocks = unit_blocks(reduced.penalties.index[new], reduced.penalties.quantities)
            rows = np.vstack([self._factored(reduced).gradient(Weights(weights)) for weights in blocks])
            self.program.add_rows((rows * reduced.scale)[:, self.controls])
            self.limits = np.concatenate([self.limits, new])

    def _factored(self, reduced: ReducedProblem[Multipliers]) -> Linearization:
        """At the point of the kept factors: derivatives from two points would not cancel as they should."""
        if (state := reduced.jacobian.factored_at) is None:
            self._linear.make_exact()
        elif state is not self._linear.state:
            self._linear = Linearization(reduced.space, reduced.jacobian, state)
        return self._linear


def _kink_costs(reduced: ReducedProblem[Multipliers], u: Floats, step: Floats) -> float:
    place, at, rise = reduced.space.kinks
    before, after = (np.maximum(each[place] - at, 0) for each in (u, u + step * reduced.scale))
    return float(rise @ (after - before)) / reduced.price
