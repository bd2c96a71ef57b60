"""The tables of a pandapower file, as rows whose values are checked when they are asked for."""

import json
import math
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from opfcore.errors import CaseError
from opfcore.formats.assembly import LARGEST, Assembly, ElementError
from opfcore.formats.rows import Bus
from opfcore.formats.shunt_steps import MAX_POSITIONS
from opfcore.formats.size_limits import require_counts

MAX_VALUES = 30_000_000  # in the whole JSON text, where each takes up to 80 bytes once it is parsed
_LARGEST_WHOLE = 10**15
_INDEX = re.compile(r'"index"\s*:\s*\[([^]]*+)')
_COUNTED_TOGETHER = {
    "buses": ("bus",),
    "generators": ("ext_grid", "gen"),
    "branches": ("line", "trafo", "trafo3w", "impedance"),
}


@dataclass(frozen=True, slots=True)
class ElementRow:
    table: str
    index: int
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.table}[{self.index}]"

    @property
    def name(self) -> str:
        """The label, which finds the element in pandapower, and then the user's name for it."""
        return f"{self.label} {self.text('name')}".strip()

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def blamed(self, assembly: Assembly) -> AbstractContextManager[None]:
        return assembly.element(self.label, self.label)

    def has(self, column: str) -> bool:
        """pandas writes null for NaN and for infinity alike."""
        value = self.values.get(column)
        return value is not None and value == value

    def text(self, column: str) -> str:
        return str(self.values[column]) if self.has(column) else ""

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.values[column] if self.has(column) else default
        if value not in (True, False):
            raise ElementError(f"has {column} {str(value)[:20]!r}, which is neither true nor false")
        return bool(value)

    def number(self, column: str, default: float | None = None) -> float:
        if not self.has(column):
            if default is None:
                raise ElementError(f"has no {column}")
            return default
        if not isinstance(value := self.values[column], int | float):
            raise ElementError(f"has {column} {str(value)[:20]!r}, which is not a number")
        if abs(value) <= LARGEST:
            return float(value) if abs(value) > 1 / LARGEST else 0.0
        if not column.startswith(("min_", "max_", "in_ka")):
            raise ElementError(f"has {column} {str(value)[:20]}, which is out of range")
        return math.inf if value > 0 else -math.inf

    def positive(self, column: str, default: float | None = None) -> float:
        if not 0 < (value := self.number(column, default)) < math.inf:
            raise ElementError(f"has {column} {value:g}; it must be above zero")
        return value

    def whole(self, column: str) -> int:
        if (value := self.number(column)) % 1 or abs(value) > _LARGEST_WHOLE:
            raise ElementError(f"has {column} {value:g}, which is not a whole number")
        return int(value)

    def power(self, p_column: str = "p_mw", q_column: str = "q_mvar") -> complex:
        return complex(self.number(p_column), self.number(q_column))

    def limits(self, quantity: str) -> tuple[float, float]:
        return self.number(f"min_{quantity}", -math.inf), self.number(f"max_{quantity}", math.inf)

    def rating(self, rated_mva: float) -> float:
        """The share of a branch's rated power that may be used. Zero means no limit."""
        share = self.number("max_loading_percent", 100.0) / 100
        return rated_mva * share if share else 0.0

    def bus(self, assembly: Assembly, column: str = "bus") -> Bus:
        return assembly.bus(self.whole(column))


class Net:
    def __init__(self, content: dict[str, Any], source: str) -> None:
        self._content, self._source = content, source
        self._tables: dict[str, list[ElementRow]] = {}
        self._indexed: dict[str, dict[int, ElementRow]] = {}
        self._groups: dict[tuple[str, str], dict[float, list[ElementRow]]] = {}
        options = content.get("user_pf_options")
        self.options: dict[str, Any] = options if isinstance(options, dict) else {}

    def frequency_hz(self) -> float:
        value = self._content.get("f_hz", 50.0)
        try:
            return float(value["_object"] if isinstance(value, dict) else value)  # a numpy number is wrapped
        except (KeyError, TypeError, ValueError, OverflowError):
            raise CaseError(f"{self._source}: f_hz is not a number") from None

    def rows(self, table: str) -> list[ElementRow]:
        if table not in self._tables:
            try:
                self._tables[table] = _rows(table, self._content[table]) if table in self._content else []
            except (AttributeError, KeyError, TypeError, ValueError, OverflowError, RecursionError):
                raise CaseError(f"{self._source}: the table {table!r} is damaged") from None
        return self._tables[table]

    def by_index(self, table: str) -> dict[int, ElementRow]:
        if table not in self._indexed:
            self._indexed[table] = {row.index: row for row in self.rows(table)}
        return self._indexed[table]

    def unread(self) -> list[str]:
        return [
            name for name, value in self._content.items() if _is_table(value) and name not in self._tables
        ]

    def grouped(self, table: str, column: str) -> dict[float, list[ElementRow]]:
        """The rows of a table by the number that they have in a column."""
        if (table, column) not in self._groups:
            groups = self._groups[table, column] = {}
            for row in self.rows(table):
                if isinstance(key := row.values.get(column), int | float):
                    groups.setdefault(key, []).append(row)
        return self._groups[table, column]

    def characteristic(self, row: ElementRow, table: str) -> dict[float, ElementRow]:
        """The element's entries in a table of characteristics, by their steps."""
        entries = self.grouped(table, "id_characteristic").get(row.whole("id_characteristic_table"), [])
        if len(entries) > MAX_POSITIONS:
            raise ElementError(f"has more than {MAX_POSITIONS:,} entries in {table}")
        return {entry.number("step"): entry for entry in entries}

    def entry(self, row: ElementRow, table: str, step: float) -> ElementRow:
        if step not in (entries := self.characteristic(row, table)):
            raise ElementError(f"has no entry for step {step:g} in {table}")
        return entries[step]


def parse(text: str, source: str) -> Net:
    if sum(map(text.count, ",[{")) > MAX_VALUES:
        raise CaseError(f"{source} has more values than the limit of {MAX_VALUES:,}")
    try:
        content = json.loads(text)
        if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
            content = _unwrapped(content.get("_object"))
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise CaseError(f"{source}, line {error.lineno}: this is not valid JSON ({cause})") from None
    except (RecursionError, ValueError):
        raise CaseError(f"{source} is JSON with nesting or numbers beyond what can be read") from None
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise CaseError(f"{source} is JSON, but not a network that pandapower's to_json has saved")
    if "sn_kva" in content or str(content.get("version")).startswith("1."):
        raise CaseError(f"{source} is from pandapower 1, which counts in kW; save it again with a later one")
    counts = {name: _count_rows(frame) for name, frame in content.items() if _is_table(frame)}
    totals = {noun: sum(counts.get(name, 0) for name in names) for noun, names in _COUNTED_TOGETHER.items()}
    require_counts(source, **totals, **{f"rows in {name[:40]!r}": count for name, count in counts.items()})
    return Net(content, source)


def _count_rows(frame: dict[str, Any]) -> int:
    """A table is JSON within a string, whose index can be counted without parsing it."""
    content = frame.get("_object")
    if isinstance(content, str) and (index := _INDEX.search(content)):
        return index[1].count(",") + bool(index[1].strip())
    try:
        table = _unwrapped(content)
        return len(next(iter(table.values()), ()) if frame.get("orient") == "columns" else table["index"])
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        return 0  # it is refused if it is ever read


def _unwrapped(value: Any) -> Any:
    return json.loads(value) if isinstance(value, str) else value


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and str(value.get("_class")).endswith("DataFrame")


def _rows(table: str, frame: dict[str, Any]) -> list[ElementRow]:
    content = _unwrapped(frame["_object"])
    if frame.get("orient") == "columns":
        indices = list(next(iter(content.values()), ()))
        rows = [{column: cells[index] for column, cells in content.items()} for index in indices]
    elif "features" in content:  # geometry alone, as GeoJSON
        return []
    else:
        indices, columns = content["index"], [str(column) for column in content["columns"]]
        rows = [dict(zip(columns, cells, strict=True)) for cells in content["data"]]
    numbers = [_index(index, at) for at, index in enumerate(indices)]
    return [ElementRow(table, index, values) for index, values in zip(numbers, rows, strict=True)]


def _index(index: Any, position: int) -> int:
    """Elements are numbered. A user's own table may be indexed by anything, and is not read."""
    is_number = str(index).removeprefix("-").removesuffix(".0").isdecimal()
    return int(float(index)) if is_number and abs(float(index)) <= _LARGEST_WHOLE else position
