"""The objective as a function of the controls alone: steps 2 to 4 of the algorithm in section III.

The paper leaves the balance of real power to one slack unit, which could then pass its bounds. Here
every unit's real power is a control, and all that are free share the balance. The slack's marginal
cost z in (45) becomes the price at which their moves cancel. With one free unit, as for losses, that
is the paper's method exactly.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats
from opfcore.model.limits import Range
from opfcore.opf.gradient import objective
from opfcore.opf.gradient.penalties import Penalties
from opfcore.opf.gradient.point import Point, Trial
from opfcore.opf.gradient.scaling import Scales
from opfcore.powerflow import iteration
from opfcore.powerflow.iteration import SolvedFlow, Specified, solve_flow
from opfcore.powerflow.jacobian import Jacobian, SingularError
from opfcore.powerflow.sharing import piecewise_linear
from opfcore.problem.problem import Problem
from opfcore.sensitivity.linearization import Linearization, Weights
from opfcore.sensitivity.space import Space

MAX_REFINEMENTS = 12  # each gains a digit, or the Jacobian is factored anew

Limits = TypeVar("Limits", bound=Penalties)


class Precision(NamedTuple):
    """Where the repeat solutions end."""

    flow: float = iteration.TOLERANCE  # per unit at any bus
    prices: float = 1e-9  # the correction of (45), as a share of the largest price


def schedule(space: Space, problem: Problem, u: Floats, weight: Floats) -> Specified:
    """The powers at these controls, with all units sharing the balance."""
    p, low, high = u[space.p], space.low[space.p], space.high[space.p]
    pools = space.fleet.pools(space.movable[space.p], p, weight, low, high)
    return Specified(problem.demand, space.fleet, p, u[space.q], pools)


def is_balanced(space: Space, flow: SolvedFlow) -> bool:
    """Whether the units had room for the whole balance."""
    return bool(np.abs(flow.mismatch.real[space.fleet.reference]).max(initial=0) < iteration.ROUNDING_FLOOR)


class ReducedProblem(Generic[Limits]):
    def __init__(
        self,
        problem: Problem,
        space: Space,
        jacobian: Jacobian,
        scales: Scales,
        penalties: Limits,
        precision: Precision,
    ) -> None:
        self.problem, self.space, self.jacobian = problem, space, jacobian
        self.scales, self.penalties, self._precision = scales, penalties, precision
        self.scale, self.price = scales.control, scales.price
        self._share = self.scale[space.p] ** 2  # of the balance: the least move in scaled controls
        able = space.movable[space.p]
        self._islands = [
            np.flatnonzero(able & (space.fleet.island == k)) for k in range(len(space.fleet.reference))
        ]

    def move(self, point: Point, step: Floats) -> Trial | None:
        """The power flow after a step in x, projected on the bounds (16); None if there is none."""
        state, moving = point.flow.state, point.free | (step != 0)
        return self._move(point, step, moving, (point.low, point.high), state.vm, state.va)

    def move_holding(self, point: Point, step: Floats, held: Floats, vm: Floats, va: Floats) -> Trial | None:
        """The same from these voltages. Controls end exactly where they are `held`, unless that is NaN."""
        space, free = self.space, np.isnan(held)
        bounds = np.where(free, space.low, held), np.where(free, space.high, held)
        return self._move(point, step, free & space.movable, bounds, vm, va)

    def _move(
        self, point: Point, step: Floats, moving: Bools, bounds: Range, vm: Floats, va: Floats
    ) -> Trial | None:
        space, units, (low, high) = self.space, self.space.p, bounds
        target = point.u + self.scale * step
        u = np.minimum(np.maximum(target, low), high)
        pools = space.fleet.pools(moving[units], target[units], self._share, low[units], high[units])
        everyone = schedule(space, self.problem, u, self._share)
        shared = everyone._replace(pools=pools, reserves=everyone.pools)
        vm = np.where(space.is_control[space.vm], u[space.vm], vm)
        flow = solve_flow(self.jacobian, space.equations(u), shared, vm, va, self._precision.flow)
        return self.trial(u, flow, point.prices) if flow and is_balanced(space, flow) else None

    def trial(self, u: Floats, flow: SolvedFlow, prices: Complexes) -> Trial:
        space = self.space
        u = np.concatenate([flow.p, u[space.p.stop :]])
        h = space.quantities(flow)
        # What the last mismatch is worth would otherwise be noise to a line search.
        real, reactive = flow.mismatch.real, flow.mismatch.imag * ~self.jacobian.holds_vm
        correction = float(prices.real @ real + prices.imag @ reactive)
        plain = objective.value(space, self.problem, u, h) / self.price + correction
        total, limit_prices = self.penalties.evaluate(h)
        return Trial(u, u / self.scale, h, flow, plain, plain + total, limit_prices)

    def linearize(self, trial: Trial, guess: Complexes) -> Point:
        """Find the multipliers and the gradient, under the penalties as they are now."""
        space, u = self.space, trial.u
        slope, curvature = objective.derivatives(space, self.problem, u, trial.h)
        total, limit_prices = self.penalties.evaluate(trial.h)
        by_quantity = slope.by_quantity / self.price + self.penalties.by_quantity(limit_prices)
        weights = Weights(by_quantity, slope.by_control / self.price)
        below, above = (rise / self.price for rise in objective.kink_slopes(space, u))
        can_fall, can_rise = u > space.low + objective.KINK_WIDTH, u < space.high - objective.KINK_WIDTH
        saves = np.where(can_fall, weights.by_control + below, -np.inf)[space.p]
        costs = np.where(can_rise, weights.by_control + above, np.inf)[space.p]

        state = trial.flow.state
        linear = trial.linear if isinstance(trial, Point) else Linearization(space, self.jacobian, state)
        prices, smooth = self._multipliers(linear, weights, guess, saves, costs)
        falling, rising = smooth + np.where(can_fall, below, above), smooth + np.where(can_rise, above, below)
        gradient = np.maximum(falling, 0) + np.minimum(rising, 0)
        between = can_fall & can_rise & (below == above)
        free = between | (can_fall & (gradient > 0)) | (can_rise & (gradient < 0))
        low, high = objective.segment_bounds(space, u, gradient)
        now = Trial(u, trial.x, trial.h, trial.flow, trial.objective, trial.objective + total, limit_prices)
        return Point(
            **vars(now),
            linear=linear,
            weights=weights,
            curvature=objective.Partials(*(part / self.price for part in curvature)),
            prices=prices,
            gradient=gradient * self.scale,
            smooth_gradient=smooth * self.scale,
            free=free,
            low=low,
            high=high,
        )

    def on_face(self, vectors: Floats, free: Bools) -> Floats:
        """Project steps in x on those that move only `free` controls, and keep each island's real power."""
        projected = vectors * free
        for units in self._islands:
            if len(units := units[free[units]]):
                normal = self.scale[units] / np.linalg.norm(self.scale[units])
                projected[..., units] -= (projected[..., units] @ normal)[..., None] * normal
        return projected

    def curvature(
        self, point: Point, steps: Floats, *, respond: bool = True, penalized: bool = True
    ) -> Floats:
        """The reduced Hessian (53) times steps in x; without `respond`, only its part L_uu."""
        linear, du = point.linear, steps * self.scale
        linear.make_exact()
        tangent = linear.tangent(du, respond=respond)
        change = linear.second_order(point.weights, point.prices, tangent)
        curvature = point.curvature.by_quantity + penalized * self.penalties.curvature(point.limit_prices)
        change = change._replace(
            by_quantity=curvature * tangent.dh, by_control=change.by_control + point.curvature.by_control * du
        )
        product = linear.gradient(change) if respond else linear.lagrangian(change, 0 * point.prices)[1]
        return product * self.scale

    def balanced(self, point: Point, step: Floats) -> Floats:
        """The step together with the change of real power that the flow would add to it."""
        point.linear.make_exact()
        needed, whole = point.linear.tangent(step * self.scale).slack, step.copy()
        gain = self._gain()
        for units, power in zip(self._islands, needed, strict=True):
            if len(units := units[point.free[units]]):
                whole[units] += self.scale[units] * power / (gain[units] @ self._share[units])
        return whole

    def _multipliers(
        self, linear: Linearization, weights: Weights, prices: Complexes, saves: Floats, costs: Floats
    ) -> tuple[Complexes, Floats]:
        """Solve (45) with the factors that the flow left: at once if they are new, else by refinement."""
        jacobian, fleet, last_change = self.jacobian, self.space.fleet, np.inf
        if jacobian.factored_at is None:
            linear.make_exact()
        residual, _ = linear.lagrangian(weights, prices)
        for _ in range(MAX_REFINEMENTS):
            better = prices - jacobian.solve_transposed(residual)
            worth, gain = fleet.worth(better), self._gain()
            columns = (saves - worth) / gain, (costs - worth) / gain, gain * self._share
            rises = [_clearing_price(*(column[units] for column in columns)) for units in self._islands]
            better += jacobian.loss_factors * np.array([*rises, 0.0])[fleet.island_of_bus]
            change, prices = np.abs(better - prices).max(), better
            residual, gradient = linear.lagrangian(weights, prices)
            if not np.isfinite(change):
                break
            is_small = change <= self._precision.prices * max(np.abs(prices).max(), 1)
            if is_small or jacobian.factored_at is linear.state:
                return prices, gradient
            if change > iteration.CONTRACTION * last_change:
                linear.make_exact()
            last_change = change
        raise SingularError

    def _gain(self) -> Floats:
        return np.maximum(self.space.fleet.worth(self.jacobian.loss_factors), iteration.LEAST_GAIN)


def _clearing_price(falls_below: Floats, rises_above: Floats, rate: Floats) -> float:
    """The rise of an island's price at which its units' moves cancel.

    A unit rises at its `rate` with the price above one threshold, and falls with the price below another.
    """
    falls, rises = np.isfinite(falls_below), np.isfinite(rises_above)
    thresholds = np.concatenate([falls_below[falls], rises_above[rises]])
    if len(rate) < 2 or not len(thresholds):
        return float(thresholds[0]) if len(thresholds) else 0.0
    first = -rate[falls] @ (falls_below[falls] - thresholds.min())
    changes = np.concatenate([-rate[falls], rate[rises]])
    kinks, net = piecewise_linear(thresholds, changes, rate[falls].sum(), first)
    return float(np.interp(0, net, kinks))
