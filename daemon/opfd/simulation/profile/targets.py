"""What each column of a profile drives, and whether its numbers are megawatts or factors."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from opfcore import Names, Network
from opfd.csvfile.sheet import Sheet

LARGEST_FACTOR = 5.0  # a larger number is not taken for a factor unless its column says so
SMALLEST_SHARE = 0.05  # of the case's value: a column that never reaches it is not taken for megawatts

Quantity = Literal["load", "available"]
Scope = Literal["system", "area", "bus", "gen"]

# For each unit: whether it is power, and what one of it is in MW or as a factor.
UNITS = {
    "mw": (True, 1.0),
    "kw": (True, 1e-3),
    "gw": (True, 1e3),
    "factor": (False, 1.0),
    "pu": (False, 1.0),
    "%": (False, 0.01),
}
_UNIT_WORDS = {
    **dict.fromkeys(("percent", "pct"), "%"),
    **dict.fromkeys(("scale", "scaling", "multiplier", "factors", "faktor", "facteur"), "factor"),
}
SCOPE_WORDS: dict[str, Scope] = {
    **dict.fromkeys(("area", "region"), "area"),
    **dict.fromkeys(("bus", "node"), "bus"),
    **dict.fromkeys(("gen", "generator", "unit"), "gen"),
}
_FILLER = {"load", "demand", "system", "total", "all", "p", "pd", "power", "value", "profile"}
_FILLER |= {"in", "at", "of"}
_AVAILABLE = {"wind", "solar", "available", "pmax", "max"}
_FORMS = "'load', 'area 2', 'bus 101', 'gen 5', 'wind', or the name of a bus or unit in the case"


@dataclass(frozen=True, eq=False)
class Target:
    """The load of some buses, or the available power of some units."""

    quantity: Quantity
    scope: Scope
    label: str
    rows: NDArray[np.intp]  # of the buses or the units

    def base_mw(self, network: Network) -> float:
        column = network.buses.p_load_mw if self.quantity == "load" else network.gens.p_max_mw
        return float(column[self.rows].sum())


def split_unit(header: str) -> tuple[list[str], str | None]:
    """A header's words without its unit, and that unit."""
    words = _words(re.sub(r"\bp\.u\b|\bper[ _-]unit\b", "pu", header, flags=re.IGNORECASE))
    units = [_UNIT_WORDS.get(word, word) for word in words]
    rest = [word for word, unit in zip(words, units, strict=True) if unit not in UNITS]
    return rest, next((unit for unit in reversed(units) if unit in UNITS), None)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?|%", text.casefold())


class ElementNames:
    """Finds buses and units by their names, whatever the case and punctuation."""

    def __init__(self, network: Network) -> None:
        self._names = Names(network, spelling=lambda name: tuple(_words(name)))

    def find(self, name: str, scope: Scope | None = None) -> list[str]:
        """Each in a form such as 'bus 2'."""
        elements: tuple[Literal["bus", "gen"], ...] = ("bus", "gen")
        return [
            f"{element} {number}"
            for element in elements
            if scope in (None, element)
            for number in self._names.find(element, name)
        ]

    def in_header(self, header: str) -> list[str]:
        """A name alone, or after a word such as 'bus'; and perhaps a unit."""
        words, _ = split_unit(header)
        # These words have lost their capitals. The space keeps them from being taken for an exact name.
        found = self.find(header) or self.find(f"{' '.join(words)} ")
        if not found and words and (scope := SCOPE_WORDS.get(words[0])):
            return self.find(f"{' '.join(words[1:])} ", scope)
        return found


class TargetFinder:
    """Matches one file's headers to a network."""

    def __init__(
        self,
        sheet: Sheet,
        headers: list[str],
        network: Network,
        numbers: str | None,
        wind_units: tuple[int | str, ...],
    ) -> None:
        self._sheet, self._network, self._alone = sheet, network, len(headers) == 1
        self._wind_units = wind_units
        self._bare = [number for header in headers if (number := _bare_number(header)) is not None]
        self._bare_scope = numbers
        self._names = ElementNames(network)

    def find(self, header: str) -> Target:
        words, _ = split_unit(header)
        if not header:
            raise self._sheet.error(f"a column has no header; name it {_FORMS}")
        if (number := _bare_number(header)) is not None:
            return self._target(header, "load", self._scope_of_bare_numbers(), number)
        kinds = _AVAILABLE.intersection(words)
        match [word for word in words if word not in _FILLER | _AVAILABLE]:
            case [word, digits] if word in SCOPE_WORDS and digits.isdecimal():
                scope = SCOPE_WORDS[word]
                quantity: Quantity = "available" if kinds or scope == "gen" else "load"
                return self._target(header, quantity, scope, int(digits), kinds)
            case _ if named := self._names.in_header(header):
                if len(named) > 1:
                    choices = " or ".join(map(repr, named[:10]))
                    raise self._sheet.error(f"several elements have the name {header!r}; write {choices}")
                return self.find(named[0])
            case []:
                return self._target(header, "available" if kinds else "load", "system", 0, kinds)
            case _ if self._alone and not kinds and _is_some_load(words):
                return self._target(header, "load", "system", 0)
        raise self._sheet.error(f"cannot tell what column {header!r} drives; name it {_FORMS}")

    def _scope_of_bare_numbers(self) -> Scope:
        if self._bare_scope is None:
            buses = self._network.buses
            rows = buses.rows(self._bare)
            are_areas = np.isin(self._bare, buses.area)
            # A column for each of several areas, and for nothing else, is no accident.
            is_every_area = len(self._bare) > 1 and set(self._bare) == set(buses.area.tolist())
            if are_areas.all() and (rows >= 0).all() and buses.p_load_mw[rows].any() and not is_every_area:
                first = self._bare[0]
                raise self._sheet.error(
                    f"column '{first}' can be an area or a bus of {self._network.name}; name it "
                    f"'area {first}' or 'bus {first}', or set `numbers` in the scenario's [[profile]]"
                )
            self._bare_scope = "area" if are_areas.sum() >= (rows >= 0).sum() else "bus"
        return "area" if self._bare_scope == "area" else "bus"

    def _target(
        self, header: str, quantity: Quantity, scope: Scope, number: int, kinds: set[str] | None = None
    ) -> Target:
        network = self._network
        label = "the system" if scope == "system" else f"{scope} {number}"
        rows = element_rows(network, scope, number)
        if not len(rows):
            raise self._sheet.error(f"column {header!r}: {network.name} has no {label}")
        if quantity == "available" and scope != "gen":
            units = np.isin(network.gens.bus, network.buses.id[rows])
            kind = "solar" if kinds and "solar" in kinds else "wind"
            marked = units & self._renewables(kind)
            rows = np.flatnonzero(marked if marked.any() or scope != "bus" else units)
            if not len(rows):
                raise self._sheet.error(
                    f"column {header!r}: no unit in {label} is known to be of that kind; name the column "
                    "'gen 5', or list wind_units = [5, 6] in the scenario's [[profile]]"
                )
            label = f"the {kind} units of {label}" if marked.any() else f"the units of {label}"
        return Target(quantity, scope, label, rows)

    def _renewables(self, kind: str) -> NDArray[np.bool_]:
        gens = self._network.gens
        if kind == "wind" and self._wind_units:
            return np.isin(np.arange(1, len(gens) + 1), self._wind_units)
        marks = {"wind"} if kind == "wind" else {"solar", "pv", "rtpv"}
        return np.array([bool(marks.intersection(_words(name))) for name in gens.name or [""] * len(gens)])


def element_rows(network: Network, scope: Scope, number: int) -> NDArray[np.intp]:
    """The rows of a scope's buses, or the row of its unit; none if the network has no such thing."""
    if scope == "system":
        return np.arange(len(network.buses))
    if scope == "gen":
        return np.flatnonzero(np.arange(1, len(network.gens) + 1) == number)
    return np.flatnonzero((network.buses.area if scope == "area" else network.buses.id) == number)


def _is_some_load(words: list[str]) -> bool:
    """Such as 'Actual Total Load' or 'Netzlast'."""
    text = " ".join(words)
    return bool(re.search("load|demand|consum|last|charge|carga", text)) and not re.search(
        r"\d|var|\bq\b", text
    )


def _bare_number(header: str) -> int | None:
    words = [word for word in split_unit(header)[0] if word not in _FILLER]
    match = re.fullmatch(r"(\d{1,15})(?:\.0+)?", words[0]) if len(words) == 1 else None
    return int(match[1]) if match else None


def infer_unit(sheet: Sheet, columns: list[tuple[str, float, float]]) -> str:
    """The one unit that suits all these columns, each given as header, largest value and the case's MW."""
    too_large = [column for column in columns if column[1] > LARGEST_FACTOR]
    peak, base = sum(column[1] for column in columns), sum(abs(column[2]) for column in columns)
    can_be_mw = SMALLEST_SHARE * base <= peak <= LARGEST_FACTOR * base or (base == 0 and bool(too_large))
    if can_be_mw != (not too_large):
        return "mw" if can_be_mw else "factor"
    header, peak, base = (too_large or columns)[0]
    doubt = "can be MW or a factor" if can_be_mw else "looks like neither MW nor a factor"
    raise sheet.error(
        f"column {header!r} {doubt}: it reaches {peak:g} where the case has {base:g} MW; add 'MW', "
        "'factor' or '%' to its header, or set `unit` in the scenario's [[profile]]"
    )
