"""Puts devices that have steps at real positions, with the other controls optimized around them.

Two copies of a method run side by side. One tracks the optimum with every device continuous, and says
where the devices want to be. The other has them held at positions, and gives the answer.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.method import Budget, Method, Solution
from opfcore.problem import Problem
from opfcore.report import report

# Three guards against hunting.
HYSTERESIS = 0.75  # steps from its position that a device must want to be, before it moves
LEAST_GAIN = 5e-5  # share of the objective that a move must save: more than the error of tracking
DWELL = 20  # changes of the problem before a device may reverse, unless a limit is exceeded

# Where rounding makes a limit give way, so many single steps are tried to mend that.
MENDING_TRIALS = 8


class _Trial(NamedTuple):
    positions: Floats
    solution: Solution | None
    merit: float  # the objective with its penalties
    penalties: float


class Stepping:
    def __init__(self, problem: Problem, make: Callable[[Problem], Method]) -> None:
        self._free, self._held = make(problem), make(problem)
        self.default_max_cycles = 2 * self._free.default_max_cycles
        self._positions: Floats | None = None
        self._settled = False  # the positions have been those of a finished answer
        self._heading = np.zeros(len(problem.devices))  # of each device's last move
        self._age = np.zeros(len(problem.devices))  # problems since then
        self._problem: Problem | None = None
        self._held_problem: tuple[Problem, Problem] | None = None
        self._answers: Iterator[Solution | None] = iter(())
        self._budget = Budget(0)

    def solve(self, problem: Problem, budget: Budget) -> Solution | None:
        self._budget = budget
        if problem is not self._problem:
            self._problem, self._answers = problem, self._search(problem)
            self._age += 1
        return next(self._answers)

    def _search(self, problem: Problem) -> Iterator[Solution | None]:
        """Yield the best answer so far whenever the budget ends, and then the final one for ever."""
        devices = problem.devices
        while True:
            wish = self._solve_free(problem)
            wanted = devices.start if wish is None else wish.devices
            positions = devices.nearest(wanted if self._positions is None else self._positions)
            if not self._settled or (wish and not wish.converged):
                positions = self._towards(problem, positions, wanted, urgent=not self._settled)
            best = self._try(problem, positions)
            self._keep(positions)
            if all(solution is None or solution.converged for solution in (wish, best.solution)):
                break
            yield best.solution and replace(best.solution, converged=False)

        ideal = self._judge(problem, wanted, wish)
        step_cost = problem.settings.move_cost.per_step if self._settled else 0.0
        least_gain = LEAST_GAIN * abs(ideal.merit - ideal.penalties) if wish else 0.0
        tried = [best.positions]
        for _ in range(MENDING_TRIALS + 1):
            if best.merit - ideal.merit < least_gain + step_cost:
                break
            options = self._options(problem, best, ideal)
            option = next((new for new in options if not any(np.array_equal(new, old) for old in tried)), None)
            if option is None:
                break
            tried.append(option)
            trial = yield from self._finish(problem, option, best)
            steps = np.sum(np.abs(option - best.positions)[devices.step > 0] / devices.step[devices.step > 0])
            if trial.merit + least_gain + step_cost * steps < best.merit:
                best = trial
                self._keep(option)
        self._settled = True
        while True:
            yield best.solution

    def _solve_free(self, problem: Problem) -> Solution | None:
        """The continuous problem gets at most half the cycles, so that a slow method improves the answer too."""
        budget, allowed = self._budget, self._budget.max_cycles
        budget.max_cycles = (allowed + 1) // 2
        wish = self._free.solve(problem, budget)
        budget.max_cycles = allowed
        return wish

    def _options(self, problem: Problem, best: _Trial, ideal: _Trial) -> Iterator[Floats]:
        devices, urgent = problem.devices, best.merit == np.inf or best.penalties > ideal.penalties
        yield self._towards(problem, best.positions, ideal.positions, urgent)
        if not urgent:
            return
        yield devices.nearest(ideal.positions)
        pressure = best.solution.limit_prices().device if best.solution else ideal.positions - best.positions
        for device in np.argsort(-np.abs(pressure) * devices.step):
            moved = best.positions.copy()
            moved[device] += np.sign(pressure[device]) * devices.step[device]
            yield devices.nearest(moved)

    def _towards(self, problem: Problem, positions: Floats, wanted: Floats, urgent: bool) -> Floats:
        """The positions after moving each device that is far from where it wants to be."""
        devices, distance = problem.devices, wanted - positions
        moves = (np.abs(distance) > (HYSTERESIS if self._settled else 0.5) * devices.step) & (devices.step > 0)
        if not urgent:
            moves &= (self._heading * distance >= 0) | (self._age > DWELL)
        return np.where(moves, devices.nearest(wanted), positions)

    def _keep(self, positions: Floats) -> None:
        if self._positions is not None and self._settled:
            moved = positions != self._positions
            self._heading[moved], self._age[moved] = np.sign(positions - self._positions)[moved], 0
        self._positions = positions

    def _finish(self, problem: Problem, positions: Floats, best: _Trial) -> Generator[Solution | None, None, _Trial]:
        while (trial := self._try(problem, positions)).solution and not trial.solution.converged:
            yield best.solution and replace(best.solution, converged=False)
        return trial

    def _try(self, problem: Problem, positions: Floats) -> _Trial:
        devices = problem.devices.holding(problem.devices.step > 0, positions)
        source, held = self._held_problem or (None, None)
        if source and held and source.devices is problem.devices and np.array_equal(held.devices.low, devices.low):
            held = held if source is problem else replace(problem, devices=held.devices)
        else:
            held = replace(problem, devices=devices)
        self._held_problem = problem, held
        return self._judge(problem, positions, self._held.solve(held, self._budget))

    def _judge(self, problem: Problem, values: Floats, solution: Solution | None) -> _Trial:
        result = report(problem, solution, cycles=0, factorizations=0, solve_ms=0.0)
        if result.status == "failed":
            return _Trial(values, None, np.inf, np.inf)
        penalties = sum(violation.penalty for violation in result.violations)
        return _Trial(values, solution, result.objective + penalties, penalties)
