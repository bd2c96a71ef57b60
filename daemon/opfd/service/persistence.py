"""Keeps the store abreast of the core, from a thread of its own, and alarms when it cannot."""

import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from math import inf
from pathlib import Path

import msgspec

from opfcore import InputError
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import RECENT_ENTRIES, Entry, Instant
from opfd.core.grid_state import is_same_grid
from opfd.service import clock
from opfd.service.background import WakeupPipe, Worker
from opfd.service.store import Store

SAVE_EVERY_S = 0.4  # with the write itself, the grid state on disk is less than a second old
STORAGE_FAILED = "storage_failed"


class Persistence:
    def __init__(self, folder: Path, dispatcher: Dispatcher, wakeup: WakeupPipe) -> None:
        self._store, self._dispatcher, self._worker = Store(folder), dispatcher, Worker("store", wakeup)
        self._saved_at, self._saved = -inf, self._changes()
        try:
            dispatcher.events.recent.extend(self._store.journal(RECENT_ENTRIES))
            if (checkpoint := self._store.load()) is None:
                return
            dispatcher.restore(checkpoint, clock.now())
            is_same = is_same_grid(checkpoint.places, dispatcher.model.places)
        except (sqlite3.Error, ValueError, KeyError, msgspec.DecodeError) as error:
            raise self._store.damaged(error) from None
        if not is_same:
            raise InputError(
                f"{folder} holds the state of another grid ({checkpoint.daemon.case}): use another folder"
            )
        dispatcher.events.log("info", "restored", state_dir=str(folder), alarms=len(checkpoint.daemon.alarms))

    def advance(self, now: Instant) -> None:
        if now.steady - self._saved_at >= SAVE_EVERY_S and not self._worker.backlog:
            dispatcher = self._dispatcher
            if (
                self._changes() != self._saved
                or dispatcher.events.entries
                or dispatcher.alarms.is_active(STORAGE_FAILED)
            ):
                self.save(now)

    def save(self, now: Instant, then: Callable[[str | None], None] = lambda failure: None) -> None:
        """`then` is told None once all is on disk, or else why it is not."""
        self._saved_at, self._saved = now.steady, self._changes()
        job = partial(
            self._store.save, self._dispatcher.checkpoint(now), self._dispatcher.events.take_entries()
        )
        self._worker.do(job, partial(self._written, then))

    def journal(self, limit: int, after: int, then: Callable[[Future[list[Entry]]], None]) -> None:
        if self._dispatcher.events.entries:
            self.save(clock.now())
        self._worker.do(partial(self._store.journal, limit, after), then)

    def close(self, timeout_s: float) -> None:
        self.save(clock.now())
        self._worker.do(self._store.close, lambda done: None)
        self._worker.wait(timeout_s)

    def _changes(self) -> object:
        dispatcher = self._dispatcher
        return dispatcher.intake.accepted, dispatcher.alarms.changes, dispatcher.interventions.imposed

    def _written(self, then: Callable[[str | None], None], done: Future[None]) -> None:
        alarms, now = self._dispatcher.alarms, clock.now()
        if (error := done.exception()) is None:
            alarms.clear_now(STORAGE_FAILED, now)
            then(None)
        else:
            text = f"Cannot write {self._store.path}: {error}"
            alarms.fault(STORAGE_FAILED, "high", text, now)
            then(text)
