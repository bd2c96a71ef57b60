"""Whether an unfinished answer is worse for the grid than leaving the last setpoints in force."""

from dataclasses import replace
from typing import Any

import numpy as np

import opfcore
from opfcore import BusKind, Network, Result
from opfd.bus.columns import Bools, Floats
from opfd.core.severity import excess_pu

# By how much, in per unit, each measure of `_excesses` may be above that of holding. The first two are the
# tolerance of any limit. The last keeps a reactive excess, at which a unit's limiter merely acts, from
# excusing a grave one elsewhere.
MARGINS_PU = np.array([1e-4, 1e-4, 0.03])


def is_worse_than_holding(result: Result, network: Network, last: Result | None) -> bool:
    """`network` has the present conditions. With no `last` setpoints, the plant is taken to be at its own."""
    held = opfcore.power_flow(network if last is None else _at_setpoints(network, last), share_imbalance=True)
    if held.status == "failed":
        return False
    return bool((_excesses(result, network) > _excesses(held, network) + MARGINS_PU).any())


def _excesses(result: Result, network: Network) -> Floats:
    """The largest excess over a limit, their sum, and the largest that is not a unit's."""
    base, gens, p_mw = network.base_mva, network.gens, result.gens.p_mw
    # A power flow sheds no load: its shortage shows as a unit beyond its bounds.
    beyond_mw = np.abs(p_mw - p_mw.clip(gens.p_min_mw, gens.p_max_mw))[result.gens.vm_pu > 0].sum()
    unbalanced = beyond_mw / base
    on_grid: list[float] = []
    on_units: list[float] = []
    for violation in result.violations:
        if violation.kind not in opfcore.LIMIT_KINDS:
            unbalanced += excess_pu(violation, base)
        else:
            (on_units if violation.element == "gen" else on_grid).append(excess_pu(violation, base))
    every = [unbalanced, *on_grid, *on_units]
    return np.array([max(every), sum(every), max([unbalanced, *on_grid])])


def _at_setpoints(network: Network, last: Result) -> Network:
    """What was out of service then has no setpoint, and stays where the network has it."""
    buses, gens, branches = network.buses, network.gens, network.branches
    is_set, is_live = last.gens.vm_pu > 0, last.buses.vm_pu > 0
    is_moved = np.isin(last.branches.id, last.controlled_branches) & (last.branches.tap > 0)
    b_shunt_mvar = buses.b_shunt_mvar.copy()
    np.add.at(b_shunt_mvar, buses.rows(last.shunts.bus), last.shunts.b_mvar)
    # A unit regulates its voltage wherever it is, as it does in the optimization.
    sources = gens.bus if gens.q_per_p is None else gens.bus[np.isnan(gens.q_per_p)]
    is_regulated = np.isin(buses.id, sources) & (buses.kind == BusKind.LOAD)
    return replace(
        network,
        buses=replace(
            buses,
            kind=np.where(is_regulated, BusKind.GENERATOR, buses.kind),
            b_shunt_mvar=b_shunt_mvar,
            **_where(is_live, last.buses, buses, "vm_pu", "va_deg"),
        ),
        gens=replace(gens, **_where(is_set, last.gens, gens, "p_mw", "q_mvar", "vm_pu")),
        branches=replace(branches, **_where(is_moved, last.branches, branches, "tap", "shift_deg")),
    )


def _where(is_new: Bools, new: object, old: object, *names: str) -> dict[str, Any]:
    return {name: np.where(is_new, getattr(new, name), getattr(old, name)) for name in names}
