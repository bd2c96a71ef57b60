"""The state folder: one SQLite file with the grid state, the alarms and the journal."""

import fcntl
import sqlite3
from collections import deque
from pathlib import Path
from typing import Any

import msgspec

from opfcore import InputError
from opfd.core.checkpoint import Checkpoint, DaemonState
from opfd.core.events import Entry
from opfd.core.model import Places

VERSION = 1
FILE_NAME = "opfd.sqlite"
MAX_JOURNAL = 200_000  # entries; the oldest go
MAX_UNWRITTEN = 10_000  # entries that wait for a failed disk

_SCHEMA = f"""
BEGIN;
CREATE TABLE memory (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE journal (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, event TEXT NOT NULL,
    subject TEXT NOT NULL, text TEXT NOT NULL, ok INTEGER NOT NULL, key TEXT, key_name TEXT
);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    """Used by one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._unwritten: deque[Entry] = deque(maxlen=MAX_UNWRITTEN)
        self._written: dict[str, object] = {}
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("a")
        except OSError as error:
            raise InputError(f"cannot use {folder} as the state folder: {error.strerror}") from None
        try:
            # The system lets go of this lock when the process ends, however it ends.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            try:
                self._database = self._open("NORMAL")
            except sqlite3.OperationalError:
                # Sharing the file with other readers takes an index, for which a full disk has no room.
                self._database = self._open("EXCLUSIVE")
        except BlockingIOError:
            raise InputError(
                f"{folder} is in use by another daemon: each needs its own state folder"
            ) from None
        except sqlite3.OperationalError as error:
            raise InputError(f"cannot open {self.path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise self.damaged(error) from None

    def load(self) -> Checkpoint | None:
        if not (parts := dict(self._database.execute("SELECT name, value FROM memory"))):
            return None
        places = msgspec.json.decode(parts["places"], type=Places)
        return Checkpoint(places, parts, msgspec.json.decode(parts["standing"], type=DaemonState))

    def save(self, checkpoint: Checkpoint, entries: list[Entry]) -> None:
        """All or nothing, and on the disk when it returns. Entries that fail are written the next time."""
        self._unwritten.extend(entries)
        parts = {"places": checkpoint.places, "standing": checkpoint.daemon, **checkpoint.parts}
        changed = [
            (name, part if isinstance(part, bytes) else msgspec.json.encode(part))
            for name, part in parts.items()
            if part != self._written.get(name)
        ]
        with self._database as database:
            if not self._written:  # a column of another release would go stale
                database.execute("DELETE FROM memory")
            database.executemany("INSERT OR REPLACE INTO memory VALUES (?, ?)", changed)
            if self._unwritten:
                rows = map(msgspec.structs.astuple, self._unwritten)
                database.executemany("INSERT INTO journal VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
                database.execute("DELETE FROM journal WHERE id <= last_insert_rowid() - ?", (MAX_JOURNAL,))
        self._written = parts
        self._unwritten.clear()

    def journal(self, limit: int) -> list[dict[str, Any]]:
        rows = self._database.execute("SELECT * FROM journal ORDER BY id DESC LIMIT ?", (limit,)).fetchall()
        entries = [dict(zip(("id", *Entry.__struct_fields__), row, strict=True)) for row in reversed(rows)]
        return [entry | {"ok": bool(entry["ok"])} for entry in entries]

    def close(self) -> None:
        self._database.close()
        self._lock.close()

    def _open(self, locking: str) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, check_same_thread=False, timeout=2.0)
        try:
            database.execute(f"PRAGMA locking_mode = {locking}")
            (theirs,) = database.execute("PRAGMA user_version").fetchone()
            if theirs > VERSION:
                raise InputError(
                    f"{self.path} has version {theirs}, but this opfd reads up to {VERSION}: upgrade opfd"
                )
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            if theirs == 0:
                database.executescript(_SCHEMA)
        except BaseException:
            database.close()
            raise
        return database

    def damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.path} is damaged ({error}): move it away to start afresh")
