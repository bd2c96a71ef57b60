"""Decodes a telemetry message into rows and columns of the network, or says why it cannot."""

from math import isfinite
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from opfcore import Network
from opfd.bus.columns import Bools, Floats, Ints, array_length, unpack_numbers
from opfd.bus.protocol import UNREADABLE, VERSION, Rejected, Versioned, require_version

Quality = Literal["good", "substituted", "stale", "invalid"]

REMEMBERED_COLUMNS = 16  # id and quality columns of one table, which feeds repeat from message to message

_ABSENT = Raw()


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


class _Loads(Struct, gc=False):
    bus: Raw
    quality: Raw = _ABSENT
    p_mw: Raw = _ABSENT
    q_mvar: Raw = _ABSENT


class _Gens(Struct, gc=False):
    id: Raw
    quality: Raw = _ABSENT
    in_service: Raw = _ABSENT
    p_mw: Raw = _ABSENT
    p_min_mw: Raw = _ABSENT
    p_max_mw: Raw = _ABSENT


class _Branches(Struct, gc=False):
    id: Raw
    quality: Raw = _ABSENT
    in_service: Raw = _ABSENT
    rate_mva: Raw = _ABSENT


class _Message(Versioned, gc=False):
    source: Annotated[str, Meta(min_length=1, max_length=128)]
    seq: Annotated[int, Meta(ge=0)]
    time: float
    loads: _Loads | None = None
    gens: _Gens | None = None
    branches: _Branches | None = None


_MESSAGE = msgspec.msgpack.Decoder(_Message)
# Whole doubles pass as ids and states: a feed that draws on a MATPOWER table has no other numbers.
_IDS = msgspec.msgpack.Decoder(list[Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | float])
_STATES = msgspec.msgpack.Decoder(list[bool | float | None])
_QUALITIES = msgspec.msgpack.Decoder(list[Quality])
_NO_ROWS = np.empty(0, np.int64)


class TelemetryDecoder:
    def __init__(self, network: Network) -> None:
        self._tables = (
            _TableDecoder("loads", "bus", network.buses.id),
            _TableDecoder("gens", "generator", np.arange(1, len(network.gens) + 1)),
            _TableDecoder("branches", "branch", np.arange(1, len(network.branches) + 1)),
        )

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
        sent = zip(self._tables, (message.loads, message.gens, message.branches), strict=True)
        tables = [decoder.decode(table) for decoder, table in sent if table is not None]
        return TelemetryMessage(message.source, message.seq, message.time, tables)


class _TableDecoder:
    def __init__(self, table: str, element: str, ids: Ints) -> None:
        self._table, self._element, self._ids = table, element, ids
        self._order = np.argsort(ids)
        self._sorted_ids = ids[self._order]
        # Lists, not maps: comparing a column's bytes is far quicker than hashing them.
        self._known_rows: list[tuple[bytes, Ints, bool]] = []
        self._known_qualities: list[tuple[bytes, Bools | None]] = []

    def decode(self, table: Struct) -> TableUpdate:
        first, _, *names = table.__struct_fields__
        ids, quality, *values = msgspec.structs.astuple(table)
        name, usable, columns = first, None, {}
        try:
            rows, is_whole = self._rows(name, bytes(ids))
            if quality:
                name = "quality"
                usable = self._usable(self._column(name, quality, len(rows)))
            for name, raw in zip(names, values, strict=True):
                if not raw:
                    continue
                column = self._column(name, raw, len(rows))
                if name == "in_service":
                    columns[name] = np.array(_STATES.decode(column), dtype=np.float64)
                else:
                    columns[name] = unpack_numbers(column, len(rows))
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

    def _rows(self, name: str, column: bytes) -> tuple[Ints, bool]:
        for known, rows, is_whole in self._known_rows:
            if known == column:
                return rows, is_whole
        count = len(self._ids)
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
        is_whole = length == count and bool((ids == self._ids).all())
        self._known_rows = [(column, rows, is_whole), *self._known_rows[: REMEMBERED_COLUMNS - 1]]
        return rows, is_whole

    def _usable(self, column: bytes) -> Bools | None:
        """Which points can be used; None if all can."""
        for known, usable in self._known_qualities:
            if known == column:
                return usable
        flags = np.array([quality in ("good", "substituted") for quality in _QUALITIES.decode(column)], bool)
        usable = None if flags.all() else flags
        self._known_qualities = [(column, usable), *self._known_qualities[: REMEMBERED_COLUMNS - 1]]
        return usable
