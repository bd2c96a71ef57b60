"""Cycles from a cold start: a predictor and a corrector on the barrier's mu."""

from typing import NamedTuple

import numpy as np

from opfcore.method import Budget
from opfcore.newton import barrier, tuning
from opfcore.newton.limits import NO_CAP
from opfcore.newton.model import Model
from opfcore.newton.start import place_start
from opfcore.newton.system import Progress, System

DEBUG = False


class Temper(NamedTuple):
    start_mu: float
    to_boundary: float  # the share of the way to a boundary that one step may go
    least_fall: float  # the least share of mu that a cycle aims to keep


BOLD = Temper(start_mu=1.0, to_boundary=0.995, least_fall=0.0)
CAUTIOUS = Temper(start_mu=100.0, to_boundary=0.95, least_fall=0.2)


class ColdCycles:
    """Ends when the products t z add up to less than `gap` of the objective."""

    def __init__(self, system: System, budget: Budget, temper: Temper, gap: float) -> None:
        self.system, self._temper, self._gap = system, temper, gap
        place_start(system, budget)
        rows = system.model.rows
        soft = (rows.cap < NO_CAP) | (rows.compliance > 0)
        self.state = barrier.interior_start(rows, system.point.x, temper.start_mu, soft * tuning.START_SLACK)
        self._pairs = max(len(rows.cap) + np.count_nonzero(rows.cap < NO_CAP), 1)
        self._count = self._short_steps = 0
        self._measure()

    @property
    def is_close(self) -> bool:
        """Near enough to the optimum for warm cycles to take over."""
        return self.system.mismatch < 1e-2 and self._products < 1e-3 * self._stake()

    def begin(self, model: Model) -> bool:
        """Go on with a changed problem, if it has the same limits."""
        old = self.system.model
        if model.grid is not old.grid or not np.array_equal(model.rows.index, old.rows.index):
            return False
        self.system.adopt(model)
        self._measure()
        return True

    def cycle(self, budget: Budget) -> Progress:
        system, state, rows = self.system, self.state, self.system.model.rows
        if not system.factorize(budget, tuning.LEAST_CURVATURE):
            return Progress.LOST
        reach = system.solve()
        primal, dual = barrier.complete_step(rows, state, system.step.x, 0.0, 0.0)
        primal, dual = min(primal, reach), min(dual, 1.0)
        fall = min(barrier.products_after(state, primal, dual) / max(self._products, 1e-300), 1.0) ** tuning.X3
        mu = max(max(fall, self._temper.least_fall) * self._products, self._gap * self._stake() / 2) / self._pairs

        # The predictor's second-order term is dropped when it shortens the step.
        predicted = min(primal, dual)
        for order in (1.0, 0.0):
            barrier.aim(rows, state, system.point.x, system.pull.force, mu, order)
            reach = system.solve()
            primal, dual = barrier.complete_step(rows, state, system.step.x, mu, order)
            if min(primal, dual, reach) >= tuning.X5 * predicted:
                break
        primal, dual = min(self._temper.to_boundary * primal, reach), min(self._temper.to_boundary * dual, 1.0)
        barrier.advance(state, primal, dual)
        system.advance(primal, [dual,primal,min(primal,dual),max(primal,dual)][tuning.X6])
        self._measure()
        self._count += 1
        self._short_steps = self._short_steps + 1 if primal < 1e-2 else 0
        if DEBUG:
            print(f"{self._count:3d} f={system.objective*system.model.scale:.7e} mis={system.mismatch:.1e} exc={self._excess:.1e} dres={self._gradient_left()/self._stake():.1e} gap={self._products/self._stake():.1e} mu={mu:.1e} aff={predicted:.2f} a={primal:.3f},{dual:.3f} reach={reach:.2f} o={order:.0f} shift={system.shift:.0e} lev={system.level:.0e} zmax={state.z.max():.0e} emax={state.e.max():.0e}")
        return self._progress()

    def _measure(self) -> None:
        system = self.system
        system.gauge_prices()
        system.refit_penalties()
        self._products, self._excess = barrier.weigh(
            system.model.rows, self.state, system.point.x, system.pull, system.stiffness
        )
        system.differentiate()

    def _stake(self) -> float:
        return self.system.stake() + tuning.PEN * float(np.einsum("i,i", self.state.e, self.state.z))

    def _progress(self) -> Progress:
        system = self.system
        if (
            system.mismatch < tuning.MISMATCH
            and self._excess < tuning.EXCESS
            and self._products < self._gap * (stake := self._stake())
            and self._gradient_left() < 1e-5 * stake
        ):
            return Progress.DONE
        stuck = self._count >= tuning.COLD_CYCLES or self._short_steps > 20
        if stuck or not (system.mismatch < np.inf and system.level < 100 * tuning.SHED_PRICE):
            return Progress.LOST
        return Progress.GOING

    def _gradient_left(self) -> float:
        """What the Lagrangian would gain if each variable moved by its usual reach."""
        terms, free, buses = self.system.terms, ~self.system.model.bounds.held, len(self.system.point.va)
        of_buses = np.abs(terms.bus_residual[:, 0]).sum() + np.abs(terms.bus_residual[free[:buses], 1]).sum()
        return float(0.01 * of_buses + np.abs(terms.residual[free]).sum())
