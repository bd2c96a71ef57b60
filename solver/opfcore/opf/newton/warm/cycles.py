"""Cycles from the last optimum: whole steps at a fixed mu, with the kept factors while they serve."""

from operator import is_not

import numpy as np

from opfcore.arrays import Floats
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.kkt.system import CycleStatus, KktSystem
from opfcore.opf.newton.warm import smoothing
from opfcore.opf.newton.warm.central_path import CentralPath, LocalScales
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem


def _added_terms(problem: Problem) -> tuple[object, object]:
    """The factors are of no use once either has changed."""
    return problem.damping, problem.coupling and problem.coupling.slope


class WarmCycles:
    def __init__(self, system: KktSystem, z: Floats) -> None:
        self.system = system
        self._path = CentralPath.of(system.form, z.copy())
        self._scales = LocalScales(*np.ones((2, system.form.quantities)))
        self._binding, self._ticks = tuning.MIN_BINDING, 0
        self._added_terms = _added_terms(system.form.problem)
        self._age: int | None = None  # of the factors, in ticks; None if they are of no use
        self._prepared: Problem | None = None  # for which the point is measured and the matrix factored

    def prepare(self, expected: Problem) -> None:
        """Solve the expected problem ahead of time, and factor at its optimum (Zavala and Biegler 2009)."""
        system, form, budget = self.system, self.system.form, Budget(tuning.MAX_WARM_CYCLES)
        form.follow(expected)
        self.begin(form)
        start, status = [(part, part.copy()) for part in (*system.point, self._path.z)], CycleStatus.CONTINUE
        while status is CycleStatus.CONTINUE:
            status = self.cycle(budget)
        if status is CycleStatus.FAILED or not system.holds_limits():
            for part, before in start:
                part[:] = before
            system.delta = 0.0
            system.evaluate()
        self._rescale()
        self._measure()
        self._age, self._stale = 0 if self._factorize(budget) else None, 0
        self._prepared = expected

    def begin(self, form: Formulation) -> bool:
        """Go on with a changed problem."""
        system, old = self.system, self.system.form
        prepared, self._prepared = self._prepared, None
        self._count, self._is_routine, self._has_tried_closing = 0, form is old, False
        if prepared and form is old and form.problem.differs_only_in_demand(prepared):
            system.evaluate()
            return True
        if not form.has_rows_of(old):
            z = np.zeros(len(form.slots))
            _, then, now = np.intersect1d(old.slots, form.slots, assume_unique=True, return_indices=True)
            z[now] = self._path.z[then]
            self._path, self._age = CentralPath.of(form, z), None
            self._scales = LocalScales(*np.ones((2, form.quantities)))
        if not system.adopt(form):
            self._age = None
        terms, self._added_terms = self._added_terms, _added_terms(form.problem)
        if any(map(is_not, terms, self._added_terms)):
            self._age, self._is_routine = None, False
        if form.problem.gap_share < 1:
            self._age = None  # a bound that has moved away would still weigh in the factors, and hide a gain
        if self._age is None or self._ticks % tuning.MAX_TICKS_KEPT == 0:
            values = form.rows.sign * system.point.x[form.rows.quantity] - form.rows.bound
            self._binding = max(int(np.count_nonzero(values > -tuning.NEARLY_BINDING)), tuning.MIN_BINDING)
        self._age = None if self._age is None or self._age >= tuning.MAX_TICKS_KEPT else self._age + 1
        self._rescale()
        if not self._ticks:
            # The cold cycles ended at a far smaller mu. This one presses a narrow range from both sides.
            width = (form.ranges.high - form.ranges.low).take(form.rows.quantity)
            self._path.z[:] += (
                2 * self._mu / np.maximum(width, tuning.MIN_SOFT_RANGE) * (width < tuning.NARROW_RANGE)
            )
        self._ticks += 1
        self._measure()
        return True

    def cycle(self, budget: Budget) -> CycleStatus:
        system, rows, path = self.system, self.system.form.rows, self._path
        if self._age is None or self._count > 0 or self._stale > tuning.MAX_STALE_ROWS:
            if not self._factorize(budget):
                return CycleStatus.FAILED
            self._age = 0
        self._count += 1
        smoothing.set_offsets(rows, path, self._working, system.duals.offset)
        share = system.solve()
        share = smoothing.step(rows, path, self._working, system.point.x, system.step.x, share, self._scales)
        # Projecting a voltage causes a large mismatch on a short line, so that waits for the closing.
        # A user's objective, though, may not exist beyond the bounds.
        system.advance(share, share, project=system.form.problem.objective.user is not None)
        self._measure()
        if not system.mismatch < np.inf:
            return CycleStatus.FAILED
        if self._is_out_of_scale():
            self._rescale()
            self._measure()
            self._is_routine = False
        if share == 1 and self._is_optimum():
            if self._close():
                return CycleStatus.CONVERGED
            self._measure()
        return CycleStatus.CONTINUE if self._count < tuning.MAX_WARM_CYCLES else CycleStatus.FAILED

    def _factorize(self, budget: Budget) -> bool:
        smoothing.set_weights(self.system.form.rows, self._path, self._working, self.system.duals.weight)
        return self.system.factorize(budget, tuning.WARM_DAMPING)

    def _rescale(self) -> None:
        """mu_i = mu * clip(L_i - L_high, 1, 1 + penalty / |f|), with L_i the price at quantity i's bus.

        A violated limit raises prices near it. Raising mu only there keeps the rest accurate.
        """
        system, (price, relaxation) = self.system, self._scales
        self._scaled_for = _, size, _ = self._magnitudes()
        self._mu = tuning.BARRIER_GAP * size / self._binding
        price[:], relaxation[:] = system.price_level, 1.0
        if system.penalty > tuning.BARRIER_GAP * size or system.price_level > tuning.HIGH_PRICE:
            local = np.abs(system.point.price).sum(axis=1)[system.form.bus_of_quantities()]
            relaxation[:] = (local - tuning.HIGH_PRICE).clip(1, 1 + system.penalty / size)
            price[:] = local.clip(1, system.price_level)
        if rows := system.form.problem.coupling:
            # Circles get a barrier gap of their own. Many are nearly parallel, and sharp corners cost cycles.
            own = relaxation[system.form.coupling_rows]
            own[:] = np.maximum(own, rows.is_circle * self._binding / max(len(rows.key), tuning.MIN_BINDING))

    def _magnitudes(self) -> tuple[float, float, float]:
        system = self.system
        system.update_price_level()
        size = system.objective_size()
        return system.price_level, size, size + system.penalty

    def _is_out_of_scale(self) -> bool:
        pairs = zip(self._magnitudes(), self._scaled_for, strict=True)
        return any(now > tuning.RESCALE * then or then > tuning.RESCALE * now for now, then in pairs)

    def _measure(self) -> None:
        system = self.system
        self._working, self._stale, self._excess, self._optimality_gap, system.excess_cost = (
            smoothing.project(
                system.form.rows, self._path, system.point.x, system.duals, self._mu, self._scales
            )
        )
        system.differentiate()

    def _is_optimum(self) -> bool:
        system = self.system
        size = system.objective_size()
        if system.mismatch > tuning.WARM_MISMATCH or self._excess > tuning.WARM_EXCESS:
            return False
        room = tuning.WARM_GAP * size - self._optimality_gap
        # An injection's pivot lacks the curvature of coupling rows, so with those only a step can tell.
        is_close = system.injections_gap(self._scales.relaxation) <= room
        if not (is_close or (room > 0 and system.form.problem.coupling)):
            return False
        if system.delta > tuning.TRUSTED_DELTA:
            system.delta = 0.0  # the next factorization shows whether it is still needed
            return False
        if is_close and self._is_routine and self._count <= tuning.ROUTINE_CYCLES:
            return True
        smoothing.set_offsets(system.form.rows, self._path, self._working, system.duals.offset)
        return system.newton_decrement() < tuning.WARM_GAP * (size + system.penalty)

    def _close(self) -> bool:
        """Close the power flow with the kept factors, within the bounds."""
        system, rows, before = self.system, self.system.form.rows, np.inf
        # If that fails, one of them was what balances its island.
        may_drop = (system.form.regime.priced or system.form.regime.surplus) and not self._has_tried_closing
        unused, self._has_tried_closing = system.unused_imbalances() if may_drop else None, True
        for left in range(tuning.CLOSING_STEPS, -1, -1):
            excess = smoothing.correct_excesses(
                rows, self._path, system.point.x, system.duals.offset, tuning.WARM_EXCESS
            )
            if system.mismatch < tuning.MISMATCH and excess < tuning.WARM_EXCESS:
                return True
            if not left or system.mismatch > max(before * tuning.CLOSING_RATE, tuning.MISMATCH):
                break
            is_jump = excess == np.inf or (unused is not None and left == tuning.CLOSING_STEPS)
            before = np.inf if is_jump else system.mismatch
            system.close_flow(unused)
        return False
