"""Seeded disturbances of a network. Each is a new network; `conditions` hands one to a tracker."""

from dataclasses import replace

import numpy as np

from opfcore import Polynomial

WALK_TICKS = 30
SMALL_WALK = 0.1  # of the walk's size
DROP = 0.8  # of the load, after the sudden drop


def scaled(network, factor):
    """Each bus's P and Q load times `factor`, which is one number or one for each bus."""
    return stressed(network, factor, factor)


def stressed(network, real, reactive):
    """The same, with a factor of its own for the reactive load."""
    buses = network.buses
    loads = {"p_load_mw": buses.p_load_mw * real, "q_load_mvar": buses.q_load_mvar * reactive}
    return replace(network, buses=replace(buses, **loads))


def walk(network, *, size=1.0, ticks=WALK_TICKS, seed=0):
    """At tick k, from 1, each load is the case's times 1 - 0.002 k + e, with e = 0.9 e + 0.003 normal."""
    random, noise = np.random.default_rng(seed), np.zeros(len(network.buses))
    steps = []
    for tick in range(1, ticks + 1):
        noise = 0.9 * noise + 0.003 * random.standard_normal(len(noise))
        steps.append(scaled(network, 1 + size * (noise - 0.002 * tick)))
    return steps


def shuffled(network, seed):
    """The load level from 0.7 to 1.05, each load 10% about it, and the costs dealt anew and scaled."""
    random, gens = np.random.default_rng(seed), network.gens
    factor = random.uniform(0.7, 1.05) * random.uniform(0.9, 1.1, len(network.buses))
    costs = list(gens.cost)
    # A condenser's empty curve on a large unit would serve all the load for nothing.
    priced = [
        gen for gen, curve in enumerate(costs) if isinstance(curve, Polynomial) and any(curve.coefficients)
    ]
    for gen, giver in zip(priced, random.permutation(priced), strict=True):
        terms = np.array(gens.cost[giver].coefficients) * random.uniform(0.5, 1.5)
        costs[gen] = Polynomial(tuple(terms.tolist()))
    return replace(scaled(network, factor), gens=replace(gens, cost=tuple(costs)))


def tripped(network, table, element_id):
    """The network with one element of `table`, "branches" or "gens", out of service."""
    elements = getattr(network, table)
    in_service = elements.in_service.copy()
    in_service[element_id - 1] = False
    return replace(network, **{table: replace(elements, in_service=in_service)})


def single_outages(network):
    """The table and id of every branch and unit in service."""
    return [
        (table, row + 1)
        for table in ("branches", "gens")
        for row in np.flatnonzero(getattr(network, table).in_service).tolist()
    ]


def loads(network):
    """The arguments of `Tracker.update` for this network's loads."""
    return {"p_load_mw": network.buses.p_load_mw, "q_load_mvar": network.buses.q_load_mvar}


def conditions(network):
    """The arguments of `Tracker.update` for this network's loads and states."""
    states = {"gen_in_service": network.gens.in_service, "branch_in_service": network.branches.in_service}
    return loads(network) | states
