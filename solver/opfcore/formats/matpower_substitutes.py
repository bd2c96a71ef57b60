"""Replaces what MATPOWER's tables cannot say by the nearest thing that they can, and names the loss."""

from collections.abc import Iterator

import numpy as np

from opfcore.arrays import Bools
from opfcore.formats.draft import counted
from opfcore.grid.circuit import COUPLER_X, Circuit
from opfcore.grid.loads import bus_loads
from opfcore.grid.topology import Topology
from opfcore.model.injections import Roles
from opfcore.model.network import BusKind, Network, SwitchPlace

Columns = dict[str, np.ndarray]

NOT_A_LOAD_MW = 1e-9  # with a Pmax of zero, MATPOWER would tie a flexible load's Q to its P


def substitute(network: Network, bus: Columns, gen: Columns, branch: Columns) -> list[str]:
    """Changes the tables, which may hold a solution. Returns warnings."""
    topology = Topology.of(network)
    if network.matpower_columns is None:
        branch["x"] = np.where((branch["r"] == 0) & (branch["x"] == 0), COUPLER_X, branch["x"])
    return [
        *_unit_limits(network, bus, gen),
        *_voltage_control(network, bus, gen),
        *_voltage_dependence(network, topology, bus),
        *_open_ends(network, topology, bus, branch),
        *_left_out(network),
    ]


def _of_units(which: Bools, text: str) -> Iterator[str]:
    if which.any():
        yield f"{counted('generator', np.flatnonzero(which) + 1)}: {text}"


def _unit_limits(network: Network, bus: Columns, gen: Columns) -> Iterator[str]:
    gens, roles = network.gens, Roles.of(network.gens)
    if gens.fixed_p is not None:
        fixed = gens.p_mw.clip(gens.p_min_mw, gens.p_max_mw)
        gen["Pmin"], gen["Pmax"] = np.where(gens.fixed_p, fixed, [gen["Pmin"], gen["Pmax"]])
    if network.matpower_columns is None:
        is_mistaken = (gen["Pmin"] < 0) & (gen["Pmax"] == 0) & ~roles.keeps_power_factor
        gen["Pmax"] = np.where(is_mistaken, NOT_A_LOAD_MW, gen["Pmax"])
    if gens.capability is not None:
        points = np.array([len(curve) for curve in gens.capability])
        for row in np.flatnonzero(points):
            for k, (p, low, high) in ((1, gens.capability[row][0]), (2, gens.capability[row][-1])):
                gen[f"Pc{k}"][row], gen[f"Qc{k}min"][row], gen[f"Qc{k}max"][row] = p, low, high
        yield from _of_units(points > 2, "the capability curve keeps only its first and last point")
    if gens.fixed_vm is not None:
        keeps = gens.fixed_vm & gens.in_service
        rows = network.buses.rows(gens.bus if gens.regulated_bus is None else gens.regulated_bus)[keeps]
        bus["Vmin"][rows] = bus["Vmax"][rows] = gens.vm_pu[keeps]
        yield from _of_units(keeps, "the fixed voltage is written as its bus's limits")
    cannot_form = ~roles.forms_grid & ~roles.keeps_power_factor
    yield from _of_units(cannot_form, "written as a machine, which could energize an island")
    if gens.zip_shares is not None:
        varies = np.any(list(vars(gens.zip_shares).values()), axis=0)
        yield from _of_units(varies, "the power no longer depends on the voltage")


def _voltage_control(network: Network, bus: Columns, gen: Columns) -> Iterator[str]:
    """In MATPOWER the bus's type says whether all its units hold the voltage, at the last one's setpoint."""
    gens, roles = network.gens, Roles.of(network.gens)
    rows = network.buses.rows(gens.bus)
    if gens.regulated_bus is not None:
        remote = gens.regulated_bus != gens.bus
        gen["Vg"] = np.where(remote, bus["Vm"][rows], gen["Vg"])
        yield from _of_units(remote, "holds its own bus at Vm, in place of the remote bus")
    if not (passive := ~roles.holds_voltage & ~roles.keeps_power_factor).any():
        return
    holds, setpoint = roles.holds_voltage & gens.in_service, np.full(len(network.buses), np.nan)
    setpoint[rows[holds]] = gen["Vg"][holds]
    is_held = ~np.isnan(setpoint)
    gen["Vg"] = np.where(passive & is_held[rows], setpoint[rows], gen["Vg"])
    has_passive = np.isin(np.arange(len(is_held)), rows[passive & gens.in_service])
    bus["type"] = np.where(
        has_passive & ~is_held & (bus["type"] == BusKind.GENERATOR), BusKind.LOAD, bus["type"]
    )
    shares = passive & gens.in_service & (bus["type"][rows] != BusKind.LOAD)
    yield from _of_units(shares, "in a power flow it now helps to hold its bus's voltage")


def _voltage_dependence(network: Network, topology: Topology, bus: Columns) -> Iterator[str]:
    """Constant impedance is a shunt. For constant current, V = (V0 + V^2 / V0) / 2 is right at V0."""
    power, dependence = bus_loads(network, topology)
    if dependence is None:
        return
    current, impedance, vm, buses = dependence.current, dependence.impedance, bus["Vm"], network.buses
    constant = (power - current - impedance + current * vm / 2) * network.base_mva
    change = (constant - buses.p_load_mw - 1j * buses.q_load_mvar) * topology.live_bus
    shunt = (impedance + current / vm / 2) * network.base_mva
    bus.update(Pd=bus["Pd"] + change.real, Qd=bus["Qd"] + change.imag)
    bus.update(Gs=bus["Gs"] + shunt.real, Bs=bus["Bs"] - shunt.imag)
    for part, text in (
        (impedance, "impedance is a shunt"),
        (current, "current is half power and half shunt"),
    ):
        if part.any():
            yield f"{counted('bus', buses.id[part != 0])}: load of constant {text}"


def _open_ends(network: Network, topology: Topology, bus: Columns, branch: Columns) -> Iterator[str]:
    if (switches := network.switches) is None:
        return
    rows = np.unique(switches.branch[~switches.closed & (switches.place != SwitchPlace.WHOLE)]) - 1
    if len(rows := rows[branch["status"][rows]]):
        branch["status"] = branch["status"] & ~np.isin(np.arange(len(network.branches)), rows)
        charging = Circuit.of(network, topology).y_stub * network.base_mva
        np.add.at(bus["Gs"], topology.stub_bus, charging.real)
        np.add.at(bus["Bs"], topology.stub_bus, charging.imag)
        yield f"{counted('branch', rows + 1)}: open at a switch, so out of service, with charging as a shunt"


def _left_out(network: Network) -> Iterator[str]:
    branches = network.branches
    parts = {
        "tap ranges": branches.tap_ranges,
        "shifter ranges": branches.shift_ranges,
        "the ranges of switched shunts": network.switched_shunts,
        "switches": network.switches,
        "the grouping of three-winding transformers": branches.group,
        "the loads that make up each bus's": network.loads,
    }
    if lost := [name for name, part in parts.items() if part is not None]:
        yield f"MATPOWER has no place for {', '.join(lost)}"
