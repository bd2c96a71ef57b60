"""Which elements are connected and energized, and where each island's slack is."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore.arrays import Bools, Ints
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
        has_source = np.bincount(gen_bus[source], minlength=count) > 0
        energized = np.bincount(part[has_source], minlength=parts) > 0
        live_bus = energized[part]
        island = np.where(live_bus, np.cumsum(energized)[part] - 1, -1)

        # The first slack bus with a unit is the reference; failing that, the bus with most capacity.
        declared = has_source & (buses.kind == BusKind.SLACK)
        capacity = np.bincount(gen_bus[source], gens.p_max_mw[source], minlength=count)
        candidates = np.flatnonzero(has_source)
        ranked = candidates[np.argsort(np.where(declared, -np.inf, -capacity)[candidates], kind="stable")]
        ranked = ranked[np.argsort(~declared[ranked], kind="stable")]
        reference = ranked[np.unique(island[ranked], return_index=True)[1]]
        slack_bus = declared.copy()
        slack_bus[reference] = True
        live_gen, live_branch = gens.in_service & live_bus[gen_bus], closed & live_bus[from_bus]
        return cls(gen_bus, from_bus, to_bus, island, live_bus, live_gen, live_branch, reference, slack_bus)
