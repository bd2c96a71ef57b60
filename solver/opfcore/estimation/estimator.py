"""Estimates a network's state from one scan of readings, or from one after another."""

import time
from collections.abc import Callable
from dataclasses import replace

from opfcore.arrays import Floats
from opfcore.estimation.breakers import BreakerSearch
from opfcore.estimation.energized import Energized, is_closed, positioned, switched
from opfcore.estimation.fit import Fit
from opfcore.estimation.meters import Columns, Key, Meters
from opfcore.estimation.readings import PointTable
from opfcore.estimation.report import failure, report
from opfcore.estimation.result import Estimate
from opfcore.jit import announcing_compilation, warm_up
from opfcore.model.network import Network
from opfcore.model.two_buses import two_buses
from opfcore.model.working_network import rebased, working_base

MOST_BREAKERS = 10  # that are corrected in one scan


def estimate(
    network: Network, readings: Columns, sigmas: Columns | None = None, *, meters: Meters | None = None
) -> Estimate:
    """One estimate, from a flat start."""
    return Estimator(network, meters).scan(readings, sigmas)


class Estimator:
    """Keeps the ordering, the factors, the state and what it found bad from one scan to the next.

    It belongs to one thread at a time. `clock` gives seconds, for `solve_ms`. The first one loads the
    estimator's kernels, and calls `on_compile` if they must be compiled first. With `steady_loads`, a
    reactive load that only voltages determine stays near its last value, as a control loop needs.
    """

    def __init__(
        self,
        network: Network,
        meters: Meters | None = None,
        *,
        steady_loads: bool = False,
        clock: Callable[[], float] = time.perf_counter,
        on_compile: Callable[[], object] | None = None,
    ) -> None:
        with announcing_compilation(on_compile):
            load_kernels()
        self._begin(network, meters or Meters(), clock, steady_loads)

    def _begin(
        self, network: Network, meters: Meters, clock: Callable[[], float], steady_loads: bool = False
    ) -> None:
        self._clock, began = clock, clock()
        uncosted = replace(network, gens=replace(network.gens, cost=None, q_cost=None))
        self._case = self._reported = rebased(uncosted, working_base(network))
        grid = Energized.of(self._case)
        self._readings = PointTable(self._case, meters, steady_loads=steady_loads)
        self._fit = Fit(grid, self._readings)
        self._positions: dict[Key, bytes] = {}
        self._corrected: dict[int, bool] = {}  # the true state of a branch whose reported one is wrong
        self._search = BreakerSearch(self._readings)
        self._unreported_s = clock() - began

    def expect(self, values: Columns) -> None:
        """Values such as setpoints, to stand in for the last ones where the readings determine nothing."""
        self._readings.expect(values)

    def scan(self, readings: Columns, sigmas: Columns | None = None) -> Estimate:
        """Each column is whole, in file order, with NaN for no reading. A sigma that is NaN is the meters'.

        A load's and a shunt's columns have a row for each bus. Nothing carries over from the last scan's
        readings. An `InputError` changes nothing.
        """
        began = self._clock()
        self._position(self._readings.take(readings, sigmas))
        self._fit.scan()
        self._correct_breakers()
        if reason := self._fit.reason:
            self._fit.forget()
            result = failure(reason)
        else:
            result = report(self._fit, self._readings, self._corrected)
            self._fit.remember()
        spent_s, self._unreported_s = self._unreported_s + self._clock() - began, 0.0
        vars(result)["solve_ms"] = 1000 * spent_s
        return result

    def _position(self, columns: dict[Key, Floats]) -> None:
        if (positions := {key: column.tobytes() for key, column in columns.items()}) == self._positions:
            return
        last = self._fit.grid
        reported = positioned(self._case, last.network, columns)
        closed = is_closed(reported)
        corrected = {row: state for row, state in self._corrected.items() if state != closed[row]}
        self._fit = Fit(
            Energized.of(switched(reported, last.network, corrected), last), self._readings, self._fit
        )
        self._positions, self._reported, self._corrected = positions, reported, corrected

    def _correct_breakers(self) -> None:
        for _ in range(MOST_BREAKERS):
            if not (better := self._search.better(self._fit, self._corrected)):
                break
            row, self._fit = better
            if self._corrected.pop(row, None) is None:
                self._corrected[row] = not is_closed(self._reported)[row]


@warm_up
def load_kernels() -> None:
    """By an estimate of two buses that takes every path."""
    estimator = Estimator.__new__(Estimator)
    estimator._begin(two_buses(), Meters(), time.perf_counter)
    flows = {("branch", "p_from_mw"): [50.0], ("branch", "p_to_mw"): [50.0], ("load", "p_mw"): [0.0, 50.0]}
    estimator.scan(flows)
