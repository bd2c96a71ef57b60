"""Decodes a telemetry message into rows and columns of the network, or says why it cannot."""

from itertools import compress, islice
from math import isfinite
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw

from opfd.bus.columns import NIL, array_length, encode
from opfd.bus.protocol import (
    MAX_FEED_ALARMS,
    UNREADABLE,
    VERSION,
    FeedAlarm,
    Rejected,
    Time,
    require_version,
    unix_seconds,
)
from opfd.core.fields import NAMED_LOADS, TABLES
from opfd.core.model import NetworkModel
from opfd.core.table_decoder import MAX_EXTRA_ROWS, MAX_NAME_LETTERS, TableDecoder
from opfd.core.telemetry import BadRows, TelemetryMessage

MAX_UNKNOWN = 20  # names, of one message and in the status

_FIELDS: list[Any] = [
    ("v", float),
    ("source", Annotated[str, Meta(min_length=1, max_length=128)]),
    ("seq", Annotated[int, Meta(ge=0)] | Annotated[float, Meta(ge=0, le=2**53, multiple_of=1)]),
    ("time", Time),
    ("feed_alarms", Annotated[list[FeedAlarm], Meta(max_length=MAX_FEED_ALARMS)] | None, None),
    *((name, dict[str, Raw] | None, None) for name in TABLES if name != NAMED_LOADS),
]
_KEYS = {field[0] for field in _FIELDS}
# Most messages have no other key, and need no second pass to look for unknown tables.
_PLAIN, _ANY = (
    msgspec.msgpack.Decoder[Any](msgspec.defstruct("Message", _FIELDS, forbid_unknown_fields=forbids))
    for forbids in (True, False)
)
_MAP = msgspec.msgpack.Decoder(dict[str, Raw])
_CELLS = msgspec.msgpack.Decoder(list[Raw])
_TABLE = msgspec.msgpack.Decoder(dict[str, Raw] | list[Raw])


class TelemetryDecoder:
    def __init__(self, model: NetworkModel) -> None:
        self._skips = model.config.telemetry.bad_rows == "skip"
        self._tables = {name: TableDecoder(name, ids, model.names) for name, ids in model.ids.items()}
        self._named_loads = self._tables.pop(NAMED_LOADS)
        self._most_loads = len(model.ids["loads"]) + len(model.ids[NAMED_LOADS]) + MAX_EXTRA_ROWS

    def decode(self, payload: bytes) -> TelemetryMessage:
        """Columns stay undecoded until their length is known, so a false length allocates nothing."""
        try:
            message, unknown = _top_level(payload)
        except UNREADABLE as error:
            require_version(payload)
            raise Rejected("malformed", str(error)) from None
        if message.v != VERSION:
            require_version(payload)
        if not isfinite(time := unix_seconds(message.time)):
            raise Rejected("value", f"time is {time}")
        tables, bad_rows = [], BadRows(are_skipped=self._skips)
        if message.loads and "name" in message.loads:
            # These come first, so that a total of the same bus in the same message stands.
            named, message.loads = _named_and_totals(message.loads, self._most_loads)
            if named and (update := self._named_loads.decode(named, bad_rows)):
                tables.append(update)
        for name, decoder in self._tables.items():
            if sent := getattr(message, name):
                if not sent.keys() <= decoder.columns:
                    others = (key for key, raw in sent.items() if key not in decoder.columns and raw != NIL)
                    unknown += (f"{name}.{column}" for column in islice(others, MAX_UNKNOWN))
                if update := decoder.decode(sent, bad_rows):
                    tables.append(update)
        if unknown:
            unknown = [name[:MAX_NAME_LETTERS] for name in unknown[:MAX_UNKNOWN]]
        is_heartbeat = not (tables or unknown) and message.feed_alarms is None
        return TelemetryMessage(
            message.source,
            int(message.seq),
            time,
            tables,
            unknown,
            is_heartbeat,
            bad_rows,
            message.feed_alarms,
        )


def _named_and_totals(table: dict[str, Raw], most_rows: int) -> tuple[dict[str, Raw], dict[str, Raw]]:
    """The rows of `loads` that have a name and no bus, and the others, with any unknown columns."""
    known = ("name", "quality", *TABLES["loads"].fields)
    if table["name"] == NIL:
        return {}, table
    if table.get("bus", NIL) == NIL:
        return table, {column: raw for column, raw in table.items() if column not in known}
    sent = {column: table[column] for column in ("bus", *known) if table.get(column, NIL) != NIL}
    length, *others = {array_length(bytes(raw)) for raw in sent.values()}
    if others or not length or length > most_rows:
        return {}, table
    cells = {column: _CELLS.decode(raw) for column, raw in sent.items()}
    is_named = [bus == NIL != name for bus, name in zip(cells["bus"], cells["name"], strict=True)]
    named, totals = (
        {column: Raw(encode(list(compress(values, kept)))) for column, values in cells.items()}
        for kept in (is_named, [not each for each in is_named])
    )
    # Beside a bus, a name says nothing, and is told of as unknown.
    if sum(name != NIL for name in cells["name"]) == sum(is_named):
        totals["name"] = Raw(NIL)
    return named, table | totals


def _top_level(payload: bytes) -> tuple[Any, list[str]]:
    """The message, and the names of its unknown tables."""
    try:
        return _PLAIN.decode(payload), []
    except msgspec.ValidationError:
        message = _ANY.decode(payload)
    others = (key for key, value in _MAP.decode(payload).items() if key not in _KEYS and _is_table(value))
    return message, list(islice(others, MAX_UNKNOWN))


def _is_table(value: Raw) -> bool:
    """A map with an array in it, or an array of rows. Any other key is the feed's own affair."""
    try:
        table = _TABLE.decode(value)
        if isinstance(table, list):
            return bool(table and _MAP.decode(table[0]))
    except UNREADABLE:
        return False
    return any(array_length(bytes(column)) is not None for column in table.values())
