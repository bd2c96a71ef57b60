"""Judges a contingency analysis by one power flow for each outage, from the network's own tables."""

from dataclasses import replace

import numpy as np

import opfcore


def at_setpoints(network, result):
    """The network with a result's setpoints and voltages for its own."""
    vm_pu = np.where(result.gens.vm_pu > 0, result.gens.vm_pu, 1.0)
    gens = replace(network.gens, p_mw=result.gens.p_mw, q_mvar=result.gens.q_mvar, vm_pu=vm_pu)
    buses = replace(network.buses, vm_pu=result.buses.vm_pu, va_deg=result.buses.va_deg)
    return replace(network, gens=gens, buses=buses)


def without(network, outage):
    for table in ("branches", "gens", "dc_lines"):
        if ids := getattr(outage, table):
            elements = getattr(network, table)
            running = np.ones(len(elements), bool) if elements.in_service is None else elements.in_service
            running = running & ~np.isin(np.arange(len(elements)) + 1, ids)
            network = replace(network, **{table: replace(elements, in_service=running)})
    if switches := network.switches:
        opened = (switches.place == opfcore.SwitchPlace.WHOLE) & np.isin(switches.branch, outage.branches)
        network = replace(network, switches=replace(switches, closed=switches.closed & ~opened))
    return network


def single_flow(network, outage, settings):
    security = settings.security
    shared, limits = security.sharing == "capacity", "all" if security.q_limits else "none"
    return opfcore.power_flow(without(network, outage), q_limits=limits, share_imbalance=shared)


def loadings(network, flow, settings):
    """Each branch's share of its emergency rating."""
    branches, ends = network.branches, flow.branches
    mva = np.hypot([ends.p_from_mw, ends.p_to_mw], [ends.q_from_mvar, ends.q_to_mvar])
    if settings.ratings == "current":
        vm = flow.buses.vm_pu[network.buses.rows([branches.from_bus, branches.to_bus])]
        mva /= np.where(vm > 0, vm, 1)
    first, second = branches.rate_mva, branches.rate_b_mva
    higher = False if second is None else np.isfinite(second) & (second > first)
    return mva.max(axis=0) / np.where(higher, second, first * settings.security.rating_factor).astype(float)
