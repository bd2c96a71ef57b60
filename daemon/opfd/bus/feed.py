"""A typed client for the start of the loop: no daemon that it reaches is left with a change missing."""

import time as clock
from collections.abc import Collection, Mapping
from math import inf
from typing import Any, Self

from opfd.bus import endpoints
from opfd.bus.errors import refuse
from opfd.bus.keys import ClientKeys
from opfd.bus.link import LinkState, log_link
from opfd.bus.picture import KEY_COLUMNS, Picture
from opfd.bus.protocol import FeedAlarm
from opfd.bus.sockets import Endpoints, Feed, OnLink, deadline_in

__all__ = ["FeedAlarm", "FeedClient"]

Table = Mapping[str, Collection[Any] | None]  # columns, as lists or arrays

# A picture that is older than this waits for the next `send`, since the daemon takes it for a sign of life.
FRESH_S = 5.0


class FeedClient:
    """Send what has changed. A daemon that subscribes anew, or has missed a message, gets all there is.

    Nothing is queued for a daemon that is down. Use it from one thread.
    """

    def __init__(
        self,
        endpoint: Endpoints = endpoints.TELEMETRY,
        source: str = "feed",
        keys: ClientKeys | None = None,
        *,
        on_link: OnLink = log_link,
    ) -> None:
        self._feed, self._picture = Feed(endpoint, source, keys, on_link=on_link), Picture()
        self._header: dict[str, Any] = {"time": 0.0}  # of the last `send`
        self._sent_at = -inf  # monotonic

    @property
    def links(self) -> list[LinkState]:
        """The state of each endpoint's link, as of the last call that sent or waited."""
        return self._feed.links

    def wait_until_joined(self, timeout_s: float = 10.0) -> None:
        """Wait until a daemon has subscribed. Raises `TimeoutError`, with the cause."""
        self._feed.wait_until_joined(timeout_s)
        self.wait(0)

    def send(
        self,
        *,
        time: float | None = None,
        buses: Table | None = None,
        loads: Table | None = None,
        gens: Table | None = None,
        branches: Table | None = None,
        shunts: Table | None = None,
        switches: Table | None = None,
        dc_lines: Table | None = None,
        alarms: Collection[FeedAlarm] | None = None,
    ) -> int:
        """Send tables that were read at `time`, by default now, and return the `seq`. It never blocks.

        With no table and no `alarms`, it says that nothing has changed. `alarms` is this feed's whole list.
        """
        given = {"buses": buses, "loads": loads, "gens": gens, "branches": branches, "shunts": shunts}
        given |= {"switches": switches, "dc_lines": dc_lines}
        tables = {name: _columns(name, table) for name, table in given.items() if table}
        header: dict[str, Any] = {"time": clock.time() if time is None else time}
        if alarms is not None:
            header["feed_alarms"] = list(alarms)
        payload = self._feed.encode(tables | header)
        for name, table in tables.items():
            self._picture.update(name, table)
        self._header, self._sent_at = header, clock.monotonic()
        return self._feed.deliver(payload, self._whole)

    def wait(self, duration_s: float) -> None:
        """Sleep, but redial, and answer a new subscription at once."""
        deadline = deadline_in(duration_s)
        while True:
            if self._feed.has_newcomer and clock.monotonic() - self._sent_at <= FRESH_S:
                self._feed.deliver(self._feed.encode(self._header), self._whole)
            if not self._feed.note_subscriptions(deadline):
                return

    def close(self) -> None:
        self._feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _whole(self) -> bytes:
        return self._feed.encode(self._picture.tables() | self._header)


def _columns(name: str, table: Table) -> dict[str, list[Any]]:
    columns = {
        column: cells.tolist() if hasattr(cells, "tolist") else list(cells)
        for column, cells in table.items()
        if cells is not None
    }
    if not columns.keys() & KEY_COLUMNS:
        refuse(f"{name} has no column that says which elements it is about: {', '.join(KEY_COLUMNS)}")
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(f"{column} has {len(cells)}" for column, cells in columns.items())
        refuse(f"the columns of {name} differ in length: {lengths}")
    return columns
