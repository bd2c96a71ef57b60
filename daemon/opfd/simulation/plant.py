"""The simulated grid's controls and its own power flow."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from msgspec import convert
from numpy.typing import NDArray

import opfcore
from opfcore import LIMIT_KINDS, Buses, BusKind, DcLines, Network, Result, Settings, Violation
from opfd.bus.sockets import Message
from opfd.simulation.scenario import Actuators

Floats = NDArray[np.float64]

DC_COLUMNS = ("p_from_mw", "p_to_mw", "vm_from_pu", "vm_to_pu")


class ControlValues(NamedTuple):
    """Where every control stands, or is to go, in file order."""

    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    tap: Floats
    shift_deg: Floats
    b_mvar: Floats  # switched in at each bus
    dc_lines: Floats  # a row for each of DC_COLUMNS
    imbalances: tuple[Violation, ...] = ()  # the load that is shed, and the surplus that is curtailed
    stuck_units: tuple[int, ...] = ()  # ids; they take no share of an imbalance

    @classmethod
    def of_case(cls, network: Network) -> Self:
        gens, branches = network.gens, network.branches
        b_mvar, dc_lines = np.zeros(len(network.buses)), _dc_values(network.dc_lines)
        return cls(gens.p_mw, gens.q_mvar, gens.vm_pu, branches.tap, branches.shift_deg, b_mvar, dc_lines)

    def set_in(self, network: Network) -> Network:
        buses, gens, lines = network.buses, network.gens, network.dc_lines
        p_mw = self.p_mw.clip(gens.p_min_mw, gens.p_max_mw)
        q_mvar = self.q_mvar.clip(gens.q_min_mvar, gens.q_max_mvar)
        return replace(
            network,
            buses=replace(buses, b_shunt_mvar=buses.b_shunt_mvar + self.b_mvar),
            gens=replace(gens, p_mw=p_mw, q_mvar=q_mvar, vm_pu=self.vm_pu),
            branches=replace(network.branches, tap=self.tap, shift_deg=self.shift_deg),
            dc_lines=lines and replace(lines, **dict(zip(DC_COLUMNS, self.dc_lines, strict=True))),
        )

    def following(self, setpoints: Message, state: Message | None, network: Network) -> "ControlValues":
        """These controls, set as `setpoints` and their `state` say. Zeros mark what is out of service."""
        gens, branches, shunts = (
            {name: np.asarray(column) for name, column in setpoints[table].items()}
            for table in ("gens", "branches", "shunts")
        )
        tap, shift, b_mvar = self.tap.copy(), self.shift_deg.copy(), self.b_mvar.copy()
        live = branches["tap"] != 0
        rows = branches["id"][live].astype(int) - 1
        tap[rows], shift[rows] = branches["tap"][live], branches["shift_deg"][live]
        b_mvar[network.buses.rows(shunts["bus"])] = shunts["b_mvar"]
        vm = np.where(gens["vm_pu"] > 0, gens["vm_pu"], self.vm_pu)
        dc_lines = self.dc_lines
        if network.dc_lines and (lines := setpoints.get("dc_lines")):  # an earlier release has none
            is_set = (np.asarray(lines["vm_from_pu"]) > 0) & ~np.isnan(dc_lines)
            dc_lines = np.where(is_set, [lines[name] for name in DC_COLUMNS], dc_lines)
        return ControlValues(
            gens["p_mw"], gens["q_mvar"], vm, tap, shift, b_mvar, dc_lines, _imbalances(state, network)
        )


class ActuatorModel:
    """Moves the controls towards the newest setpoints: all after a delay, units and DC lines with a lag."""

    def __init__(self, start: ControlValues, actuators: Actuators, tick_s: float) -> None:
        self._on_the_way = deque([start] * actuators.delay_ticks)
        self._left = math.exp(-tick_s / actuators.lag_s) if actuators.lag_s else 0.0

    def move(self, now: ControlValues, goal: ControlValues) -> ControlValues:
        """The position one tick later."""
        self._on_the_way.append(goal)
        goal = self._on_the_way.popleft()
        return goal._replace(
            p_mw=goal.p_mw + self._left * (now.p_mw - goal.p_mw),
            q_mvar=goal.q_mvar + self._left * (now.q_mvar - goal.q_mvar),
            vm_pu=goal.vm_pu + self._left * (now.vm_pu - goal.vm_pu),
            dc_lines=goal.dc_lines + self._left * (now.dc_lines - goal.dc_lines),
        )


class PlantState(NamedTuple):
    """The plant at one moment. Without a power flow, the result is `failed` and the excess is None."""

    result: Result
    violations: list[Violation]  # the worst first
    excess_pu: float | None


class Plant:
    """Its units keep their reactive limits. They share any imbalance beyond what the daemon has named."""

    def __init__(self, model: Network, settings: Settings) -> None:
        buses, gens = model.buses, model.gens
        self._vm, self._va = buses.vm_pu, buses.va_deg
        self._ratings = settings.ratings
        self.base_mva = opfcore.working_base(model)  # of an excess in per unit
        # A unit regulates voltage wherever it is, as the daemon takes it to.
        sources = gens.bus if gens.q_per_p is None else gens.bus[np.isnan(gens.q_per_p)]
        self._kind = np.where(
            np.isin(buses.id, sources) & (buses.kind == BusKind.LOAD), BusKind.GENERATOR, buses.kind
        )
        self._holds_q = np.zeros(len(gens), dtype=bool)
        units = opfcore.resolve_settings(settings, model).units
        self._holds_q[[int(unit.id) - 1 for unit in units if unit.control == "reactive"]] = True

    def flow(self, truth: Network, controls: ControlValues) -> PlantState:
        truth = controls.set_in(truth)
        gens, (buses, imbalances) = truth.gens, _balanced(truth, self._vm, controls.imbalances)
        is_stuck = np.isin(np.arange(1, len(gens) + 1), controls.stuck_units)
        network = replace(
            truth,
            buses=replace(buses, kind=self._kind, vm_pu=self._vm, va_deg=self._va),
            gens=replace(
                gens,
                p_min_mw=np.where(is_stuck, gens.p_mw, gens.p_min_mw),
                p_max_mw=np.where(is_stuck, gens.p_mw, gens.p_max_mw),
                q_min_mvar=np.where(self._holds_q, gens.q_mvar, gens.q_min_mvar),
                q_max_mvar=np.where(self._holds_q, gens.q_mvar, gens.q_max_mvar),
                zip_shares=None,  # a setpoint is the power itself
            ),
        )
        result = opfcore.power_flow(
            network, enforce_q_limits=True, share_imbalance=True, ratings=self._ratings
        )
        if result.status == "failed":
            return PlantState(result, [], None)
        live = result.buses.vm_pu > 0
        self._vm, self._va = np.where(live, [result.buses.vm_pu, result.buses.va_deg], [self._vm, self._va])
        violations = [*result.violations, *imbalances]
        violations.sort(key=lambda violation: -excess_pu(violation, self.base_mva))
        return PlantState(result, violations, excess_pu(violations[0], self.base_mva) if violations else 0.0)


def flows_mva(result: Result, ratings: str) -> Floats:
    """At each branch's more loaded end. A current counts as its MVA at 1 per unit."""
    flows, network = result.branches, result.network
    mva = np.hypot([flows.p_from_mw, flows.p_to_mw], [flows.q_from_mvar, flows.q_to_mvar])
    if ratings == "current":
        vm = result.buses.vm_pu[network.buses.rows([network.branches.from_bus, network.branches.to_bus])]
        mva /= np.where(vm > 0, vm, 1.0)
    return mva.max(axis=0)


def excess_pu(violation: Violation, base_mva: float) -> float:
    """How far a limit is exceeded, in per unit or radians."""
    kind = LIMIT_KINDS.get(violation.kind)  # an imbalance is no limit
    return abs(violation.value - violation.limit) / (kind.scale(base_mva) if kind else base_mva)


def _dc_values(lines: DcLines | None) -> Floats:
    """NaN for the voltage of an end that holds none, or whose converter is among the units."""
    unset = np.full(len(lines or ()), np.nan)
    return np.array(
        [unset if (column := getattr(lines, name, None)) is None else column for name in DC_COLUMNS]
    )


def _imbalances(state: Message | None, network: Network) -> tuple[Violation, ...]:
    """What a `state` names at energized buses. Load that is cut off needs no one to shed it."""
    if state is None:
        return ()
    named = [each for each in state["violations"] if each["kind"] in ("load_unserved", "generation_surplus")]
    rows = network.buses.rows([each["element_id"] for each in named])
    return tuple(
        convert(each, Violation)
        for each, row in zip(named, rows, strict=True)
        if state["buses"]["vm_pu"][row]
    )


def _balanced(
    truth: Network, vm_pu: Floats, imbalances: tuple[Violation, ...]
) -> tuple[Buses, list[Violation]]:
    """The loads after shedding at constant power factor and curtailing, and what came of each imbalance."""
    buses, done = truth.buses, list[Violation]()
    if not imbalances:
        return buses, done
    p_mw, q_mvar = buses.p_load_mw.copy(), buses.q_load_mvar.copy()
    p_drawn, q_drawn = opfcore.loads_at(truth, vm_pu)
    for each, row in zip(imbalances, buses.rows([each.element_id for each in imbalances]), strict=True):
        if each.kind == "generation_surplus":
            p_mw[row] += each.value
            done.append(each)
        elif (present := p_drawn[row] if each.unit == "MW" else abs(q_drawn[row])) > 0:
            done.append(shed := replace(each, value=min(each.value, float(present))))
            p_mw[row] -= buses.p_load_mw[row] * shed.value / present if each.unit == "MW" else 0
            q_mvar[row] *= 1 - shed.value / present
    return replace(buses, p_load_mw=p_mw, q_load_mvar=q_mvar), done
