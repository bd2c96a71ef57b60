"""Relaxation and rounding, with a local search. Two copies of a method run side by side.

One tracks the continuous relaxation, whose devices' values are the targets. The other has the devices
fixed at positions, and gives the answer. A move is kept only if a solve shows that it lowers the cost.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.devices import Devices
from opfcore.model.limits import REACTIVE, TAP
from opfcore.opf.discrete.positions import Candidate, Positions
from opfcore.problem.control_vector import coupling_penalty
from opfcore.problem.method import Budget, Method, Solution
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.violations import given_way

# Shares of the objective.
LEAST_GAIN = 5e-5  # that a move must save: more than the error of tracking
WORTH_SEARCHING = 5e-4  # the gap to the relaxation, before positions other than the nearest are tried
REVERSAL_GAIN = 5e-3  # that undoing a recent move must save, divided by the ticks since then
PENALTY_NOISE = 2e-4  # of the penalties: a smaller change in them is an error of tracking

FIRST_TRIALS, LATER_TRIALS = 12, 4  # solves spent on other positions, for each problem


class _Trial(NamedTuple):
    positions: Floats
    solution: Solution | None
    objective: float
    penalties: float
    # A lower rank is better at any cost: 0 if the limits hold or the mode is priced, 1 if some give way,
    # 2 if a reactive one does, and 3 with no power flow.
    rank: int
    paid: dict[tuple[str, int], float]  # the penalty of each violation, by kind and element

    def gain_by(self, other: "_Trial") -> float:
        """How much less the other costs, penalties included."""
        if self.rank != other.rank:
            return np.inf if other.rank < self.rank else -np.inf
        relief = self.penalties - other.penalties
        if abs(relief) <= PENALTY_NOISE * min(self.penalties, other.penalties):
            # A limit that holds in only one of the two is no error, however much the others pay.
            sure = self._paid_beyond(other) - other._paid_beyond(self)
            relief = float(np.clip(sure, min(relief, 0.0), max(relief, 0.0)))
        return self.objective - other.objective + relief

    def _paid_beyond(self, other: "_Trial") -> float:
        return sum(penalty for limit, penalty in self.paid.items() if limit not in other.paid)


class DiscreteSearch:
    def __init__(self, problem: Problem, make: Callable[[Problem], Method]) -> None:
        self._relaxed, self._held = make(problem), make(problem)
        self.default_max_cycles = 2 * self._relaxed.default_max_cycles
        self._positions = Positions(problem.devices)
        self._problem: Problem | None = None
        self._held_problem = problem, replace(problem, devices=problem.devices.fixed_at(self._positions.now))
        self._answers: Iterator[Solution | None] = iter(())
        self._budget, self._has_searched = Budget(0), False

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        self._budget, self._has_searched = budget, True
        if problem is not self._problem:
            self._problem, self._answers = problem, self._search(problem)
            self._positions.next_problem()
        return next(self._answers)

    def start_at(self, values: Floats) -> None:
        """The devices are at these values, where they are not NaN."""
        if not np.isnan(values).all():
            self._positions.jump_to(values, has_past=not self._has_searched)
            self._problem = None

    def note_measured(self, devices: Devices, before: Floats, now: Floats) -> None:
        """A device that stands still, or is on its way to the last answer, tells the search nothing new."""
        wanted, slack = self._positions.now, devices.step / 2
        is_expected = (np.minimum(before, wanted) - slack <= now) & (
            now <= np.maximum(before, wanted) + slack
        )
        self.start_at(np.where(is_expected | (devices.step == 0), np.nan, now))

    def _search(self, problem: Problem) -> Iterator[Solution | None]:
        """Yield the best answer so far whenever the budget ends, and then the final one for ever."""
        devices, positions = problem.devices, self._positions
        positions.now = devices.nearest(positions.now)
        while True:
            relaxed = self._solve_relaxed(problem)
            target = devices.start if relaxed is None else relaxed.devices
            if not positions.settled or (relaxed and not relaxed.converged):
                positions.move_to(positions.following(devices, target))
            best = self._try(problem, positions.now)
            if all(solution is None or solution.converged for solution in (relaxed, best.solution)):
                break
            yield best.solution and replace(best.solution, converged=False)

        if relaxed:
            positions.note_target(devices, target)
            best = yield from self._improve(problem, best, self._evaluate(problem, target, relaxed))
        positions.settled = True
        while True:
            yield best.solution

    def _improve(
        self, problem: Problem, best: _Trial, relaxed: _Trial
    ) -> Generator[Solution | None, None, _Trial]:
        positions, tried = self._positions, {best.positions.tobytes()}
        for _ in range(LATER_TRIALS if positions.settled and best.solution else FIRST_TRIALS):
            moves = (m for m in self._moves(problem, best, relaxed) if m.positions.tobytes() not in tried)
            if (move := next(moves, None)) is None:
                break
            tried.add(move.positions.tobytes())
            while (trial := self._try(problem, move.positions)).solution and not trial.solution.converged:
                yield best.solution and replace(best.solution, converged=False)
            gain = best.gain_by(trial) if trial.solution else 0.0
            if gain > self._threshold(problem, move, relaxed):
                best = trial
                positions.move_to(move.positions)
            elif best.solution:
                positions.record(move, gain)
        return best

    def _moves(self, problem: Problem, best: _Trial, relaxed: _Trial) -> Iterator[Candidate]:
        """The moves that may pay, the likeliest first."""
        devices, positions, target = problem.devices, self._positions, relaxed.positions
        gap, size = best.gain_by(relaxed), abs(relaxed.objective)
        if not gap > LEAST_GAIN * size:
            return
        prices = target - best.positions
        if best.solution:
            prices = best.solution.limit_prices()[TAP] * problem.objective.unit
        options = [positions.following(devices, target)]
        if gap > WORTH_SEARCHING * size:
            options += positions.neighbours(devices, target, prices)
        for option in options:
            move = Candidate(option, float(prices @ (option - best.positions)))
            expected = min(positions.expected_gain(move), gap)
            is_untried = gap == np.inf and not positions.has_tried(move)  # no price says how far a rank is
            if not best.solution or is_untried or expected > self._threshold(problem, move, relaxed):
                yield move

    def _threshold(self, problem: Problem, move: Candidate, relaxed: _Trial) -> float:
        """The least that a move must gain."""
        step, distance = problem.devices.step, np.abs(move.positions - self._positions.now)
        steps = float(np.sum(distance[step > 0] / step[step > 0])) if self._positions.settled else 0.0
        share = max(REVERSAL_GAIN / self._positions.age_of_undone(move.positions), LEAST_GAIN)
        return share * abs(relaxed.objective) + problem.settings.move_cost.per_step * steps

    def _solve_relaxed(self, problem: Problem) -> Solution | None:
        """It gets at most half the cycles, so that a slow method improves the answer too."""
        budget, allowed = self._budget, self._budget.max_cycles
        budget.max_cycles = (allowed + 1) // 2
        relaxed = self._relaxed.solve(problem, budget)
        budget.max_cycles = allowed
        return relaxed

    def _try(self, problem: Problem, positions: Floats) -> _Trial:
        """A method tells what is new by identity, so what has not changed keeps its own."""
        devices = problem.devices.fixed_at(positions)
        source, held = self._held_problem
        if not (source.devices is problem.devices and np.array_equal(held.devices.low, devices.low)):
            held = replace(problem, devices=devices)
        elif source is not problem:
            held = replace(problem, devices=held.devices)
        self._held_problem = problem, held
        return self._evaluate(problem, positions, self._held.solve(held, self._budget))

    def _evaluate(self, problem: Problem, values: Floats, solution: Solution | None) -> _Trial:
        result = report(problem, solution, self._budget)
        if solution is None or result.status == "failed":
            return _Trial(values, None, np.inf, 0.0, 3, {})
        kinds = {each.kind for each in given_way(result)}
        is_priced = problem.settings.penalty.mode == "priced"
        rank = 2 if kinds & {*REACTIVE.sides} else 1 if kinds and not is_priced else 0
        # What load that is cut off pays is the same wherever the devices are, and would only hide the rest.
        cut_off = set(problem.network.buses.id[~problem.topology.live_bus].tolist())
        counted = [v for v in result.violations if v.element != "bus" or v.element_id not in cut_off]
        penalties = (
            sum(v.penalty for v in counted) + coupling_penalty(problem, solution) * problem.objective.unit
        )
        paid = {(v.kind, v.element_id): v.penalty for v in counted}
        return _Trial(values, solution, result.objective, penalties, rank, paid)
