"""A Modbus TCP client, which polls the map's points in as few requests as it can."""

import asyncio
import socket
import struct
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from opfd.gateways.image import PointQuality, ProcessImage
from opfd.gateways.link import CommandFailed
from opfd.gateways.point_map import PointMap
from opfd.gateways.points import BIT_TABLES, MappedPoint

MOST_BITS, MOST_REGISTERS = 2000, 125  # in one request, by the standard

_READERS = {
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
    "input": "read_input_registers",
    "holding": "read_holding_registers",
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
    10: "gateway path unavailable",
    11: "gateway target did not respond",
}


class _Unanswered(CommandFailed):
    pass


class _Block(NamedTuple):
    """What one request reads."""

    station: int
    table: str
    start: int
    length: int
    indexes: list[int]  # of its points in the image


class ModbusLink:
    def __init__(self, point_map: PointMap, image: ProcessImage) -> None:
        self._address, self._settings, self._image = point_map.address, point_map.settings, image
        self._blocks = list(_blocks(image.points, self._settings.modbus.max_gap))
        self._word_order = 1 if self._settings.modbus.word_order == "big" else -1
        self._turn = asyncio.Lock()  # a command must not wait in the library, where it cannot be revoked
        self.missing: dict[int, str] = {}

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        host, port = self._address
        # The library would repeat a command, and would connect again without telling.
        self._client = AsyncModbusTcpClient(
            host, port=port, timeout=self._settings.timeout_s, retries=0, reconnect_delay=0
        )
        try:
            if not await self._client.connect():
                raise ConnectionError("it does not take the connection")
            # Closing discards what is unsent, or the kernel would deliver an old command later.
            transport: Any = self._client.ctx.transport
            linger = struct.pack("ii", 1, 0)
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            yield
        finally:
            self._client.close()

    async def read(self, scanned: Callable[[], None]) -> NoReturn:
        while True:
            started = time.monotonic()
            await self._scan()
            scanned()
            await asyncio.sleep(started + self._settings.scan_s - time.monotonic())

    async def write(self, point: MappedPoint, raw: float, is_in_force: Callable[[], bool]) -> bool:
        packed = struct.pack(f">{point.carried.code}", round(raw) if point.carried.step else raw)
        words = list(struct.unpack(f">{point.carried.size}H", packed))[:: self._word_order]
        async with self._turn:
            if not is_in_force():
                return False
            try:
                if len(words) == 1:
                    await self._ask("write_register", point.station, point.address, words[0])
                else:
                    await self._ask("write_registers", point.station, point.address, words)
            except _Unanswered as error:
                self._client.close()
                raise CommandFailed(f"not confirmed: {error}") from None
            if self._settings.modbus.read_back:
                found = await self._read(_Block(point.station, point.table, point.address, len(words), []))
                if found != words:
                    value = self._decoded(point, found, 0) * point.scale + point.offset
                    raise CommandFailed(f"not confirmed: it reads back as {value:g}")
        return True

    async def _scan(self) -> None:
        """One silent unit behind a serial bridge costs one timeout, and leaves the others their link."""
        self._require_connection()
        image = self._image
        missing: dict[int, str] = {}
        silent: dict[int, str] = {}
        for block in self._blocks:
            try:
                if block.station in silent:
                    raise _Unanswered(silent[block.station])
                async with self._turn:
                    words = await self._read(block)
            except CommandFailed as error:
                if isinstance(error, _Unanswered):
                    silent[block.station] = str(error)
                image.quality[block.indexes] = PointQuality.STALE
                missing |= dict.fromkeys(block.indexes, str(error))
                continue
            points = (image.points[index] for index in block.indexes)
            image.raw[block.indexes] = [
                self._decoded(each, words, each.address - block.start) for each in points
            ]
            image.quality[block.indexes] = PointQuality.GOOD
        if silent and silent.keys() == {block.station for block in self._blocks}:
            raise TimeoutError(f"no answer in {self._settings.timeout_s:g} s")
        self.missing = missing

    async def _read(self, block: _Block) -> list[int]:
        reply = await self._ask(_READERS[block.table], block.station, block.start, count=block.length)
        words = reply.bits[: block.length] if block.table in BIT_TABLES else reply.registers
        if len(words) != block.length:
            raise CommandFailed(f"unit {block.station} gave {len(words)} values for {block.length}")
        return words

    async def _ask(self, request: str, station: int, *arguments: Any, **keywords: int) -> Any:
        self._require_connection()
        try:
            reply = await getattr(self._client, request)(*arguments, device_id=station, **keywords)
        except ModbusException:
            self._require_connection()
            raise _Unanswered(f"unit {station} does not answer") from None
        if reply.isError():
            meaning = _EXCEPTIONS.get(reply.exception_code, "unknown")
            raise CommandFailed(f"refused with exception {reply.exception_code}, {meaning}")
        return reply

    def _require_connection(self) -> None:
        if not self._client.connected:
            raise ConnectionError("the connection was closed")

    def _decoded(self, point: MappedPoint, words: list[int], at: int) -> float:
        carried = point.carried
        if carried.is_state:
            return words[at] >> int(point.type[3:] or 0) & 1
        packed = struct.pack(f">{carried.size}H", *words[at : at + carried.size][:: self._word_order])
        (raw,) = struct.unpack(f">{carried.code}", packed)
        return raw if carried.low <= raw <= carried.high else np.nan


def _blocks(points: list[MappedPoint], max_gap: int) -> Iterator[_Block]:
    """No value is split between two requests, which could take its halves from two moments."""
    block = None
    for index, point in sorted(
        enumerate(points), key=lambda each: (each[1].station, each[1].table, each[1].address)
    ):
        end, most = (
            point.address + point.carried.size,
            MOST_BITS if point.table in BIT_TABLES else MOST_REGISTERS,
        )
        if (
            block
            and (block.station, block.table) == (point.station, point.table)
            and point.address <= block.start + block.length + max_gap
            and end - block.start <= most
        ):
            block = block._replace(length=end - block.start)
        else:
            yield from [block] if block else []
            block = _Block(point.station, point.table, point.address, point.carried.size, [])
        block.indexes.append(index)
    yield from [block] if block else []


LINK = ModbusLink
