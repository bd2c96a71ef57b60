"""Records accepted telemetry and the solves between, within a size cap, without holding up the loop."""

import fcntl
import os
import zlib
from concurrent.futures import Future
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

import msgspec

from opfcore import InputError, case_content
from opfd.config import RecordConfig
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.core.imposed import Imposed
from opfd.service import clock, recording
from opfd.service.background import WakeupPipe, Worker
from opfd.service.recording import (
    FIRST_LINE,
    Began,
    Ended,
    Intervened,
    Loaded,
    Received,
    RecordingItem,
    Revoked,
    Start,
    framed,
)

WRITE_EVERY_S = 0.25
BATCH_BYTES = 250_000  # a larger batch would hold the interpreter for too long
MAX_BATCHES = 200  # waiting for a slow disk, before the recording is given up
ROTATE_AT = 0.8  # of a file's room
RECORDING_FAILED = "recording_failed"


def packed_case(source: str) -> bytes | None:
    return None if (content := case_content(source)) is None else zlib.compress(content, 1)


class Recorder:
    def __init__(
        self,
        config: RecordConfig,
        dispatcher: Dispatcher,
        case: str,
        case_file: bytes | None,
        wakeup: WakeupPipe,
    ) -> None:
        self._dispatcher, self._case, self._case_file = dispatcher, case, case_file
        self._release = version("opfd")
        self._imposed: Imposed | None = None  # as it was recorded since the last `Loaded`
        self._batch: list[RecordingItem] = []
        # When a file rotates, it does so between batches, and a batch must fit in the room it keeps.
        self._most_bytes = min(BATCH_BYTES, config.max_mb * 1e6 / 2 * (1 - ROTATE_AT) / 2)
        self._batch_bytes, self._written_at, self._has_stopped = 0, 0.0, False
        self._file = CappedFile(config, self._opening(is_midway=False))
        self._worker = Worker("recorder", wakeup)

    def add(self, record: RecordingItem) -> None:
        if not self._has_stopped:
            self._batch.append(record)
            if isinstance(record, Received):
                self._batch_bytes += len(record.payload)
            elif isinstance(record, Revoked):
                self._batch_bytes += len(record.setpoints)
            elif isinstance(record, Ended):
                self._batch_bytes += len(record.setpoints or b"") + 9 * len(record.clock_readings)

    def began(self) -> None:
        if (imposed := self._dispatcher.interventions.imposed) is not self._imposed:
            self._imposed = imposed
            self._batch_bytes += len(msgspec.msgpack.encode(imposed))
            self.add(Intervened(imposed))
        self.add(Began())

    def reloaded(self, case_file: bytes | None, *, keeps_tracker: bool) -> None:
        self._case_file = case_file
        self.add(self._load(keeps_tracker))

    def state_replaced(self) -> None:
        self.add(self._load(keeps_tracker=True))

    def advance(self, now: Instant) -> None:
        if self._batch and (
            self._batch_bytes >= self._most_bytes or now.steady - self._written_at >= WRITE_EVERY_S
        ):
            self._write(now)

    def close(self, timeout_s: float) -> None:
        self._write(clock.now())
        self._worker.wait(timeout_s)

    def _write(self, now: Instant) -> None:
        batch, self._batch, self._batch_bytes, self._written_at = self._batch, [], 0, now.steady
        if self._worker.backlog >= MAX_BATCHES:
            self._stop("the disk cannot keep up")
        elif batch:
            # A new file can open only between solves.
            can_rotate = self._file.rotates and self._dispatcher.task is None
            opening = self._opening(is_midway=True) if can_rotate else None
            self._worker.do(partial(self._file.append, batch, opening), self._written)

    def _written(self, done: Future[None]) -> None:
        if (error := done.exception()) is not None:
            self._stop(getattr(error, "strerror", None) or str(error))

    def _stop(self, cause: str) -> None:
        if not self._has_stopped:
            self._has_stopped, self._batch = True, []
            text = f"Recording to {self._file.path} has stopped: {cause}"
            self._dispatcher.alarms.fault(RECORDING_FAILED, "low", text, clock.now())

    def _opening(self, *, is_midway: bool) -> list[RecordingItem]:
        return [Start(self._dispatcher.run, is_midway, self._release), self._load(keeps_tracker=False)]

    def _load(self, keeps_tracker: bool) -> Loaded:
        self._imposed = None
        intake, model = self._dispatcher.intake, self._dispatcher.model
        config = msgspec.to_builtins(model.config)
        listed = (model.outages, model.outage_warnings) if model.config.security.files else None
        return Loaded(
            self._case, self._case_file, config, keeps_tracker, intake.grid.parts(), intake.based_on(), listed
        )


class CappedFile:
    """When it rotates, the file and its older half, PATH.1, keep within the cap together."""

    def __init__(self, config: RecordConfig, opening: list[RecordingItem]) -> None:
        self.path, self.rotates = Path(str(config.path)), config.when_full == "rotate"
        self._cap = int(config.max_mb * 1e6 / (2 if self.rotates else 1))
        self._is_broken = False
        needed = len(FIRST_LINE) + sum(len(framed(record)) for record in opening)
        if 2 * needed > self._cap:
            least_mb = 2 * needed * config.max_mb / max(self._cap, 1)
            raise InputError(
                f"record.max_mb is {config.max_mb:g}, but this case needs at least {least_mb:.2g}"
            )
        try:
            self._file, self._size = self._open()
        except BlockingIOError:
            raise InputError(f"another daemon is recording to {self.path}") from None
        except OSError as error:
            raise InputError(f"cannot record to {self.path}: {error.strerror}") from None
        self._opening = opening  # written with the first batch, so that a full file does not stop the daemon

    def append(self, batch: list[RecordingItem], next_opening: list[RecordingItem] | None) -> None:
        """`next_opening` describes the state after the batch, for a new file to begin with."""
        if self._is_broken:
            return
        self._is_broken = True  # stays so on any error: a recording with a hole would replay wrongly
        frames = [framed(record) for record in (*self._opening, *batch)]
        self._opening, fitting = [], 0
        while fitting < len(frames) and self._size + len(frames[fitting]) <= self._cap:
            self._size, fitting = self._size + len(frames[fitting]), fitting + 1
        self._file.write(b"".join(frames[:fitting]))
        self._file.flush()
        if fitting < len(frames):
            if not self.rotates:
                raise OSError(f"it has reached its cap of {self._cap / 1e6:g} MB")
            self._size = self._cap
        if next_opening is not None and self._size > ROTATE_AT * self._cap:
            self.path.replace(self.path.with_name(self.path.name + ".1"))
            self._file.close()
            (self._file, self._size), self._opening = self._open(), next_opening
        self._is_broken = False

    def _open(self) -> tuple[BinaryIO, int]:
        """An earlier run's records are kept, less a last one that a crash cut short."""
        file = self.path.open("a+b")
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if size := file.seek(0, os.SEEK_END):
            file.seek(0)
            recording.require_first_line(file, self.path)
            size = file.truncate(recording.whole_length(file, size))
            # An earlier version's records are this version's too. The file itself can only be appended to.
            with self.path.open("r+b") as head:
                head.write(FIRST_LINE)
        return file, size or file.write(FIRST_LINE)
