"""An IEC 60870-5-104 controlling station: interrogations, spontaneous data and set-point commands."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Any, NoReturn

from hat.drivers import iec104, net

from opfd.gateways.image import PointQuality, ProcessImage
from opfd.gateways.link import CommandFailed, is_set_within
from opfd.gateways.point_map import PointMap
from opfd.gateways.points import MappedPoint

STATION_INTERROGATION = 20  # the qualifier that asks for every point
ACKNOWLEDGE_S = 0.2  # t2: a station whose window is smaller than ours waits this long
QUIET_S = 0.1  # without data, after which a station is taken to have emptied its buffer of old events
GATHER_S = 0.02  # after a change of state, for the other breakers of the same event

_DATA = {
    iec104.SingleData: "single",
    iec104.DoubleData: "double",
    iec104.StepPositionData: "step",
    iec104.NormalizedData: "normalized",
    iec104.ScaledData: "scaled",
    iec104.FloatingData: "float",
}
_COMMANDS = {
    "normalized": (iec104.NormalizedCommand, iec104.NormalizedValue),
    "scaled": (iec104.ScaledCommand, iec104.ScaledValue),
    "float": (iec104.FloatingCommand, iec104.FloatingValue),
}
_ACTIVATION = iec104.CommandReqCause.ACTIVATION
_CONFIRMATION = iec104.CommandResCause.ACTIVATION_CONFIRMATION
_TERMINATION = iec104.CommandResCause.ACTIVATION_TERMINATION


class Iec104Link:
    def __init__(self, point_map: PointMap, image: ProcessImage) -> None:
        self._address, self._settings, self._image = point_map.address, point_map.settings, image
        self._indexes = {(point.station, point.address): index for index, point in enumerate(image.points)}
        self._of_station: dict[int, list[int]] = {}
        for index, point in enumerate(image.points):
            self._of_station.setdefault(point.station, []).append(index)
        self.missing: dict[int, str] = {}
        self._awaited: set[int] = set()  # the points that the present interrogation has yet to bring
        self._interrogated: int | None = None  # its station
        self._ended: asyncio.Future[str] | None = None  # its end, with why any point is missing
        self._command: tuple[Any, asyncio.Future[str | None]] | None = None  # with why it was refused
        self._heard_at = 0.0  # monotonic, of any frame with data
        self._restarted, self._switched = asyncio.Event(), asyncio.Event()

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        timeout_s = self._settings.timeout_s
        try:
            async with asyncio.timeout(timeout_s):
                self._connection = await iec104.connect(
                    net.TcpAddress(*self._address),
                    response_timeout=timeout_s,
                    test_timeout=timeout_s,
                    supervisory_timeout=ACKNOWLEDGE_S,
                )
        except OSError:
            raise
        except Exception as error:  # the library has no class for these
            raise ConnectionError(f"it does not speak IEC 104 ({error})") from None
        self.missing, self._heard_at = {}, time.monotonic()
        try:
            yield
        finally:
            await self._connection.async_close()

    async def read(self, scanned: Callable[[], None]) -> NoReturn:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._receive())
            # Events from before the connection must not land on top of the interrogation's values.
            latest = time.monotonic() + self._settings.timeout_s
            while time.monotonic() < min(self._heard_at + QUIET_S, latest):
                await asyncio.sleep(QUIET_S / 2)
            self._image.lose()
            await self._interrogate_all()
            tasks.create_task(self._keep_interrogating())
            while True:
                self._switched.clear()
                scanned()
                if await is_set_within(self._switched, self._settings.scan_s):
                    await asyncio.sleep(GATHER_S)
        raise AssertionError("the tasks end only by an error")

    async def write(self, point: MappedPoint, raw: float, is_in_force: Callable[[], bool]) -> bool:
        command, value = _COMMANDS[point.type]
        for select in (True, False) if self._settings.iec104.select else (False,):
            if not is_in_force():
                return False
            message = iec104.CommandMsg(
                is_test=False,
                originator_address=0,
                asdu_address=point.station,
                io_address=point.address,
                command=command(value(round(raw) if point.type == "scaled" else raw), select),
                is_negative_confirm=False,
                time=_now() if self._settings.iec104.time_tags else None,
                cause=_ACTIVATION,
            )
            self._command = message, (answer := asyncio.get_running_loop().create_future())
            await self._connection.send([message])
            await asyncio.wait([answer], timeout=self._settings.timeout_s)
            if not answer.done():
                raise CommandFailed(f"not confirmed in {self._settings.timeout_s:g} s")
            if refusal := answer.result():
                raise CommandFailed(refusal)
        return True

    async def _keep_interrogating(self) -> NoReturn:
        while True:
            await is_set_within(self._restarted, self._settings.iec104.interrogation_s)
            await self._interrogate_all()

    async def _interrogate_all(self) -> None:
        self._restarted.clear()
        for station, indexes in self._of_station.items():
            self._interrogated, self._awaited = station, set(indexes)
            cause = await self._interrogate(station)
            self._image.quality[list(self._awaited)] = PointQuality.STALE
            self.missing |= dict.fromkeys(sorted(self._awaited), cause)

    async def _interrogate(self, station: int) -> str:
        """It may take any time, while points keep coming."""
        self._ended = ended = asyncio.get_running_loop().create_future()
        request = iec104.InterrogationMsg(False, 0, station, STATION_INTERROGATION, False, _ACTIVATION)
        await self._connection.send([request])
        left = None
        while left != len(self._awaited):
            left = len(self._awaited)
            await asyncio.wait([ended], timeout=self._settings.timeout_s)
            if ended.done():
                return ended.result()
        return f"the interrogation of station {station} did not end"

    async def _receive(self) -> NoReturn:
        while True:
            try:
                messages = await self._connection.receive()
            except iec104.AsduTypeError:
                continue  # a type that the library lacks; a mapped point of that type is missed, and alarmed
            except ConnectionError:
                raise ConnectionError("the connection was closed, or its test frame not answered") from None
            except Exception as error:
                raise ConnectionError(f"it sent a frame that cannot be read ({error!r})") from None
            self._heard_at = time.monotonic()
            for message in messages:
                if message.is_test:
                    continue
                if isinstance(message, iec104.DataMsg):
                    self._take(message)
                elif isinstance(message, iec104.CommandMsg):
                    self._answer_command(message)
                elif isinstance(message, iec104.InterrogationMsg):
                    self._answer_interrogation(message)
                elif isinstance(message, iec104.InitializationMsg):
                    self._image.quality[self._of_station.get(message.asdu_address, [])] = PointQuality.STALE
                    self._restarted.set()

    def _take(self, message: Any) -> None:
        if (index := self._indexes.get((message.asdu_address, message.io_address))) is None:
            return
        image, sent = self._image, _DATA.get(type(message.data), "another type")
        self._awaited.discard(index)
        if sent != (mapped := image.points[index].type):
            image.quality[index] = PointQuality.INVALID
            self.missing[index] = f"it comes as {sent}, but is mapped as {mapped}"
            return
        self.missing.pop(index, None)
        raw, quality = _reading(message.data, sent)
        if image.is_state[index] and raw != image.raw[index]:
            self._switched.set()
        image.raw[index], image.quality[index] = raw, quality

    def _answer_command(self, message: Any) -> None:
        if self._command is None:
            return
        sent, answer = self._command
        is_ours = (message.asdu_address, message.io_address) == (sent.asdu_address, sent.io_address)
        # The termination of the last command may come after the next has gone.
        if is_ours and not answer.done() and message.cause != _TERMINATION:
            answer.set_result(_refusal(message))

    def _answer_interrogation(self, message: Any) -> None:
        if self._ended and not self._ended.done() and message.asdu_address == self._interrogated:
            which = f"the interrogation of station {message.asdu_address}"
            if message.cause == _TERMINATION:
                self._ended.set_result(f"{which} ended without it")
            elif refusal := _refusal(message):
                self._ended.set_result(f"{which} was {refusal}")


def _reading(data: Any, sent: str) -> tuple[float, PointQuality]:
    raw, flags = data.value.value, data.quality
    if flags is None:
        return raw, PointQuality.GOOD
    is_unknown = is_moving = False
    if sent == "double":  # 1 is off and 2 is on
        raw, is_moving, is_unknown = raw == 2, raw == 0, raw == 3
    elif sent == "step":
        is_moving = data.value.transient
    if flags.invalid or is_unknown or getattr(flags, "overflow", False):
        return raw, PointQuality.INVALID
    # An operator who enters a value blocks the point too, and means the value to be used.
    if flags.not_topical or is_moving or (flags.blocked and not flags.substituted):
        return raw, PointQuality.STALE
    return raw, PointQuality.SUBSTITUTED if flags.substituted else PointQuality.GOOD


def _refusal(message: Any) -> str | None:
    if message.cause == _CONFIRMATION:
        return "refused" if message.is_negative_confirm else None
    cause = getattr(message.cause, "name", f"cause {message.cause}")
    return f"refused: {cause.lower().replace('_', ' ')}"


def _now() -> Any:
    """The library's own conversion gives local time."""
    now = datetime.now(UTC)
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * now.second + now.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=now.minute,
        summer_time=False,
        hours=now.hour,
        day_of_week=now.isoweekday(),
        day_of_month=now.day,
        months=now.month,
        years=now.year % 100,
    )


LINK = Iec104Link
