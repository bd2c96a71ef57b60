"""Two copies of a method, side by side.

One tracks the optimum with every device continuous, and says where the devices want to be. The other
has them held at positions, and gives the answer. A move is kept only if a solve shows that it pays.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import TAP
from opfcore.opf.discrete.positions import Move, Positions
from opfcore.problem.method import Budget, Method, Solution
from opfcore.problem.problem import Problem
from opfcore.results.report import report

# Shares of the objective.
LEAST_GAIN = 5e-5  # that a move must save: more than the error of tracking
WORTH_SEARCHING = 5e-4  # lost to the steps, before positions other than the nearest are tried
REVERSAL_GAIN = 5e-3  # that undoing a recent move must save, divided by the ticks since then
PENALTY_NOISE = 2e-4  # of the penalties: a smaller change in them is an error of tracking

FIRST_TRIALS, LATER_TRIALS = 12, 4  # solves spent on other positions, for each problem


class _Trial(NamedTuple):
    positions: Floats
    solution: Solution | None
    objective: float
    penalties: float

    def gain_by(self, other: "_Trial") -> float:
        """How much less the other costs, penalties included."""
        relief = self.penalties - other.penalties
        is_noise = abs(relief) <= PENALTY_NOISE * min(self.penalties, other.penalties)
        return self.objective - other.objective + (0.0 if is_noise else relief)


class Stepping:
    def __init__(self, problem: Problem, make: Callable[[Problem], Method]) -> None:
        self._free, self._held = make(problem), make(problem)
        self.default_max_cycles = 2 * self._free.default_max_cycles
        self._positions = Positions(problem.devices)
        self._problem: Problem | None = None
        self._held_problem: tuple[Problem, Problem] | None = None
        self._answers: Iterator[Solution | None] = iter(())
        self._budget = Budget(0)

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        self._budget = budget
        if problem is not self._problem:
            self._problem, self._answers = problem, self._search(problem)
            self._positions.grow_older()
        return next(self._answers)

    def _search(self, problem: Problem) -> Iterator[Solution | None]:
        """Yield the best answer so far whenever the budget ends, and then the final one for ever."""
        devices, positions = problem.devices, self._positions
        positions.now = devices.nearest(positions.now)
        while True:
            wish = self._solve_free(problem)
            wanted = devices.start if wish is None else wish.devices
            if not positions.settled or (wish and not wish.converged):
                positions.move_to(positions.following(devices, wanted))
            best = self._try(problem, positions.now)
            if all(solution is None or solution.converged for solution in (wish, best.solution)):
                break
            yield best.solution and replace(best.solution, converged=False)

        if wish:
            positions.take_wish(devices, wanted)
            best = yield from self._improve(problem, best, self._judge(problem, wanted, wish))
        positions.settled = True
        while True:
            yield best.solution

    def _improve(
        self, problem: Problem, best: _Trial, ideal: _Trial
    ) -> Generator[Solution | None, None, _Trial]:
        positions, tried = self._positions, {best.positions.tobytes()}
        for _ in range(LATER_TRIALS if positions.settled and best.solution else FIRST_TRIALS):
            moves = (
                move for move in self._moves(problem, best, ideal) if move.positions.tobytes() not in tried
            )
            if (move := next(moves, None)) is None:
                break
            tried.add(move.positions.tobytes())
            while (trial := self._try(problem, move.positions)).solution and not trial.solution.converged:
                yield best.solution and replace(best.solution, converged=False)
            gain = best.gain_by(trial) if trial.solution else 0.0
            if gain > self._price(problem, move, ideal):
                best = trial
                positions.move_to(move.positions)
            elif best.solution:
                positions.learn(move, gain)
        return best

    def _moves(self, problem: Problem, best: _Trial, ideal: _Trial) -> Iterator[Move]:
        """The moves that may pay, the likeliest first."""
        devices, positions, wanted = problem.devices, self._positions, ideal.positions
        lost, size = best.gain_by(ideal), abs(ideal.objective)
        if not lost > LEAST_GAIN * size:
            return
        pressure = wanted - best.positions
        if best.solution:
            pressure = best.solution.limit_prices()[TAP] * problem.objective.unit
        options = [positions.following(devices, wanted)]
        if lost > WORTH_SEARCHING * size:
            options += positions.neighbours(devices, wanted, pressure)
        for option in options:
            move = Move(option, float(pressure @ (option - best.positions)))
            if not best.solution or min(positions.hope(move), lost) > self._price(problem, move, ideal):
                yield move

    def _price(self, problem: Problem, move: Move, ideal: _Trial) -> float:
        """The least that a move must gain."""
        step, distance = problem.devices.step, np.abs(move.positions - self._positions.now)
        steps = float(np.sum(distance[step > 0] / step[step > 0])) if self._positions.settled else 0.0
        share = max(REVERSAL_GAIN / self._positions.age_of_undone(move.positions), LEAST_GAIN)
        return share * abs(ideal.objective) + problem.settings.move_cost.per_step * steps

    def _solve_free(self, problem: Problem) -> Solution | None:
        """It gets at most half the cycles, so that a slow method improves the answer too."""
        budget, allowed = self._budget, self._budget.max_cycles
        budget.max_cycles = (allowed + 1) // 2
        wish = self._free.solve(problem, budget)
        budget.max_cycles = allowed
        return wish

    def _try(self, problem: Problem, positions: Floats) -> _Trial:
        devices = problem.devices.holding(problem.devices.step > 0, positions)
        source, held = self._held_problem or (None, None)
        if (
            source
            and held
            and source.devices is problem.devices
            and np.array_equal(held.devices.low, devices.low)
        ):
            held = held if source is problem else replace(problem, devices=held.devices)
        else:
            held = replace(problem, devices=devices)
        self._held_problem = problem, held
        return self._judge(problem, positions, self._held.solve(held, self._budget))

    def _judge(self, problem: Problem, values: Floats, solution: Solution | None) -> _Trial:
        result = report(problem, solution, self._budget)
        if solution is None or result.status == "failed":
            return _Trial(values, None, np.inf, 0.0)
        # Load that is cut off is the same wherever the devices are, and a surplus is not to be burnt.
        cut_off = set(problem.network.buses.id[~problem.topology.live_bus].tolist())
        counted = (v for v in result.violations if v.kind != "generation_surplus")
        penalties = sum(v.penalty for v in counted if v.element != "bus" or v.element_id not in cut_off)
        return _Trial(values, solution, result.objective, penalties)
