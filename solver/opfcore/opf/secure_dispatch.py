"""Judges an optimum by its outages, and with `enforce` moves it until they are secure or not worth securing.

    solve -> analyse -> linearize the pairs near their limits -> solve with those rows -> ...

Cost plus penalties need not fall in each round, so the answer is the best round's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Ints
from opfcore.problem.method import Budget, Method
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.result import Result
from opfcore.results.security import SecurityResult
from opfcore.results.violations import given_way
from opfcore.security.analyser import Analyser
from opfcore.security.lists import list_outages
from opfcore.security.pairs.watch import Watch
from opfcore.security.pairs.watched_pairs import PairRows, WatchedPairs

MAX_ROUNDS = 40
MOST_PAIRS = 400  # each cycle factors a dense matrix with up to four rows for each
FLOW_WORK = 100  # outages that are analysed in the time that one is linearized
TIE = 1e-4  # of cost plus penalties: within it the later round is better, as its prices have settled
BASE_CASE_NOISE = 0.01  # of the penalties before any outage: by so much they may rise


class _Round(NamedTuple):
    result: Result
    pairs: WatchedPairs | None  # that it was solved with
    found: SecurityResult  # of every outage, though some may be an earlier round's
    is_whole: bool  # none is
    merit: float  # cost plus penalties


class SecureDispatch:
    """Keeps the watched pairs from one solve to the next."""

    def __init__(self, problem: Problem, make: Callable[[Problem], Method]) -> None:
        outages, self._warnings = list_outages(problem.case, problem.settings)
        self._watch = Watch(outages, MOST_PAIRS)
        self._pairs: WatchedPairs | None = None
        self._method = make(problem) if problem.settings.security.mode == "enforce" else None

    def judged(self, unsecured: Result, budget: Budget, max_cycles: int | None) -> Result:
        """The result with its `security`. The rounds share `max_cycles` with what the budget has spent."""
        self._budget, self._max_cycles = budget, max_cycles
        if self._method and unsecured.status in ("optimal", "violated"):
            return self._enforced(unsecured)
        return self._with(unsecured, self._analysed(unsecured), self._warnings)

    def _enforced(self, unsecured: Result) -> Result:
        watch, rounds, spent_ms = self._watch, list[_Round](), 0.0
        suspects: Ints | None = None
        warnings = self._warnings
        result = self._solve(unsecured._problem) if self._pairs else unsecured
        while result and result._solution and len(rounds) < MAX_ROUNDS:
            used, is_whole = self._pairs, suspects is None
            self._pairs = watch.refresh(result, suspects)
            assert watch.found
            spent_ms += watch.found.solve_ms
            found = watch.found if is_whole else SecurityResult.joined([rounds[-1].found, watch.found])
            rounds.append(_Round(result, used, found, is_whole, watch._merit))
            is_settled = self._pairs is used or not self._pairs
            if is_settled and is_whole:
                break
            # The first move is the long one, which may bring any outage near a limit.
            suspects = np.unique(found._excesses.outage)
            if is_settled or result is unsecured or len(watch.outages) < FLOW_WORK * len(watch._starts):
                suspects = None
            if not is_settled:
                result = self._solve(unsecured._problem)
        else:
            warnings += (f"secure dispatch stopped after round {len(rounds)}, before it had settled",)
        best = self._best(unsecured, rounds)
        binding = best.pairs.binding(best.result) if best.pairs else ()
        cost = best.result.objective - unsecured.objective
        found = replace(best.found, solve_ms=spent_ms, cost=cost, binding=binding)
        return self._with(best.result if result else replace(best.result, status="partial"), found, warnings)

    def _solve(self, problem: Problem) -> Result | None:
        """With the pairs; None if the budget ends first."""
        assert self._method
        assert self._pairs
        rows, budget, most = PairRows(self._pairs, problem), self._budget, self._max_cycles
        left = self._method.default_max_cycles if most is None else most - budget.cycles
        if left <= 0 or budget.out_of_time():
            return None
        problem, spent = rows.put_on(problem), Budget(left, budget.out_of_time)
        result = report(problem, self._method.solve(problem, spent), spent)
        budget.cycles += spent.cycles
        budget.factorizations += spent.factorizations
        rows.correct_prices(result)
        return None if result.status == "partial" and spent.has_ended else result

    def _best(self, unsecured: Result, rounds: list[_Round]) -> _Round:
        """First by the base case, then by the outages that have no power flow, and then by merit."""
        may_give_way = unsecured._problem.settings.penalty.mode == "priced"
        allowed = np.inf if may_give_way else (1 + BASE_CASE_NOISE) * _base_penalty(unsecured)
        rounds = [each for each in rounds if _base_penalty(each.result) <= allowed]
        if not rounds:
            return self._whole(unsecured, None)
        while True:
            fewest = min(map(_unsolved, rounds))
            merits = np.array([each.merit if _unsolved(each) == fewest else np.inf for each in rounds])
            last = np.flatnonzero(merits - merits.min() <= TIE * abs(merits.min()))[-1]
            if rounds[last].is_whole:
                return rounds[int(last)]
            rounds[last] = self._whole(rounds[last].result, rounds[last].pairs)

    def _whole(self, result: Result, pairs: WatchedPairs | None) -> _Round:
        found = self._analysed(result)
        merit = result.objective + sum(each.penalty for each in (*result.violations, *found.violations))
        return _Round(result, pairs, found, True, merit / result._problem.objective.unit)

    def _analysed(self, result: Result) -> SecurityResult:
        return SecurityResult.joined(Analyser(result, outages=self._watch.outages).sweep())

    def _with(self, result: Result, found: SecurityResult, warnings: tuple[str, ...]) -> Result:
        return replace(
            result,
            security=replace(found, warnings=warnings),
            warnings=result.warnings + warnings,
            cycles=self._budget.cycles,
            factorizations=self._budget.factorizations,
        )


def _unsolved(each: _Round) -> int:
    return int(np.count_nonzero(each.found.outages.status == "unsolved"))


def _base_penalty(result: Result) -> float:
    return sum(violation.penalty for violation in given_way(result))
