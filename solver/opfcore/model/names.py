"""Finds an element by its id or its name. Whatever takes an id from a user takes it through here."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal

from opfcore.errors import InputError
from opfcore.model.network import Network

# A switched shunt's id is its bus's number. A load's is its row of `Network.loads`.
NamedElement = Literal["bus", "gen", "branch", "load", "shunt", "switch", "dc_line"]
Reference = int | str  # an id, or a name

MOST_CANDIDATES = 10  # that an error lists
MOST_LETTERS = 80  # of a name that an error quotes

_TABLES = {
    "bus": ("buses", "bus"),
    "gen": ("gens", "generator"),
    "branch": ("branches", "branch"),
    "load": ("loads", "load"),
    "shunt": ("switched_shunts", "bus"),
    "switch": ("switches", "switch"),
    "dc_line": ("dc_lines", "DC line"),
}
_LABELLED = re.compile(r"(\w+\[\d+\]) (.+)", re.DOTALL)  # pandapower's table and index, then the user's name
_ID = re.compile(r"-?[0-9]{1,18}")
_QUOTED = re.compile(r"([\d-]+) '(.*)'")  # PSS/E's buses, and identifier


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class Names:
    """A name that is exact is preferred to one that is the same only by its `spelling`.

    That is, by default, without regard to case and to runs of spaces. `line[3] Feeder` is also known as
    `line[3]` and as `Feeder`, and `101 '1'` as `101 1`.
    """

    def __init__(self, network: Network, spelling: Callable[[str], Hashable] = _folded) -> None:
        self._network, self._spellings = network, (str, spelling)
        self._indexes: dict[str, list[dict[Hashable, list[int]]]] = {}
        self._bus_ids: set[int] | None = None

    def id(self, element: NamedElement, reference: Reference) -> int:
        """Text is a name, even if it is all digits.

        Raises `InputError`, worded to follow what gave the reference: "names branch 7, which ...".
        """
        noun, case = _TABLES[element][1], self._network.name
        if not isinstance(reference, str):
            known = self._ids(element)
            if reference not in known:
                extent = f": its rows are 1 to {len(known)}" if known and isinstance(known, range) else ""
                raise InputError(f"names {noun} {reference}, which {case} does not have{extent}")
            return int(reference)
        found, named = self.find(element, reference), f"names {noun} {reference[:MOST_LETTERS]!r}"
        if not found:
            hint = ": give an id as a number, not as text" if reference.isdecimal() else ""
            raise InputError(f"{named}, which {case} does not have{hint}")
        if len(found) > 1:
            listed = [self._candidate(element, each) for each in found[:MOST_CANDIDATES]]
            rest = [f"{len(found) - len(listed)} more"] * (len(found) > len(listed))
            raise InputError(f"{named}, which is ambiguous: it can be {' or '.join(listed + rest)}")
        return found[0]

    def element(self, text: str) -> tuple[NamedElement, int]:
        """What may have an outage, from "branch:12", "gen:3" or "dc_line:1". A name may stand for the id."""
        kind, _, reference = text.partition(":")
        for element in ("branch", "gen", "dc_line"):
            if kind == element and (reference := reference.strip()):
                return element, self.id(element, int(reference) if _ID.fullmatch(reference) else reference)
        raise InputError(
            f"names {text[:MOST_LETTERS]!r}, but an element is like branch:12, gen:3 or dc_line:1"
        )

    def find(self, element: NamedElement, name: str) -> list[int]:
        """The ids of all that have this name."""
        if element not in self._indexes:
            self._indexes[element] = [self._index(element, spelling) for spelling in self._spellings]
        for index, spelling in zip(self._indexes[element], self._spellings, strict=True):
            if found := index.get(spelling(name)):
                return list(found)
        return []

    def _ids(self, element: NamedElement) -> range | set[int]:
        if element not in ("bus", "shunt"):
            return range(1, len(self._table(element) or ()) + 1)
        self._bus_ids = self._bus_ids or set(self._network.buses.id.tolist())
        return self._bus_ids

    def _table(self, element: NamedElement) -> Any:
        return getattr(self._network, _TABLES[element][0])

    def _index(self, element: NamedElement, spelling: Callable[[str], Hashable]) -> dict[Hashable, list[int]]:
        index: dict[Hashable, dict[int, None]] = {}
        for number, name in self._named(element):
            forms = [name]
            if labelled := _LABELLED.fullmatch(name):
                forms += labelled.groups()
            elif quoted := _QUOTED.fullmatch(name):
                forms.append(" ".join(quoted.groups()))
            for key in filter(None, map(spelling, forms)):
                index.setdefault(key, {})[number] = None
        return {key: list(numbers) for key, numbers in index.items()}

    def _named(self, element: NamedElement) -> Iterator[tuple[int, str]]:
        if element == "shunt":
            yield from self._named("bus")
        if (table := self._table(element)) is None:
            return
        ids = table.id if element == "bus" else table.bus if element == "shunt" else range(1, len(table) + 1)
        for names in (table.name, getattr(table, "group", None)):
            yield from zip(map(int, ids), names or (), strict=False)

    def _candidate(self, element: NamedElement, number: int) -> str:
        """With what tells it from its namesakes."""
        noun, table, row = _TABLES[element][1], self._table(element), number - 1
        if element in ("bus", "shunt"):
            kv = self._network.buses.base_kv[self._network.buses.rows(number)]
            return f"bus {number} ({kv:g} kV)" if kv else f"bus {number}"
        if element == "switch":
            place = f"on branch {table.branch[row]}"
        elif element in ("gen", "load"):
            place = f"at bus {table.bus[row]}"
        else:
            place = f"{table.from_bus[row]}-{table.to_bus[row]}"
        name = f"{table.name[row][:MOST_LETTERS]!r}, " if table.name else ""
        return f"{noun} {number} ({name}{place})"
