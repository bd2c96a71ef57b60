"""Readings of a solved network, as its meters would give them."""

from dataclasses import replace
from functools import cache

import numpy as np

import opfcore
from peers import published

FLOWS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"


def exact_readings(network, flow, *, ends=FLOWS):
    """Every voltage, load and unit, and these flows of every branch. `flow` is any result of the network."""
    buses = network.buses
    has_load = (buses.p_load_mw != 0) | (buses.q_load_mvar != 0)
    return {
        ("bus", "vm_pu"): flow.buses.vm_pu.copy(),
        ("load", "p_mw"): np.where(has_load, buses.p_load_mw, np.nan),
        ("load", "q_mvar"): np.where(has_load, buses.q_load_mvar, np.nan),
        ("gen", "p_mw"): flow.gens.p_mw.copy(),
        ("gen", "q_mvar"): flow.gens.q_mvar.copy(),
        **{("branch", name): getattr(flow.branches, name).copy() for name in ends},
    }


def noisy(readings, rng, meters=None):
    meters = meters or opfcore.Meters()
    return {
        key: rng.normal(values, np.nan_to_num(meters.sigma(key[1], values)))
        for key, values in readings.items()
    }


def thinned(readings, rng, share):
    """Each reading is kept with this chance."""
    return {
        key: np.where(rng.random(len(values)) < share, values, np.nan) for key, values in readings.items()
    }


def with_column(network, table, **columns):
    return replace(network, **{table: replace(getattr(network, table), **columns)})


def with_wrong_impedances(network, rng, share=0.05):
    """Each resistance and each reactance is off by a normal share of its own."""
    r, x = 1 + share * rng.standard_normal((2, len(network.branches)))
    return with_column(network, "branches", r_pu=network.branches.r_pu * r, x_pu=network.branches.x_pu * x)


def at_optimum(network):
    """The network with its optimal setpoints, at which PGLib's cases have a power flow."""
    best = opfcore.solve(network)
    vm = np.where(best.gens.vm_pu > 0, best.gens.vm_pu, 1.0)
    return with_column(network, "gens", p_mw=best.gens.p_mw, q_mvar=best.gens.q_mvar, vm_pu=vm)


@cache
def solved_case(name):
    """A published case at its optimum, and its power flow."""
    network = at_optimum(published.read(name))
    return network, opfcore.power_flow(network)
