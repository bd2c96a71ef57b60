"""Decodes a telemetry message into rows and columns of the network, or says why it cannot."""

from collections import deque
from collections.abc import Callable
from math import isfinite
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Raw

from opfcore import LIVE_FIELDS
from opfd.bus.columns import Bools, Floats, Ints, array_length, unpack_numbers
from opfd.bus.protocol import UNREADABLE, VERSION, Rejected, require_version
from opfd.core.fields import NOUNS, TABLES
from opfd.core.model import NetworkModel

Decoded = TypeVar("Decoded")
Quality = Literal["good", "substituted", "stale", "invalid"]

REMEMBERED_COLUMNS = 16  # id and quality columns of one table, which feeds repeat from message to message


class TableUpdate(NamedTuple):
    """What one table of a message says."""

    table: str
    rows: Ints  # 0-based, of the points whose quality is usable
    is_whole: bool  # the rows are all of the network's, in its order
    columns: dict[str, Floats]  # for those rows; true and false are 1 and 0
    held_rows: Ints  # of the points that are stale or invalid


class TelemetryMessage(NamedTuple):
    source: str
    seq: int
    time: float
    tables: list[TableUpdate]


_HEADER = [
    ("v", int),
    ("source", Annotated[str, Meta(min_length=1, max_length=128)]),
    ("seq", Annotated[int, Meta(ge=0)]),
    ("time", float),
]
_MESSAGE: msgspec.msgpack.Decoder[Any] = msgspec.msgpack.Decoder(
    msgspec.defstruct("Message", [*_HEADER, *((name, dict[str, Raw] | None, None) for name in TABLES)])
)
# Whole doubles pass as ids and states: a feed that draws on a MATPOWER table has no other numbers.
_IDS = msgspec.msgpack.Decoder(list[Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | float])
_STATES = msgspec.msgpack.Decoder(list[bool | float | None])
_QUALITIES = msgspec.msgpack.Decoder(list[Quality])
_NO_ROWS = np.empty(0, np.int64)


class TelemetryDecoder:
    def __init__(self, model: NetworkModel) -> None:
        self._tables = {name: _TableDecoder(name, ids) for name, ids in model.ids.items()}

    def decode(self, payload: bytes) -> TelemetryMessage:
        """Columns stay undecoded until their length is known, so a false length allocates nothing."""
        try:
            message = _MESSAGE.decode(payload)
        except UNREADABLE as error:
            require_version(payload)
            raise Rejected("malformed", str(error)) from None
        if message.v != VERSION:
            require_version(payload)
        if not isfinite(message.time):
            raise Rejected("value", f"time is {message.time}")
        tables = [
            decoder.decode(table)
            for name, decoder in self._tables.items()
            if (table := getattr(message, name)) is not None
        ]
        return TelemetryMessage(message.source, message.seq, message.time, tables)


class _TableDecoder:
    def __init__(self, table: str, ids: Ints) -> None:
        self._table, self._ids = table, ids
        element, self._key, self._fields = TABLES[table]
        self._element = NOUNS[element]
        self._order = np.argsort(ids)
        self._sorted_ids = ids[self._order]
        self._rows, self._usable = _remembering(self._find_rows), _remembering(_usable)

    def decode(self, table: dict[str, Raw]) -> TableUpdate:
        name, usable, columns = self._key, None, {}
        if name not in table:
            raise Rejected("malformed", f"{self._table} has no column `{name}`")
        try:
            rows, is_whole = self._rows(bytes(table[name]))
            for name, raw in table.items():
                if name == "quality":
                    usable = self._usable(self._column(name, raw, len(rows)))
                elif name in self._fields:
                    column = self._column(name, raw, len(rows))
                    if LIVE_FIELDS[self._fields[name]].unit:
                        columns[name] = unpack_numbers(column, len(rows))
                    else:
                        columns[name] = np.array(_STATES.decode(column), dtype=np.float64)
        except UNREADABLE as error:
            cause = str(error).replace(" | null", "").replace("- at `$", f"at `{name}")
            raise Rejected("malformed", f"{self._table}.{name}: {cause}") from None
        if usable is None:
            return TableUpdate(self._table, rows, is_whole, columns, _NO_ROWS)
        columns = {name: column[usable] for name, column in columns.items()}
        return TableUpdate(self._table, rows[usable], False, columns, rows[~usable])

    def _column(self, name: str, raw: Raw, length: int) -> bytes:
        column = bytes(raw)
        if (theirs := self._length(name, column)) != length:
            cause = f"{self._table}.{name} has {theirs} values, but the first column has {length}"
            raise Rejected("malformed", cause)
        return column

    def _length(self, name: str, column: bytes) -> int:
        if (length := array_length(column)) is None:
            raise Rejected("malformed", f"{self._table}.{name} is not an array")
        return length

    def _find_rows(self, column: bytes) -> tuple[Ints, bool]:
        name, count = self._key, len(self._ids)
        if (length := self._length(name, column)) > count:
            raise Rejected("element", f"{self._table} has {length} rows, but the case has only {count}")
        ids = np.array(_IDS.decode(column))
        if ids.dtype.kind == "f":
            if len(odd := ids[(ids != np.floor(ids)) | (np.abs(ids) > 2**53)]):
                raise Rejected("malformed", f"{self._table}.{name} has {odd[0]}, which is not an id")
            ids = ids.astype(np.int64)
        rows = self._order[np.minimum(np.searchsorted(self._sorted_ids, ids), count - 1)]
        if (unknown := self._ids[rows] != ids).any():
            cause = f"{self._table} names {self._element} {ids[unknown][0]}, which the case does not have"
            raise Rejected("element", cause)
        if (repeated := np.bincount(rows)[rows] > 1).any():
            raise Rejected("element", f"{self._table} names {self._element} {ids[repeated][0]} twice")
        return rows, length == count and bool((ids == self._ids).all())


def _usable(column: bytes) -> Bools | None:
    """Which points can be used; None if all can."""
    flags = np.array([quality in ("good", "substituted") for quality in _QUALITIES.decode(column)], bool)
    return None if flags.all() else flags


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
