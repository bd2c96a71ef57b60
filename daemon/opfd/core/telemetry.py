"""A telemetry message as the core takes it: readings, by the network's rows."""

from typing import NamedTuple

import numpy as np

from opfd.bus.columns import Bools, Floats, Ints
from opfd.bus.protocol import FeedAlarm, Reason, Rejected
from opfd.core.fields import FIELDS, TABLES

NO_ROWS = np.empty(0, np.int64)
LAST_SECOND = 1e11  # the year 5138 in Unix seconds, and 1973 in milliseconds


class Readings(NamedTuple):
    """What one column reports. A cell that is nil, or whose row is stale or invalid, is not among them."""

    rows: Ints  # 0-based
    values: Floats  # true and false are 1 and 0
    is_whole: bool = False  # the rows are all of the network's, in its order

    def only(self, kept: Bools) -> "Readings":
        return Readings(self.rows[kept], self.values[kept])


class TableUpdate(NamedTuple):
    table: str
    columns: dict[str, Readings]
    held_rows: Ints  # of the points that are stale, invalid or skipped

    def without(self, rows: Ints) -> "TableUpdate":
        """These rows are bad, and keep their last values. Only a state that is true or false still counts:
        a unit that has tripped often has no sound measurement beside it.
        """
        columns = {}
        for name, readings in self.columns.items():
            field, kept = FIELDS[TABLES[self.table].fields[name]], ~np.isin(readings.rows, rows)
            columns[name] = readings.only(kept if field.unit else kept | field.is_valid(readings.values))
        return TableUpdate(self.table, columns, np.union1d(self.held_rows, rows))


class BadRows:
    """Those of one message. Unless they are to be skipped, the first rejects it."""

    def __init__(self, *, are_skipped: bool) -> None:
        self.are_skipped, self.count = are_skipped, 0
        self.first: Rejected | None = None

    def add(self, count: int, reason: Reason, cause: str) -> None:
        if not self.are_skipped:
            raise Rejected(reason, cause)
        self.count += count
        self.first = self.first or Rejected(reason, cause)


class TelemetryMessage(NamedTuple):
    source: str
    seq: int
    time: float
    tables: list[TableUpdate]
    unknown: list[str]  # tables, and columns as TABLE.COLUMN, that no live field is reported in
    is_heartbeat: bool  # it has no row and nothing unknown, and so says that nothing has changed
    bad_rows: BadRows
    feed_alarms: list[FeedAlarm] | None = None

    @property
    def stamp_s(self) -> float:
        """Its `time` in seconds, also if that is in milliseconds or finer, which is alarmed."""
        time = self.time
        for _ in range(3):
            time = time / 1000 if time > LAST_SECOND else time
        return time
