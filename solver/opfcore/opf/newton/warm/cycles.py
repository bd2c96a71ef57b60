"""Cycles from the last optimum: whole steps at a fixed mu, with the kept factors while they serve."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Model
from opfcore.opf.newton.kkt.system import Progress, System
from opfcore.opf.newton.warm import smoothing
from opfcore.opf.newton.warm.central_path import Curves, Levels
from opfcore.problem.method import Budget

MOST_CYCLES = 14  # a cold start takes about 20
GAP = 2e-5  # of the objective: what the barrier costs, as each limit that binds costs mu
NEARLY_BINDING, LEAST_BINDING = 1e-3, 20  # per unit, and a count: how those limits are counted
NARROW = 1e-2  # per unit: the width of a range
DAMPING = 1e-3  # curvature added to each source, so that units of equal cost do not swap their loads
SOARED = 10.0  # a price above this comes from a limit that is strained, and is no guide elsewhere
EASE_PER_PRICE = 10.0  # where prices have soared, it is the penalty that counts and not the cost
RESCALE = 2.0  # when prices, cost or penalties have changed by this factor, mu and the tolerances follow
DIVERGED = 1e3  # per unit of mismatch

# Factors are kept while few limits have come or gone, and not for ever: the curvatures in them age too.
MOST_STALE_ROWS = 3
MOST_TICKS_KEPT = 25

# A point is the optimum when these hold, and its flow can then be closed.
REGRET = 1e-5  # of the objective: what more cycles could gain
OPEN_MISMATCH = 1e-2  # per unit
EXCESS = 8e-5  # per unit: just within the limits' tolerance
TRUSTED_SHIFT = 1e-3  # with more added curvature than this, short steps prove nothing
ROUTINE_CYCLES = 2  # a change of load that took no more needs no second opinion
CLOSING_STEPS = 4
CLOSING_RATE = 0.3  # the most of its mismatch that a closing step may leave


class WarmCycles:
    def __init__(self, system: System, z: Floats) -> None:
        self.system = system
        self._curves = Curves.of(system.model, z.copy())
        self._levels = Levels(*np.ones((2, system.model.quantities)))
        self._binding, self._ticks = LEAST_BINDING, 0
        self._age: int | None = None  # of the factors, in ticks; None if they are of no use

    def begin(self, model: Model) -> bool:
        """Go on with a changed problem."""
        system, old = self.system, self.system.model
        if not model.has_rows_of(old):
            by_slot = np.zeros(2 * model.quantities)
            by_slot[old.rows.slots()] = self._curves.z
            self._curves, self._age = Curves.of(model, by_slot[model.rows.slots()]), None
        system.adopt(model)
        if self._age is None or self._ticks % MOST_TICKS_KEPT == 0:
            values = model.rows.sign * system.point.x[model.rows.quantity] - model.rows.bound
            self._binding = max(int(np.count_nonzero(values > -NEARLY_BINDING)), LEAST_BINDING)
        self._age = None if self._age is None or self._age >= MOST_TICKS_KEPT else self._age + 1
        self._gauge()
        if not self._ticks:
            # The cold cycles ended at a far smaller mu. This one presses a narrow range from both sides.
            width = (model.ranges.high - model.ranges.low).take(model.rows.quantity)
            self._curves.z[:] += 2 * self._mu / np.maximum(width, tuning.LEAST_SOFT_RANGE) * (width < NARROW)
        self._ticks += 1
        self._count, self._is_routine = 0, model is old
        self._measure()
        return True

    def cycle(self, budget: Budget) -> Progress:
        system, rows, curves = self.system, self.system.model.rows, self._curves
        if self._age is None or self._count > 0 or self._stale > MOST_STALE_ROWS:
            smoothing.weigh(rows, curves, self._watched, system.pull.weight)
            if not system.factorize(budget, DAMPING):
                return Progress.LOST
            self._age = 0
        self._count += 1
        smoothing.push(rows, curves, self._watched, system.pull.force)
        share = system.solve()
        share = smoothing.step(
            rows, curves, self._watched, system.point.x, system.step.x, share, self._levels
        )
        # Projecting a voltage would tear the flow through a short line open, so that waits for the closing.
        # A user's objective, though, may not exist beyond the bounds.
        system.advance(share, share, project=system.model.problem.objective.user is not None)
        self._measure()
        if not system.mismatch < DIVERGED:
            return Progress.LOST
        if self._is_out_of_scale():
            self._gauge()
            self._measure()
            self._is_routine = False
        if share == 1 and self._is_optimum():
            if self._close():
                return Progress.DONE
            self._measure()
        return Progress.GOING if self._count < MOST_CYCLES else Progress.LOST

    def _gauge(self) -> None:
        """A limit that gives way must not blunt the dispatch of units that are far from it."""
        system, (price, ease) = self.system, self._levels
        self._gauged = _, stake, _ = self._scales()
        self._mu = GAP * stake / self._binding
        price[:], ease[:] = system.level, 1.0
        if system.penalty > GAP * stake or system.level > SOARED:
            local = np.abs(system.point.price).sum(axis=1)[system.model.bus_of_quantities()]
            ease[:] = (EASE_PER_PRICE * (local - SOARED)).clip(1, 1 + system.penalty / stake)
            price[:] = local.clip(1, system.level)

    def _scales(self) -> tuple[float, float, float]:
        system = self.system
        system.gauge_prices()
        stake = system.stake()
        return system.level, stake, stake + system.penalty

    def _is_out_of_scale(self) -> bool:
        pairs = zip(self._scales(), self._gauged, strict=True)
        return any(now > RESCALE * then or then > RESCALE * now for now, then in pairs)

    def _measure(self) -> None:
        system = self.system
        system.refit_penalties()
        self._watched, self._stale, self._excess, self._regret, system.excess_cost = smoothing.settle(
            system.model.rows, self._curves, system.point.x, system.pull, self._mu, self._levels
        )
        system.differentiate()

    def _is_optimum(self) -> bool:
        system = self.system
        stake = system.stake()
        if system.mismatch > OPEN_MISMATCH or self._excess > EXCESS:
            return False
        if self._regret + system.sources_regret(self._levels.ease) > REGRET * stake:
            return False
        if system.shift > TRUSTED_SHIFT:
            system.shift = 0.0  # the next factorization shows whether it is still needed
            return False
        if self._is_routine and self._count <= ROUTINE_CYCLES:
            return True
        smoothing.push(system.model.rows, self._curves, self._watched, system.pull.force)
        return system.promised_gain() < REGRET * (stake + system.penalty)

    def _close(self) -> bool:
        """Close the power flow with the kept factors, within the bounds."""
        system, rows, before = self.system, self.system.model.rows, np.inf
        for left in range(CLOSING_STEPS, -1, -1):
            excess = smoothing.push_back(rows, self._curves, system.point.x, system.pull.force, EXCESS)
            if system.mismatch < tuning.MISMATCH and excess < EXCESS:
                return True
            if not left or system.mismatch > max(before * CLOSING_RATE, tuning.MISMATCH):
                break
            before = system.mismatch if excess < np.inf else np.inf
            system.advance(system.solve_flow(), 0.0)
        return False
