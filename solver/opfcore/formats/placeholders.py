"""Zeros that stand for "none". Exporters write them, in any format, where their source had no value."""

from dataclasses import replace

import numpy as np

from opfcore.formats.draft import counted
from opfcore.model.network import BusKind, Network

USUAL_VOLTAGE_BAND_PU = (0.9, 1.1)  # without any band, an optimum would raise voltages without end


def without_placeholders(network: Network) -> Network:
    return _without_zero_limits(_without_zero_setpoints(network)) if len(network.buses) else network


def _without_zero_setpoints(network: Network) -> Network:
    """A unit with no setpoint holds its reactive output, unless a slack bus has no other to hold it."""
    buses, gens = network.buses, network.gens
    if not (unset := gens.vm_pu == 0).any():
        return network
    rows = buses.rows(gens.bus)
    holds = gens.holds_voltage
    if holds is None:
        holds = np.ones(len(gens), dtype=bool) if gens.q_per_p is None else np.isnan(gens.q_per_p)
    is_needed = (buses.kind[rows] == BusKind.SLACK) & ~np.isin(rows, rows[holds & ~unset & gens.in_service])
    warnings = [
        f"{counted('generator', np.flatnonzero(units) + 1)}: Vg is 0, or none, so it holds {what}"
        for units, what in (
            (unset & holds & ~is_needed, "its reactive output"),
            (unset & holds & is_needed, "the slack bus at that bus's Vm"),
        )
        if units.any()
    ]
    gens = replace(
        gens,
        vm_pu=np.where(unset, buses.vm_pu[rows], gens.vm_pu),
        holds_voltage=holds & (~unset | is_needed),
        fixed_vm=None if gens.fixed_vm is None else gens.fixed_vm & ~unset,
    )
    return replace(network, gens=gens, warnings=(*network.warnings, *warnings))


def _without_zero_limits(network: Network) -> Network:
    """A unit's bus needs some ceiling, since its voltage is a setpoint."""
    buses, gens, usual = network.buses, network.gens, USUAL_VOLTAGE_BAND_PU[1]
    if not (unset := buses.vm_max_pu == 0).any():
        return network
    rows, ceiling = buses.rows(gens.bus), np.full(len(buses), -np.inf)
    np.fmax.at(ceiling, rows[rows >= 0], np.fmax(gens.vm_pu[rows >= 0], usual))
    ceiling = np.where(ceiling > 0, np.fmax(ceiling, buses.vm_min_pu), np.inf)
    warning = (
        f"{counted('bus', buses.id[unset])}: Vmax is 0, which is read as no limit; "
        f"at a unit it is {usual} pu, or the unit's setpoint if that is higher"
    )
    buses = replace(buses, vm_max_pu=np.where(unset, ceiling, buses.vm_max_pu))
    return replace(network, buses=buses, warnings=(*network.warnings, warning))
