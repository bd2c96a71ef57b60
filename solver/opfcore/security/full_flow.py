"""Solves one outage as any other power flow. This defines what an outage's result is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.model.injections import Roles
from opfcore.model.network import InjectionKind
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.method import MISMATCH_TOLERANCE, Solution
from opfcore.problem.problem import Problem
from opfcore.results.audit import audit
from opfcore.results.report import report
from opfcore.results.result import Result
from opfcore.security.emergency_limits import EmergencyLimits, Thresholds, quantities
from opfcore.security.findings import Findings
from opfcore.security.outages import Outage, tripped


class Solved(NamedTuple):
    flow: PowerFlow
    solution: Solution | None

    def result(self) -> Result:
        problem = replace(self.flow.problem, objective=self.flow.problem.costs)
        return report(problem, self.solution, self.flow.spent, is_flow=True)

    def quantities(self) -> Floats | None:
        """From the audit; None if that finds no power flow."""
        if self.solution is None:
            return None
        checked = audit(self.flow.problem, self.solution)
        if not checked.mismatch < MISMATCH_TOLERANCE:
            return None
        return quantities(self.flow.problem, checked.flow, self.solution.p)


class FlowStart(NamedTuple):
    solution: Solution
    side: Ints  # of the reactive limit that each bus is at


class Supply(NamedTuple):
    """What counts as lost with each bus and each generator, as rows of load and of generation."""

    of_buses: Floats
    of_gens: Floats
    capacity: Floats  # the most that each generator can give to an island

    @classmethod
    def of(cls, problem: Problem, before: Solution) -> "Supply":
        network, topology, p = problem.network, problem.topology, before.p
        load = network.buses.p_load_mw / network.base_mva * topology.live_bus
        if before.unserved is not None:
            load = load - before.unserved.real
        is_load = Roles.of(network.gens).kind == InjectionKind.LOAD
        most = np.where(topology.forms_grid, network.gens.p_max_mw / network.base_mva, p)
        return cls(np.array([load, -load]).clip(0), np.array([-p * is_load, p * ~is_load]), most)


class FullFlows:
    """At the setpoints of a solution, or with None at the network's own."""

    def __init__(self, problem: Problem, setpoints: Solution | None, start: Solution | None) -> None:
        self.problem, self.setpoints, self._start = problem, setpoints, start
        self.base = self._solved(problem, start)

    def solve(self, outage: Outage, like: FlowStart | None = None) -> Solved:
        """From the flow before the outage, or from one `like` that after it."""
        problem = self.problem.under(tripped(self.problem.case, outage))
        if like is None:
            return self._solved(problem, self.base.solution)
        return self._solved(problem, like.solution, side=like.side)

    def without_q_limits(self) -> PowerFlow:
        """The flow before any outage, as it is before any bus switches."""
        if not self.base.flow.types.has_switched:
            return self.base.flow
        return self._solved(self.problem, self._start, may_switch=False).flow

    def _solved(
        self, problem: Problem, start: Solution | None, may_switch: bool = True, side: Ints | None = None
    ) -> Solved:
        security = problem.settings.security
        flow = PowerFlow(
            problem,
            q_limits="all" if security.q_limits and may_switch else "none",
            share_imbalance=security.sharing == "capacity",
            at=self.setpoints,
        )
        if side is not None and security.q_limits:
            flow.begin_at_limits(side)
        return Solved(flow, flow.solve(start))

    def findings(self, row: int, outage: Outage, limits: EmergencyLimits, thresholds: Thresholds) -> Findings:
        after = self.solve(outage)
        values, topology = after.quantities(), after.flow.problem.topology
        cut_off = self._cut_off(topology.island)
        lost = self._lost(after.flow.problem, cut_off, None if values is None else after.solution)
        places, extremes = np.empty(0, np.int64), [np.nan, -1, np.nan, np.nan]
        if values is None or not topology.live_bus.any():
            values = np.empty(0)
        else:
            loading, vm, p = np.split(values, thresholds.first[1:-1])
            p[cut_off[topology.island[topology.gen_bus]]] = np.nan
            share = np.append(0.0, np.nan_to_num(loading / limits.rating))
            extremes = [share.max(), int(share.argmax()) - 1, np.nanmin(vm), np.nanmax(vm)]
            places = np.flatnonzero((values < thresholds.listed[0]) | (values > thresholds.listed[1]))
        figures = np.array([[*extremes, *lost]], dtype=float)
        return Findings(np.array([row]), figures, np.full(len(places), row), places, values[places])

    def _cut_off(self, island: Ints) -> Bools:
        """Of each island, and last of the dead buses: whether it is not the largest part of its old one."""
        numbers, first, size = np.unique(island, return_index=True, return_counts=True)
        ranked = np.lexsort((first, -size))
        ranked = ranked[numbers[ranked] >= 0]
        largest = ranked[np.unique(self.problem.topology.island[first[ranked]], return_index=True)[1]]
        cut_off = np.ones(island.max() + 2, dtype=bool)
        cut_off[numbers[largest]] = False
        return cut_off

    def _lost(self, after: Problem, cut_off: Bools, solution: Solution | None) -> Floats:
        """Load and generation. An island that is cut off loses what its units must drop, or cannot give."""
        assert self.base.solution
        supply, topology = Supply.of(self.problem, self.base.solution), after.topology
        lost = supply.of_buses @ ~topology.live_bus + supply.of_gens @ ~topology.live_gen
        if solution:
            live = topology.live_gen
            island = topology.island[topology.gen_bus[live]]
            before, now, most = (
                np.bincount(island, each[live], len(cut_off))[cut_off]
                for each in (self.base.solution.p, solution.p, supply.capacity)
            )
            lost += np.array([now - np.maximum(most, before), before - now]).clip(0).sum(axis=1)
        return lost
