"""Whether an unfinished answer is worse for the grid than leaving the last setpoints in force."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

import opfcore
from opfcore import BusKind, DcLines, Network, Result
from opfd.bus.columns import Bools, Floats
from opfd.core.severity import excess_pu

# By how much, in per unit, each measure of `_excesses` may be above that of holding. The first two are the
# tolerance of any limit. The last keeps a reactive excess, at which a unit's limiter merely acts, from
# excusing a grave one elsewhere.
MARGINS_PU = np.array([1e-4, 1e-4, 0.03])


def is_worse_than_holding(
    result: Result, network: Network, last: Result | None, ratings: Literal["power", "current"] = "power"
) -> bool:
    """`network` has the present conditions. With no `last` setpoints, the plant is taken to be at its own."""
    at_last = network if last is None else _at_setpoints(network, last)
    held = opfcore.power_flow(at_last, share_imbalance=True, ratings=ratings)
    if held.status == "failed":
        return False
    return bool((_excesses(result, network) > _excesses(held, network) + MARGINS_PU).any())


def _excesses(result: Result, network: Network) -> Floats:
    """The largest excess over a limit, their sum, and the largest that is not a unit's."""
    base, unbalanced = opfcore.working_base(network), 0.0
    on_grid: list[float] = []
    on_units: list[float] = []
    for violation in result.violations:
        # A power flow sheds no load: its shortage shows as a unit beyond its bounds.
        if violation.kind not in opfcore.LIMIT_KINDS or violation.kind.startswith("power"):
            unbalanced += excess_pu(violation, base)
        else:
            (on_units if violation.kind.startswith("reactive") else on_grid).append(
                excess_pu(violation, base)
            )
    every = [unbalanced, *on_grid, *on_units]
    return np.array([max(every), sum(every), max([unbalanced, *on_grid])])


def _at_setpoints(network: Network, last: Result) -> Network:
    """What was out of service then has no setpoint, and stays where the network has it."""
    buses, gens, branches = network.buses, network.gens, network.branches
    lines = network.dc_lines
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
        dc_lines=lines and replace(lines, **_dc_setpoints(lines, last)),
        gens=replace(gens, zip_shares=None, **_where(is_set, last.gens, gens, "p_mw", "q_mvar", "vm_pu")),
        branches=replace(branches, **_where(is_moved, last.branches, branches, "tap", "shift_deg")),
    )


def _dc_setpoints(lines: DcLines, last: Result) -> dict[str, Any]:
    is_set = last.dc_lines.vm_from_pu > 0
    columns = _where(is_set, last.dc_lines, lines, "p_from_mw", "p_to_mw")
    for name in ("vm_from_pu", "vm_to_pu"):
        if (vm_pu := getattr(lines, name)) is not None:
            columns |= _where(is_set & ~np.isnan(vm_pu), last.dc_lines, lines, name)
    return columns


def _where(is_new: Bools, new: object, old: object, *names: str) -> dict[str, Any]:
    return {name: np.where(is_new, getattr(new, name), getattr(old, name)) for name in names}
