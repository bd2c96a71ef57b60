"""Which elements are connected and energized, and where each island's slack is."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore.arrays import Bools, Ints
from opfcore.model.limits import Element
from opfcore.model.network import BusKind, Network


@dataclass(frozen=True, eq=False)
class Topology:
    """Indices are 0-based rows of the network's tables."""

    gen_bus: Ints
    from_bus: Ints
    to_bus: Ints
    island: Ints  # of each bus, from 0; -1 where no generator reaches it
    live_bus: Bools
    live_gen: Bools  # in service, at a live bus
    live_branch: Bools  # in service, between live buses
    source: Bools  # of each generator: it is live, and no dispatchable load
    reference: Ints  # for each island, the bus that keeps its angle
    slack_bus: Bools  # the file's slack buses that have a unit, and a stand-in where an island has none

    @classmethod
    def of(cls, network: Network) -> "Topology":
        buses, gens, branches = network.buses, network.gens, network.branches
        count = len(buses)
        rows = buses.rows(np.concatenate([gens.bus, branches.from_bus, branches.to_bus]))
        gen_bus, from_bus, to_bus = np.split(rows, [len(gens), len(gens) + len(branches)])
        connected = buses.kind != BusKind.ISOLATED
        closed = branches.in_service & connected[from_bus] & connected[to_bus]
        graph = coo_array((np.ones(closed.sum()), (from_bus[closed], to_bus[closed])), shape=(count, count))
        parts, part = connected_components(graph, directed=False)

        # A dispatchable load cannot energize an island.
        source = gens.in_service & connected[gen_bus]
        if gens.q_per_p is not None:
            source &= np.isnan(gens.q_per_p)
        energized = np.bincount(part[gen_bus[source]], minlength=parts) > 0
        live_bus = energized[part]
        island = np.where(live_bus, np.cumsum(energized)[part] - 1, -1)
        live = live_bus, gens.in_service & live_bus[gen_bus], closed & live_bus[from_bus]
        slack = _slack(network, gen_bus, source, island)
        return cls(gen_bus, from_bus, to_bus, island, *live, source, *slack)

    def live(self, element: Element) -> Bools:
        return getattr(self, f"live_{element}")

    def slack_changes(self, network: Network) -> bool:
        """Whether the capacities that this network has make another bus a slack."""
        if (network.buses.kind[self.reference] == BusKind.SLACK).all():
            return False
        return bool((_slack(network, self.gen_bus, self.source, self.island)[0] != self.reference).any())


def _slack(network: Network, gen_bus: Ints, source: Bools, island: Ints) -> tuple[Ints, Bools]:
    """An island's reference is its first slack bus with a unit; failing that, its bus with most capacity."""
    candidates, slack = np.unique(gen_bus[source]), np.zeros(len(island), dtype=bool)
    slack[candidates] = declared = network.buses.kind[candidates] == BusKind.SLACK
    capacity = np.bincount(gen_bus[source], network.gens.p_max_mw[source], len(island))[candidates]
    ranked = candidates[np.lexsort((np.where(declared, 0, -capacity), ~declared))]
    reference = ranked[np.unique(island[ranked], return_index=True)[1]]
    slack[reference] = True
    return reference, slack
