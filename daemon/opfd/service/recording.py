"""The format of a recording: a first line with its version, and then records.

A record is its length, its CRC-32, and a msgpack array. Each run begins with `Start` and `Loaded`,
which make the file self-contained.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
from msgspec import Struct

from opfcore import InputError, Outage
from opfd.core.imposed import Imposed
from opfd.core.security.reports import SweepSummary

# Version 1 has only `Start`, `Loaded`, `Received`, `Began` and `Ended`, and no nil cells or skipped rows.
VERSION = 2
_NAME = b"opfd recording "
FIRST_LINE = b"%s%d\n" % (_NAME, VERSION)

_FRAME = struct.Struct("<II")


class RecordingItem(Struct, array_like=True, tag=True):
    pass


class Start(RecordingItem):
    run: str
    is_midway: bool  # the run began in an earlier file
    release: str  # of opfd


class Loaded(RecordingItem, tag="Load"):
    """The case and configuration from here on, with the grid state so far."""

    case: str
    case_file: bytes | None  # compressed; None for a case that is known by name
    config: dict[str, Any]
    keeps_tracker: bool
    grid: dict[str, bytes]
    based_on: dict[str, int]
    outages: tuple[tuple[Outage, ...], tuple[str, ...]] | None = None  # with warnings, if files list any


class Received(RecordingItem):
    """A telemetry message that was accepted."""

    payload: bytes


class Intervened(RecordingItem):
    """The overrides and holds from here to the next `Loaded`."""

    imposed: Imposed


class Began(RecordingItem):
    """A solve took the grid state as it stood here."""


class Ended(RecordingItem):
    max_ms: float | None  # the solve's time budget
    clock_readings: list[float]  # each time that the solver was told, which decide where that budget ends
    setpoints: bytes | None  # as published


class Prepared(RecordingItem):
    """The solver had time to prepare for the next solve."""


class Revoked(RecordingItem):
    setpoints: bytes  # as published


class AnalysisBegan(RecordingItem):
    """The analysis of outages forgot all that it knew."""


class SweepBegan(RecordingItem):
    """At the newest solve that did not fail."""


class SweepEnded(RecordingItem):
    summary: SweepSummary


class RefreshBegan(RecordingItem):
    """Of the watched pairs, at the newest solve that did not fail."""


class RefreshEnded(RecordingItem):
    """Its pairs are in force from the next `Began`. They are large, so a replay makes them again."""

    rows: list[int]  # of the outages that it analysed


AnalysisRecord = AnalysisBegan | SweepBegan | SweepEnded | RefreshBegan | RefreshEnded
_RECORD = msgspec.msgpack.Decoder(
    Start | Loaded | Received | Intervened | Began | Ended | Prepared | Revoked | AnalysisRecord
)


class Damaged(Exception):
    """The rest of the file cannot be read, as after a crash in the middle of a write."""

    def __init__(self, offset: int) -> None:
        super().__init__(offset)
        self.offset = offset


def framed(record: RecordingItem) -> bytes:
    body = msgspec.msgpack.encode(record)
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def require_first_line(file: BinaryIO, path: Path) -> None:
    line = file.readline(len(FIRST_LINE) + 8)
    theirs = line.removeprefix(_NAME).strip()
    if not (line.startswith(_NAME) and theirs.isdigit()):
        raise InputError(f"{path} is not a recording of opfd's")
    if int(theirs) > VERSION:
        raise InputError(
            f"{path} has version {int(theirs)}, but this opfd reads up to {VERSION}: upgrade opfd"
        )


def whole_length(file: BinaryIO, size: int) -> int:
    """Where the last record that is all there ends, going on from the file's position."""
    end = file.tell()
    while len(head := file.read(_FRAME.size)) == _FRAME.size:
        length, _ = _FRAME.unpack(head)
        if not length or end + _FRAME.size + length > size:
            break
        end = file.seek(length, 1)
    return end


def read_records(path: Path) -> Iterator[RecordingItem]:
    try:
        with path.open("rb") as file:
            require_first_line(file, path)
            size = path.stat().st_size
            while (offset := file.tell()) < size:
                length, checksum = _FRAME.unpack(file.read(_FRAME.size).ljust(_FRAME.size, b"\xff"))
                if offset + _FRAME.size + length > size or zlib.crc32(body := file.read(length)) != checksum:
                    raise Damaged(offset)
                try:
                    record = _RECORD.decode(body)
                except msgspec.DecodeError:
                    raise Damaged(offset) from None
                yield record
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
