"""The optimization problem that every method solves: per unit and radians, in file order.

    minimize    f + penalties (19)
    subject to  the power flow (8), bounds on the controls (15), and soft limits (18)

A problem never changes. A new one shares every part that a change left alone, so that a method can
see what is new by identity: `problem.controls is not last.controls`.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from msgspec import structs

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.errors import SettingsError
from opfcore.grid.circuit import Circuit
from opfcore.grid.dc_links import DcLinks
from opfcore.grid.devices import Devices
from opfcore.grid.loads import VoltageDependence, bus_loads
from opfcore.grid.topology import Topology, jumpers_differ
from opfcore.grid.voltage_control import Sharing, VoltageControl
from opfcore.model.capability import CapabilityLines
from opfcore.model.costs import CostTable
from opfcore.model.given_costs import HOW_TO_GIVE_COSTS, free_units, laid_over
from opfcore.model.interfaces import interfaces_laid_over
from opfcore.model.limits import REACTIVE, SOFT_LIMITS, VOLTAGE, Range, SoftLimit
from opfcore.model.live_fields import invalidated, replaced
from opfcore.model.network import Network
from opfcore.model.network_checks import require_sound
from opfcore.model.settings import Settings
from opfcore.model.settings_checks import resolve_settings
from opfcore.model.working_network import working_base, working_network
from opfcore.problem.coupling import CouplingRows, Damping
from opfcore.problem.objective import Objective, UserObjective, of_first_units
from opfcore.problem.prices import PenaltyPrices
from opfcore.problem.scaling import Scaling


@dataclass(frozen=True, eq=False)
class ControlBounds:
    """Bounds that never give way (16). Where the two are equal, the control is held."""

    p_min: Floats  # of each generator; zero when it is not live
    p_max: Floats
    regulates: Bools  # the unit holds a voltage, and its reactive output follows
    pilot: Ints  # the bus whose voltage that is; for any other unit, its own
    measured: Ints  # the bus that its setpoint is for, which a jumper may part from the pilot
    sharing: Sharing
    q_min: Floats  # of a unit whose reactive output is the control; else infinite
    q_max: Floats
    q_per_p: Floats  # of a dispatchable load, whose Q follows its P; else NaN
    regulated: Bools  # of each bus: its voltage is a control
    vm_min: Floats  # of a regulated bus; else infinite
    vm_max: Floats


Limits = dict[SoftLimit, Range]  # infinite for what is not live, and for a quantity that is a control
Arrays = TypeVar("Arrays")


@dataclass(frozen=True, eq=False)
class Problem:
    case: Network  # as the user has it
    network: Network  # the working network
    settings: Settings  # resolved
    topology: Topology
    circuit: Circuit
    load: Complexes  # at 1 per unit
    dependence: VoltageDependence | None
    dc_links: DcLinks | None
    demand: Complexes  # the load, and the DC lines at their schedule
    capability: CapabilityLines | None  # further reactive limits
    controls: ControlBounds
    devices: Devices
    limits: Limits
    objective: Objective
    costs: Objective  # what a result reports as its cost, whatever is minimized
    curves: Objective  # the same, before `cost_per_mwh` replaces any
    scaling: Scaling
    prices: PenaltyPrices
    warnings: tuple[str, ...]
    # The cost of moving adds move_weight * (p - p_last)^2 for each unit whose p_last is not NaN.
    move_weight: float = 0.0
    p_last: Floats | None = None
    gap_share: float = 1.0  # of the optimality gap that a method usually accepts
    coupling: CouplingRows | None = None
    damping: Damping | None = None

    @classmethod
    def of(cls, case: Network, settings: Settings, user: UserObjective | None = None) -> "Problem":
        require_sound(case)
        given = structs.replace(settings, objective="cost") if user else settings
        resolved, penalty = resolve_settings(given, case), given.penalty
        warnings = [*case.warnings, *free_units(case, resolved)]
        case = interfaces_laid_over(laid_over(case, resolved), resolved)
        network = working_network(case, working_base(case))
        if user and len(network.gens) > len(case.gens):
            user = of_first_units(user, len(case.gens))
        if resolved.objective == "losses" and given.objective is None:
            warnings.append(
                f"the case has no costs, so losses are minimized; to dispatch it, {HOW_TO_GIVE_COSTS}"
            )
        if penalty.mode != "fixed" and any(getattr(penalty, kind.name, None) for kind in SOFT_LIMITS):
            warnings.append('the factors in [penalty] are not used without mode = "fixed"')
        costs = _priced(curves := _curves(network), network)
        has_none = network.gens.cost is None and costs.p_curves.is_zero and costs.q_curves.is_zero
        if resolved.objective == "cost" and not user and has_none:
            raise SettingsError(
                f"{network.name} has no costs: choose the objective 'losses', or {HOW_TO_GIVE_COSTS}"
            )
        resolved = _on_base(resolved, network.base_mva / case.base_mva)
        return cls._build(case, network, resolved, user, curves, tuple(warnings))

    @classmethod
    def _build(
        cls,
        case: Network,
        network: Network,
        settings: Settings,
        user: UserObjective | None,
        curves: Objective,
        warnings: tuple[str, ...],
    ) -> "Problem":
        topology, base = Topology.of(network), network.base_mva
        objective = costs = _priced(curves, network)
        if user or settings.objective == "losses":
            nothing = np.zeros(len(network.gens))
            slopes = nothing if user else nothing + topology.balances
            lines = CostTable.linear(slopes), CostTable.linear(nothing)
            objective = Objective("user" if user else "losses", *lines, base, user)
        controls = _controls(network, settings, topology)
        scaling = Scaling.of(objective, controls.p_min, controls.p_max, topology.live_gen, len(network.buses))
        return cls(
            case=case,
            network=network,
            settings=settings,
            topology=topology,
            circuit=Circuit.of(network, topology),
            **_demand(network, topology, DcLinks.of(network, settings, topology)),
            capability=CapabilityLines.of(network),
            controls=controls,
            devices=Devices.of(network, settings, topology),
            limits=_limits(network, settings, topology, controls),
            objective=objective,
            costs=costs,
            curves=curves,
            scaling=scaling,
            prices=PenaltyPrices.of(settings.penalty.prices, objective, scaling),
            warnings=warnings,
            move_weight=settings.move_cost.per_mw_squared * base**2 / objective.unit,
        )

    def under(self, case: Network) -> "Problem":
        """This problem on a case that has the same elements, and any other columns."""
        stale, settings, topology = invalidated(self.case, case), self.settings, self.topology
        network = working_network(case, self.network.base_mva)
        if "devices" in stale and jumpers_differ(self.network, network):
            stale.add("topology")
        if "topology" in stale or ("slack" in stale and topology.slack_changes(network)):
            curves = _curves(network) if "curves" in stale else self.curves
            problem = self._build(case, network, settings, self.objective.user, curves, self.warnings)
            # What a method keeps is relative to the scaling, and a trip must not change the currency.
            return replace(problem, p_last=self.p_last, scaling=self.scaling, prices=self.prices)
        new: dict[str, Any] = {}
        if "dc_links" in stale:
            new = _demand(
                network, topology, _unless_same(DcLinks.of(network, settings, topology), self.dc_links)
            )
        elif "demand" in stale:
            new = _demand(network, topology, self.dc_links)
        if "circuit" in stale:
            new["circuit"] = _unless_same(Circuit.of(network, topology), self.circuit)
        if "controls" in stale:
            new["controls"] = _unless_same(_controls(network, settings, topology), self.controls)
            new["capability"] = _unless_same(CapabilityLines.of(network), self.capability)
        if "devices" in stale:
            new["devices"] = _unless_same(Devices.of(network, settings, topology), self.devices)
        if "limits" in stale:
            new["limits"] = _limits(network, settings, topology, self.controls)
        if "costs" in stale:
            new["costs"] = _priced(self.curves, network)
            if self.objective is self.costs:
                new["objective"] = new["costs"]
        return replaced(self, case=case, network=network, **new)

    def differs_only_in_demand(self, other: "Problem") -> bool:
        theirs = vars(other)
        changed = {name for name, part in vars(self).items() if part is not theirs[name]}
        return changed <= {"case", "network", "load", "demand"}

    def demand_at(self, dc_p: Floats | None) -> Complexes:
        """With the DC lines at these powers; None is their schedule."""
        return self.demand if dc_p is None or not self.dc_links else self.load + self.dc_links.demand(dc_p)

    def special_elements(self) -> list[str]:
        """Those that the paper's formulation lacks, by name."""
        present = {
            "loads that depend on voltage": self.dependence,
            "a voltage that is held from another bus": len(self.controls.sharing.bus),
            "capability curves": self.capability,
            "ratings on current": self.settings.ratings == "current",
            "DC lines as controls": self.settings.dc_lines,
            "coupling rows": self.coupling or self.damping,
        }
        return [name for name, there in present.items() if there]

    def limits_at(self, kind: SoftLimit, p: Floats) -> Range:
        """Those of every element, read from the network; a capability curve's are at this real power."""
        low, high = kind.per_unit_bounds(self.network, self.settings)
        if kind is not REACTIVE or not self.capability:
            return low, high
        gens, base = self.network.gens, self.network.base_mva
        return self.capability.narrow(low, high, p.clip(gens.p_min_mw / base, gens.p_max_mw / base))

    def range(self, kind: SoftLimit) -> Range:
        """Each element's soft limits, or its bounds where the quantity is a control."""
        controls, (low, high) = self.controls, self.limits[kind]
        bounds = {VOLTAGE: (controls.vm_min, controls.vm_max), REACTIVE: (controls.q_min, controls.q_max)}
        least, most = bounds.get(kind, (low, high))
        return np.maximum(low, least), np.minimum(high, most)


def _unless_same(new: Arrays, old: Arrays) -> Arrays:
    """A measured output, for one, moves no bound unless the unit is held to its schedule."""
    return old if _is_same(new, old) else new


def _is_same(new: Any, old: Any) -> bool:
    if new is old:
        return True
    if isinstance(new, np.ndarray):
        return bool(new.tobytes() == old.tobytes())
    if new is None or old is None or isinstance(new, int):
        return bool(new == old)
    return all(
        map(_is_same, *(each if isinstance(each, tuple) else vars(each).values() for each in (new, old)))
    )


def _on_base(settings: Settings, ratio: float) -> Settings:
    """A fixed penalty is stated in the case's per unit, and the working base is `ratio` times the case's."""
    if ratio == 1 or settings.penalty.mode != "fixed":
        return settings
    of_objective = ratio if settings.objective == "losses" else 1.0
    factors = {
        kind.name: factor * (kind.scale(ratio) / kind.scale(1.0)) ** 2 / of_objective
        for kind in SOFT_LIMITS
        if (factor := kind.fixed_factor(settings))
    }
    return structs.replace(settings, penalty=structs.replace(settings.penalty, **factors))


def _demand(network: Network, topology: Topology, links: DcLinks | None) -> dict[str, Any]:
    load, dependence = bus_loads(network, topology)
    demand = load + links.demand(links.schedule) if links else load
    return {"load": load, "dependence": dependence, "dc_links": links, "demand": demand}


def _curves(network: Network) -> Objective:
    gens, base = network.gens, network.base_mva
    p_curves, q_curves = (CostTable.of(column, len(gens), base) for column in (gens.cost, gens.q_cost))
    return Objective("cost", p_curves, q_curves, base)


def _priced(curves: Objective, network: Network) -> Objective:
    if (prices := network.gens.cost_per_mwh) is None:
        return curves
    return replace(curves, p_curves=curves.p_curves.with_slopes(prices * network.base_mva))


def _controls(network: Network, settings: Settings, topology: Topology) -> ControlBounds:
    buses, gens, base, live = network.buses, network.gens, network.base_mva, topology.live_gen
    held, reactive = np.zeros((2, len(gens)), dtype=bool)
    for unit in settings.units:
        held[int(unit.id) - 1], reactive[int(unit.id) - 1] = unit.hold, unit.control == "reactive"
    q_per_p = np.full(len(gens), np.nan) if gens.q_per_p is None else gens.q_per_p
    regulates = topology.holds_voltage & ~reactive
    reactive, control = topology.source & ~regulates, VoltageControl.of(network, topology, regulates)

    scheduled = held | ~topology.balances if settings.objective == "losses" else held
    if gens.fixed_p is not None:
        scheduled = scheduled | gens.fixed_p
    p, q, q_is_held = gens.p_mw, gens.q_mvar, held
    if gens.held_p_mw is not None:
        # Losses are the slack's power, which must therefore stay free.
        stays = ~np.isnan(gens.held_p_mw) & ~(topology.balances & (settings.objective == "losses"))
        p, scheduled = np.where(stays, gens.held_p_mw, p), scheduled | stays
    if gens.held_q_mvar is not None:
        stays = ~np.isnan(gens.held_q_mvar)
        q, q_is_held = np.where(stays, gens.held_q_mvar, q), held | stays
    p, q = p.clip(gens.p_min_mw, gens.p_max_mw), q.clip(gens.q_min_mvar, gens.q_max_mvar)

    # A voltage is held when the case fixes it, or when no unit is free to move it.
    regulated = np.bincount(control.pilot[regulates], minlength=len(buses)) > 0
    free = np.bincount(control.pilot[regulates & ~held], minlength=len(buses)) > 0
    vm = control.setpoints(gens.vm_pu, buses.vm_pu)
    if gens.fixed_vm is not None:
        fixed = gens.fixed_vm & control.heard
        vm[control.pilot[fixed]], free[control.pilot[fixed]] = gens.vm_pu[fixed], False
    vm = vm.clip(buses.vm_min_pu, buses.vm_max_pu)
    if gens.held_vm_pu is not None:
        stays = ~np.isnan(gens.held_vm_pu) & control.heard
        vm[control.pilot[stays]], free[control.pilot[stays]] = gens.held_vm_pu[stays], False
    return ControlBounds(
        p_min=np.where(live, np.where(scheduled, p, gens.p_min_mw), 0.0) / base,
        p_max=np.where(live, np.where(scheduled, p, gens.p_max_mw), 0.0) / base,
        regulates=regulates,
        pilot=control.pilot,
        measured=control.measured,
        sharing=control.sharing,
        q_min=np.where(reactive, np.where(q_is_held, q, gens.q_min_mvar), -np.inf) / base,
        q_max=np.where(reactive, np.where(q_is_held, q, gens.q_max_mvar), np.inf) / base,
        q_per_p=q_per_p,
        regulated=regulated,
        vm_min=np.where(regulated, np.where(free, buses.vm_min_pu, vm), -np.inf),
        vm_max=np.where(regulated, np.where(free, buses.vm_max_pu, vm), np.inf),
    )


def _limits(network: Network, settings: Settings, topology: Topology, controls: ControlBounds) -> Limits:
    dependent = {VOLTAGE: topology.live_bus & ~controls.regulated, REACTIVE: controls.regulates}
    limits = {}
    for kind in SOFT_LIMITS:
        applies = dependent.get(kind, topology.live(kind.element))
        low, high = kind.per_unit_bounds(network, settings)
        limits[kind] = np.where(applies, low, -np.inf), np.where(applies, high, np.inf)
    return limits
