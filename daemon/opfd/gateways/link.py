"""What a gateway asks of a protocol."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from importlib import import_module
from typing import NoReturn, Protocol

from opfcore import InputError
from opfd.gateways.image import ProcessImage
from opfd.gateways.point_map import PointMap
from opfd.gateways.points import MappedPoint

_LIBRARIES = {"iec104": "hat-drivers", "modbus": "pymodbus"}


class CommandFailed(Exception):
    """The station refused a command, or did not confirm it."""


class StationLink(Protocol):
    """Each method raises `OSError` when the link is lost."""

    missing: dict[int, str]  # the readings that the station should have given and did not, each with why

    def connected(self) -> AbstractAsyncContextManager[None]: ...

    async def read(self, scanned: Callable[[], None]) -> NoReturn:
        """Keep the image up to date, and call `scanned` whenever it is to be sent."""

    async def write(self, point: MappedPoint, raw: float, is_in_force: Callable[[], bool]) -> bool:
        """False if the setpoint was no longer in force when its turn came. Raises `CommandFailed`."""


def station_link(point_map: PointMap, image: ProcessImage) -> StationLink:
    protocol = point_map.settings.protocol
    try:
        module = import_module(f"opfd.gateways.{protocol}")
    except ImportError as error:
        raise InputError(
            f"this gateway needs {_LIBRARIES[protocol]} ({error}): pip install 'opfd[{protocol}]'"
        ) from None
    return module.LINK(point_map, image)


async def is_set_within(event: asyncio.Event, timeout_s: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
    return event.is_set()
