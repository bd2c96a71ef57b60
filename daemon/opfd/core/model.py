"""A case and a configuration that were loaded together, and what follows from the two alone."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import Raw

from opfcore import (
    InjectionKind,
    InputError,
    Names,
    Network,
    Outage,
    Settings,
    SettingsError,
    SwitchPlace,
    list_outages,
    resolve_settings,
    with_interfaces,
)
from opfd.bus.columns import Bools, Floats, Ints, encode, pack
from opfd.config import Config
from opfd.core.fields import CONDITION_TABLES, FIELDS, NOUNS, TABLES

Places = dict[str, list[tuple[int, ...]]]
OutageList = tuple[tuple[Outage, ...], tuple[str, ...]]  # with the warnings of its files


class NetworkModel:
    """Never changes, so any thread may read it. A reload makes another."""

    def __init__(self, network: Network, config: Config, listed: OutageList | None = None) -> None:
        """Without `listed`, it reads the outages that the configuration names."""
        self.settings = resolve_settings(config.settings, network)
        network = with_interfaces(network, self.settings)
        self.network, self.config, self.names = network, config, Names(network)
        buses, ends = network.buses, _ends(network)
        self.ids = {
            name: buses.id if table.element == "bus" else np.arange(1, len(ends[table.element][0]) + 1)
            for name, table in TABLES.items()
        }
        self.packed_ids = {table: pack(ids) for table, ids in self.ids.items()}
        # Those of which messages tell: a table of further elements is there only if the case has some.
        self.tables = {
            name: table
            for name, table in CONDITION_TABLES.items()
            if len(self.ids[name]) or table.element in ("gen", "branch")
        }
        self.nothing_held = Raw(encode(dict.fromkeys(self.tables, ())))
        # The rows of the buses at which each element is, a row for each of its ends.
        self.ends = {element: buses.rows(ends[element]) for element in ends}
        self.bus_row = {bus: row for row, bus in enumerate(buses.id.tolist())}
        # The rows of the switches that are whole branches, and of those branches.
        self.whole_switches = _whole_switches(network)
        # By where it is, an element is still known when rows are added to its file.
        marks = _marks(network)
        self.places = {
            name: _places(*ends[table.element], *marks.get(table.element, ()))
            for name, table in TABLES.items()
        }
        self.controlled_dc_lines = _controlled_dc_lines(network, self.settings)
        self.ramp_mw = _ramp_mw(network, config, self.names)
        self.outages, self.outage_warnings = listed or _outage_list(network, self.settings)
        description = _describe(network, self.settings)
        self.version = hashlib.sha256(encode(description)).hexdigest()[:12]
        self.description = Raw(encode(description | {"version": self.version}))

    def row(self, table: str, element_id: int) -> int:
        """In a table of telemetry."""
        return self.bus_row[element_id] if TABLES[table].element == "bus" else element_id - 1

    def outage_row(self, name: str) -> int | None:
        """In "branch:12", the element's name may stand for its id."""
        with suppress(InputError):
            if all(outage.name != name for outage in self.outages):
                name = "{}:{}".format(*self.names.element(name))
        return next((row for row, outage in enumerate(self.outages) if outage.name == name), None)

    def bus_rows(self, element: str, element_id: int) -> tuple[int, ...]:
        """The buses at which an element is; none if this case has no such element."""
        if element == "bus":
            return (self.bus_row[element_id],) if element_id in self.bus_row else ()
        if element == "interface":
            branches = (each.branches for each in self.network.interfaces[element_id - 1 : element_id])
            return tuple(
                bus for ids in branches for id in ids for bus in self.bus_rows("branch", abs(int(id)))
            )
        return tuple(int(end[element_id - 1]) for end in self.ends[element] if element_id <= len(end))

    def label(self, element: str, element_id: int) -> str:
        """An element as an operator knows it."""
        network, row = self.network, element_id - 1
        if element == "interface":
            return f"interface {element_id} ({network.interfaces[row].name})"
        if element == "bus":
            names, row, text = network.buses.name, self.bus_row[element_id], f"bus {element_id}"
        elif element == "gen":
            names, text = network.gens.name, f"unit {element_id} at bus {network.gens.bus[row]}"
        elif element == "load":
            assert network.loads
            names, text = network.loads.name, f"load at bus {network.loads.bus[row]}"
        else:
            table = {"branch": network.branches, "switch": network.switches, "dc_line": network.dc_lines}
            ends = "-".join(map(str, network.buses.id[self.ends[element][:, row]]))
            names, text = getattr(table[element], "name", None), f"{NOUNS[element]} {element_id}, {ends}"
        return f"{text} ({names[row]})" if names and names[row] else text


def _outage_list(network: Network, settings: Settings) -> OutageList:
    """Also of the elements that are out of service, since telemetry may bring them back."""
    if settings.security.mode == "off":
        return (), ()
    tables = {name: table for name in ("branches", "gens", "dc_lines") if (table := getattr(network, name))}
    running = {name: replace(table, in_service=np.ones(len(table), bool)) for name, table in tables.items()}
    return list_outages(replace(network, **running), settings)


def _ends(network: Network) -> dict[str, list[Ints]]:
    """The numbers of the buses at which each element is. A switch is at those of its branch."""
    branches, lines, none = network.branches, network.dc_lines, np.empty(0, np.int64)
    switched = network.switches.branch - 1 if network.switches else none
    return {
        "bus": [network.buses.id],
        "gen": [network.gens.bus],
        "branch": [branches.from_bus, branches.to_bus],
        "load": [network.loads.bus if network.loads else none],
        "switch": [branches.from_bus[switched], branches.to_bus[switched]],
        "dc_line": [lines.from_bus, lines.to_bus] if lines else [none, none],
    }


def _marks(network: Network) -> dict[str, list[Ints]]:
    """What tells an element from others at its buses, beside their order."""
    marks = {}
    if network.loads:
        marks["load"] = [np.array([zlib.crc32(name.encode(errors="replace")) for name in network.loads.name])]
    if network.switches:
        marks["switch"] = [network.switches.place]
    return marks


def _whole_switches(network: Network) -> tuple[Ints, Ints] | None:
    if not (switches := network.switches):
        return None
    rows = np.flatnonzero(switches.place == SwitchPlace.WHOLE)
    return rows, switches.branch[rows] - 1


def _places(*buses: Ints) -> list[tuple[int, ...]]:
    """Each element's buses, and its number among those that share them."""
    seen: Counter[tuple[int, ...]] = Counter()
    places = []
    for place in zip(*(column.tolist() for column in buses), strict=True):
        seen[place] += 1
        places.append((*place, seen[place]))
    return places


def _ramp_mw(network: Network, config: Config, names: Names) -> Floats | None:
    """How far each unit can move within the horizon; None if no unit is limited."""
    gens, named = network.gens, set()
    per_minute = np.full(len(gens), np.inf)
    size = np.maximum(np.abs(gens.p_max_mw), np.abs(gens.p_min_mw))
    per_minute[size > 0] = size[size > 0] * config.setpoints.ramp_percent_per_min / 100
    if config.setpoints.case_ramps and (own := gens.ramp_mw_per_min) is not None:
        per_minute = np.where((own > 0) & np.isfinite(own), own, per_minute)
    for ramp in config.ramps:
        try:
            unit = names.id("gen", ramp.gen)
        except InputError as error:
            raise SettingsError(f"[[ramp]] {error}") from None
        if unit in named:
            raise SettingsError(f"[[ramp]] names generator {unit} twice")
        named.add(unit)
        per_minute[unit - 1] = ramp.mw_per_min
    return per_minute * config.setpoints.ramp_horizon_s / 60 if np.isfinite(per_minute).any() else None


def _describe(network: Network, settings: Settings) -> dict[str, Any]:
    east, north = (None, None) if network.buses.coordinates is None else network.buses.coordinates.T
    buses = _columns(network.buses, "id name kind area base_kv vm_min_pu vm_max_pu p_load_mw q_load_mvar")
    gens = _columns(network.gens, "name bus in_service p_min_mw p_max_mw q_min_mvar q_max_mvar")
    branches = _columns(
        network.branches,
        "name from_bus to_bus is_transformer in_service r_pu x_pu rate_mva angle_min_deg angle_max_deg",
    )
    return {
        "name": network.name,
        "base_mva": network.base_mva,
        "objective": settings.objective,
        "buses": buses | {"east": east, "north": north},
        "gens": _numbered(network.gens) | gens,
        "branches": _numbered(network.branches) | branches,
        "taps": _rows_as_columns(settings.taps, "branch min max steps"),
        "shifters": _rows_as_columns(settings.shifters, "branch min_deg max_deg steps"),
        "shunts": _rows_as_columns(settings.shunts, "bus min_mvar max_mvar steps"),
        **dict(_further_elements(network, settings)),
    }


def _further_elements(network: Network, settings: Settings) -> Iterator[tuple[str, dict[str, Any]]]:
    """Only the tables that the case has."""
    if loads := network.loads:
        kinds = [InjectionKind(kind).name.lower() for kind in loads.kind.tolist()]
        yield "loads", _numbered(loads) | _columns(loads, "name bus p_mw q_mvar") | {"kind": kinds}
    if switches := network.switches:
        places = [SwitchPlace(place).name.lower() for place in switches.place.tolist()]
        yield "switches", _numbered(switches) | _columns(switches, "name branch closed") | {"place": places}
    if lines := network.dc_lines:
        columns = _numbered(lines) | _columns(lines, "name from_bus to_bus")
        columns |= {column: FIELDS[field].of(network) for column, field in TABLES["dc_lines"].fields.items()}
        yield "dc_lines", columns | {"controlled": _controlled_dc_lines(network, settings)}


def _controlled_dc_lines(network: Network, settings: Settings) -> Bools:
    ids = np.arange(1, len(network.dc_lines or ()) + 1)
    return np.isin(ids, [line.id for line in settings.dc_lines])


def _numbered(table: Sized) -> dict[str, Any]:
    return {"id": np.arange(1, len(table) + 1)}


def _columns(table: object, names: str) -> dict[str, Any]:
    return {name: getattr(table, name) for name in names.split()}


def _rows_as_columns(rows: Iterable[object], names: str) -> dict[str, Any]:
    return {name: [getattr(row, name) for row in rows] for name in names.split()}
