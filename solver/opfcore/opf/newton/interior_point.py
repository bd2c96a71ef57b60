"""Solves problems in one regime: by warm cycles, and failing those from each of some cold starts."""

from collections.abc import Sequence
from dataclasses import replace

from opfcore.arrays import Floats
from opfcore.linalg.ordering import Ordering
from opfcore.opf.newton import tuning
from opfcore.opf.newton.cold.cycles import ColdCycles
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.pieces import Anchor
from opfcore.opf.newton.formulation.regime import Regime
from opfcore.opf.newton.kkt.system import CycleStatus, KktSystem
from opfcore.opf.newton.nearest_flow import nearest_flow
from opfcore.opf.newton.readout import read_out
from opfcore.opf.newton.warm.cycles import WarmCycles
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem


class InteriorPoint:
    def __init__(self, order: Ordering, regime: Regime, gap: float, anchor: Anchor | None = None) -> None:
        self.regime, self._order, self._gap, self.anchor = regime, order, gap, anchor
        self._cycles: ColdCycles | WarmCycles | None = None
        self.optimum: Solution | None = None
        self.best_effort: Solution | None = None  # where a cold start ran out of cycles

    @property
    def system(self) -> KktSystem:
        assert self._cycles
        return self._cycles.system

    def begin(self, problem: Problem, starts: Sequence[tuning.ColdStart], last_vm: Floats | None) -> None:
        """Carry the point, if there is one, over to a problem that is near the last."""
        cycles, optimum = self._cycles, self.optimum
        self._problem, self._starts, self.optimum, self.best_effort = problem, iter(starts), None, None
        self._last_vm, self._all_starts, self._pieces_tried = last_vm, starts, set[bytes]()
        if cycles is None:
            return
        if isinstance(cycles, ColdCycles) and (optimum or cycles.is_close):
            cycles = WarmCycles(cycles.system, cycles.state.z)
        form = cycles.system.form
        if form.fits(problem, last_vm):
            form.follow(problem)
        else:
            form = Formulation(problem, self._order, self.regime, last_vm, self.anchor, like=form)
        self._cycles = cycles if cycles.begin(form) else None

    def prepare(self, expected: Problem) -> None:
        """Only where every limit holds and the equations are smooth: elsewhere a forecast could mislead."""
        cycles, regime = self._cycles, self.regime
        if (
            cycles
            and self.optimum
            and not (regime.priced or regime.surplus or self.system.form.pieces.has_corners)
        ):
            if isinstance(cycles, ColdCycles):
                self._cycles = cycles = WarmCycles(cycles.system, cycles.state.z)
            cycles.prepare(expected)

    def run(self, budget: Budget) -> bool:
        """Go on until there is an optimum or every start has failed; False if the budget ends first."""
        while not self.optimum:
            if not self._cycles:
                if not (start := next(self._starts, None)):
                    break
                self._cycles = self._cold(start, budget)
            if not budget.take_cycle():
                return False
            cycles = self._cycles
            status = cycles.cycle(budget)
            if status is CycleStatus.FAILED:
                if isinstance(cycles, ColdCycles) and cycles.has_run_out:
                    self.best_effort = self.best_effort or nearest_flow(cycles.system, budget)
                self._cycles = None
            elif status is CycleStatus.CONVERGED:
                if isinstance(cycles, ColdCycles) and self._gap == tuning.FIRST_GAP:
                    self._cycles = self._better_of_two(cycles, budget)
                system, self._gap = self.system, tuning.TRACKING_GAP
                if self.regime.priced or self.regime.surplus:
                    system.drop_unused_imbalances()
                self.optimum = read_out(system.form, system.point, system.multipliers(), converged=True)
                if system.form.pieces.has_corners:
                    self._cross_corners(self.optimum)
        return True

    def _cross_corners(self, optimum: Solution) -> None:
        """Go on in the pieces that the optimum asks for, unless they have been tried."""
        cycles, form, tried = self._cycles, self.system.form, self._pieces_tried
        pieces = form.pieces.after(self._problem, optimum)
        tried.add(form.pieces.key)
        if pieces.key == form.pieces.key:
            self.anchor = form.pieces.anchor = pieces.anchor
        elif pieces.key not in tried and len(tried) <= tuning.MAX_PIECE_CHANGES:
            self.anchor, self.optimum, self._starts = pieces.anchor, None, iter(self._all_starts)
            self.best_effort = replace(optimum, converged=False)
            if isinstance(cycles, ColdCycles):
                self._cycles = cycles = WarmCycles(cycles.system, cycles.state.z)
            assert cycles
            cycles.begin(
                Formulation(self._problem, self._order, self.regime, self._last_vm, self.anchor, form)
            )

    def unfinished(self, budget: Budget) -> Solution | None:
        """A power flow to answer with when the budget has ended."""
        is_far = isinstance(self._cycles, ColdCycles) and not self._cycles.is_close
        return (self.best_effort if is_far else None) or nearest_flow(self.system, budget)

    def _cold(self, start: tuning.ColdStart, budget: Budget) -> ColdCycles:
        form = Formulation(self._problem, self._order, self.regime, self._last_vm, self.anchor)
        return ColdCycles(KktSystem(form), budget, start, self._gap)

    def _better_of_two(self, first: ColdCycles, budget: Budget) -> ColdCycles:
        """A path past many saddles may have ended in any of several optima, so take another too."""
        many = max(tuning.MANY_SADDLES, len(self._order.bus_row) // tuning.BUSES_PER_SADDLE)
        if first.saddles < many or not (self.regime.priced or first.system.holds_limits()):
            return first
        start = tuning.STARTS[0]._replace(passed_share=0.0) if first.passed else tuning.STARTS[1]
        second, status = self._cold(start, budget), CycleStatus.CONTINUE
        while status is CycleStatus.CONTINUE and second.count < 2 * first.count and budget.take_cycle():
            status = second.cycle(budget)
        merits = [each.system.objective + each.system.penalty for each in (first, second)]
        return second if status is CycleStatus.CONVERGED and merits[1] < merits[0] else first
