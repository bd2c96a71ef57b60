"""Finds where a network contradicts itself.

This runs inside every cold solve, so each rule is one pass over whole columns, and words are
made only for the rows that break it.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from opfcore.arrays import Bools, Ints
from opfcore.errors import CaseError
from opfcore.model.costs import Cost, PiecewiseLinear, Polynomial
from opfcore.model.network import (
    BusKind,
    InjectionKind,
    Interface,
    Network,
    SwitchPlace,
    TapRanges,
    ZipShares,
)

Table = Literal["bus", "gen", "branch", "gencost", "dcline", "load", "switch", "switched shunt"]

# A point of a cost curve may lie above the curve's convex hull by this share of its largest cost.
# Points rounded to four digits dent a straight curve by about that much.
ROUNDING_DENT = 1e-3
MAX_LISTED = 10  # findings in one error message
MAX_INTERFACES = 1000  # the optimizer factors a dense matrix with a row for each

_FINITE = {
    "bus": {
        "p_load_mw": "Pd",
        "q_load_mvar": "Qd",
        "g_shunt_mw": "Gs",
        "b_shunt_mvar": "Bs",
        "vm_pu": "Vm",
        "va_deg": "Va",
    },
    "gen": {"p_mw": "Pg", "q_mvar": "Qg", "vm_pu": "Vg"},
    "branch": {
        "r_pu": "r",
        "x_pu": "x",
        "b_pu": "b",
        "tap": "ratio",
        "shift_deg": "shift",
        "y_from_pu": "shunt admittance",
        "y_to_pu": "shunt admittance",
    },
    "dcline": {
        "p_from_mw": "Pf",
        "p_to_mw": "Pt",
        "q_from_mvar": "Qf",
        "q_to_mvar": "Qt",
        "loss_share": "loss1",
    },
    "load": {"p_mw": "P", "q_mvar": "Q"},
    "switched shunt": {"b_mvar": "B"},
}


class Finding(NamedTuple):
    """A problem in words, and the 0-based row that has it."""

    text: str
    table: str = ""
    row: int = 0
    origin: int | str = 0  # for one that is in no row: its line, or its name in the file


def require_sound(network: Network) -> None:
    """Raise `CaseError` if no solve could make sense of the network."""
    if found := contradictions(network):
        raise refusal([f"{network.name}: {finding.text}" for finding in found])


def refusal(problems: Sequence[str]) -> CaseError:
    """One error for many problems, a line each."""
    more = len(problems) - MAX_LISTED
    rest = [f"and {more} more, which `opfd check` lists"] if more > 0 else []
    return CaseError("\n".join([*problems[:MAX_LISTED], *rest]))


def contradictions(network: Network) -> list[Finding]:
    """Every contradiction. Limits and costs of elements that are out of service do not count."""
    if not len(network.buses):
        return [Finding("there are no buses")]
    if uneven := list(_uneven_columns(network)):
        return uneven
    found = [*_numbers(network), *_connections(network), *_buses(network), *_gens(network)]
    found += [*_injections(network), *_dc_lines(network), *_shares(network), *_interfaces(network)]
    return [*found, *_branches(network), *_costs(network), *_tied_reactive_costs(network)]


def is_connectable(network: Network) -> bool:
    """Whether the elements at least form a graph."""
    return len(network.buses) > 0 and not any(_uneven_columns(network)) and not any(_connections(network))


def label(network: Network, table: str, row: int) -> str:
    """An element as its user knows it."""
    if table == "bus":
        return f"bus {network.buses.id[row]}"
    if table == "gen":
        return f"generator {row + 1} at bus {network.gens.bus[row]}"
    if table in ("load", "switch", "switched shunt"):
        return f"{table} {dict(_tables(network))[table]['name'][row] or row + 1}"
    lines = network.branches if table == "branch" else network.dc_lines
    assert lines is not None
    kind = f"branch {row + 1}" if table == "branch" else "the DC line"
    return f"{kind} from bus {lines.from_bus[row]} to bus {lines.to_bus[row]}"


def _about(network: Network, table: Table, row: int, text: str) -> Finding:
    return Finding(f"{label(network, table, row)} {text}", table, row)


def _rows(broken: Bools) -> list[int]:
    return broken.nonzero()[0].tolist()


def _tables(network: Network) -> Iterator[tuple[Table, dict]]:
    yield "bus", vars(network.buses)
    yield "gen", vars(network.gens)
    yield "branch", vars(network.branches)
    optional: dict[Table, object] = {
        "dcline": network.dc_lines,
        "load": network.loads,
        "switch": network.switches,
    }
    optional["switched shunt"] = network.switched_shunts
    yield from ((table, vars(rows)) for table, rows in optional.items() if rows is not None)


def _uneven_columns(network: Network) -> Iterator[Finding]:
    for table, columns in _tables(network):
        count = len(next(iter(columns.values())))
        for name, column in columns.items():
            for part in vars(column).values() if isinstance(column, TapRanges | ZipShares) else (column,):
                if part is not None and len(part) != count:
                    yield Finding(f"the {table} table has {count} rows, but its {name} has {len(part)}")


def _numbers(network: Network) -> Iterator[Finding]:
    if not 0 < network.base_mva < math.inf:
        yield Finding(f"the base power is {network.base_mva:g} MVA; it must be above zero", "baseMVA")
    for table, columns in _tables(network):
        for name, word in _FINITE.get(table, {}).items():
            if (column := columns[name]) is not None:
                for row in _rows(~np.isfinite(column)):
                    yield _about(network, table, row, f"has {word} {column[row]:g}; it must be finite")


def _connections(network: Network) -> Iterator[Finding]:
    """Every column that refers to another element, or to a kind."""
    ends: list[tuple[Table, Ints]] = []
    numbers = {
        "from_gen": ("generator", 0, len(network.gens)),
        "to_gen": ("generator", 0, len(network.gens)),
        "branch": ("branch", 1, len(network.branches)),
        "place": ("place", 0, max(SwitchPlace)),
        "kind": ("kind", 0, max(InjectionKind)),
    }
    for table, columns in _tables(network):
        for name, column in columns.items():
            if column is not None and name.endswith("bus"):
                ends.append((table, column))
            elif column is not None and name in numbers and table != "bus":
                word, least, most = numbers[name]
                for row in _rows((column < least) | (column > most)):
                    yield _about(network, table, row, f"names {word} {column[row]}, which does not exist")
    ids = network.buses.id
    if np.isin(np.concatenate([buses for _, buses in ends]), ids).all():
        return
    for table, buses in ends:
        for row in _rows(~np.isin(buses, ids)):
            yield _about(network, table, row, f"names bus {buses[row]}, which does not exist")


def _bounds(
    network: Network, table: Table, used: Bools, pair: tuple[np.ndarray, np.ndarray], word: str, unit: str
) -> Iterator[Finding]:
    low, high = pair
    for row in _rows(used & ~((low <= high) & (low < np.inf) & (high > -np.inf))):
        lower, upper = f"{word}min {low[row]:.10g} {unit}", f"{word}max {high[row]:.10g} {unit}"
        text = (
            f"{lower} above {upper}" if low[row] > high[row] else f"{lower} and {upper}, which nothing meets"
        )
        yield _about(network, table, row, f"has {text}")


def _buses(network: Network) -> Iterator[Finding]:
    buses = network.buses
    if not (buses.id[1:] > buses.id[:-1]).all():
        order = np.argsort(buses.id, kind="stable")
        for row in order[1:][np.diff(buses.id[order]) == 0].tolist():
            yield _about(network, "bus", row, "is listed more than once")
    for row in _rows((buses.kind < BusKind.LOAD) | (buses.kind > BusKind.ISOLATED)):
        yield _about(network, "bus", row, f"has type {buses.kind[row]}; the types are 1 to 4")
    used = buses.kind != BusKind.ISOLATED
    yield from _bounds(network, "bus", used, (buses.vm_min_pu, buses.vm_max_pu), "V", "pu")
    for row in _rows(used & (buses.vm_max_pu <= 0) & (buses.vm_min_pu <= buses.vm_max_pu)):
        yield _about(network, "bus", row, f"has Vmax {buses.vm_max_pu[row]:g} pu; it must be above zero")


def _gens(network: Network) -> Iterator[Finding]:
    gens = network.gens
    yield from _bounds(network, "gen", gens.in_service, (gens.p_min_mw, gens.p_max_mw), "P", "MW")
    yield from _bounds(network, "gen", gens.in_service, (gens.q_min_mvar, gens.q_max_mvar), "Q", "MVAr")
    for row in _rows(gens.in_service & (gens.vm_pu <= 0)):
        yield _about(network, "gen", row, f"has Vg {gens.vm_pu[row]:g} pu; it must be above zero")


def _injections(network: Network) -> Iterator[Finding]:
    gens = network.gens
    if gens.vm_min_pu is not None and gens.vm_max_pu is not None:
        yield from _bounds(network, "gen", gens.in_service, (gens.vm_min_pu, gens.vm_max_pu), "V", "pu")
    if gens.q_share is not None:
        for row in _rows(gens.in_service & ((gens.q_share < 0) | np.isinf(gens.q_share))):
            yield _about(network, "gen", row, f"has a reactive share of {gens.q_share[row]:g}")
    for row, points in enumerate(gens.capability or ()):
        if not all(math.isfinite(sum(point)) for point in points):
            yield _about(network, "gen", row, "has a capability curve with a point that is not finite")
        elif any(left[0] >= right[0] for left, right in pairwise(points)):
            yield _about(network, "gen", row, "has a capability curve that is not in order of rising output")
        elif gens.in_service[row] and any(low > high for _, low, high in points):
            yield _about(network, "gen", row, "has a capability curve with Qmin above Qmax")


def _shares(network: Network) -> Iterator[Finding]:
    for table, columns in _tables(network):
        if (shares := columns.get("zip_shares")) is not None:
            for row in _rows(~np.isfinite(sum(vars(shares).values()))):
                yield _about(network, table, row, "depends on voltage by a share that is not finite")
    if (vm := network.buses.load_vm_pu) is not None:
        for row in _rows(~((vm > 0) & (vm < np.inf))):
            yield _about(network, "bus", row, f"has its load at {vm[row]:g} pu; that must be above zero")


def _dc_lines(network: Network) -> Iterator[Finding]:
    if (lines := network.dc_lines) is None:
        return
    used = np.ones(len(lines), dtype=bool) if lines.in_service is None else lines.in_service
    for low, high, word, unit in (
        (lines.p_min_mw, lines.p_max_mw, "P", "MW"),
        (lines.q_from_min_mvar, lines.q_from_max_mvar, "Qf", "MVAr"),
        (lines.q_to_min_mvar, lines.q_to_max_mvar, "Qt", "MVAr"),
    ):
        if low is not None and high is not None:
            yield from _bounds(network, "dcline", used, (low, high), word, unit)
    for vm in (lines.vm_from_pu, lines.vm_to_pu):
        for row in _rows(used & ((vm <= 0) | np.isinf(vm))) if vm is not None else ():
            yield _about(network, "dcline", row, "has a voltage setpoint that is not finite and above zero")
    if lines.loss_share is not None:
        for row in _rows(used & (np.abs(lines.loss_share) >= 1)):
            yield _about(network, "dcline", row, f"loses {lines.loss_share[row]:g} MW for each MW")


def interface_fault(interface: Interface, network: Network) -> str | None:
    branches, low, high = interface.branches, interface.min_mw, interface.max_mw
    if not interface.name.strip():
        return "needs a name"
    if not branches:
        return "has no branches"
    seen: set[int] = set()
    for branch in branches:
        if isinstance(branch, str) or not 0 < abs(branch) <= len(network.branches):
            return f"has branch {branch!r}, but their ids are 1 to {len(network.branches)}"
        if abs(branch) in seen:
            return f"has branch {abs(branch)} twice"
        seen.add(abs(branch))
    if not (low <= high and low < math.inf and high > -math.inf):
        return f"has limits of {low:g} to {high:g} MW, which no flow is within"
    return None


def _interfaces(network: Network) -> Iterator[Finding]:
    if len(network.interfaces) > MAX_INTERFACES:
        yield Finding(f"there are {len(network.interfaces):,} interfaces, but the most is {MAX_INTERFACES:,}")
    names: set[str] = set()
    for row, interface in enumerate(network.interfaces):
        if fault := "is given twice" if interface.name in names else interface_fault(interface, network):
            yield Finding(f"interface {interface.name!r} {fault}", "if.lims", row)
        names.add(interface.name)


def _branches(network: Network) -> Iterator[Finding]:
    branches = network.branches
    used = branches.in_service
    for row in _rows(branches.from_bus == branches.to_bus):
        if used[row]:
            yield _about(network, "branch", row, "has both ends at one bus")
    for row in _rows(branches.tap <= 0):
        yield _about(network, "branch", row, f"has ratio {branches.tap[row]:g}; it must be above zero")
    for row in _rows(used & ~(branches.rate_mva > 0)):
        yield _about(network, "branch", row, f"has a rating of {branches.rate_mva[row]:g} MVA")
    yield from _bounds(
        network, "branch", used, (branches.angle_min_deg, branches.angle_max_deg), "ang", "deg"
    )


def _costs(network: Network) -> Iterator[Finding]:
    gens = network.gens
    for curves, word, first in ((gens.cost, "cost", 0), (gens.q_cost, "reactive cost", len(gens))):
        for row, curve in enumerate(curves or ()):
            if type(curve) is Polynomial and math.isfinite(sum(curve.coefficients)):
                continue
            if fault := cost_fault(curve, gens.in_service[row]):
                yield Finding(f"{label(network, 'gen', row)} has a {word} {fault}", "gencost", first + row)


def _tied_reactive_costs(network: Network) -> Iterator[Finding]:
    """A dispatchable load's Q follows its P, so only a smooth cost of Q can be folded into that of P."""
    gens = network.gens
    if gens.q_cost is None or gens.q_per_p is None:
        return
    for row in _rows(gens.in_service & (np.abs(gens.q_per_p) > 0)):
        if isinstance(curve := gens.q_cost[row], PiecewiseLinear) and len(curve.corners()) > 2:
            text = (
                "is a dispatchable load with a piecewise-linear reactive cost, which is not supported; "
                "give it a polynomial one, or add it to its real cost"
            )
            yield Finding(f"{label(network, 'gen', row)} {text}", "gencost", len(gens) + row)


def cost_fault(curve: Cost, in_service: bool) -> str | None:
    if not isinstance(curve, PiecewiseLinear):
        return (
            None if all(map(math.isfinite, curve.coefficients)) else "with a coefficient that is not finite"
        )
    points = curve.points
    if len(points) < 2:
        return "with fewer than two points"
    if not math.isfinite(sum(x + y for x, y in points)):
        return "with a point that is not finite"
    if any(left[0] >= right[0] for left, right in pairwise(points)):
        return "whose points are not in order of rising output"
    if not in_service or len(corners := curve.corners()) == len(points):
        return None
    x, y = np.array(points).T
    dent = y - np.interp(x, *np.array(corners).T)
    if dent.max() > ROUNDING_DENT * np.abs(y).max():
        return f"that is not convex: its slope falls at {x[dent.argmax()]:g}"
    return None
