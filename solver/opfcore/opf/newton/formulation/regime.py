"""Which form of a problem is solved, and when an answer shows that another one is needed."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.model.limits import LIMIT_TOLERANCE, REACTIVE, VOLTAGE
from opfcore.opf.newton import tuning
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem

Islands = frozenset[int]


class Regime(NamedTuple):
    """Unless `priced`, no load is shed, and a limit gives way only to show that it cannot hold."""

    priced: bool = False
    # Where power is worth nothing, so are losses, and nothing would set the voltages. There a small tax on
    # all units gives losses a price.
    taxed: Islands = frozenset()
    # Where the units cannot come down any further, losses would even pay. There the surplus has a sink too.
    surplus: Islands = frozenset()
    # Where power is worth nearly as much as lost load, so are losses. There a high voltage, which lowers
    # them, is a last resort.
    shortage: Islands = frozenset()
    # Buses whose units cannot keep their reactive limits within their voltage range, each with the side
    # that its voltage leaves by: 0 below, 1 above. As in the plant, they hold the limit and not the voltage.
    saturated: frozenset[tuple[int, int]] = frozenset()
    # Units whose reactive limits no power flow keeps. They have a price, so that nothing else is given up.
    unholdable: frozenset[int] = frozenset()

    def free_voltages(self, problem: Problem) -> Bools:
        """Of each side and bus: whether it is saturated."""
        free = np.zeros((2, len(problem.demand)), dtype=bool)
        for side, bus in self.saturated:
            free[side, bus] = problem.controls.regulated[bus]
        return free

    def expecting(self, problem: Problem, last: tuple[Problem, Solution] | None) -> "Regime":
        """With what the sums of the units' bounds tell before a solve, given the last answer's losses."""
        topology, controls = problem.topology, problem.controls
        if last:
            then, solution = last
            needed, made = problem.demand.real - then.demand.real, solution.p
        else:
            needed, made = problem.demand.real + problem.circuit.y_bus.real, np.zeros(len(controls.p_min))
        lacking = by_island(problem, needed)
        spare = lacking + by_island(problem, made - controls.p_min, of_gens=True)
        regime = self
        if surplus := _chosen(spare < 0):
            regime = self._replace(taxed=self.taxed | surplus, surplus=self.surplus | surplus)
        if last or not len(topology.reference):
            return regime
        can_gain = (problem.circuit.series.real < 0).any() or (problem.circuit.y_bus.real < 0).any()
        is_short = not can_gain and (lacking > by_island(problem, controls.p_max, of_gens=True)).any()
        return regime._replace(priced=self.priced or bool(is_short))

    def after(self, problem: Problem, solution: Solution) -> "Regime":
        """The regime that an optimum in this one asks for."""
        regime = self._with_surplus(problem, solution)
        if not self.priced:
            return regime
        return regime._with_reactive_limits(problem, solution)._replace(
            shortage=self._shortage(problem, solution)
        )

    def _with_surplus(self, problem: Problem, solution: Solution) -> "Regime":
        least, price = tuning.LOSSES_PRICE * problem.scaling.price, solution.price_p
        if not self.taxed and (price.min() > least or _for_most_load(problem, price > least).all()):
            return self
        # An island leaves at a higher price than it enters at, so that it does not go to and fro.
        threshold = np.where(at_buses(problem, self.taxed), 2 * least, least)
        is_cheap, is_negative = (
            _for_most_load(problem, price < edge) for edge in (threshold, -threshold / 3)
        )
        # A negative price is real where a unit's cost sets it, or a limit that keeps units off their floor.
        above_floor = solution.p - problem.controls.p_min
        is_paid = (marginal_costs(problem, solution.p) < -least) & (above_floor > tuning.NEARLY_BINDING)
        named = by_island(problem, np.zeros(len(price)) if solution.surplus is None else solution.surplus)
        spare = by_island(problem, above_floor, of_gens=True) - named
        is_real = by_island(problem, is_paid, of_gens=True) > 0
        is_real |= spare > tuning.NEAR_FLOOR * by_island(problem, np.abs(problem.demand.real))
        surplus = _chosen((spare < 0) | (is_negative & ~is_real))
        surplus |= self.surplus & _chosen((is_cheap | (named > 0)) & ~is_real)
        return self._replace(taxed=surplus | _chosen(is_cheap & ~is_negative), surplus=surplus)

    def _shortage(self, problem: Problem, solution: Solution) -> Islands:
        if solution.unserved is None or problem.settings.penalty.mode == "priced":
            return frozenset()
        is_high = solution.vm > problem.limits[VOLTAGE][1] + LIMIT_TOLERANCE
        if not (self.shortage or is_high.any()):
            return frozenset()
        is_short = _for_most_load(problem, solution.price_p > problem.prices.unserved.rises[0] / 2)
        return _chosen(is_short) & (self.shortage | _chosen(by_island(problem, is_high) > 0))

    def _with_reactive_limits(self, problem: Problem, solution: Solution) -> "Regime":
        controls, bus = problem.controls, problem.controls.pilot
        low, high = problem.limits_at(REACTIVE, solution.p)
        passes = np.array([solution.q - high, low - solution.q]) > REACTIVE.tolerance(low, high)
        passes &= controls.regulates
        if REACTIVE.fixed_factor(problem.settings) or not (self.saturated or self.unholdable or passes.any()):
            return self
        sides, gens = np.nonzero(passes)
        passing, units = (
            frozenset(zip(sides.tolist(), bus[gens].tolist(), strict=True)),
            frozenset(gens.tolist()),
        )
        if self.unholdable or passing & self.saturated:
            return self._replace(
                saturated=frozenset(), unholdable=self.unholdable | units if units else units
            )
        beyond = np.array([controls.vm_min - solution.vm, solution.vm - controls.vm_max])
        return self._replace(
            saturated=passing | {at for at in self.saturated if beyond[at] > -tuning.NEARLY_BINDING}
        )


def _for_most_load(problem: Problem, is_so: Bools) -> Bools:
    """Of each island. Unlike a mean price, this is not swayed by a few buses behind a limit."""
    load = np.abs(problem.demand) + np.finfo(float).eps
    return by_island(problem, np.where(is_so, load, -load)) > 0


def marginal_costs(problem: Problem, p: Floats) -> Floats:
    return problem.objective.p_curves.slope(p) * problem.topology.live_gen


def by_island(problem: Problem, values: Floats | Bools, of_gens: bool = False) -> Floats:
    """The sums of a column of the buses, or of the generators."""
    topology = problem.topology
    island = topology.island[topology.gen_bus] if of_gens else topology.island
    return np.bincount(island + 1, values, len(topology.reference) + 1)[1:].astype(float, copy=False)


def at_buses(problem: Problem, islands: Islands) -> Bools:
    return np.isin(problem.topology.island, list(islands))


def _chosen(islands: Bools) -> Islands:
    return frozenset(np.flatnonzero(islands).tolist())
