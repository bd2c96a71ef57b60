"""Decides which kind of cycle to run, and what to try when one kind fails.

warm cycles -> each of `tuning.STARTS` in turn -> no answer
"""

import numpy as np

from opfcore.linalg.ordering import order_buses
from opfcore.opf.newton import tuning
from opfcore.opf.newton.cold.cycles import ColdCycles
from opfcore.opf.newton.formulation.formulation import Formulation
from opfcore.opf.newton.formulation.imbalance import cannot_balance
from opfcore.opf.newton.formulation.scaling import Scaling
from opfcore.opf.newton.kkt.system import CycleStatus, KktSystem
from opfcore.opf.newton.nearest_flow import nearest_flow
from opfcore.opf.newton.readout import read_out
from opfcore.opf.newton.warm.cycles import WarmCycles
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem

QUICK, HIGH_PRICES, SHEDDING = 0, 1, 3  # where each kind of start begins in `tuning.STARTS`


class Newton:
    default_max_cycles = len(tuning.STARTS) * tuning.MAX_COLD_CYCLES

    def __init__(self, problem: Problem) -> None:
        self._order = order_buses(len(problem.demand), problem.topology.from_bus, problem.topology.to_bus)
        self._scaling = Scaling.of(problem)
        self._problem: Problem | None = None
        self._cycles: ColdCycles | WarmCycles | None = None
        self._starts_left: list[tuning.ColdStart] | None = None
        self._first_start = 0  # which of `tuning.STARTS` suits the last optimum
        self._optimum: Solution | None = None  # of `_problem`
        self._best_effort: Solution | None = None  # where an attempt at it ran out of cycles
        self._gap = tuning.FIRST_GAP
        self._has_shed = False  # since the last cold start

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        if problem is not self._problem:
            self._take(problem)
        elif self._optimum:
            return self._optimum
        while cycles := self._cycles or self._start_cold(problem, budget):
            if not budget.take_cycle():
                is_close = isinstance(cycles, WarmCycles) or cycles.is_close
                flow = (None if is_close else self._best_effort) or nearest_flow(cycles.system, budget)
                # Being late is better than having no setpoints at all.
                if flow or not budget.go_into_overtime():
                    return flow
                continue
            status = cycles.cycle(budget)
            if status is CycleStatus.FAILED:
                if isinstance(cycles, ColdCycles) and cycles.has_run_out:
                    self._best_effort = self._best_effort or nearest_flow(cycles.system, budget)
                self._cycles = None
            elif status is CycleStatus.CONVERGED:
                if isinstance(cycles, ColdCycles) and self._gap == tuning.FIRST_GAP:
                    cycles = self._cycles = self._better_of_two(problem, cycles, budget)
                system, self._gap = cycles.system, tuning.TRACKING_GAP
                self._optimum = read_out(system.form, system.point, system.multipliers(), converged=True)
                sheds, strained = self._optimum.unserved is not None, system.penalty > system.objective_size()
                self._has_shed |= sheds
                self._first_start = SHEDDING if sheds else HIGH_PRICES if strained else QUICK
                return self._optimum
        return self._best_effort

    def _better_of_two(self, problem: Problem, first: ColdCycles, budget: Budget) -> ColdCycles:
        """A path past many saddles may have ended in any of several optima, so take another too."""
        if first.saddles < tuning.MANY_SADDLES or first.system.penalty > first.system.objective_size():
            return first
        form = Formulation(problem, self._order, self._scaling, first.system.form.shedding, like=None)
        second = ColdCycles(KktSystem(form), budget, tuning.STARTS[HIGH_PRICES], self._gap)
        status = CycleStatus.CONTINUE
        while status is CycleStatus.CONTINUE and second.count < 2 * first.count and budget.take_cycle():
            status = second.cycle(budget)
        merits = [each.system.objective + each.system.penalty for each in (first, second)]
        return second if status is CycleStatus.CONVERGED and merits[1] < merits[0] else first

    def _take(self, problem: Problem) -> None:
        """Carry the point over to a new problem, unless the change is too large for that."""
        last, cycles, optimum = self._problem, self._cycles, self._optimum
        self._problem, self._optimum, self._best_effort = problem, None, None
        self._starts_left = None
        if last is None or cycles is None:
            return
        form = cycles.system.form
        if _is_far(last, problem) or (
            optimum and form.shedding and optimum.unserved is None and self._has_shed
        ):
            self._cycles, self._first_start = None, QUICK
            return
        if isinstance(cycles, ColdCycles) and (optimum or cycles.is_close):
            cycles = self._cycles = WarmCycles(cycles.system, cycles.state.z)
        if form.fits(problem):
            form.follow(problem)
        else:
            form = Formulation(problem, self._order, self._scaling, form.shedding, like=form)
        if not cycles.begin(form):
            self._cycles = None

    def _start_cold(self, problem: Problem, budget: Budget) -> ColdCycles | None:
        if self._starts_left is None:
            first = SHEDDING if cannot_balance(problem) else self._first_start
            self._starts_left = [*tuning.STARTS[first:], *tuning.STARTS[:first]]
        if not self._starts_left:
            return None
        start, self._has_shed = self._starts_left.pop(0), False
        system = KktSystem(Formulation(problem, self._order, self._scaling, start.shedding, like=None))
        self._cycles = cycles = ColdCycles(system, budget, start, self._gap)
        return cycles


def _is_far(last: Problem, problem: Problem) -> bool:
    if last.topology is not problem.topology and not np.array_equal(
        last.topology.island, problem.topology.island
    ):
        return True
    old, change = last.demand.view(float), (problem.demand - last.demand).view(float)
    return bool(np.einsum("i,i", change, change) > tuning.LARGE_CHANGE**2 * np.einsum("i,i", old, old))
