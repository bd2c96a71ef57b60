"""The power flow at a network's own setpoints, by MATPOWER's conventions, or at those of a solution."""

from dataclasses import replace
from time import perf_counter
from typing import Literal, get_args

import numpy as np

from opfcore.arrays import Floats, Ints
from opfcore.errors import SettingsError
from opfcore.grid.loads import VoltageDependence
from opfcore.grid.voltage_control import VoltageControl
from opfcore.jit import warm_up
from opfcore.model.limits import REACTIVE, SOFT_LIMITS, Range
from opfcore.model.network import BusKind, Network
from opfcore.model.settings import Settings
from opfcore.model.two_buses import two_buses
from opfcore.powerflow.equations import Equations, add_up
from opfcore.powerflow.iteration import SolvedFlow, Specified, solve_flow
from opfcore.powerflow.jacobian import Jacobian, JacobianPattern
from opfcore.powerflow.reactive_limits import SWITCH_TOLERANCE, BusTypes
from opfcore.powerflow.sharing import UNBOUNDED, Fleet, Pool, split_reactive
from opfcore.powerflow.start import first_flow
from opfcore.problem.method import Budget, Solution
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.result import Result

QLimits = Literal["none", "all", "except-slack"]

MAX_CUTBACKS = 10  # of DC lines: one settles an island, which may pass its imbalance on to the next


def power_flow(
    network: Network,
    *,
    enforce_q_limits: bool = False,
    share_imbalance: bool = False,
    q_limits: QLimits | None = None,
    ratings: Literal["power", "current"] = "power",
) -> Result:
    """Solve the power flow from the network's voltages. The status is `solved` or `failed`.

    `q_limits` says where a bus whose units pass their reactive limits holds those and not its voltage;
    `enforce_q_limits` means "all". With `share_imbalance`, an island's units take its imbalance in
    proportion to their capacity, within their bounds. What they have no room for is taken off its DC
    lines, and only the rest is left to the slack. `ratings` is as in `Settings`.
    """
    started, mode = perf_counter(), q_limits or ("all" if enforce_q_limits else "none")
    if mode not in get_args(QLimits):
        raise SettingsError(f"q_limits is {mode!r}, but must be one of {', '.join(get_args(QLimits))}")
    if enforce_q_limits and mode != "all":
        raise SettingsError(f"enforce_q_limits means q_limits 'all', but that is given as {mode!r}")
    problem = Problem.of(network, Settings(ratings=ratings))
    solver = PowerFlow(problem, q_limits=mode, share_imbalance=share_imbalance)
    problem = replace(problem, warnings=network.warnings, objective=problem.costs)
    result = report(problem, solver.solve(), solver.spent, is_flow=True)
    return replace(result, solve_ms=(perf_counter() - started) * 1e3)


class PowerFlow:
    """Keeps the bus types, the factors and the voltages of its last solve.

    With `at`, the setpoints are that solution's, which may be of the same elements in another state. Units
    then hold what they hold in the problem, and the solution's unserved load and surplus stay as they are.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        q_limits: QLimits = "none",
        share_imbalance: bool = False,
        at: Solution | None = None,
    ) -> None:
        self.problem, self.spent = problem, Budget(0)
        self._switches, self._shares = q_limits != "none", share_imbalance
        network, topology, controls = problem.network, problem.topology, problem.controls
        gens, buses, base, live = network.gens, network.buses, network.base_mva, topology.live_gen
        self.fleet, self.pattern = Fleet(topology, controls.q_per_p), JacobianPattern.of(topology)

        voltage_bus = (buses.kind != BusKind.LOAD) | topology.slack_bus
        able = controls.regulates if at else topology.holds_voltage & voltage_bus[topology.gen_bus]
        self.control = control = VoltageControl.of(network, topology, able)
        exempt = topology.slack_bus & (q_limits == "except-slack")
        self.types = BusTypes(self.fleet, able, control, exempt)
        vm = at.vm if at else control.setpoints(gens.vm_pu, buses.vm_pu)
        self._setpoint = np.where(topology.live_bus & (vm > 0), vm, 1.0)
        self._va = at.va if at else np.radians(buses.va_deg)

        self._slack = topology.slack_bus.copy()
        if share_imbalance or at:
            self._slack[:] = False
            self._slack[topology.reference] = True
        p, q = (at.p, at.q) if at else (gens.p_mw / base, gens.q_mvar / base)
        p, pools = self._pooled(p * live) if share_imbalance else (p * live, [])
        self._devices = at.devices if at else problem.devices.start
        self._unserved = at.unserved * topology.live_bus if at and at.unserved is not None else None
        self._surplus = at.surplus * topology.live_bus if at and at.surplus is not None else None
        self.schedule = Specified(problem.demand, self.fleet, p, q * (topology.source & ~able), pools)
        self._dc_p: Floats | None = None
        if (links := problem.dc_links) and (lines := network.dc_lines):
            given = lines.p_from_mw / base if not at else links.schedule if at.dc_p is None else at.dc_p
            self._dc_p = given * links.live
        self._of_units = None if at else self._dependence_of_units()
        circuit = problem.devices.apply(problem.circuit, self._devices)
        self.equations = Equations(self.pattern, circuit, self._dependence())
        self.jacobian = self._new_jacobian()
        self.flow: SolvedFlow | None = None
        self.cutbacks = 0  # of DC lines, so far

    def solve(self, start: Solution | None = None) -> Solution | None:
        """From the voltages of `start`, or else of the last solve or of the setpoints; None if it fails."""
        cutbacks = MAX_CUTBACKS * self._shares
        with np.errstate(all="ignore"):
            self._iterate(start)
            while flow := self.flow:
                if cutbacks and self._cut_back_dc_lines(flow):
                    cutbacks, self.cutbacks = cutbacks - 1, self.cutbacks + 1
                elif not (self._switches and self._switch_bus_types(flow)):
                    return self._solution(flow)
                self._iterate(None)
        return None

    def begin_at_limits(self, side: Ints) -> None:
        """With the `types.side` of a like flow, which saves most of the switching."""
        self.types.side = side * np.isin(np.arange(len(side)), self.fleet.bus[self.types.able])
        self.schedule = self.schedule._replace(q=self._at_limits(*self._reactive_limits(self.schedule.p)))
        self.jacobian = self._new_jacobian()

    def _iterate(self, start: Solution | None) -> None:
        jacobian, near = self.jacobian, start or (self.flow and self.flow.state)
        demand = self.problem.demand_at(self._dc_p)
        if self._unserved is not None:
            demand = demand - self._unserved
        if self._surplus is not None:
            demand = demand + self._surplus
        schedule = self.schedule._replace(demand=demand)
        jacobian.iterations = jacobian.factorizations = 0
        if near:
            vm = np.where(jacobian.holds_vm | (near.vm <= 0), self._setpoint, near.vm)
            self.flow = solve_flow(jacobian, self.equations, schedule, vm, near.va)
        else:
            self.flow = first_flow(jacobian, self.equations, schedule, self._setpoint, self._va)
        self.spent.cycles += jacobian.iterations
        self.spent.factorizations += jacobian.factorizations

    def _new_jacobian(self) -> Jacobian:
        dead = ~self.problem.topology.live_bus
        return Jacobian(self.pattern, self.types.held() | dead, self._slack | dead, self.types.sharing())

    def _pooled(self, p: Floats) -> tuple[Floats, list[Pool]]:
        network, topology = self.problem.network, self.problem.topology
        gens = network.gens
        low, high = np.where(topology.live_gen, [gens.p_min_mw, gens.p_max_mw], 0.0) / network.base_mva
        p, capacity = p.clip(low, high), np.minimum(np.maximum(np.abs(low), np.abs(high)), UNBOUNDED)
        moves = topology.forms_grid & (low < high)
        if gens.fixed_p is not None:
            moves &= ~gens.fixed_p
        return p, self.fleet.pools(moves, p, capacity, low, high)

    def _dependence_of_units(self) -> VoltageDependence | None:
        """How the output of each depends on its voltage."""
        if (shares := self.problem.network.gens.zip_shares) is None:
            return None
        p, q = self.schedule.p, 1j * (self.schedule.q + self.fleet.q_per_p * self.schedule.p)
        parts = (shares.p_current, shares.q_current), (shares.p_impedance, shares.q_impedance)
        return VoltageDependence(*((p * of_p + q * of_q).astype(complex) for of_p, of_q in parts))

    def _dependence(self) -> VoltageDependence | None:
        if not self._of_units:
            return self.problem.dependence
        current, impedance = map(self.fleet.at_buses, self._of_units)
        of_loads = self.problem.dependence or VoltageDependence(0 * current, 0 * current)
        return VoltageDependence(of_loads.current - current, of_loads.impedance - impedance)

    def _cut_back_dc_lines(self, flow: SolvedFlow) -> bool:
        """An island that is short exports less, and one with a surplus imports less; whether any does."""
        links, p, island = self.problem.dc_links, self._dc_p, self.problem.topology.island
        if not links or p is None:
            return False
        short = np.append(flow.mismatch.real[self.fleet.reference], 0.0)  # the last is for dead buses
        ends = np.concatenate([island[links.from_bus], island[links.to_bus]])
        apart = np.tile(np.not_equal(*np.split(ends, 2)), 2)
        helps = (np.concatenate([p, -p]) * np.sign(short[ends])).clip(0) * apart
        helps *= np.abs(short[ends]) > SWITCH_TOLERANCE
        if not helps.any():
            return False
        cut = np.where(helps > 0, np.abs(short[ends]) / add_up(ends + 1, helps, 1)[ends + 1], 0.0)
        self._dc_p = p * (1 - cut.reshape(2, -1).max(axis=0).clip(0, 1))
        return True

    def _switch_bus_types(self, flow: SolvedFlow) -> bool:
        types, (low, high) = self.types, self._reactive_limits(self._real_outputs(flow))
        switched = types.switch(flow.mismatch.imag, flow.state.vm - self._setpoint, low, high)
        q = self._at_limits(low, high)
        moved = np.abs(q - self.schedule.q).max(initial=0) > SWITCH_TOLERANCE  # along a capability curve
        self.schedule = self.schedule._replace(q=q)
        if switched:
            self.jacobian = self._new_jacobian()
        return bool(switched or moved)

    def _at_limits(self, low: Floats, high: Floats) -> Floats:
        side = self.types.side[self.fleet.bus]
        return np.where(self.types.able, np.select([side > 0, side < 0], [high, low], 0.0), self.schedule.q)

    def _reactive_limits(self, p: Floats) -> Range:
        low, high = self.problem.limits_at(REACTIVE, p)
        return np.minimum(low, high), high

    def _real_outputs(self, flow: SolvedFlow) -> Floats:
        """The first unit at a slack bus takes the whole balance."""
        p, bus = flow.p.copy(), self.fleet.bus
        at_slack = np.flatnonzero(self.problem.topology.forms_grid & self._slack[bus])
        first = at_slack[np.unique(bus[at_slack], return_index=True)[1]]
        balance = flow.mismatch.real[bus[first]]
        p[first] += np.where(np.abs(balance) > SWITCH_TOLERANCE, balance, 0) if self._shares else balance
        return p

    def _solution(self, flow: SolvedFlow) -> Solution:
        bus, live_bus, p = self.fleet.bus, self.problem.topology.live_bus, self._real_outputs(flow)
        q, follows = self.schedule.q + self.fleet.q_per_p * p, self.types.able & (self.types.side[bus] == 0)
        low, high = self._reactive_limits(p)
        q[follows] = split_reactive(flow.mismatch.imag, bus[follows], low[follows], high[follows])
        if self._of_units:
            rise = self._of_units.rise(flow.state.vm[bus])
            p, q = p + rise.real, q + rise.imag
        return Solution(
            converged=True,
            vm=flow.state.vm * live_bus,
            va=flow.state.va * live_bus,
            p=p,
            q=q,
            devices=self._devices,
            price_p=np.zeros(len(live_bus)),
            price_q=np.zeros(len(live_bus)),
            limit_prices=lambda: dict.fromkeys(SOFT_LIMITS, np.zeros(1)),
            unserved=self._unserved,
            surplus=self._surplus,
            dc_p=self._dc_p,
        )


@warm_up
def load_kernels() -> None:
    power_flow(two_buses())
