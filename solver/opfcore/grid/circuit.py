"""The passive network in per unit, in file order. What is not live is zero."""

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
    y_bus: Complexes  # each bus's fixed shunt, and its stubs
    y_stub: Complexes  # of each of the topology's stubs, as its bus sees it

    @classmethod
    def of(cls, network: Network, topology: Topology) -> "Circuit":
        buses, branches, live = network.buses, network.branches, topology.live_branch
        impedance = branches.r_pu + 1j * branches.x_pu
        coupler = np.abs(impedance) <= COUPLER_Z
        impedance.imag[coupler] = np.where(branches.rate_mva[coupler] < np.inf, RATED_COUPLER_X, COUPLER_X)
        shunt = (buses.g_shunt_mw + 1j * buses.b_shunt_mvar).astype(complex) / network.base_mva
        charging = 0.5j * branches.b_pu
        y_from, y_to = (
            charging if y is None else charging + y for y in (branches.y_from_pu, branches.y_to_pu)
        )
        y_bus, y_stub = np.where(topology.live_bus, shunt, 0), np.empty(0, dtype=complex)
        if len(topology.stubs):
            at_to, row = np.divmod(topology.stubs, len(branches))
            near, far = np.where(at_to, [y_to[row], y_from[row]], [y_from[row], y_to[row]])
            y_stub = (near + far / (1 + far * impedance[row])) / np.where(at_to, 1, branches.tap[row] ** 2)
            np.add.at(y_bus, topology.stub_bus, y_stub)
        return cls(
            series=np.where(live, 1 / impedance, 0),
            y_from=live * y_from,
            y_to=live * y_to,
            tap=branches.tap,
            shift=np.radians(branches.shift_deg),
            y_bus=y_bus,
            y_stub=y_stub,
        )
