"""The outages that change more than a lane can: they are left to a full power flow."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.method import Solution


class SpecialCases(NamedTuple):
    """By the network's rows."""

    branches: Bools  # when lost
    gens: Bools
    buses: Bools  # when split off
    own_setpoint: Floats  # of each bus, for units that are cut off from the bus that they regulate
    has_dc_ties: bool

    @classmethod
    def of(cls, flow: PowerFlow, setpoints: Solution | None) -> "SpecialCases":
        problem, control, able = flow.problem, flow.control, flow.types.able
        topology, units, count = problem.topology, problem.network.gens, len(problem.network.buses)
        bus, branches, buses = topology.gen_bus, np.zeros(len(topology.from_bus), bool), np.zeros(count, bool)
        branches[topology.stubs % max(len(branches), 1)] = True  # their charging is in a bus's shunt

        # With a slack's unit, the reference may move, and with that which units hold a voltage.
        gens = topology.balances.copy()
        # The weights of a group are by bus.
        grouped = able & np.isin(bus, control.sharing.bus)
        gens |= grouped & (np.bincount(bus[able], minlength=count)[bus] > 1)
        own_setpoint = setpoints.vm if setpoints else np.ones(count)
        if not setpoints:
            own_setpoint[bus[able]] = units.vm_pu[able]
            disputed = able & (units.vm_pu != control.setpoints(units.vm_pu, own_setpoint)[control.pilot])
            gens |= able & np.isin(control.pilot, control.pilot[disputed])
            if units.zip_shares is not None:
                varies = np.any(list(vars(units.zip_shares).values()), axis=0)
                gens |= varies
                buses[bus[varies]] = True
        if units.q_share is not None:
            gens |= (
                grouped & np.isnan(units.q_share) & np.isin(control.pilot, control.pilot[units.q_share > 0])
            )
        buses[bus[gens & grouped]] = True
        if (
            node := topology.node
        ) is not None:  # jumpers decide who is in a group, and which bus is its pilot
            in_group = np.isin(node, node[np.append(control.sharing.bus, control.sharing.pilot)])
            joined = in_group & (np.bincount(node)[node] > 1)
            branches |= joined[topology.from_bus] & (node[topology.from_bus] == node[topology.to_bus])
            gens |= grouped & (joined[bus] | joined[control.pilot])
            buses[bus[grouped & (joined[bus] | joined[control.pilot])]] = True

        has_dc_ties = False
        if links := problem.dc_links:
            ends = np.array([links.from_bus, links.to_bus])[:, links.live]
            buses[ends] = True
            has_dc_ties = bool(np.not_equal(*topology.island[ends]).any())
        return cls(branches, gens & topology.live_gen, buses, own_setpoint, has_dc_ties)


def suits_lanes(flow: PowerFlow) -> bool:
    """Not if it has cut back a DC line, or if the units at a bus that others regulate hold a third."""
    sharing = flow.control.sharing
    is_chain = np.isin(sharing.bus[sharing.bus != sharing.pilot], flow.control.pilot[flow.types.able]).any()
    return not (flow.cutbacks or is_chain)
