"""When each reading was last taken, by the feeds' own stamps, so that a replay sees the same ages."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.fields import TABLES, WEIGHED
from opfd.core.sources import MAX_SOURCES

LEAST_STEP_S = 1e-6  # so that messages with one stamp still have an order
MOST_STEP_S = 86_400.0  # a stamp in the wrong unit must not use up the clock's digits


class ReadTimes(NamedTuple):
    """Never changed in place. Feeds' clocks may differ: each moves `now` on by its own elapsed time."""

    now: float  # seconds from the first voltage or flow
    sources: dict[str, tuple[float, float]]  # the newest stamp of each, and `now` then
    read_at: dict[str, Floats]  # by field; -inf for a reading that was never taken, or no longer counts

    @classmethod
    def beginning(cls, reported: dict[str, Floats], held: dict[str, np.ndarray]) -> "ReadTimes":
        """What was reported before counts as just read."""
        read_at = {}
        for name, table in TABLES.items():
            for field in WEIGHED.keys() & table.fields.values():
                read_at[field] = np.where(np.isnan(reported[field]) | held.get(name, False), -np.inf, 0.0)
        return cls(0.0, {}, read_at)

    def heard(self, source: str, time: float) -> "ReadTimes":
        last_time, then = self.sources.get(source, (time, self.now))
        now = max(self.now + LEAST_STEP_S, then + min(time - last_time, MOST_STEP_S))
        others = [item for item in self.sources.items() if item[0] != source][1 - MAX_SOURCES :]
        return ReadTimes(now, dict([*others, (source, (time, now))]), self.read_at.copy())

    def renewed(self, rows: Mapping[str, Bools]) -> "ReadTimes":
        """With these rows of each field read just now."""
        new = {name: np.where(rows[name], self.now, at) for name, at in self.read_at.items() if name in rows}
        return self._replace(read_at=self.read_at | new)

    def note(self, field: str, read: Ints | None, void: Ints) -> None:
        """On what `heard` has just made. None stands for every row."""
        self.read_at[field] = column = self.read_at[field].copy()
        column[slice(None) if read is None else read] = self.now
        column[void] = -np.inf

    def void(self, fields: Iterable[str]) -> None:
        """On what `heard` has just made."""
        for field in fields:
            self.read_at[field] = np.full(len(self.read_at[field]), -np.inf)

    def clock_part(self) -> bytes:
        return msgspec.msgpack.encode((self.now, self.sources))

    @classmethod
    def stored(cls, clock_part: bytes, read_at: dict[str, Floats]) -> "ReadTimes":
        now, sources = msgspec.msgpack.decode(clock_part, type=tuple[float, dict[str, tuple[float, float]]])
        return cls(now, sources, read_at)
