"""The optimization problem that every method solves: per unit and radians, in file order.

    minimize    f + penalties (19)
    subject to  the power flow (8), bounds on the controls (15), and soft limits (18)

A problem never changes. A new one shares every part that a change left alone, so that a method can
see what is new by identity: `problem.controls is not last.controls`.
"""

from dataclasses import dataclass, replace

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats
from opfcore.errors import SettingsError
from opfcore.grid.circuit import Circuit, demand
from opfcore.grid.devices import Devices
from opfcore.grid.topology import Topology
from opfcore.model.costs import CostTable
from opfcore.model.network import Network
from opfcore.model.network_checks import require_sound
from opfcore.model.settings import Settings
from opfcore.model.settings_checks import check_settings
from opfcore.problem.objective import Objective, UserObjective


@dataclass(frozen=True, eq=False)
class Controls:
    """Bounds that never give way (16). Where the two are equal, the control is held."""

    p_min: Floats  # of each generator; zero when it is not live
    p_max: Floats
    regulates: Bools  # the unit holds its bus's voltage, and its reactive output follows
    q_min: Floats  # of a unit whose reactive output is the control; else infinite
    q_max: Floats
    q_per_p: Floats  # of a dispatchable load, whose Q follows its P; else NaN
    regulated: Bools  # of each bus: its voltage is a control
    vm_min: Floats  # of a regulated bus; else infinite
    vm_max: Floats


@dataclass(frozen=True, eq=False)
class Limits:
    """Soft limits on dependent quantities; infinite where there is none."""

    vm_min: Floats  # of each bus that is not regulated
    vm_max: Floats
    q_min: Floats  # of each unit that regulates
    q_max: Floats
    rate: Floats  # apparent power, at both ends of each branch
    angle_min: Floats  # the from bus's angle less the to bus's
    angle_max: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    network: Network
    settings: Settings
    topology: Topology
    circuit: Circuit
    demand: Complexes
    controls: Controls
    devices: Devices
    limits: Limits
    objective: Objective
    costs: Objective  # what a result reports as its cost, whatever is minimized
    warnings: tuple[str, ...]
    # The cost of moving adds move_weight * (p - p_last)^2 for each unit whose p_last is not NaN.
    move_weight: float = 0.0
    p_last: Floats | None = None

    @classmethod
    def of(cls, network: Network, settings: Settings, user: UserObjective | None = None) -> "Problem":
        require_sound(network)
        check_settings(settings, network)
        gens, base = network.gens, network.base_mva
        curves = (CostTable.of(column, len(gens), base) for column in (gens.cost, gens.q_cost))
        costs = Objective("cost", next(curves), next(curves), base)
        name, warnings = "user" if user else settings.objective or "cost", network.warnings
        if name == "cost" and costs.p_curves.is_zero and costs.q_curves.is_zero:
            if settings.objective is None:
                name, warnings = "losses", (*warnings, "the case has no costs, so losses are minimized")
            elif gens.cost is None:
                raise SettingsError(
                    f"{network.name} has no costs: add them, or choose the objective 'losses'"
                )
        return cls._build(network, settings, Topology.of(network), name, user, costs, warnings)

    @classmethod
    def _build(
        cls,
        network: Network,
        settings: Settings,
        topology: Topology,
        name: str,
        user: UserObjective | None,
        costs: Objective,
        warnings: tuple[str, ...],
    ) -> "Problem":
        objective, base = costs, network.base_mva
        if name != "cost":
            nothing = np.zeros(len(network.gens))
            slopes = nothing if user else nothing + topology.slack_bus[topology.gen_bus]
            objective = Objective(name, CostTable.linear(slopes), CostTable.linear(nothing), base, user)
        controls = _controls(network, settings, topology, name)
        return cls(
            network=network,
            settings=settings,
            topology=topology,
            circuit=Circuit.of(network, topology),
            demand=demand(network, topology),
            controls=controls,
            devices=Devices.of(network, settings, topology),
            limits=_limits(network, settings, topology, controls),
            objective=objective,
            costs=costs,
            warnings=warnings,
            move_weight=settings.move_cost.per_mw_squared * base**2 / objective.unit,
        )

    def under(self, network: Network) -> "Problem":
        """This problem with the loads, states, schedules, bounds and ratings that `network` has now."""
        old, settings, topology, objective = self.network, self.settings, self.topology, self.objective
        if (
            network.gens.in_service is not old.gens.in_service
            or network.branches.in_service is not old.branches.in_service
        ):
            parts = objective.name, objective.user, self.costs, self.warnings
            return replace(self._build(network, settings, Topology.of(network), *parts), p_last=self.p_last)
        controls, limits = self.controls, self.limits
        if network.gens is not old.gens:
            controls = _unless_same(_controls(network, settings, topology, objective.name), controls)
        if network.branches is not old.branches:
            limits = _limits(network, settings, topology, controls)
        return replace(
            self, network=network, demand=demand(network, topology), controls=controls, limits=limits
        )


def _unless_same(new: Controls, old: Controls) -> Controls:
    """A measured output, for one, moves no bound unless the unit is held to its schedule."""
    return old if np.array_equal(new.p_min, old.p_min) and np.array_equal(new.p_max, old.p_max) else new


def _controls(network: Network, settings: Settings, topology: Topology, objective: str) -> Controls:
    buses, gens, base, live = network.buses, network.gens, network.base_mva, topology.live_gen
    held, reactive = np.zeros((2, len(gens)), dtype=bool)
    for unit in settings.units:
        held[unit.id - 1], reactive[unit.id - 1] = unit.hold, unit.control == "reactive"
    q_per_p = np.full(len(gens), np.nan) if gens.q_per_p is None else gens.q_per_p
    reactive &= live & np.isnan(q_per_p)
    regulates = live & ~reactive & np.isnan(q_per_p)

    scheduled = held | ~topology.slack_bus[topology.gen_bus] if objective == "losses" else held
    p = gens.p_mw.clip(gens.p_min_mw, gens.p_max_mw)
    q = gens.q_mvar.clip(gens.q_min_mvar, gens.q_max_mvar)

    # A bus's voltage is held only when no unit on it is free to move it.
    regulated = np.bincount(topology.gen_bus[regulates], minlength=len(buses)) > 0
    free = np.bincount(topology.gen_bus[regulates & ~held], minlength=len(buses)) > 0
    vm = buses.vm_pu.copy()
    vm[topology.gen_bus[regulates]] = gens.vm_pu[regulates]
    vm = vm.clip(buses.vm_min_pu, buses.vm_max_pu)
    return Controls(
        p_min=np.where(live, np.where(scheduled, p, gens.p_min_mw), 0.0) / base,
        p_max=np.where(live, np.where(scheduled, p, gens.p_max_mw), 0.0) / base,
        regulates=regulates,
        q_min=np.where(reactive, np.where(held, q, gens.q_min_mvar), -np.inf) / base,
        q_max=np.where(reactive, np.where(held, q, gens.q_max_mvar), np.inf) / base,
        q_per_p=q_per_p,
        regulated=regulated,
        vm_min=np.where(regulated, np.where(free, buses.vm_min_pu, vm), -np.inf),
        vm_max=np.where(regulated, np.where(free, buses.vm_max_pu, vm), np.inf),
    )


def _limits(network: Network, settings: Settings, topology: Topology, controls: Controls) -> Limits:
    buses, gens, branches, base = network.buses, network.gens, network.branches, network.base_mva
    dependent, live = topology.live_bus & ~controls.regulated, topology.live_branch
    angle_min, angle_max = branches.angle_min_deg.copy(), branches.angle_max_deg.copy()
    for tie in settings.ties:
        angle_min[tie.branch - 1] = max(angle_min[tie.branch - 1], tie.angle_deg - tie.tolerance_deg)
        angle_max[tie.branch - 1] = min(angle_max[tie.branch - 1], tie.angle_deg + tie.tolerance_deg)
    return Limits(
        vm_min=np.where(dependent, buses.vm_min_pu, -np.inf),
        vm_max=np.where(dependent, buses.vm_max_pu, np.inf),
        q_min=np.where(controls.regulates, gens.q_min_mvar / base, -np.inf),
        q_max=np.where(controls.regulates, gens.q_max_mvar / base, np.inf),
        rate=np.where(live, branches.rate_mva / base, np.inf),
        angle_min=np.where(live, np.radians(angle_min), -np.inf),
        angle_max=np.where(live, np.radians(angle_max), np.inf),
    )
