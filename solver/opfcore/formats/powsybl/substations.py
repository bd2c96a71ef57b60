"""Buses and switches, from pypowsybl's bus-breaker view, and the bus at which each terminal is."""

import math
import re
from collections import Counter, defaultdict
from contextlib import AbstractContextManager
from typing import NamedTuple

from opfcore.formats.assembly import Assembly, ElementError
from opfcore.formats.placeholders import USUAL_VOLTAGE_BAND_PU
from opfcore.formats.powsybl.frames import Frames, Row, given, limit
from opfcore.formats.rows import Branch, Bus, LoadRow
from opfcore.formats.size_limits import require_counts
from opfcore.model.network import InjectionKind

# Per unit, and just above what the circuit replaces by more. A short line has only 1e-3 or less.
SWITCH_X = 2e-7
# Each switch that can be operated costs a bus. Beyond this many, disconnectors are not worth that.
MAX_SWITCHES_WITH_DISCONNECTORS = 5000
_BRANCH_SIDES = {
    "lines": "12",
    "2_windings_transformers": "12",
    "3_windings_transformers": "123",
    "boundary_lines": [""],
}


class Terminal(NamedTuple):
    bus: Bus
    is_connected: bool  # with the switches as the file has them
    is_attached: bool  # whatever the switches do
    bay: tuple[Row, ...] = ()  # the switches in series with it, which have no bus between them


class Substations:
    def __init__(self, assembly: Assembly, frames: Frames, source: str) -> None:
        self.assembly, self.frames = assembly, frames
        self._levels = frames.by_id("voltage_levels")
        self._retain_switches()
        self.nodes = frames.by_id("bus_breaker_view_buses")
        require_counts(source, buses=len(self.nodes))
        self._switches = {r.id: r for r in frames.rows("switches") if r.retained or not self._has_nodes(r)}
        self._bays: dict[str, list[Row]] = {}  # by the node of a branch's end
        self.buses: dict[str, Bus] = {}
        moved = self._find_bays()
        self._add_buses([key for key in self.nodes if key not in moved])
        for key, beyond in reversed(moved.items()):
            self.buses[key] = self.buses[beyond]

    def element(self, kind: str, row: Row) -> AbstractContextManager[None]:
        label = f"{kind} {row.name}"
        return self.assembly.element(label, label)

    def terminal(self, row: Row, side: int | str = "") -> Terminal:
        key, is_connected = getattr(row, f"bus_breaker_bus{side}_id"), getattr(row, f"connected{side}")
        if key not in self.buses:
            raise ElementError("has a terminal that is at no bus")
        is_attached = is_connected or self._has_nodes(self.nodes[key])
        return Terminal(self.buses[key], is_connected, is_attached, tuple(self._bays.get(key, ())))

    def add_switches(self) -> None:
        for row in self._switches.values():
            with self.element("switch", row):
                ends = self.buses[row.bus_breaker_bus1_id].id, self.buses[row.bus_breaker_bus2_id].id
                if ends[0] == ends[1]:
                    self.assembly.note("both its ends are at one bus, so it is left out")
                    continue
                switch = Branch(
                    from_bus=ends[0], to_bus=ends[1], name=row.name, in_service=not row.open, z=1j * SWITCH_X
                )
                switch.is_jumper = True
                self.assembly.add_switch_branch(switch)

    def _has_nodes(self, row: Row) -> bool:
        return self._levels[row.voltage_level_id].topology_kind == "NODE_BREAKER"

    def _retain_switches(self) -> None:
        switches = [row for row in self.frames.rows("switches") if self._has_nodes(row)]
        has_room, retained = len(switches) <= MAX_SWITCHES_WITH_DISCONNECTORS, []
        for row in switches:
            if has_room or row.retained or row.kind != "DISCONNECTOR":
                retained.append(row.id)
            else:
                with self.element("switch", row):
                    self.assembly.note("among so many switches, a disconnector stays as it is and has no row")
        if retained:
            self.frames.retain(retained)

    def _find_bays(self) -> dict[str, str]:
        """Takes the switches that are in series with one end of a branch, and so need no row.

        Returns the nodes that this leaves empty, each with the next one towards the busbar.
        """
        if not self._switches:
            return {}
        ends = [
            getattr(row, f"bus_breaker_bus{side}_id")
            for table, sides in _BRANCH_SIDES.items()
            for row in self.frames.rows(table)
            for side in sides
        ]
        others = (row for row in self.frames.rows("injections") if row.type != "BOUNDARY_LINE")
        occupants = Counter([*ends, *(row.bus_breaker_bus_id for row in others)])
        occupants.update(key for key, node in self.nodes.items() if _fictitious_load(node))
        beyond: dict[str, dict[str, str]] = defaultdict(dict)  # by node, and by the switch there
        for row in self._switches.values():
            beyond[row.bus_breaker_bus1_id][row.id] = row.bus_breaker_bus2_id
            beyond[row.bus_breaker_bus2_id][row.id] = row.bus_breaker_bus1_id
        moved = {}
        for end in ends:
            node = end
            while occupants[node] == len(beyond[node]) == 1 and self._has_nodes(self.nodes[node]):
                if node in beyond[node].values():
                    break
                switch, moved[node] = beyond[node].popitem()
                self._bays.setdefault(end, []).append(self._switches.pop(switch))
                node = moved[node]
                del beyond[node][switch]
                occupants[node] += 1
        return moved

    def _add_buses(self, keys: list[str]) -> None:
        assembly, frames, (low, high) = self.assembly, self.frames, USUAL_VOLTAGE_BAND_PU
        places = frames.extension("substationPosition")
        members = frames.grouped("areas_voltage_levels")
        areas = {row.voltage_level_id: k for k, rows in enumerate(members.values(), 1) for row in rows}
        busbars = {row.bus_breaker_bus_id: row.name for row in frames.rows("busbar_sections")}
        # A RAWX bus keeps its number, which pypowsybl has put in its id.
        numbers = {
            key: int(key[1:]) for key in self.nodes if frames.is_rawx and re.fullmatch(r"B\d{1,9}", key)
        }
        free = iter(range(max(numbers.values(), default=0) + 1, 2**62))
        for key in keys:
            row = self.nodes[key]
            level = self._levels[row.voltage_level_id]
            row.name = busbars.get(key, row.name)
            with self.element("bus", row):
                kv = level.nominal_v
                bus = Bus(id=numbers.get(key) or next(free), name=row.name, base_kv=kv)
                self.buses[key] = assembly.add_bus(bus)
                bus.area = areas.get(level.id, 1)
                if row.v_mag > 0:
                    bus.vm_pu, bus.va_deg = row.v_mag / kv, given(row.v_angle)
                least, most = level.low_voltage_limit / kv, level.high_voltage_limit / kv
                bus.vm_min_pu = limit(least, low if not most < low else 0.0)
                bus.vm_max_pu = limit(most, high if not least > high else math.inf)
                if math.isnan(least + most):
                    assembly.note(
                        f"a voltage limit is missing, and is taken from the band {low} to {high} pu"
                    )
                if place := places.get(level.substation_id):
                    bus.coordinates = place.longitude, place.latitude
                if power := _fictitious_load(row):
                    name = f"fictitious load at {row.name}"
                    assembly.add_load(
                        LoadRow(bus=bus.id, name=name, kind=InjectionKind.LOAD, power_mva=power)
                    )


def _fictitious_load(node: Row) -> complex:
    return complex(given(node.fictitious_p0), given(node.fictitious_q0))
