"""The gateway: it keeps the link to a station up, sends its readings to the daemon, and writes setpoints."""

import asyncio
import time
from collections.abc import Coroutine, Iterator, Mapping
from functools import partial
from math import inf
from typing import Any, Literal, NoReturn

import structlog

from opfd.bus.client import SetpointClient
from opfd.bus.feed import FeedAlarm, FeedClient
from opfd.bus.keys import ClientKeys
from opfd.bus.link import LinkState
from opfd.bus.protocol import MAX_CAUSE_LETTERS
from opfd.gateways.image import ProcessImage, Tables
from opfd.gateways.link import CommandFailed, is_set_within, station_link
from opfd.gateways.point_map import PointMap
from opfd.gateways.points import MappedPoint
from opfd.gateways.writer import SetpointWriter

POLL_S = 0.02  # of the bus, whose clients are not asynchronous
REDIAL_S = 1.0  # or the scan, if that is shorter
CANCEL_AGAIN_S = 0.1
RESCUE_AGAIN_S = 5.0  # the sound states of bad rows are sent when they change, and this often

log = structlog.get_logger()


class Gateway:
    def __init__(
        self, point_map: PointMap, telemetry: list[str], publish: list[str], keys: ClientKeys | None = None
    ) -> None:
        self._map, self._image = point_map, ProcessImage(point_map.readings)
        self._link, self._writer = station_link(point_map, self._image), SetpointWriter(point_map)
        self._station = "{} port {}".format(*point_map.address)
        self._feed = FeedClient(telemetry, point_map.source, keys, on_link=_log_bus)
        self._client: SetpointClient | None = None
        if point_map.settings.write.enabled:
            self._client = SetpointClient(publish, keys, on_revoke=self._revoke, on_link=_log_bus)
        self._lost: str | None = None  # why there is no link
        self._seqs = range(0)  # of the telemetry that was read over the present link
        self._rescued: tuple[Tables, float] = {}, -inf
        self._logged: set[str] = set()
        self._has_setpoints = asyncio.Event()

    async def run(self) -> None:
        """Until it is cancelled; then it tells the daemon that its points are stale."""
        log.info(
            "gateway started", station=self._station, source=self._map.source, writing=bool(self._client)
        )
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_link())
                tasks.create_task(self._tend_bus())
        finally:
            self._lose("the gateway was stopped")
            self._feed.wait(5 * POLL_S)  # closing discards what has not gone
            self._feed.close()
            if self._client:
                self._client.close()

    async def _keep_link(self) -> NoReturn:
        while True:
            try:
                await _cancellable(self._use_link())
            except* OSError as errors:
                self._lose(_cause(errors))
            await asyncio.sleep(min(REDIAL_S, self._map.settings.scan_s))

    async def _use_link(self) -> None:
        async with self._link.connected(), asyncio.TaskGroup() as tasks:
            tasks.create_task(_cancellable(self._link.read(self._scanned)))
            tasks.create_task(_cancellable(self._keep_writing()))

    def _scanned(self) -> None:
        if not self._seqs:
            log.info("station connected", station=self._station)
        self._lost = None
        seq = self._send()
        self._seqs = range(self._seqs.start or seq, seq + 1)

    def _lose(self, cause: str) -> None:
        self._lost, self._seqs = cause, range(0)
        self._image.lose()
        self._writer.forget()
        self._send()

    def _send(self) -> int:
        alarms = list(self._alarms())
        kinds = {alarm.kind for alarm in alarms}
        for alarm in alarms:
            if alarm.kind not in self._logged:
                log.warning("alarm raised", kind=alarm.kind, text=alarm.text)
        for kind in self._logged - kinds:
            log.info("alarm cleared", kind=kind)
        self._logged = kinds
        tables: Any
        rescued: Any
        tables, rescued = self._image.telemetry()
        if rescued != self._rescued[0] or time.monotonic() - self._rescued[1] >= RESCUE_AGAIN_S:
            self._rescued = rescued, time.monotonic()
            if rescued:
                self._feed.send(**rescued)
        return self._feed.send(**tables, alarms=alarms)

    def _alarms(self) -> Iterator[FeedAlarm]:
        readings, setpoints = self._map.readings, self._map.setpoints
        if self._lost:
            yield _alarm("link_lost", "high", f"No link to {self._station}: {self._lost}")
        elif self._link.missing:
            yield _of_points("points_missing", "medium", "points are missing", readings, self._link.missing)
        if failures := self._writer.failures():
            yield _of_points("command_failed", "high", "commands failed", setpoints, failures)
        if blocked := self._writer.blocked:
            yield _of_points("setpoint_blocked", "high", "setpoints are not written", setpoints, blocked)

    async def _tend_bus(self) -> NoReturn:
        while True:
            self._feed.wait(0)
            self._poll_setpoints()
            await asyncio.sleep(POLL_S)

    def _poll_setpoints(self) -> None:
        if self._client and (setpoints := self._client.receive(0)):
            # Those from before the link came back, or from a daemon deaf to us, rest on old values.
            if setpoints.based_on.get(self._map.source, -1) in self._seqs:
                self._writer.take(setpoints, self._image.manual_elements())
                self._has_setpoints.set()
            else:
                self._writer.revoke()

    def _revoke(self, reason: str) -> None:
        log.info("writing stopped", reason=reason)
        self._writer.revoke()

    async def _keep_writing(self) -> NoReturn:
        """One command at a time and each point in turn, always with the newest value."""
        while True:
            await is_set_within(self._has_setpoints, self._map.settings.scan_s / 2)
            self._has_setpoints.clear()
            for index in list(self._writer.targets):
                if (raw := self._writer.due(index, time.monotonic())) is not None:
                    await self._write(index, raw)

    async def _write(self, index: int, raw: float) -> None:
        point, failure = self._writer.points[index], None
        try:
            if await self._link.write(point, raw, partial(self._is_in_force, index)):
                self._writer.confirmed(index, raw, time.monotonic())
                log.debug("written", point=point.label, raw=raw)
        except CommandFailed as error:
            failure = str(error)
        except (OSError, asyncio.CancelledError):
            failure = "not confirmed before the link was lost"
            raise
        finally:
            if failure:
                self._writer.failed(index, failure, time.monotonic())
                log.warning("command failed", point=point.label, raw=raw, cause=failure)

    def _is_in_force(self, index: int) -> bool:
        self._poll_setpoints()
        return index in self._writer.targets


async def _cancellable(work: Coroutine[Any, Any, None]) -> None:
    """Python 3.11 loses a cancellation that meets a reply in `wait_for`, or an error in a `TaskGroup`."""
    task = asyncio.create_task(work)
    try:
        await asyncio.shield(task)
    finally:
        while task.cancel():
            await asyncio.wait([task], timeout=CANCEL_AGAIN_S)


def _alarm(kind: str, priority: Literal["high", "medium"], text: str) -> FeedAlarm:
    return FeedAlarm(kind, priority, text[:MAX_CAUSE_LETTERS])


def _of_points(
    kind: str,
    priority: Literal["high", "medium"],
    what: str,
    points: list[MappedPoint],
    causes: Mapping[int, str],
) -> FeedAlarm:
    first = min(causes)
    text = f"{len(causes):,} of {len(points):,} {what}, such as {points[first].label}: {causes[first]}"
    return _alarm(kind, priority, text)


def _cause(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return (
        "it does not take the connection"
        if isinstance(error, ConnectionRefusedError)
        else str(error) or "no answer"
    )


def _log_bus(state: LinkState) -> None:
    (log.info if state.state in ("up", "connecting") else log.warning)("bus link", state=str(state))
