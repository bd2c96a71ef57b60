"""Reads a point map's CSV table, and finds every mistake in it."""

import re
from collections.abc import Callable, Collection, Hashable, Iterator
from math import isfinite
from pathlib import Path
from typing import Any

from opfcore import InputError, Names, Network, read_text
from opfd.csvfile.elements import element_and_quantity, element_id, named_header, names_a_load, whole_number
from opfd.csvfile.numbers import MISSING, decimal_mark, parse_number
from opfd.csvfile.sheet import read_sheet
from opfd.gateways.points import BIT_TABLES, READ, REGISTER_TABLES, STATES, TYPES, WRITTEN, MappedPoint

MAX_BYTES = 64 * 2**20
MAX_POINTS = 200_000
MOST_MISTAKES = 1000  # that are listed
MOST_NUMBER = 1e12

REQUIRED = ("address", "type", "element", "id", "quantity")
NUMBERS = ("scale", "offset", "min", "max", "deadband")
OPTIONAL = ("station", "table", "direction", *NUMBERS)
REMARKS = ("name", "note", "notes", "remark", "remarks", "comment", "comments", "description")

# The highest of each is left out where it is the protocol's broadcast address.
_STATIONS = {"iec104": range(1, 2**16 - 1), "modbus": range(2**8)}
_ADDRESSES = {"iec104": range(1, 2**24), "modbus": range(2**16)}

Cells = dict[str, str]


def read_points(path: Path, protocol: str, network: Network, needs_bounds: bool) -> list[MappedPoint]:
    sheet = read_sheet(read_text(path, MAX_BYTES), str(path), named_header(REQUIRED, OPTIONAL))
    if not 0 < len(sheet.lines) <= MAX_POINTS:
        raise sheet.error(f"the table has {len(sheet.lines):,} points, but must have 1 to {MAX_POINTS:,}")
    # A misspelt `scale` must not pass for a remark.
    mistakes = [
        f"{path}: unknown column {column.header[:40]!r}; the columns are "
        f"{', '.join((*REQUIRED, *OPTIONAL))}, and name or note for remarks"
        for column in sheet.columns
        if column.header not in (*REQUIRED, *OPTIONAL, *REMARKS)
    ]
    mark = decimal_mark(sheet, [column for column in sheet.columns if column.header in NUMBERS])
    reader, points = _RowReader(protocol, network, mark, needs_bounds), []
    for row, line in enumerate(sheet.lines):
        point, causes = reader.read({column.header: column.cells[row] for column in sheet.columns}, line)
        mistakes += (str(sheet.error(cause, row)) for cause in causes)
        points += [point] if point else []
    if mistakes:
        rest = len(mistakes) - MOST_MISTAKES
        raise InputError("\n".join(mistakes[:MOST_MISTAKES] + [f"and {rest:,} more"] * (rest > 0)))
    return points


class _RowReader:
    def __init__(self, protocol: str, network: Network, mark: str, needs_bounds: bool) -> None:
        self._protocol, self._mark, self._needs_bounds = protocol, mark, needs_bounds
        self._names, self._types = Names(network), TYPES[protocol]
        self._lines: dict[Hashable, int] = {}  # on which each address and each quantity was first used
        self._load_names: dict[int, str] = {}  # one spelling for each, so that its points share a row

    def read(self, cells: Cells, line: int) -> tuple[MappedPoint | None, list[str]]:
        fields: dict[str, Any] = {"line": line}
        causes = []

        def take(name: str, parse: Callable[..., Any], *arguments: Any) -> None:
            try:
                fields[name] = parse(*arguments)
            except InputError as error:
                causes.append(str(error))

        take("station", self._whole, "station", cells.get("station") or "1", _STATIONS[self._protocol])
        take("address", self._whole, "address", cells["address"], _ADDRESSES[self._protocol])
        take("table", self._table, cells.get("table", ""))
        take("type", _choice, "type", cells["type"], self._types)
        take("direction", _choice, "direction", cells.get("direction") or "read", ("read", "write"))
        if direction := fields.pop("direction", None):
            known = WRITTEN if direction == "write" else READ
            take("key", element_and_quantity, cells["element"], cells["quantity"], known)
        if key := fields.pop("key", None):
            fields["element"], fields["quantity"] = key
            take("id", self._id, key[0], cells["id"])
        for name in NUMBERS:
            # A scale whose formula failed in a spreadsheet must not pass for 1.
            if cells.get(name, "").lower() not in (("",) if name in ("scale", "offset") else MISSING):
                take(name, self._number, name, cells[name])
        if causes:
            return None, causes
        point = MappedPoint(**fields, carried=self._types[fields["type"]], is_written=direction == "write")
        return point, [*_misfits(point), *self._bounds(point), *self._repeats(point)]

    def _whole(self, name: str, cell: str, allowed: range) -> int:
        is_hex = re.fullmatch(r"0x[0-9a-f]{1,8}", cell, re.IGNORECASE)
        number = int(cell, 16) if is_hex else whole_number(cell, self._mark)
        if number is None or number not in allowed:
            span = f"a whole number from {allowed[0]} to {allowed[-1]}"
            raise InputError(f"the {name} is {cell[:40]!r}, but must be {span}")
        return number

    def _table(self, cell: str) -> str:
        if self._protocol == "modbus":
            return _choice("table", cell, (*BIT_TABLES, *REGISTER_TABLES))
        if cell:
            raise InputError("only a Modbus point has a table")
        return ""

    def _id(self, element: str, cell: str) -> int | str:
        if element != "load" or not names_a_load(self._names, cell, self._mark):
            return element_id(self._names, element, cell, self._mark)
        try:
            return self._load_names.setdefault(self._names.id("load", cell), cell)
        except InputError as error:
            raise InputError(f"it {error}") from None

    def _number(self, name: str, cell: str) -> float:
        number = parse_number(cell, self._mark)
        if number is None or abs(number) > MOST_NUMBER or cell[-1] in "%wW":
            raise InputError(
                f"{name} is {cell[:40]!r}, but must be a number with no unit, such as 2{self._mark}5"
            )
        if (name == "scale" and abs(number) < 1 / MOST_NUMBER) or (name == "deadband" and number < 0):
            raise InputError(f"{name} cannot be {number:g}")
        return number

    def _bounds(self, point: MappedPoint) -> Iterator[str]:
        if point.min > point.max:
            yield f"min {point.min:g} is above max {point.max:g}"
        elif point.is_written and isfinite(point.min) and isfinite(point.max):
            low, high = point.raw_bounds()
            if low < point.carried.low or high > point.carried.high or low > high:
                yield (
                    f"{point.min:g} to {point.max:g} at a scale of {point.scale:g} does not fit "
                    f"the type {point.type}, which carries {point.carried.low:g} to {point.carried.high:g}"
                )
        elif point.is_written and self._needs_bounds:
            yield "a point that is written needs min and max"

    def _repeats(self, point: MappedPoint) -> Iterator[str]:
        quantity = point.is_written, point.element, point.id, point.quantity
        if (first := self._lines.setdefault(quantity, point.line)) != point.line:
            yield f"this {point.element}'s {point.quantity} is on line {first} already"
        takes_one_bit = point.carried.is_state and point.table in REGISTER_TABLES  # others may take the rest
        for address in range(point.address, point.address + point.carried.size):
            place = point.station, point.table, address
            first = self._lines.setdefault(place, point.line)
            if takes_one_bit and (first == point.line or (*place, "bits") in self._lines):
                self._lines[*place, "bits"] = first
                first = self._lines.setdefault((*place, point.type), point.line)
            if first != point.line:
                yield f"address {address} is used on line {first} already"
                return


def _choice(name: str, cell: str, choices: Collection[str]) -> str:
    if cell.lower() not in choices:
        listed = re.sub(r", bit1,.*", " to bit15", ", ".join(choices))
        raise InputError(f"the {name} is {cell[:40]!r}, but must be one of {listed}")
    return cell.lower()


def _misfits(point: MappedPoint) -> Iterator[str]:
    """What does not go together in one row."""
    if point.carried.is_state != (point.quantity in STATES):
        kinds = ("a number", "a state") if point.carried.is_state else ("a state", "a number")
        yield f"{point.quantity} is {kinds[0]}, but the type {point.type} carries {kinds[1]}"
    elif point.carried.is_state and (abs(point.scale) != 1 or point.offset):
        yield "a state has no offset, and its scale is 1, or -1 to invert it"
    if point.table and (point.type == "bit") != (point.table in BIT_TABLES):
        yield f"the type {point.type} is not found in the table {point.table}"
    if point.table and point.address + point.carried.size > 2**16:
        yield f"a {point.type} at {point.address} runs past the last register"
    if point.is_written and (point.table not in ("", "holding") or point.type == "step"):
        yield f"a point of {f'the table {point.table}' if point.table else 'the type step'} cannot be written"
    if point.deadband and not point.is_written:
        yield "only a point that is written has a deadband; is its direction missing?"
