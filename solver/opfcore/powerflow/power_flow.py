"""One power flow at a network's own setpoints, by MATPOWER's conventions."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from opfcore.arrays import Bools
from opfcore.model.limits import SOFT_LIMITS
from opfcore.model.network import BusKind, Network
from opfcore.model.settings import Settings
from opfcore.powerflow.equations import Equations
from opfcore.powerflow.iteration import SolvedFlow, Specified, solve_flow
from opfcore.powerflow.jacobian import Jacobian, JacobianPattern
from opfcore.powerflow.sharing import UNBOUNDED, Fleet, split_reactive
from opfcore.powerflow.start import first_flow
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.result import Result

SWITCH_TOLERANCE = 1e-7  # per unit beyond its reactive limit, before a bus lets its voltage go
MAX_RETURNS = 3  # times that a bus takes its voltage back, which ends a cycle of switching


def power_flow(network: Network, *, enforce_q_limits: bool = False, share_imbalance: bool = False) -> Result:
    """Solve the power flow from the network's voltages. The status is `solved` or `failed`.

    With `enforce_q_limits`, a bus whose units pass their reactive limits holds those and not its voltage.
    With `share_imbalance`, an island's units take its imbalance in proportion to their capacity, within
    their bounds; only what none has room for is left to the slack.
    """
    started = perf_counter()
    problem = Problem.of(network, Settings())
    study = _Study(problem, share_imbalance)
    with np.errstate(all="ignore"):
        flow = study.solve(None)
        while flow and enforce_q_limits and study.switch_bus_types(flow):
            flow = study.solve(flow)
    problem = replace(problem, warnings=network.warnings, objective=problem.costs)
    result = report(problem, study.solution(flow) if flow else None, study.spent, is_flow=True)
    return replace(result, solve_ms=(perf_counter() - started) * 1e3)


class _Study:
    """The bus types and the schedule, which switching changes."""

    def __init__(self, problem: Problem, share_imbalance: bool) -> None:
        self.problem, self.spent = problem, Budget(0)
        network, topology = problem.network, problem.topology
        gens, base, live = network.gens, network.base_mva, topology.live_gen
        self.fleet, self.pattern = Fleet(topology), JacobianPattern.of(topology)
        self.equations = Equations(self.pattern, problem.circuit)
        self.q_min, self.q_max = gens.q_min_mvar / base, gens.q_max_mvar / base

        voltage_bus = (network.buses.kind != BusKind.LOAD) | topology.slack_bus
        self.able = self.regulates = live & voltage_bus[topology.gen_bus]
        self.vm = np.where(topology.live_bus, network.buses.vm_pu, 1.0)
        self.vm[self.fleet.bus[self.able]] = gens.vm_pu[self.able]
        # Of each bus: 1 at its upper reactive limit, -1 at its lower one, else 0.
        self.side, self.returns = np.zeros((2, len(self.vm)), np.int64)
        self.may_switch = self._any_at_bus(self.able)
        self.slack = topology.slack_bus.copy()
        p, pools = gens.p_mw * live / base, []
        if share_imbalance:
            self.slack[:] = False
            self.slack[topology.reference] = True
            low, high = gens.p_min_mw * live / base, gens.p_max_mw * live / base
            p = p.clip(low, high)
            capacity = np.minimum(np.maximum(np.abs(low), np.abs(high)), UNBOUNDED)
            pools = self.fleet.pools(topology.source & (low < high), p, capacity, low, high)
        q = np.where(live & ~self.regulates, gens.q_mvar / base, 0.0)
        self.schedule = Specified(problem.demand, self.fleet, p, q, pools)

    def solve(self, last: SolvedFlow | None) -> SolvedFlow | None:
        network, dead = self.problem.network, ~self.problem.topology.live_bus
        jacobian = Jacobian(self.pattern, self._any_at_bus(self.regulates) | dead, self.slack | dead)
        if last:
            vm = np.where(jacobian.holds_vm, self.vm, last.state.vm)
            flow = solve_flow(jacobian, self.equations, self.schedule, vm, last.state.va)
        else:
            va = np.radians(network.buses.va_deg)
            flow = first_flow(jacobian, self.equations, self.schedule, self.vm, va)
        self.spent.cycles += jacobian.iterations
        self.spent.factorizations += jacobian.factorizations
        return flow

    def switch_bus_types(self, flow: SolvedFlow) -> bool:
        """Make a P,Q-node of each bus beyond its reactive limits (section V); whether any type changed.

        A bus whose voltage shows that its units would come off their limit is a P,V-node again.
        """
        bus, able, needed = self.fleet.bus, self.able, flow.mismatch.imag
        above = needed - np.bincount(bus[able], self.q_max[able], len(needed)) > SWITCH_TOLERANCE
        below = np.bincount(bus[able], self.q_min[able], len(needed)) - needed > SWITCH_TOLERANCE
        side = np.where(self.side == 0, (1 * above - below) * self.may_switch, self.side)
        backs_off = self.side * (flow.state.vm - self.vm) > SWITCH_TOLERANCE
        side[backs_off & (self.returns < MAX_RETURNS)] = 0
        # The reference switches last, as the others' limits change what is asked of it.
        reference = self.fleet.reference
        others_changed = self.fleet.by_island(1.0 * (side != self.side)) > (side[reference] != 0)
        side[reference[others_changed & (self.side[reference] == 0)]] = 0
        # An island needs one held voltage, so its reference is the last resort, whatever that asks of it.
        last_resort = reference[self.fleet.by_island(1.0 * (self._any_at_bus(able) & (side == 0))) == 0]
        side[last_resort], self.may_switch[last_resort] = 0, False

        changed = side != self.side
        self.returns += changed & (side == 0)
        self.side, self.regulates = side, able & (side[bus] == 0)
        limit = np.select([side[bus] > 0, side[bus] < 0], [self.q_max, self.q_min], 0.0)
        self.schedule = self.schedule._replace(q=np.where(able, limit, self.schedule.q))
        return bool(changed.any())

    def solution(self, flow: SolvedFlow) -> Solution:
        topology, bus, regulates = self.problem.topology, self.fleet.bus, self.regulates
        p, q = flow.p.copy(), self.schedule.q.copy()
        q[regulates] = split_reactive(
            flow.mismatch.imag, bus[regulates], self.q_min[regulates], self.q_max[regulates]
        )
        # The first unit at a slack bus takes the whole balance.
        at_slack = np.flatnonzero(topology.source & self.slack[bus])
        first = at_slack[np.unique(bus[at_slack], return_index=True)[1]]
        balance = flow.mismatch.real[bus[first]]
        p[first] += balance * (np.abs(balance) > SWITCH_TOLERANCE) if self.schedule.pools else balance

        vm = flow.state.vm * topology.live_bus
        return Solution(
            converged=True,
            vm=vm,
            va=flow.state.va * topology.live_bus,
            p=p,
            q=q,
            devices=np.empty(0),
            price_p=np.zeros(len(vm)),
            price_q=np.zeros(len(vm)),
            limit_prices=lambda: dict.fromkeys(SOFT_LIMITS, np.zeros(1)),
        )

    def _any_at_bus(self, units: Bools) -> Bools:
        return np.bincount(self.fleet.bus[units], minlength=self.pattern.bus_count) > 0
