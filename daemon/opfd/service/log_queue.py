"""Writes the log from a thread of its own: a full disk or an unread pipe must not stop the loop."""

import queue
import threading
from contextlib import suppress

import structlog

from opfd.core.events import LogLine

MAX_WAITING = 2000  # lines; more are dropped


class LogQueue:
    def __init__(self) -> None:
        self._lines: queue.Queue[LogLine | None] = queue.Queue(MAX_WAITING)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def add(self, *lines: LogLine | None) -> None:
        with suppress(queue.Full):
            for line in lines:
                self._lines.put_nowait(line)

    def close(self, timeout_s: float) -> None:
        self.add(None)
        self._thread.join(timeout_s)

    def _write(self) -> None:
        log = structlog.get_logger()
        while (line := self._lines.get()) is not None:
            with suppress(OSError, ValueError):
                getattr(log, line.level)(line.event, **line.fields)
