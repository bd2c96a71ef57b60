"""Chooses the regime. Limits hold if they all can; otherwise the answer is the priced optimum.

    limits held, from the quick start -> priced -> limits held, from the other starts

The priced problem comes second because it always has an answer that a plant can follow.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from opfcore.arrays import Floats
from opfcore.linalg.ordering import Ordering, order_buses
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.links import linked_buses
from opfcore.opf.newton.formulation.regime import Regime
from opfcore.opf.newton.infeasibility import Infeasibility, costs_more_than_any_dispatch
from opfcore.opf.newton.interior_point import InteriorPoint
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem

# Yields an answer whenever the budget ends, and returns the solver that it came to rest with.
Search = Generator[Solution | None, None, InteriorPoint]


class Newton:
    default_max_cycles = (len(tuning.STARTS) + len(tuning.PRICED_STARTS)) * tuning.MAX_COLD_CYCLES

    def __init__(self, problem: Problem) -> None:
        self._gap, self._pairs = tuning.FIRST_GAP, linked_buses(problem)
        self._order = self._ordering(problem)
        self._problem: Problem | None = None
        self._answers: Iterator[Solution | None] = iter(())
        self._last: tuple[Problem, Solution] | None = None
        self._last_vm: Floats | None = None  # kept across a large change too
        self._solver = InteriorPoint(self._order, Regime(), self._gap)
        self._probe: InteriorPoint | None = None  # tries to hold the limits, beside a priced solver
        self._infeasibility: Infeasibility | None = None

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        self._budget = budget
        if problem is not self._problem:
            if self._reorder(problem) or self._problem is None or _is_far(self._problem, problem):
                regime = Regime(priced=problem.settings.penalty.mode == "priced")
                self._solver = InteriorPoint(self._order, regime, self._gap)
                self._last = self._probe = self._infeasibility = None
            self._problem, self._answers = problem, self._search(problem)
        return next(self._answers)

    def prepare(self, solved: Problem, expected: Problem) -> None:
        """Go on from the optimum of one problem to that of another, which differs only in its demand."""
        if self._last and self._last[0] is solved is self._problem:
            self._solver.prepare(expected)

    def _ordering(self, problem: Problem) -> Ordering:
        pairs = np.array(sorted(self._pairs)).T if self._pairs else None
        return order_buses(len(problem.demand), problem.topology.from_bus, problem.topology.to_bus, pairs)

    def _reorder(self, problem: Problem) -> bool:
        """Switching may join units at buses that the matrix has no block between; whether it has."""
        if not len(problem.controls.sharing.bus) or (
            self._problem and self._problem.controls is problem.controls
        ):
            return False
        if is_new := not (pairs := linked_buses(problem)) <= self._pairs:
            self._pairs |= pairs
            self._order = self._ordering(problem)
        return is_new

    def _search(self, problem: Problem) -> Iterator[Solution | None]:
        starts: Sequence[tuning.ColdStart] = tuning.STARTS
        regime, best_effort = self._solver.regime.expecting(problem, self._last), None
        if not regime.priced:
            solver = yield from self._optimize(problem, regime, starts[:1])
            if not _holds_limits(solver):
                self._infeasibility = _infeasibility(problem, solver) if solver.optimum else None
                starts, regime, best_effort = (
                    starts[1:],
                    solver.regime._replace(priced=True),
                    solver.best_effort,
                )
        if regime.priced:
            solver = yield from self._optimize(problem, regime, tuning.PRICED_STARTS)
            if problem.settings.penalty.mode != "priced" and self._limits_may_hold(problem, solver):
                solver = yield from self._try_holding(problem, solver, starts)
        if solver.optimum:
            self._last, self._last_vm, self._gap = (
                (problem, solver.optimum),
                solver.optimum.vm,
                tuning.TRACKING_GAP,
            )
        while True:
            yield solver.optimum or solver.best_effort or best_effort

    def _optimize(self, problem: Problem, regime: Regime, starts: Sequence[tuning.ColdStart]) -> Search:
        """Solve in this regime, and then in any other that its optimum asks for."""
        solved: dict[Regime, InteriorPoint] = {}
        while regime not in solved:
            if regime != self._solver.regime:
                self._solver = InteriorPoint(self._order, regime, self._gap, self._solver.anchor)
            solver = self._solver
            solver.begin(problem, starts, self._last_vm)
            while not solver.run(self._budget):
                # Being late is better than having no setpoints at all.
                if (flow := solver.unfinished(self._budget)) or not self._budget.go_into_overtime():
                    yield flow
            if not (regime.priced or _holds_limits(solver)):
                break
            if not solver.optimum:
                self._solver = next(reversed(solved.values()), solver)
                break
            solved[regime], regime = solver, regime.after(problem, solver.optimum)
            starts = starts if regime.priced else tuning.STARTS
        return self._solver

    def _limits_may_hold(self, problem: Problem, priced: InteriorPoint) -> bool:
        if not priced.optimum:
            return True
        penalty = priced.system.penalty * problem.scaling.price
        if costs_more_than_any_dispatch(problem, priced.optimum, penalty):
            return False
        known = self._infeasibility
        return bool(self._probe) or not known or known.may_have_ended(problem, penalty)

    def _try_holding(
        self, problem: Problem, priced: InteriorPoint, starts: Sequence[tuning.ColdStart]
    ) -> Search:
        regime = Regime(taxed=priced.regime.taxed, surplus=priced.regime.surplus)
        if not self._probe or self._probe.regime != regime:
            self._probe = InteriorPoint(self._order, regime, self._gap, priced.anchor)
        probe = self._probe
        probe.begin(problem, starts, self._last_vm)
        while not probe.run(self._budget):
            yield replace(priced.optimum, converged=False) if priced.optimum else priced.best_effort
        self._probe = None
        if _holds_limits(probe):
            self._solver = probe
        else:
            self._infeasibility = _infeasibility(problem, probe)
        return self._solver


def _holds_limits(solver: InteriorPoint) -> bool:
    return bool(solver.optimum) and solver.system.holds_limits()


def _infeasibility(problem: Problem, failed: InteriorPoint) -> Infeasibility:
    excess_cost = failed.system.excess_cost * problem.scaling.price if failed.optimum else np.inf
    return Infeasibility(problem, failed.optimum, excess_cost)


def _is_far(last: Problem, problem: Problem) -> bool:
    if last.topology is not problem.topology and not np.array_equal(
        last.topology.island, problem.topology.island
    ):
        return True
    old, change = last.demand.view(float), (problem.demand - last.demand).view(float)
    return bool(np.einsum("i,i", change, change) > tuning.LARGE_CHANGE**2 * np.einsum("i,i", old, old))
