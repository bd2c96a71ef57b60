"""Which voltage each unit holds, and how units at several buses share the reactive power for it.

The units that hold one electrical node are a group. Its pilot is the bus that keeps the setpoint.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.grid.topology import Topology
from opfcore.model.network import Network

WIDEST_RANGE = 100.0  # per unit: stands in for an infinite reactive limit
LEAST_WEIGHT = 1e-9  # of a bus with no range, which must still serve when it is the last of its group


class Sharing(NamedTuple):
    """Q at `bus` = offset + weight * level[pilot], for each group that is not at its pilot alone."""

    bus: Ints
    pilot: Ints
    offset: Floats
    weight: Floats  # those of a group add up to one

    def among(self, kept: Bools) -> "Sharing":
        pilot, weight = self.pilot[kept], self.weight[kept]
        return Sharing(self.bus[kept], pilot, self.offset[kept], weight / np.bincount(pilot, weight)[pilot])

    def levels(self, q: Floats) -> Floats:
        """By pilot, for this reactive power at each bus."""
        return np.asarray(np.bincount(self.pilot, q[self.bus] - self.offset, len(q)), dtype=float)

    def parts(self, levels: Floats) -> Floats:
        return self.offset + self.weight * levels[self.pilot]


NO_SHARING = Sharing(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


class VoltageControl(NamedTuple):
    pilot: Ints  # of each unit; its own bus if it holds no voltage
    measured: Ints  # the bus of the pilot's node that its own setpoint is for
    heard: Bools  # it holds a voltage, and its vm_pu is meant for its pilot's node
    sharing: Sharing

    @classmethod
    def of(cls, network: Network, topology: Topology, holds: Bools) -> "VoltageControl":
        """A unit whose remote bus is cut off holds its own.

        All units of one node act on one voltage: their own if any holds that, or else the last one's.
        """
        gens, own, island, node = network.gens, topology.gen_bus, topology.island, topology.node
        if gens.regulated_bus is None and node is None:
            return cls(own, own, holds, NO_SHARING)
        node = np.arange(len(island)) if node is None else node
        wanted = own if gens.regulated_bus is None else network.buses.rows(gens.regulated_bus)
        wanted = np.where(island[wanted] == island[own], wanted, own)
        units = np.flatnonzero(holds)
        ranked = units[np.argsort((node[wanted] == node[own])[units], kind="stable")]
        target, pilot_of_node = np.zeros((2, len(node)), np.int64)
        target[node[own[ranked]]] = node[wanted[ranked]]
        heard = holds & (node[wanted] == target[node[own]])
        pilot_of_node[node[wanted[heard]]] = wanted[heard]
        pilot = np.where(holds, pilot_of_node[target[node[own]]], own)
        shared = holds & np.isin(pilot, pilot[pilot != own])
        sharing = _sharing(network, own, pilot, shared) if shared.any() else NO_SHARING
        return cls(pilot, np.where(heard, wanted, pilot), heard, sharing)

    def setpoints(self, of_units: Floats, elsewhere: Floats) -> Floats:
        """By bus. Where the units of a group differ, the last one's counts."""
        vm = elsewhere.astype(float)
        vm[self.pilot[self.heard]] = of_units[self.heard]
        return vm


def _sharing(network: Network, own: Ints, pilot: Ints, units: Bools) -> Sharing:
    """In proportion to q_share if all of a group have one; else all stand at one share of their range."""
    gens = network.gens
    bus, first, place = np.unique(own[units], return_index=True, return_inverse=True)
    low, high = (
        np.bincount(place, (limit[units] / network.base_mva).clip(-WIDEST_RANGE, WIDEST_RANGE))
        for limit in (gens.q_min_mvar, gens.q_max_mvar)
    )
    group, offset, weight = pilot[units][first], (low + high) / 2, high - low
    if gens.q_share is not None:
        share = np.bincount(place, gens.q_share[units])
        stated = (np.bincount(group, share) > 0)[group]  # not with a NaN
        offset, weight = np.where(stated, 0.0, offset), np.where(stated, share, weight)
    return Sharing(bus, group, offset, np.maximum(weight, LEAST_WEIGHT)).among(np.ones(len(bus), dtype=bool))
