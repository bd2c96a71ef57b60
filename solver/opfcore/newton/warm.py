"""Cycles from the last optimum: whole steps at a fixed mu, with the kept factors while they serve."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.method import Budget
from opfcore.newton import smoothing
from opfcore.newton.model import Model
from opfcore.newton.system import Progress, System

DEBUG = False
SV=1e2;SP=0.3;SQ=1;SD=10;SA=1e2;SF=1;SO=1.0;MV=0.02;MQ=0.5;MA=0.05;MF=0.3
WARM_GAP=2e-5;STALE=3;STALE2=-1;DAMP=0.001;OVER=0.1;CM=1e-2;CE=8e-5;REG=1e-5;NCLOSE=4;WEXC=8e-5;CR=0.3;WARM_CYCLES=12;MISMATCH=5e-7


class WarmCycles:
    def __init__(self, system: System, z: Floats) -> None:
        self.system = system
        self._curves = _curves(system.model, z.copy())
        self._kept = False
        self.closings = 0

    def begin(self, model: Model) -> bool:
        system, old = self.system, self.system.model
        if model is not old:
            by_slot = np.zeros(2 * model.quantities)
            by_slot[old.rows.slots()] = self._curves.z
            self._curves, self._kept = _curves(model, by_slot[model.rows.slots()]), False
        system.adopt(model)
        system.gauge_prices()
        self._stake = system.stake()
        if not self._kept:
            rows = model.rows
            self._binding = max(np.count_nonzero(rows.sign * system.point.x[rows.index] - rows.bound > -1e-3), 1)
        self._mu = WARM_GAP * self._stake / max(self._binding, 20)
        self._count = self.closings = 0
        self._fresh = False
        self._measure()
        return True

    def _measure(self) -> None:
        s = self.system
        s.refit_penalties()
        self._watched, self._excess, self._regret, self._stale = smoothing.settle(
            s.model.rows, self._curves, s.point.x, s.pull, self._mu, s.level
        )
        s.differentiate()

    def cycle(self, budget: Budget) -> Progress:
        s, rows, curves = self.system, self.system.model.rows, self._curves
        self._fresh = fresh = not self._kept or self._count > 0 or self._stale > STALE
        self._count += 1
        if fresh:
            smoothing.weigh(rows, curves, self._watched, s.pull.weight)
            if not s.factorize(budget, DAMP):
                return Progress.LOST
            self._kept = True
        smoothing.push(rows, curves, self._watched, s.pull.force)
        share = smoothing.step_share(rows, curves, self._watched, s.point.x, s.step.x, OVER, s.solve())
        s.advance(share, share)
        self._measure()
        dual = smoothing.source_regret(s.terms.residual, s.terms.curvature, s.factors.give, len(s.point.va), 0.0)
        if DEBUG:
            print(f"  {self._count} {'F' if fresh else 'k'} share={share:.2f} mis={s.mismatch:.1e} exc={self._excess:.1e} reg={self._regret/self._stake:.1e} dual={dual/self._stake:.1e} stale={self._stale} rows={self._watched} shift={s.shift:.0e} lev={s.level:.0e} f={s.objective:.6f}")
        if not s.mismatch < 1e3:
            return Progress.LOST
        if share == 1 and s.mismatch < CM and self._excess < CE and self._regret + dual < REG * self._stake:
            if self._close():
                return Progress.DONE
            self._measure()
        return Progress.GOING if self._count < WARM_CYCLES else Progress.LOST

    def _close(self) -> bool:
        s, rows, before = self.system, self.system.model.rows, np.inf
        for left in range(NCLOSE, -1, -1):
            excess = smoothing.push_back(rows, self._curves, self._watched, s.point.x, s.pull.force)
            if s.mismatch < MISMATCH and excess < WEXC:
                return True
            if not left or s.mismatch > max(before * CR, MISMATCH):
                break
            before = s.mismatch
            s.advance(s.solve_flow(), 0.0)
            self.closings += 1
            if DEBUG:
                print(f"     close mis={s.mismatch:.1e} exc before={excess:.1e}")
        return False


def _curves(model: Model, z: Floats) -> smoothing.Curves:
    sigma, margin = np.empty((2, model.quantities))
    for part, s, m in (
        (model.vm, SV, MV),
        (model.real, SP, np.inf),
        (model.reactive, SQ, MQ),
        (model.shed, SP, np.inf),
        (model.devices, SD, np.inf),
        (model.angles, SA, MA),
        (model.flows, SF, 0),
    ):
        sigma[part], margin[part] = s, m
    margin[model.flows] = MF * model.ranges.high[model.flows]
    n, index = len(z), model.rows.index
    return smoothing.Curves(z, sigma[index], margin[index], np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n, np.uint32))
