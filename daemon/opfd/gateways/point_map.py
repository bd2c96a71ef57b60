"""The point map: a TOML file with the link's settings, which names the case and the table of points."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from opfcore import InputError, Network
from opfd.gateways.point_table import read_points
from opfd.gateways.points import MappedPoint
from opfd.inputs import Inputs
from opfd.tomlfile import read_toml

MAP_VERSION = 1
PORTS = {"iec104": 2404, "modbus": 502}

Seconds = Annotated[float, Meta(ge=0.01, le=86_400)]


class _MapTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class WriteSettings(_MapTable, frozen=True, kw_only=True):
    enabled: bool = False
    repeat_s: Seconds = 10.0  # before a setpoint that has not moved, or that failed, is written again


class Iec104Settings(_MapTable, frozen=True, kw_only=True):
    interrogation_s: Seconds = 60.0
    select: bool = False  # select before operate
    time_tags: bool = False  # on commands, in UTC


class ModbusSettings(_MapTable, frozen=True, kw_only=True):
    word_order: Literal["big", "little"] = "big"
    max_gap: Annotated[int, Meta(ge=0, le=123)] = 0  # unmapped addresses that one request may span
    read_back: bool = True


class MapSettings(_MapTable, frozen=True, kw_only=True):
    version: Literal[1] = 1
    protocol: Literal["iec104", "modbus"]
    case: str
    points: str
    source: Annotated[str, Meta(min_length=1, max_length=128)] | None = None
    host: Annotated[str, Meta(pattern=r"\A[\w:%-]{1,63}(\.[\w:%-]{1,63})*\.?\Z")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None
    scan_s: Seconds = 1.0
    timeout_s: Seconds = 3.0
    write: WriteSettings = WriteSettings()
    iec104: Iec104Settings = Iec104Settings()
    modbus: ModbusSettings = ModbusSettings()


@dataclass(frozen=True)
class PointMap:
    settings: MapSettings
    source: str
    network: Network
    readings: list[MappedPoint]
    setpoints: list[MappedPoint]

    @property
    def address(self) -> tuple[str, int]:
        return self.settings.host, self.settings.port or PORTS[self.settings.protocol]


def read_map(path: Path) -> PointMap:
    """Raises `InputError` with every mistake of the file and its table."""
    mistakes: list[str] = []
    settings = read_toml(path, MapSettings, version=MAP_VERSION, mistakes=mistakes)
    try:
        network = _network(path, settings.case)
        points = read_points(
            path.parent / settings.points, settings.protocol, network, settings.write.enabled
        )
    except InputError as error:
        raise InputError("\n".join([*mistakes, str(error)])) from None
    readings = [point for point in points if not point.is_written]
    setpoints = [point for point in points if point.is_written]
    if settings.write.enabled and not setpoints:
        mistakes.append(f"{path}: writing is enabled, but no point has the direction write")
    if mistakes:
        raise InputError("\n".join(mistakes))
    return PointMap(settings, settings.source or path.stem[:128], network, readings, setpoints)


def _network(path: Path, case: str) -> Network:
    beside = path.parent / case
    is_named = (case == "demo" or case.startswith("pglib:")) and not beside.exists()
    try:
        return Inputs(case if is_named else str(beside)).read()[0]
    except InputError as error:
        raise InputError(f"{path}: its case cannot be read: {error}") from None
