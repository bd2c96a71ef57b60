"""The network that is solved, derived from the user's case whenever that changes.

Its base follows from the grid's size, so that no tolerance depends on the file's base. Each end of a DC
line that holds a voltage has a converter, after the case's own units. A bus's voltage limits include those
of the units in service that regulate it. An ordinary case on 100 MVA is its own working network.
"""

from dataclasses import fields, is_dataclass, replace
from math import floor, log10
from typing import Any

import numpy as np

from opfcore.model.costs import Polynomial
from opfcore.model.injections import Roles
from opfcore.model.network import BusKind, InjectionKind, Network

USUAL_BASE_MVA = 100.0  # the tolerances are made for transmission grids on this base
LEAST_LOADING = 1e-3  # of a median branch's 1 / |z|: less load says nothing of the grid's size

# A converter's entry in each column that does not come from its line.
_CONVERTER: dict[str, Any] = {
    **dict.fromkeys(("p_mw", "p_min_mw", "p_max_mw"), 0.0),
    **dict.fromkeys(("cost", "q_cost"), Polynomial(())),
    **dict.fromkeys(("q_per_p", "q_share", "cost_per_mwh"), np.nan),
    **dict.fromkeys(("held_p_mw", "held_q_mvar", "held_vm_pu"), np.nan),
    **dict.fromkeys(("vm_max_pu", "ramp_mw_per_min"), np.inf),
    **dict.fromkeys(("forms_grid", "fixed_p", "fixed_vm"), False),
    **{"vm_min_pu": -np.inf, "holds_voltage": True, "kind": InjectionKind.CONVERTER},
    **{"name": "", "capability": (), "zip_shares": 0.0},
}


def working_base(case: Network) -> float:
    """The MVA to which tolerances refer: the largest power of ten within the grid's load, up to 100."""
    buses, gens, branches = case.buses, case.gens, case.branches
    size = max(np.hypot(buses.p_load_mw, buses.q_load_mvar).sum(), np.abs(gens.p_mw) @ gens.in_service)
    if size < USUAL_BASE_MVA:
        impedance = np.hypot(branches.r_pu, branches.x_pu) / case.base_mva
        if len(impedance := impedance[impedance > 0]):
            size = max(size, LEAST_LOADING / np.quantile(impedance, 0.75))
    if not 0 < size < USUAL_BASE_MVA:
        return USUAL_BASE_MVA
    return 10.0 ** floor(log10(size) + 1e-9)


def working_network(case: Network, base_mva: float) -> Network:
    return with_unit_voltage_limits(_with_converters(rebased(case, base_mva)))


def rebased(network: Network, base_mva: float) -> Network:
    """The same grid on another base."""
    if base_mva == network.base_mva:
        return network
    old, ratio = network.branches, base_mva / network.base_mva
    powers = {"r_pu": 1, "x_pu": 1, "b_pu": -1, "y_from_pu": -1, "y_to_pu": -1}
    columns = {n: column * ratio**k for n, k in powers.items() if (column := getattr(old, n)) is not None}
    return replace(network, base_mva=base_mva, branches=replace(old, **columns), matpower_columns=None)


def _with_converters(network: Network) -> Network:
    if (lines := network.dc_lines) is None or (lines.vm_from_pu is None and lines.vm_to_pu is None):
        return network

    def ends(name: str, default: Any) -> np.ndarray:
        """A column of the from ends, and then of the to ends."""
        columns = (getattr(lines, name.format(end)) for end in ("from", "to"))
        return np.concatenate([np.full(len(lines), default) if each is None else each for each in columns])

    gens, buses, ids = network.gens, network.buses, ends("{}_gen", 0)
    if not (count := int((new := (ids == 0) & ~np.isnan(ends("vm_{}_pu", np.nan))).sum())):
        return network
    ids[new] = len(gens) + 1 + np.arange(count)
    given = {
        "bus": ends("{}_bus", 0)[new],
        "regulated_bus": ends("{}_bus", 0)[new],
        "in_service": ends("in_service", True)[new],
        "vm_pu": ends("vm_{}_pu", np.nan)[new],
        "q_mvar": ends("q_{}_mvar", 0.0)[new],
        "q_min_mvar": ends("q_{}_min_mvar", -np.inf)[new],
        "q_max_mvar": ends("q_{}_max_mvar", np.inf)[new],
    }
    old = vars(gens) | {"kind": Roles.of(gens).kind}
    gens = replace(gens, **{n: _longer(old[n], entry, count) for n, entry in (_CONVERTER | given).items()})
    held = np.isin(buses.id, given["bus"][given["in_service"]]) & (buses.kind == BusKind.LOAD)
    (from_gen, to_gen), (q_from, q_to) = np.split(ids, 2), np.split(ends("q_{}_mvar", 0.0) * ~new, 2)
    return replace(
        network,
        gens=gens,
        buses=replace(buses, kind=np.where(held, BusKind.GENERATOR, buses.kind)),
        dc_lines=replace(lines, from_gen=from_gen, to_gen=to_gen, q_from_mvar=q_from, q_to_mvar=q_to),
    )


def _longer(column: Any, entry: Any, count: int) -> Any:
    if column is None:
        return None
    if isinstance(column, tuple):
        return column + (entry,) * count
    if is_dataclass(column) and not isinstance(column, type):
        longer = {part.name: _longer(getattr(column, part.name), entry, count) for part in fields(column)}
        return replace(column, **longer)
    return np.concatenate([column, np.broadcast_to(entry, count)])


def with_unit_voltage_limits(network: Network) -> Network:
    gens, buses = network.gens, network.buses
    if gens.vm_min_pu is None and gens.vm_max_pu is None and gens.fixed_vm is None:
        return network
    on, low, high = gens.in_service, buses.vm_min_pu.astype(float), buses.vm_max_pu.astype(float)
    row = buses.rows(gens.bus if gens.regulated_bus is None else gens.regulated_bus)
    if gens.vm_min_pu is not None:
        np.maximum.at(low, row[on], gens.vm_min_pu[on])
    if gens.vm_max_pu is not None:
        np.minimum.at(high, row[on], gens.vm_max_pu[on])
    # Ranges that do not meet leave the edge of the bus's own.
    low, high = np.minimum(low, buses.vm_max_pu), np.maximum(high, buses.vm_min_pu)
    low = np.minimum(low, high)
    if gens.fixed_vm is not None:
        fixed = on & gens.fixed_vm
        np.minimum.at(low, row[fixed], gens.vm_pu[fixed])
        np.maximum.at(high, row[fixed], gens.vm_pu[fixed])
    return replace(network, buses=replace(buses, vm_min_pu=low, vm_max_pu=high))
