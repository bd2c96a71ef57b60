"""The judges' own view of which buses are energized."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opfcore import BusKind


class Islands(NamedTuple):
    """Masks over the network's rows; `references` has one bus row for each energized island."""

    live_bus: np.ndarray
    live_gen: np.ndarray
    live_branch: np.ndarray
    references: np.ndarray


def bus_rows(network, ids):
    row_of = {bus: row for row, bus in enumerate(network.buses.id.tolist())}
    return np.array([row_of[bus] for bus in np.asarray(ids).tolist()], dtype=int)


def is_dispatchable_load(gens):
    return np.zeros(len(gens), bool) if gens.q_per_p is None else ~np.isnan(gens.q_per_p)


def find_islands(network):
    buses, gens, branches = network.buses, network.gens, network.branches
    at, near, far = (bus_rows(network, ids) for ids in (gens.bus, branches.from_bus, branches.to_bus))
    present = buses.kind != BusKind.ISOLATED
    closed = branches.in_service & present[near] & present[far]
    graph = coo_array((np.ones(closed.sum()), (near[closed], far[closed])), shape=(len(buses),) * 2)
    island = connected_components(graph, directed=False)[1]

    sources = np.flatnonzero(gens.in_service & present[at] & ~is_dispatchable_load(gens))
    reference_of = {}
    for gen in sorted(sources, key=lambda gen: (buses.kind[at[gen]] != BusKind.SLACK, -gens.p_max_mw[gen])):
        reference_of.setdefault(island[at[gen]], at[gen])
    live_bus = np.isin(island, list(reference_of))
    references = np.array(list(reference_of.values()), dtype=int)
    return Islands(live_bus, gens.in_service & live_bus[at], closed & live_bus[near], references)


def net_demand_mva(network):
    """Each bus's load, with the DC lines at their schedule."""
    demand = network.buses.p_load_mw + 1j * network.buses.q_load_mvar
    if (lines := network.dc_lines) is not None:
        np.add.at(demand, bus_rows(network, lines.from_bus), lines.p_from_mw - 1j * lines.q_from_mvar)
        np.add.at(demand, bus_rows(network, lines.to_bus), -lines.p_to_mw - 1j * lines.q_to_mvar)
    return demand
