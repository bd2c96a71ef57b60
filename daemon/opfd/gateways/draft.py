"""Drafts a point map from a case: every usual reading and every control, at addresses that count up."""

import csv
import io
import os
from collections import Counter
from collections.abc import Iterator
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

import opfcore
from opfcore import InputError, Network, Settings
from opfd.csvfile.elements import TABLE_OF
from opfd.gateways.point_map import MAP_VERSION, PORTS
from opfd.gateways.points import STATES, TYPES

_FIRST_COMMAND = 1_000_000  # of IEC 104, beyond any reading's address
_DEADBANDS = {"p_mw": 0.1, "p_from_mw": 0.1, "q_mvar": 0.1, "vm_pu": 0.0005}
_COLUMNS = (
    *("station", "table", "address", "type", "direction", "element", "id", "quantity"),
    *("scale", "offset", "min", "max", "deadband", "name"),
)
_SETTINGS = """\
host = "127.0.0.1"
port = {port}
scan_s = 1.0

[write]
enabled = false  # check each point of the direction "write", and its bounds, before you set this
"""


class _Signal(NamedTuple):
    element: str
    id: int
    quantity: str
    bounds: tuple[Any, Any] | None = None  # of a setpoint


def write_draft(path: Path, protocol: str, case: str, network: Network, settings: Settings) -> Path:
    """Write the map and its table, whose path is returned. No file is overwritten."""
    table = path.with_suffix(".csv")
    if protocol not in PORTS:
        raise InputError(f"the protocol is {protocol!r}, but must be one of {', '.join(PORTS)}")
    if table == path:
        raise InputError(f"{path} would be the table too: give the map a name that ends in .toml")
    for each in filter(os.path.lexists, (path, table)):
        raise InputError(f"{each} exists already: remove it, or choose another name")
    if Path(case).exists() and not Path(case).is_absolute():
        case = os.path.relpath(Path(case).resolve(), path.resolve().parent)
    head = {"version": MAP_VERSION, "protocol": protocol, "case": case, "points": table.name}
    resolved = opfcore.resolve_settings(settings, network)
    text = io.StringIO()
    columns = [name for name in _COLUMNS if name != "table" or protocol == "modbus"]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        _rows([*_readings(network, resolved), *_setpoints(network, resolved)], protocol, network)
    )
    try:
        table.write_text(text.getvalue(), encoding="utf-8")
        path.write_text(tomli_w.dumps(head) + _SETTINGS.format(port=PORTS[protocol]), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    return table


def _readings(network: Network, settings: Settings) -> Iterator[_Signal]:
    buses = network.buses
    is_loaded = (buses.p_load_mw != 0) | (buses.q_load_mvar != 0)
    for element, ids, quantities in (
        ("load", buses.id[is_loaded], ("p_mw", "q_mvar")),
        ("bus", buses.id, ("vm_pu",)),
        ("gen", _ids(network.gens), ("in_service", "p_mw", "q_mvar")),
        ("branch", _ids(network.branches), ("in_service", "p_from_mw", "q_from_mvar")),
        ("branch", [tap.branch for tap in settings.taps], ("tap",)),
        ("branch", [shifter.branch for shifter in settings.shifters], ("shift_deg",)),
        ("shunt", [shunt.bus for shunt in settings.shunts], ("b_mvar",)),
        ("switch", _part_switches(network), ("closed",)),
        ("dc_line", _ids(network.dc_lines), ("in_service", "p_from_mw")),
    ):
        yield from (_Signal(element, int(each), quantity) for each in ids for quantity in quantities)


def _setpoints(network: Network, settings: Settings) -> Iterator[_Signal]:
    gens, buses, lines = network.gens, network.buses, network.dc_lines
    holds_q = np.zeros(len(gens), bool) if gens.holds_voltage is None else ~gens.holds_voltage
    holds_q[[int(unit.id) - 1 for unit in settings.units if unit.control == "reactive"]] = True
    if gens.q_per_p is not None:
        holds_q |= ~np.isnan(gens.q_per_p)
    regulated = buses.rows(gens.bus if gens.regulated_bus is None else gens.regulated_bus)
    for row, bus in enumerate(regulated):
        yield _Signal("gen", row + 1, "p_mw", (gens.p_min_mw[row], gens.p_max_mw[row]))
        if holds_q[row]:
            yield _Signal("gen", row + 1, "q_mvar", (gens.q_min_mvar[row], gens.q_max_mvar[row]))
        else:
            yield _Signal("gen", row + 1, "vm_pu", (buses.vm_min_pu[bus], buses.vm_max_pu[bus]))
    for tap in settings.taps:
        yield _Signal("branch", int(tap.branch), "tap", (tap.min, tap.max))
    for shifter in settings.shifters:
        yield _Signal("branch", int(shifter.branch), "shift_deg", (shifter.min_deg, shifter.max_deg))
    for shunt in settings.shunts:
        yield _Signal("shunt", int(shunt.bus), "b_mvar", (shunt.min_mvar, shunt.max_mvar))
    for line in settings.dc_lines:
        given = (line.min_mw, "p_min_mw"), (line.max_mw, "p_max_mw")
        low, high = (
            column[int(line.id) - 1]
            if bound is None and (column := getattr(lines, name)) is not None
            else bound
            for bound, name in given
        )
        yield _Signal("dc_line", int(line.id), "p_from_mw", (low, high))


def _rows(signals: list[_Signal], protocol: str, network: Network) -> Iterator[dict[str, Any]]:
    used: Counter[str] = Counter()
    bus_rows = {bus: row for row, bus in enumerate(network.buses.id.tolist())}
    for element, number, quantity, bounds in signals:
        is_state = quantity in STATES
        table = "holding" if bounds else "discrete" if is_state else "input"
        if protocol == "modbus":
            kind = "bit" if is_state else "float32"
            station, address = divmod(used[table], 2**16)  # a full unit goes on in the next
        else:
            kind, table = "double" if is_state else "float", "commands" if bounds else "readings"
            station, address = 0, used[table] + 1 + _FIRST_COMMAND * bool(bounds)
        used[table] += TYPES[protocol][kind].size
        is_at_bus = element in ("bus", "load", "shunt")
        names = getattr(network, "buses" if is_at_bus else TABLE_OF[element]).name
        name = names[bus_rows[number] if is_at_bus else number - 1] if names else ""
        row = {"station": station + 1, "table": table, "address": address, "type": kind, "scale": 1}
        row |= {
            "direction": "write" if bounds else "read",
            "element": element,
            "id": number,
            "quantity": quantity,
        }
        # A spreadsheet would take such a name for a formula.
        row["name"] = f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name
        if bounds:
            row["min"], row["max"] = (_cell(bound) for bound in bounds)
            row["deadband"] = _DEADBANDS.get(quantity, 0)
        yield row


def _cell(bound: float | None) -> str:
    return "" if bound is None or not isfinite(bound) else np.format_float_positional(bound, 8, trim="-")


def _ids(table: Any) -> range:
    return range(1, len(table or ()) + 1)


def _part_switches(network: Network) -> list[int]:
    """A switch that is a whole branch has that branch's point."""
    places = network.switches.place.tolist() if network.switches else []
    return [row + 1 for row, place in enumerate(places) if place != opfcore.SwitchPlace.WHOLE]
