"""Cycles from a cold start: a predictor and a corrector on the barrier's mu."""

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.opf.newton.cold import barrier
from opfcore.opf.newton.cold.start import place_start
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.inequalities import NO_CAP
from opfcore.opf.newton.kkt.system import CycleStatus, KktSystem
from opfcore.problem.method import Budget


class ColdCycles:
    """Ends when the complementarity is less than `gap` of the objective."""

    def __init__(self, system: KktSystem, budget: Budget, start: tuning.ColdStart, gap: float) -> None:
        self.system, self._start, self._gap = system, start, gap
        place_start(system, budget)
        rows = system.form.rows
        self._pairs = max(len(rows.cap) + int(np.count_nonzero(rows.cap < NO_CAP)), 1)
        passed = 0 if system.form.problem.objective.user else int(start.passed_share * len(rows.cap))
        self.passed = passed if passed >= tuning.MIN_PASSED else 0
        if start.start_mu > 1:
            mu = start.start_mu * system.form.penalty_scale
        else:
            mu = min(start.start_mu, tuning.START_GAP * system.objective_size() / self._pairs)
        system.point.price[:] *= max(mu, 1)
        self.state = barrier.interior_start(rows, system.point.x, mu, tuning.START_SLACK)
        self.count = self.saddles = self._stalled = self._flat = self._nonconvex_cycles = 0
        self._cost_cycles_left = tuning.COST_CYCLES
        self._measure()

    @property
    def is_close(self) -> bool:
        is_closed = self.system.mismatch < tuning.CLOSE_MISMATCH
        return is_closed and self._complementarity < tuning.CLOSE_GAP * self._size

    @property
    def has_run_out(self) -> bool:
        """The attempt ended for its length, and not because it diverged."""
        return self.count >= tuning.MAX_COLD_CYCLES

    def begin(self, form: Formulation) -> bool:
        """Go on with a changed problem, if it has the same limits."""
        if not form.has_rows_of(self.system.form):
            return False
        self.system.adopt(form)
        self._measure()
        return True

    def cycle(self, budget: Budget) -> CycleStatus:
        system, state, start, rows = self.system, self.state, self._start, self.system.form.rows
        before = budget.factorizations
        if not system.factorize(budget, tuning.COLD_DAMPING):
            return CycleStatus.FAILED
        self.saddles += budget.factorizations > before + 1
        self._break_symmetry()
        reach = system.solve()
        primal, dual = barrier.complete_step(rows, state, system.step.x, 0.0, 0.0)
        primal, dual = min(primal, reach), min(dual, 1.0)
        mu, predicted = self._next_mu(barrier.complementarity_after(state, primal, dual)), min(primal, dual)
        for order in (max(primal, dual) if self.passed else 1.0, 0.0):
            barrier.set_corrector(rows, state, system.duals.offset, mu, order)
            reach = system.solve()
            primal, dual = barrier.complete_step(rows, state, system.step.x, mu, order)
            if min(primal, dual, reach) >= tuning.MIN_CORRECTOR_STEP * predicted:
                break
        if self.passed:
            primal, dual = barrier.steps_past(state, self.passed, primal, dual)
        primal, dual = min(start.to_boundary * primal, reach), min(start.to_boundary * dual, 1.0)
        barrier.advance(rows, state, primal, dual, mu, (1 - start.to_boundary) / 2)
        is_projected = not self.passed or self._complementarity < tuning.UNBOUNDED_GAP * self._size
        system.advance(primal, dual, is_projected)
        self._measure()
        return self._status(primal, is_projected)

    def _break_symmetry(self) -> None:
        """Equal transformers in parallel make a saddle, on which equal steps would stay for ever."""
        system, devices = self.system, self.system.form.devices
        self._nonconvex_cycles = self._nonconvex_cycles + 1 if system.delta > tuning.FIRST_DELTA else 0
        if self._nonconvex_cycles % tuning.PERTURBATION_CYCLES == 2 and devices.stop > devices.start:
            inverse_pivot = np.abs(system.factors.inverse_pivot[devices])
            perturbation = np.sin(np.arange(len(inverse_pivot)) ** 2 + self.count)
            system.values.residual[devices] += (
                tuning.PERTURBATION * perturbation / np.where(inverse_pivot > 0, inverse_pivot, np.inf)
            )

    def _next_mu(self, predicted: float) -> float:
        """Mehrotra's rule, mu = (predicted / present)^2 * present, but never far below the final gap."""
        present, least = self._complementarity, self._gap * self._size / 2
        centering = max(min(predicted / present, 1.0) ** 2, self._start.min_centering) if predicted else 0.0
        if self.system.delta > tuning.FIRST_DELTA:
            least = max(least, min(present, tuning.NONCONVEX_LEAD * self.system.dual_infeasibility()))
        return max(centering * present, least) / self._pairs

    def _measure(self) -> None:
        system, state = self.system, self.state
        system.update_price_level()
        self._complementarity, self._excess, system.excess_cost = barrier.set_weights(
            system.form.rows, state, system.point.x, system.duals
        )
        size = system.objective_size()
        self._size = size + system.penalty * (self._cost_cycles_left <= 0)
        if (
            self._complementarity < self._gap * (size + system.penalty)
            or self._cost_cycles_left < tuning.COST_CYCLES
        ):
            self._cost_cycles_left -= 1
        system.differentiate()

    def _status(self, length: float, is_projected: bool) -> CycleStatus:
        system = self.system
        self.count += 1
        self._stalled = self._stalled + 1 if length < tuning.STALLED_STEP else 0
        if length < tuning.SHORT_STEP:
            system.delta /= tuning.DELTA_DECAY
        if is_projected and self._is_stationary():
            if system.mismatch < tuning.MISMATCH and self._excess < tuning.COLD_EXCESS:
                return CycleStatus.CONVERGED
            self._flat += 1
            if self._flat > tuning.FLAT_CYCLES:
                system.delta = max(system.delta, tuning.FIRST_DELTA) * tuning.DELTA_GROWTH
        is_bounded = (
            system.mismatch < np.inf
            and system.price_level < self._start.max_price_level * system.form.penalty_scale
        )
        going = is_bounded and not self.has_run_out and self._stalled <= tuning.STALLED_CYCLES
        return CycleStatus.CONTINUE if going else CycleStatus.FAILED

    def _is_stationary(self) -> bool:
        """Closing the flow in a flat valley disturbs the other conditions, so they are then relaxed."""
        relaxation, size = 1 + self._flat, self._size + self.system.penalty
        if not self._complementarity < relaxation * self._gap * self._size:
            return False
        return self.system.dual_infeasibility() < relaxation * tuning.DUAL_TOLERANCE * size
