"""Finds the elements that a list names, and makes outages of them."""

import re
from collections.abc import Iterable
from functools import cached_property

from opfcore.errors import InputError
from opfcore.model.names import MOST_LETTERS, NamedElement, Names
from opfcore.model.network import Network
from opfcore.security.outages import Outage

Element = tuple[NamedElement, int]  # a branch, gen or dc_line, and its id

_IDENTIFIER = re.compile(r"[\d-]+ '(.*)'")  # in the name of a PSS/E machine
_NUMBER = re.compile(r"[0-9]{1,18}")
_NAME_AND_KV = re.compile(r"(.*\S)\s+([0-9]+\.?[0-9]*)")


class Catalogue:
    def __init__(self, network: Network) -> None:
        self.network, self.names = network, Names(network)
        self.counted = False  # one of several elements was chosen by its place in the case
        devices: dict[str, list[int]] = {}
        for branch, group in enumerate(network.branches.group or (), 1):
            if group:
                devices.setdefault(group, []).append(branch)
        self._legs = {branch: tuple(legs) for legs in devices.values() for branch in legs}

    def legs(self, branch: int) -> tuple[int, ...]:
        """With the other branches of its device."""
        return self._legs.get(branch, (branch,))

    def outage(self, name: str, elements: Iterable[Element]) -> Outage:
        ids: dict[str, set[int]] = {"branch": set(), "gen": set(), "dc_line": set()}
        for kind, number in elements:
            ids[kind].update(self.legs(number) if kind == "branch" else [number])
        return Outage(name, *(tuple(sorted(each)) for each in ids.values()))

    def at_bus(self, bus: int) -> list[Element]:
        """All that is connected to it. Without those it is dead, and its load is lost."""
        self.names.id("bus", bus)
        return self._connected.get(bus, [])

    def of_bus(self, kind: NamedElement, bus: int) -> list[int]:
        return sorted(number for own, number in self.at_bus(bus) if own == kind)

    def bus(self, text: str) -> int:
        """From its number, its name, or its name and its kV."""
        if _NUMBER.fullmatch(text):
            return self.names.id("bus", int(text))
        if not self.names.find("bus", text) and (match := _NAME_AND_KV.fullmatch(text)):
            buses, named = self.network.buses, self.names.find("bus", match[1])
            kv = buses.base_kv[buses.rows(named)]
            if (
                len(
                    found := [
                        bus for bus, own in zip(named, kv, strict=True) if abs(own - float(match[2])) < 0.05
                    ]
                )
                == 1
            ):
                return found[0]
        return self.names.id("bus", text)

    def unit(self, bus: int, identifier: str) -> Element:
        names, units = self.network.gens.name, self.of_bus("gen", bus)
        known = [_identifier(names[unit - 1]) if names else "" for unit in units]
        return "gen", self._chosen(units, known, identifier, "machine", f"at bus {bus}")

    def branch(self, buses: list[int], circuit: str) -> Element:
        """Between two buses, or a transformer between three. They may be in any order."""
        branches, (near, *others) = self.network.branches, [self.of_bus("branch", bus) for bus in buses]
        found = [
            number
            for number in near
            if len(set(buses)) == len(buses)
            and (len(self.legs(number)) == 3) == (len(buses) == 3)
            and all(set(self.legs(number)).intersection(other) for other in others)
        ]
        known = [branches.circuit[number - 1] if branches.circuit else "" for number in found]
        place = f"between buses {' and '.join(map(str, buses))}"
        return "branch", self._chosen(found, known, circuit, "circuit", place)

    def _chosen(self, numbers: list[int], identifiers: list[str], wanted: str, noun: str, place: str) -> int:
        if not any(identifiers):
            identifiers = [str(k + 1) for k in range(len(numbers))]
            self.counted |= len(numbers) > 1
        found = [
            n for n, own in zip(numbers, identifiers, strict=True) if own.upper() == wanted.strip().upper()
        ]
        named = f"names {noun} {wanted[:MOST_LETTERS]!r} {place}"
        if len(found) > 1:
            raise InputError(f"{named}, which is ambiguous: it can be {' or '.join(map(str, found))}")
        if not found:
            others = f": it has {', '.join(map(repr, filter(None, identifiers)))}" if numbers else ""
            raise InputError(f"{named}, which {self.network.name} does not have{others}")
        return found[0]

    @cached_property
    def _connected(self) -> dict[int, list[Element]]:
        network, found = self.network, dict[int, list[Element]]()
        branches, lines = network.branches, network.dc_lines
        columns: dict[NamedElement, tuple] = {
            "branch": (branches.from_bus, branches.to_bus),
            "gen": (network.gens.bus,),
            "dc_line": (lines.from_bus, lines.to_bus) if lines else (),
        }
        for kind, ends in columns.items():
            for column in ends:
                for number, bus in enumerate(column.tolist(), 1):
                    found.setdefault(bus, []).append((kind, number))
        return found


def _identifier(name: str) -> str:
    return match[1] if (match := _IDENTIFIER.fullmatch(name)) else ""
