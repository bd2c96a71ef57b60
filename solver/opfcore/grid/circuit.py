"""The passive network and its loads in per unit, in file order. What is not live is zero."""

from dataclasses import dataclass

import numpy as np

from opfcore.arrays import Complexes, Floats
from opfcore.grid.topology import Topology
from opfcore.model.network import Network

# Per unit. A branch with no more impedance than this is a bus coupler. It is given a reactance, so that it
# can be rated and opened like any other: 1000 MW through it turn the angle by 1e-5 radians.
COUPLER_Z, COUPLER_X = 1e-7, 1e-6
RATED_COUPLER_X = 1e-5  # a rating's weight is multiplied by the admittance squared


@dataclass(frozen=True, eq=False)
class Circuit:
    """With U = V_from / (tap e^(j shift)), the powers that enter a branch are

    S_from = U conj(series (U - V_to) + y_from U)      S_to = V_to conj(series (V_to - U) + y_to V_to)
    """

    series: Complexes
    y_from: Complexes
    y_to: Complexes
    tap: Floats  # as in the case
    shift: Floats  # radians, as in the case
    y_bus: Complexes  # each bus's fixed shunt

    @classmethod
    def of(cls, network: Network, topology: Topology) -> "Circuit":
        buses, branches, live = network.buses, network.branches, topology.live_branch
        impedance = branches.r_pu + 1j * branches.x_pu
        coupler = np.abs(impedance) <= COUPLER_Z
        impedance.imag[coupler] = np.where(branches.rate_mva[coupler] < np.inf, RATED_COUPLER_X, COUPLER_X)
        shunt = (buses.g_shunt_mw + 1j * buses.b_shunt_mvar).astype(complex) / network.base_mva
        charging = 0.5j * branches.b_pu
        return cls(
            series=np.where(live, 1 / impedance, 0),
            y_from=live * (charging if branches.y_from_pu is None else charging + branches.y_from_pu),
            y_to=live * (charging if branches.y_to_pu is None else charging + branches.y_to_pu),
            tap=branches.tap,
            shift=np.radians(branches.shift_deg),
            y_bus=np.where(topology.live_bus, shunt, 0),
        )


def demand(network: Network, topology: Topology) -> Complexes:
    """The fixed power that leaves each live bus: its load, and DC lines at their schedule."""
    power = np.empty(len(network.buses), dtype=complex)
    power.real, power.imag = network.buses.p_load_mw, network.buses.q_load_mvar
    if (lines := network.dc_lines) is not None:
        sending, receiving = network.buses.rows(lines.from_bus), network.buses.rows(lines.to_bus)
        live = topology.live_bus[sending] & topology.live_bus[receiving]
        np.add.at(power, sending, live * (lines.p_from_mw - 1j * lines.q_from_mvar))
        np.add.at(power, receiving, live * (-lines.p_to_mw - 1j * lines.q_to_mvar))
    power *= topology.live_bus / network.base_mva
    return power
