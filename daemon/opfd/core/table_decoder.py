"""Decodes one table of a telemetry message, cell by cell only where a cell is bad."""

from collections import deque
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta, Raw
from msgspec.msgpack import Decoder

from opfcore import InputError, Names
from opfd.bus.columns import NIL, Bools, Floats, Ints, array_length, unpack_doubles
from opfd.bus.protocol import UNREADABLE, Reason, Rejected
from opfd.core.fields import FIELDS, NAMED_LOADS, NOUNS, TABLES
from opfd.core.telemetry import NO_ROWS, BadRows, Readings, TableUpdate

Decoded = TypeVar("Decoded")
Quality = Literal["good", "substituted", "stale", "invalid"]

REMEMBERED_COLUMNS = 16  # id and quality columns of one table, which feeds repeat from message to message
MAX_EXTRA_ROWS = 10_000  # beyond the case's own, where bad rows are skipped
MAX_NAME_LETTERS = 64

# Whole doubles pass as ids and states: a feed that draws on a MATPOWER table has no other numbers.
_WHOLE = Annotated[float, Meta(ge=-(2**53), le=2**53, multiple_of=1)]
_IDS = Decoder(list[Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | _WHOLE | str])
_NAMES = Decoder(list[str])
_NUMBERS = Decoder(list[float | None])
_STATES = Decoder(list[bool | float | None])
_QUALITIES = Decoder(list[Quality | None])
_RAW_CELLS = Decoder(list[Raw])
_ARRAY_OF_ONE = b"\x91"


class _RowFault(NamedTuple):
    at: Bools  # for each row of the message
    reason: Reason
    cause: str  # of the first


class TableDecoder:
    def __init__(self, table: str, ids: Ints, names: Names) -> None:
        self._element, self._key, fields = TABLES[table]
        self._table, self._ids, self._names = table, ids, names
        self._sent_as = "loads" if table == NAMED_LOADS else table
        self._decoders = {name: _NUMBERS if FIELDS[fields[name]].unit else _STATES for name in fields}
        self.columns = {self._key, "quality", *fields}
        self._order = np.argsort(ids)
        self._sorted_ids = ids[self._order]
        self._rows, self._usable = _remembering(self._find_rows), _remembering(self._find_usable)

    def decode(self, table: dict[str, Raw], bad_rows: BadRows) -> TableUpdate | None:
        """None if it has no rows."""
        if not (
            columns := self._known_columns(table, len(self._ids) + MAX_EXTRA_ROWS * bad_rows.are_skipped)
        ):
            return None
        rows, is_whole, faults = self._rows(columns[self._key])
        usable, mistyped = self._usable(columns["quality"]) if "quality" in columns else (None, [])
        faults = faults + mistyped
        held_rows = NO_ROWS if usable is None else rows[~usable & (rows >= 0)]
        if faults:
            usable = (rows >= 0) if usable is None else usable & (rows >= 0)
        readings = {}
        for name in filter(columns.__contains__, self._decoders):
            values, reported, mistyped = self._values(name, columns[name], len(rows))
            if usable is not None:
                reported = usable if reported is None else usable & reported
                mistyped = [fault._replace(at=fault.at & usable) for fault in mistyped]
            every = Readings(rows, values, is_whole)
            readings[name], faults = every if reported is None else every.only(reported), faults + mistyped
        update = TableUpdate(self._table, readings, held_rows)
        if not faults:
            return update
        is_bad = np.zeros(len(rows), bool)
        for at, reason, cause in faults:
            if count := int((at & ~is_bad).sum()):
                bad_rows.add(count, reason, cause)
            is_bad |= at
        return update.without(rows[is_bad & (rows >= 0)])

    def _known_columns(self, table: dict[str, Raw], most_rows: int) -> dict[str, bytes]:
        """Those that are not nil, if they have rows. They must be equally long arrays."""
        columns, length = {}, array_length(bytes(table.get(self._key, NIL)))
        for name, raw in table.items():
            if name in self.columns and raw != NIL:
                columns[name] = column = bytes(raw)
                if (theirs := array_length(column)) != length or theirs is None:
                    raise Rejected("malformed", self._misshapen(name, theirs, length))
        if length and length > most_rows:
            raise Rejected(
                "element", f"{self._sent_as} has {length} rows, but the case has only {len(self._ids)}"
            )
        return columns if length else {}

    def _misshapen(self, name: str, length: int | None, ids_length: int | None) -> str:
        if length is None:
            return f"{self._sent_as}.{name} is not an array"
        if ids_length is None:
            return f"{self._sent_as} has no array `{self._key}`"
        return f"{self._sent_as}.{name} has {length} values, but {self._key} has {ids_length}"

    def _values(self, name: str, column: bytes, length: int) -> tuple[Floats, Bools | None, list[_RowFault]]:
        """The values, and which of them are reported; None if all are."""
        if (values := unpack_doubles(column, length)) is not None:
            return values, None, []
        cells, mistyped = self._cells(name, column, self._decoders[name])
        values = np.array(cells, np.float64)
        reported = np.array([cell is not None for cell in cells]) if np.isnan(values).any() else None
        return values, reported, mistyped

    def _find_rows(self, column: bytes) -> tuple[Ints, bool, list[_RowFault]]:
        """The network's row for each id, or -1; and whether these are all of its rows, in order."""
        cells, faults = self._cells(self._key, column, _NAMES if self._key == "name" else _IDS)
        numbers = self._numbers(cells, faults) if faults or str in set(map(type, cells)) else cells
        ids = np.array(numbers, np.int64)
        rows = np.append(self._order, -1)[np.searchsorted(self._sorted_ids, ids)]
        rows[np.append(self._ids, 0)[rows] != ids] = -1
        for fault in faults:
            rows[fault.at] = -1
        for at, cause in (
            (rows < 0, ", which the case does not have"),
            ((rows >= 0) & (np.bincount(rows + 1)[rows + 1] > 1), " twice"),
        ):
            if at.any():
                given = cells[first := int(at.argmax())]
                element = repr(given[:MAX_NAME_LETTERS]) if isinstance(given, str) else ids[first]
                faults.append(
                    _RowFault(at, "element", f"{self._sent_as} names {NOUNS[self._element]} {element}{cause}")
                )
        return rows, not faults and np.array_equal(ids, self._ids), faults

    def _numbers(self, cells: list[Any], faults: list[_RowFault]) -> list[float]:
        """The id for each name. One that is not of just one element adds a fault."""
        numbers = [cell or 0 for cell in cells]
        at, first = np.zeros(len(cells), bool), None
        for row, cell in enumerate(cells):
            if isinstance(cell, str):
                try:
                    numbers[row] = self._names.id(self._element, cell)
                except InputError as error:
                    numbers[row], at[row], first = 0, True, first or error
        if first:
            faults.append(_RowFault(at, "element", f"{self._sent_as} {first}"))
        return numbers

    def _find_usable(self, column: bytes) -> tuple[Bools | None, list[_RowFault]]:
        """Which points can be used; None if all can."""
        cells, faults = self._cells("quality", column, _QUALITIES)
        usable = np.array([cell not in ("stale", "invalid") for cell in cells], bool)
        for fault in faults:
            usable &= ~fault.at
        return None if usable.all() else usable, faults

    def _cells(self, name: str, column: bytes, decoder: Decoder[Any]) -> tuple[list[Any], list[_RowFault]]:
        """A cell of the wrong type becomes None, and is a fault."""
        try:
            return decoder.decode(column), []
        except UNREADABLE as error:
            cause = str(error).replace(" | null", "").replace("- at `$", f"at `{name}")
        raw_cells = _RAW_CELLS.decode(column)
        cells, is_bad = [None] * len(raw_cells), np.zeros(len(raw_cells), bool)
        for index, raw in enumerate(raw_cells):
            try:
                (cells[index],) = decoder.decode(_ARRAY_OF_ONE + raw)
            except UNREADABLE:
                is_bad[index] = True
        return cells, [_RowFault(is_bad, "malformed", f"{self._sent_as}.{name}: {cause}")]


def _remembering(decode: Callable[[bytes], Decoded]) -> Callable[[bytes], Decoded]:
    """Not `lru_cache`: comparing a column's bytes is far quicker than hashing them."""
    known: deque[tuple[bytes, Decoded]] = deque(maxlen=REMEMBERED_COLUMNS)

    def remembered(column: bytes) -> Decoded:
        for theirs, decoded in known:
            if theirs == column:
                return decoded
        known.appendleft((column, decode(column)))
        return known[0][1]

    return remembered
