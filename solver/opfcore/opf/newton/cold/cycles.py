"""Cycles from a cold start: a predictor and a corrector on the barrier's mu."""

from typing import NamedTuple

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.opf.newton.cold import barrier
from opfcore.opf.newton.cold.start import place_start
from opfcore.opf.newton.formulation.formulation import Model
from opfcore.opf.newton.formulation.inequalities import NO_CAP
from opfcore.opf.newton.kkt.system import Progress, System
from opfcore.problem.method import Budget

MOST_CYCLES = 200
START_GAP = 100.0  # times the objective: a larger sum of products drives the point far from the optimum
START_SLACK = 1.0  # per unit: a soft limit starts as if this far away, so that the first steps are long
LEAST_CURVATURE = 1e-8  # of a source: keeps the pivot of one with a straight cost and no bounds off zero
EXCESS = 3e-5  # per unit: the most by which a limit that holds is passed at the end
GRADIENT = 1e-5  # of the objective: what the Lagrangian's gradient may still promise at the end
PENALTY_SLOPPINESS = 10.0  # penalties need not be as exact as costs, and at their prices cannot be
PATIENCE = 12  # cycles spent on the cost alone, once it is known well enough beside the penalties
CORRECTOR_WORTH = 0.5  # of the predictor's length: a shorter step drops its second-order term
SHORT_STEP = 0.1  # after one, the added curvature does not decay
STALLED_STEP, STALLED_CYCLES = 1e-2, 20  # so many such steps in a row end the attempt
FLAT_CYCLES = 3  # at the optimum with the flow still open: the point is sliding along a flat valley
CLOSE_MISMATCH, CLOSE_GAP = 1e-2, 1e-3  # from here on, warm cycles can take over

# Where the problem is not convex
NONCONVEX = 1e-4  # the added curvature that shows it
GRADIENT_LEAD = 10.0  # the products stay this far above the gradient left, or the point jams at its limits
NUDGE, NUDGE_CYCLES = 1e-2, 8  # per unit or radians by which devices are pushed apart, and how often


class Temper(NamedTuple):
    """One way to run the cycles. Prices and mu are relative to the dear units' cost, except a mu of one."""

    start_mu: float
    to_boundary: float  # the share of the way to a boundary that one step may go
    least_fall: float  # the least share of mu that a cycle aims to keep
    most_level: float  # the mean price at which the attempt is given up for the next
    shedding: bool = False


class ColdCycles:
    """Ends when the products t z add up to less than `gap` of the objective."""

    def __init__(self, system: System, budget: Budget, temper: Temper, gap: float) -> None:
        self.system, self._temper, self._gap = system, temper, gap
        place_start(system, budget)
        rows = system.model.rows
        self._pairs = max(len(rows.cap) + int(np.count_nonzero(rows.cap < NO_CAP)), 1)
        if temper.start_mu > 1:
            mu = temper.start_mu * system.model.dear
        else:
            mu = min(temper.start_mu, START_GAP * system.stake() / self._pairs)
        system.point.price[:] *= max(mu, 1)
        self.state = barrier.interior_start(rows, system.point.x, mu, START_SLACK)
        self.count = self.saddles = self._stalled = self._flat = self._shifted = 0
        self._patience = PATIENCE
        self._measure()

    @property
    def is_close(self) -> bool:
        return self.system.mismatch < CLOSE_MISMATCH and self._products < CLOSE_GAP * self._stake

    @property
    def has_run_out(self) -> bool:
        """The attempt ended for its length, and not because it diverged."""
        return self.count >= MOST_CYCLES

    def begin(self, model: Model) -> bool:
        """Go on with a changed problem, if it has the same limits."""
        if not model.has_rows_of(self.system.model):
            return False
        self.system.adopt(model)
        self._measure()
        return True

    def cycle(self, budget: Budget) -> Progress:
        system, state, temper, rows = self.system, self.state, self._temper, self.system.model.rows
        before = budget.factorizations
        if not system.factorize(budget, LEAST_CURVATURE):
            return Progress.LOST
        self.saddles += budget.factorizations > before + 1
        self._break_symmetry()
        reach = system.solve()
        primal, dual = barrier.complete_step(rows, state, system.step.x, 0.0, 0.0)
        primal, dual = min(primal, reach), min(dual, 1.0)
        mu, predicted = self._next_mu(barrier.products_after(state, primal, dual)), min(primal, dual)
        for order in (1.0, 0.0):
            barrier.aim(rows, state, system.pull.force, mu, order)
            reach = system.solve()
            primal, dual = barrier.complete_step(rows, state, system.step.x, mu, order)
            if min(primal, dual, reach) >= CORRECTOR_WORTH * predicted:
                break
        primal, dual = min(temper.to_boundary * primal, reach), min(temper.to_boundary * dual, 1.0)
        barrier.advance(state, primal, dual)
        system.advance(primal, dual)
        self._measure()
        return self._progress(primal)

    def _break_symmetry(self) -> None:
        """Equal transformers in parallel make a saddle, on which equal steps would stay for ever."""
        system, devices = self.system, self.system.model.devices
        self._shifted = self._shifted + 1 if system.shift > NONCONVEX else 0
        if self._shifted % NUDGE_CYCLES == 2 and devices.stop > devices.start:
            give = np.abs(system.factors.give[devices])
            scatter = np.sin(np.arange(len(give)) ** 2 + self.count)
            system.terms.residual[devices] += NUDGE * scatter / np.where(give > 0, give, np.inf)

    def _next_mu(self, predicted: float) -> float:
        """Aim low if the predictor could bring the products down, but never far below the final gap."""
        fall = max(min(predicted / self._products, 1.0) ** 2, self._temper.least_fall) if predicted else 0.0
        least = self._gap * self._stake / 2
        if self.system.shift > NONCONVEX:
            least = max(least, min(self._products, GRADIENT_LEAD * self.system.gradient_left()))
        return max(fall * self._products, least) / self._pairs

    def _measure(self) -> None:
        system, state = self.system, self.state
        system.gauge_prices()
        system.refit_penalties()
        self._products, self._excess, system.excess_cost = barrier.weigh(
            system.model.rows, state, system.point.x, system.pull
        )
        stake = system.stake()
        self._stake = stake + system.penalty * (self._patience <= 0)
        if self._products < self._gap * (stake + system.penalty) or self._patience < PATIENCE:
            self._patience -= 1
        system.differentiate()

    def _progress(self, length: float) -> Progress:
        system = self.system
        self.count += 1
        self._stalled = self._stalled + 1 if length < STALLED_STEP else 0
        if length < SHORT_STEP:
            system.shift /= tuning.SHIFT_DECAY
        if self._is_stationary():
            if system.mismatch < tuning.MISMATCH and self._excess < EXCESS:
                return Progress.DONE
            self._flat += 1
            if self._flat > FLAT_CYCLES:
                system.shift = max(system.shift, tuning.FIRST_SHIFT) * tuning.SHIFT_GROWTH
        in_reach = system.mismatch < np.inf and system.level < self._temper.most_level * system.model.dear
        going = in_reach and not self.has_run_out and self._stalled <= STALLED_CYCLES
        return Progress.GOING if going else Progress.LOST

    def _is_stationary(self) -> bool:
        """Closing the flow in a flat valley disturbs the other conditions, so they are then eased."""
        ease, sloppy = 1 + self._flat, self._stake + PENALTY_SLOPPINESS * self.system.penalty
        if not self._products < ease * self._gap * self._stake:
            return False
        return self.system.gradient_left() < ease * GRADIENT * sloppy
