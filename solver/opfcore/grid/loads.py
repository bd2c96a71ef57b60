"""The buses' loads in per unit, and how they depend on voltage. What is not live is zero.

load(V) = load(1) + current (V - 1) + impedance (V^2 - 1)
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.grid.topology import Topology
from opfcore.model.network import InjectionKind, Network

LEAST_WEIGHT_MW = 1e-12  # so that loads which are all zero in the case share a change equally


class VoltageDependence(NamedTuple):
    current: Complexes
    impedance: Complexes

    def rise(self, vm: Floats) -> Complexes:
        """Above the power at 1 per unit."""
        return (vm - 1) * (self.current + self.impedance * (vm + 1))

    def slope(self, vm: Floats) -> Complexes:
        return self.current + 2 * self.impedance * vm


def bus_loads(network: Network, topology: Topology) -> tuple[Complexes, VoltageDependence | None]:
    """Each bus's load at 1 per unit, and its dependence if there is any."""
    return _scaled(network, topology.live_bus / network.base_mva)


def loads_at(network: Network, vm_pu: Floats) -> tuple[Floats, Floats]:
    """The MW and MVAr that each bus's load draws at these voltages."""
    power, dependence = _scaled(network, np.ones(len(network.buses)))
    if dependence is not None:
        power = power + dependence.rise(np.asarray(vm_pu, dtype=float))
    return power.real, power.imag


def _scaled(network: Network, scale: Floats) -> tuple[Complexes, VoltageDependence | None]:
    buses, loads = network.buses, network.loads
    if loads is None or (shares := loads.zip_shares) is None:
        power = np.empty(len(buses), dtype=complex)
        power.real, power.imag = buses.p_load_mw, buses.q_load_mvar
        power *= scale
        return power, None
    rows, is_load = buses.rows(loads.bus), loads.kind == InjectionKind.LOAD
    vm = np.ones(len(buses)) if buses.load_vm_pu is None else buses.load_vm_pu
    p, q = (
        _parts(total, vm, rows, own, np.array(pair), is_load * np.maximum(np.abs(own), LEAST_WEIGHT_MW))
        for total, own, pair in (
            (buses.p_load_mw, loads.p_mw, (shares.p_current, shares.p_impedance)),
            (buses.q_load_mvar, loads.q_mvar, (shares.q_current, shares.q_impedance)),
        )
    )
    power, current, impedance = (p + 1j * q) * scale
    return power, VoltageDependence(current, impedance)


def _parts(total: Floats, vm: Floats, rows: Ints, own: Floats, shares: Floats, weight: Floats) -> Floats:
    """Of P or of Q: the power at 1 per unit and its two parts, such that the bus draws `total` at `vm`."""

    def at_buses(values: Floats) -> Floats:
        return np.array([np.bincount(rows, each, len(total)) for each in (values, *(shares * values))])

    listed, weights = at_buses(own), at_buses(weight)
    added = weights / np.where(weights[0] > 0, weights[0], 1.0)  # the parts of one more MW
    added[0] = 1.0
    factors = np.array([np.ones(len(vm)), vm - 1, vm**2 - 1])
    return listed + added * (total - (factors * listed).sum(axis=0)) / (factors * added).sum(axis=0)
