"""Finds the elements that a list names, and makes outages of them."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from opfcore.model.names import NamedElement, Names
from opfcore.model.network import Network
from opfcore.security.outages import Outage

Element = tuple[NamedElement, int]  # a branch, gen or dc_line, and its id


class Entry(NamedTuple):
    """An outage as a file has it. If some of it cannot be followed, each mistake has a line and a cause."""

    name: str
    line: int
    elements: list[Element]
    mistakes: list[tuple[int, str]]


class Catalogue:
    def __init__(self, network: Network) -> None:
        self.network, self.names = network, Names(network)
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
