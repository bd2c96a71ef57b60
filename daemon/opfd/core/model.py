"""A case and a configuration that were loaded together, and what follows from the two alone."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import Raw

from opfcore import InputError, Names, Network, SettingsError, resolve_settings
from opfd.bus.columns import Floats, Ints, encode, pack
from opfd.config import Config
from opfd.core.fields import TABLES

Places = dict[str, list[tuple[int, ...]]]


class NetworkModel:
    """Never changes, so any thread may read it. A reload makes another."""

    def __init__(self, network: Network, config: Config) -> None:
        buses, gens, branches = network.buses, network.gens, network.branches
        self.network, self.config, self.names = network, config, Names(network)
        ids = {"bus": buses.id, "gen": np.arange(1, len(gens) + 1), "branch": np.arange(1, len(branches) + 1)}
        self.ids = {name: ids[table.element] for name, table in TABLES.items()}
        self.packed_ids = {table: pack(ids) for table, ids in self.ids.items()}
        ends = {"bus": [buses.id], "gen": [gens.bus], "branch": [branches.from_bus, branches.to_bus]}
        # The rows of the buses at which each element is, a row for each of its ends.
        self.ends = {element: buses.rows(ends[element]) for element in ends}
        self.bus_row = {bus: row for row, bus in enumerate(buses.id.tolist())}
        # By where it is, an element is still known when rows are added to its file.
        self.places = {name: _places(*ends[table.element]) for name, table in TABLES.items()}
        self.ramp_mw = _ramp_mw(network, config, self.names)
        description = _describe(network, config, self.ids)
        self.version = hashlib.sha256(encode(description)).hexdigest()[:12]
        self.description = Raw(encode(description | {"version": self.version}))

    def bus_rows(self, element: str, element_id: int) -> tuple[int, ...]:
        """The buses at which an element is; none if this case has no such element."""
        if element == "bus":
            return (self.bus_row[element_id],) if element_id in self.bus_row else ()
        return tuple(int(end[element_id - 1]) for end in self.ends[element] if element_id <= len(end))

    def label(self, element: str, element_id: int) -> str:
        """An element as an operator knows it."""
        network, row = self.network, element_id - 1
        if element == "bus":
            names, row, text = network.buses.name, self.bus_row[element_id], f"bus {element_id}"
        elif element == "gen":
            names, text = network.gens.name, f"unit {element_id} at bus {network.gens.bus[row]}"
        else:
            ends = f"{network.branches.from_bus[row]}-{network.branches.to_bus[row]}"
            names, text = network.branches.name, f"branch {element_id}, {ends}"
        return f"{text} ({names[row]})" if names and names[row] else text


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


def _describe(network: Network, config: Config, ids: dict[str, Ints]) -> dict[str, Any]:
    settings = resolve_settings(config.settings, network)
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
        "gens": {"id": ids["gens"]} | gens,
        "branches": {"id": ids["branches"]} | branches,
        "taps": _rows_as_columns(settings.taps, "branch min max steps"),
        "shifters": _rows_as_columns(settings.shifters, "branch min_deg max_deg steps"),
        "shunts": _rows_as_columns(settings.shunts, "bus min_mvar max_mvar steps"),
    }


def _columns(table: object, names: str) -> dict[str, Any]:
    return {name: getattr(table, name) for name in names.split()}


def _rows_as_columns(rows: Iterable[object], names: str) -> dict[str, Any]:
    return {name: [getattr(row, name) for row in rows] for name in names.split()}
