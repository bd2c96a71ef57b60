"""Reads a CSV table of readings, one to a row, into the estimator's columns."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from opfcore import InputError, Names, Network, read_text
from opfd.csvfile.elements import element_and_quantity, element_id, named_header, names_a_load
from opfd.csvfile.numbers import MISSING, decimal_mark, read_numbers
from opfd.csvfile.sheet import Column, Sheet, read_sheet

MAX_BYTES = 64 * 2**20  # every reading of 100,000 buses takes half of it
MOST_VALUE = 1e12
MOST_MISTAKES = 10  # that are listed

REQUIRED = "element", "id", "quantity", "value"
_POWERS = "p_mw", "q_mvar"
_STATES = {"true": "1", "false": "0"}
QUANTITIES = {
    "bus": ("vm_pu",),
    "load": _POWERS,
    "gen": (*_POWERS, "in_service"),
    "branch": ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "tap", "shift_deg", "in_service"),
    "shunt": ("b_mvar",),
    "switch": ("closed",),
    "dc_line": ("p_from_mw", "in_service"),
}
_EXACT = {"tap", "shift_deg", "b_mvar", "in_service", "closed"}
_TABLES = {"gen": "gens", "branch": "branches", "switch": "switches", "dc_line": "dc_lines"}
_UNIT = re.compile(r" ?(%|[kmg]w|mvar|pu)$", re.IGNORECASE)

Key = tuple[str, str]


class ReadingsFile:
    """`values` and `sigmas` are as `opfcore.estimate` takes them. Raises `InputError` with every mistake."""

    def __init__(self, path: Path, network: Network) -> None:
        self.values: dict[Key, NDArray[np.float64]] = {}
        self.sigmas: dict[Key, NDArray[np.float64]] = {}
        self._network, self._names = network, Names(network)
        self._bus_row = {bus: row for row, bus in enumerate(network.buses.id.tolist())}
        self._lines: dict[tuple[Key, int], int] = {}
        sheet = read_sheet(
            read_text(path, MAX_BYTES), str(path), named_header(REQUIRED, ("sigma", "quality"))
        )
        columns = {column.header: column for column in sheet.columns}
        others = [repr(name[:40]) for name in columns if name not in (*REQUIRED, "sigma", "quality")]
        self.warnings = [f"{path}: not used: column {', '.join(others[:MOST_MISTAKES])}"] * bool(others)
        mistakes = []
        for row, cause in self._read(sheet, columns):
            mistakes.append(str(sheet.error(cause, row)))
            if len(mistakes) == MOST_MISTAKES:
                mistakes.append("and perhaps more")
                break
        if mistakes or not self.values:
            raise InputError("\n".join(mistakes) or f"{path}: the table has no readings")

    def _read(self, sheet: Sheet, columns: dict[str, Column]) -> Iterator[tuple[int, str]]:
        """Takes the rows in, and yields the mistakes."""
        blank = Column("", [""] * len(sheet.lines))
        element, ids, quantity, value = (columns[name] for name in REQUIRED)
        given = [value, columns.get("sigma", blank)]
        bare = [Column(each.header, [_bare(cell) for cell in each.cells]) for each in given]
        mark = decimal_mark(sheet, bare)
        values, sigmas = (read_numbers(sheet, column, mark).tolist() for column in bare)
        for row, quality in enumerate(columns.get("quality", blank).cells):
            try:
                key = element_and_quantity(element.cells[row], quantity.cells[row], QUANTITIES)
                place = self._row_of(key[0], ids.cells[row], mark)
                for column in given:
                    _require_unit(column.cells[row], key[1])
                if _is_usable(quality) and values[row] == values[row]:
                    self._add(key, place, values[row], sigmas[row], sheet.lines[row])
            except InputError as error:
                yield row, str(error)

    def _row_of(self, element: str, cell: str, mark: str) -> int:
        if element == "load" and names_a_load(self._names, cell, mark):
            return self._bus_of_load(cell)
        return self._row_in(element, element_id(self._names, element, cell, mark))

    def _row_in(self, element: str, number: int) -> int:
        return number - 1 if element in _TABLES else self._bus_row[number]

    def _bus_of_load(self, name: str) -> int:
        try:
            row = self._names.id("load", name) - 1
        except InputError as error:
            raise InputError(f"it {error}") from None
        loads = self._network.loads
        assert loads is not None
        if np.count_nonzero(loads.bus == (bus := int(loads.bus[row]))) > 1:
            raise InputError(f"{name!r} is one of several at bus {bus}: give their sum, with the id {bus}")
        return self._bus_row[bus]

    def _add(self, key: Key, row: int, value: float, sigma: float, line: int) -> None:
        element, quantity = key
        if first := self._lines.get((key, row)):
            raise InputError(f"this {element}'s {quantity} is on line {first} already")
        self._lines[key, row] = line
        if quantity in ("in_service", "closed") and value not in (0, 1):
            raise InputError(f"{quantity} is {value:g}, but must be true or false, or 1 or 0")
        if abs(value) > MOST_VALUE or (quantity == "tap" and value <= 0):
            raise InputError(f"{quantity} cannot be {value:g}")
        if quantity not in _EXACT and (sigma <= 0 or sigma > MOST_VALUE):
            raise InputError(f"sigma cannot be {sigma:g}: give one above zero, or leave it empty")
        if key not in self.values:
            self.values[key] = np.full(len(getattr(self._network, _TABLES.get(element, "buses"))), np.nan)
            if quantity not in _EXACT:
                self.sigmas[key] = self.values[key].copy()
        self.values[key][row] = value
        if key in self.sigmas:
            self.sigmas[key][row] = sigma


def _bare(cell: str) -> str:
    return _STATES.get(cell.lower()) or _UNIT.sub("", cell)


def _require_unit(cell: str, quantity: str) -> None:
    if cell.lower() in _STATES and quantity not in ("in_service", "closed"):
        raise InputError(f"{quantity} must be a number, not {cell!r}")
    if (unit := _UNIT.search(cell)) and not quantity.endswith(f"_{unit[1].lower()}"):
        raise InputError(f"{cell!r} is not in the unit that {quantity} names")


def _is_usable(quality: str) -> bool:
    if quality.lower() not in (*MISSING, "good", "substituted", "stale", "invalid"):
        raise InputError(f"the quality is {quality[:40]!r}, but must be good, substituted, stale or invalid")
    return quality.lower() not in ("stale", "invalid")
