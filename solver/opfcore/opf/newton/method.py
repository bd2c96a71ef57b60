"""Decides which kind of cycle to run, and what to try when one kind fails.

warm cycles -> each of the cold `STARTS` in turn -> no answer
"""

import numpy as np

from opfcore.opf.newton import tuning
from opfcore.opf.newton.cold.cycles import MOST_CYCLES, ColdCycles, Temper
from opfcore.opf.newton.formulation.formulation import Model, Order
from opfcore.opf.newton.formulation.imbalance import cannot_balance
from opfcore.opf.newton.formulation.scaling import Money
from opfcore.opf.newton.kkt.system import Progress, System
from opfcore.opf.newton.nearest_flow import nearest_flow
from opfcore.opf.newton.readout import read_out
from opfcore.opf.newton.warm.cycles import WarmCycles
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem

STARTS = (
    # Quick where every limit can hold. Where one cannot, the prices soar within a few cycles.
    Temper(start_mu=1.0, to_boundary=0.995, least_fall=0.0, most_level=1e3),
    # Starts near the prices at which limits give way.
    Temper(start_mu=1e4, to_boundary=0.99, least_fall=0.0, most_level=1e7),
    Temper(start_mu=1e2, to_boundary=0.95, least_fall=0.2, most_level=1e7),
    # No power flow serves the whole load.
    Temper(start_mu=1e6, to_boundary=0.99, least_fall=0.0, most_level=1e10, shedding=True),
    Temper(start_mu=1e5, to_boundary=0.95, least_fall=0.2, most_level=1e10, shedding=True),
)
BOLD, HEAVY, SHEDDING = 0, 1, 3  # where each kind begins
MANY_SADDLES = 4  # cycles of a first solve that had to factor again
LARGE_CHANGE = 0.08  # of the loads' norm: after more than this, a cold start takes fewer cycles


class Newton:
    default_max_cycles = len(STARTS) * MOST_CYCLES

    def __init__(self, problem: Problem) -> None:
        self._order = Order.of(problem)
        self._money = Money.of(problem)
        self._problem: Problem | None = None
        self._cycles: ColdCycles | WarmCycles | None = None
        self._starts_left: list[Temper] | None = None
        self._first_start = 0  # which of `STARTS` suits the last optimum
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
            progress = cycles.cycle(budget)
            if progress is Progress.LOST:
                if isinstance(cycles, ColdCycles) and cycles.has_run_out:
                    self._best_effort = self._best_effort or nearest_flow(cycles.system, budget)
                self._cycles = None
            elif progress is Progress.DONE:
                if isinstance(cycles, ColdCycles) and self._gap == tuning.FIRST_GAP:
                    cycles = self._cycles = self._better_of_two(problem, cycles, budget)
                system, self._gap = cycles.system, tuning.TRACKING_GAP
                self._optimum = read_out(system.model, system.point, system.multipliers(), converged=True)
                sheds, strained = self._optimum.unserved is not None, system.penalty > system.stake()
                self._has_shed |= sheds
                self._first_start = SHEDDING if sheds else HEAVY if strained else BOLD
                return self._optimum
        return self._best_effort

    def _better_of_two(self, problem: Problem, first: ColdCycles, budget: Budget) -> ColdCycles:
        """A path past many saddles may have ended in any of several optima, so take another too."""
        if first.saddles < MANY_SADDLES or first.system.penalty > first.system.stake():
            return first
        system = System(Model(problem, self._order, self._money, first.system.model.shedding, like=None))
        second, progress = ColdCycles(system, budget, STARTS[HEAVY], self._gap), Progress.GOING
        while progress is Progress.GOING and second.count < 2 * first.count and budget.take_cycle():
            progress = second.cycle(budget)
        merits = [each.system.objective + each.system.penalty for each in (first, second)]
        return second if progress is Progress.DONE and merits[1] < merits[0] else first

    def _take(self, problem: Problem) -> None:
        """Carry the point over to a new problem, unless the change is too large for that."""
        last, cycles, optimum = self._problem, self._cycles, self._optimum
        self._problem, self._optimum, self._best_effort = problem, None, None
        self._starts_left = None
        if last is None or cycles is None:
            return
        model = cycles.system.model
        if _is_far(last, problem) or (
            optimum and model.shedding and optimum.unserved is None and self._has_shed
        ):
            self._cycles, self._first_start = None, BOLD
            return
        if isinstance(cycles, ColdCycles) and (optimum or cycles.is_close):
            cycles = self._cycles = WarmCycles(cycles.system, cycles.state.z)
        if model.fits(problem):
            model.follow(problem)
        else:
            model = Model(problem, self._order, self._money, model.shedding, like=model)
        if not cycles.begin(model):
            self._cycles = None

    def _start_cold(self, problem: Problem, budget: Budget) -> ColdCycles | None:
        if self._starts_left is None:
            first = SHEDDING if cannot_balance(problem) else self._first_start
            self._starts_left = [*STARTS[first:], *STARTS[:first]]
        if not self._starts_left:
            return None
        temper, self._has_shed = self._starts_left.pop(0), False
        system = System(Model(problem, self._order, self._money, temper.shedding, like=None))
        self._cycles = cycles = ColdCycles(system, budget, temper, self._gap)
        return cycles


def _is_far(last: Problem, problem: Problem) -> bool:
    if last.topology is not problem.topology and not np.array_equal(
        last.topology.island, problem.topology.island
    ):
        return True
    old, change = last.demand.view(float), (problem.demand - last.demand).view(float)
    return bool(np.einsum("i,i", change, change) > LARGE_CHANGE**2 * np.einsum("i,i", old, old))
