"""The state folder: one SQLite file with the grid state, the alarms and the journal."""

import fcntl
import sqlite3
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import msgspec

from opfcore import InputError
from opfd.core.checkpoint import Checkpoint, DaemonState
from opfd.core.events import Entry
from opfd.core.model import Places

VERSION = 2
FILE_NAME = "opfd.sqlite"
MAX_JOURNAL = 200_000  # entries; the oldest go
MAX_UNWRITTEN = 10_000  # entries that wait for a failed disk
BUSY_S = 2.0  # how long another writer of the file is waited for

_VERSION_1 = """
BEGIN;
CREATE TABLE memory (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE journal (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, event TEXT NOT NULL,
    subject TEXT NOT NULL, text TEXT NOT NULL, ok INTEGER NOT NULL, key TEXT, key_name TEXT
);
PRAGMA user_version = 1;
COMMIT;
"""
# Done with the first save, so that a start which is refused leaves the file as it is.
_TO_VERSION_2 = (
    "ALTER TABLE journal ADD COLUMN user TEXT",
    "ALTER TABLE journal ADD COLUMN reason TEXT",
    "PRAGMA user_version = 2",
)
_COLUMNS = Entry.__struct_fields__
_INSERT = f"INSERT INTO journal ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"


class Store:
    """Used by one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._unwritten: deque[Entry] = deque(maxlen=MAX_UNWRITTEN)
        self._written: dict[str, object] = {}
        self._lock = lock_folder(folder)
        try:
            try:
                self._database = self._open("NORMAL")
            except sqlite3.OperationalError:
                # Sharing the file with other readers takes an index, for which a full disk has no room.
                self._database = self._open("EXCLUSIVE")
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
                if database.execute("PRAGMA user_version").fetchone() == (1,):
                    for statement in _TO_VERSION_2:
                        database.execute(statement)
            database.executemany("INSERT OR REPLACE INTO memory VALUES (?, ?)", changed)
            if self._unwritten:
                rows = map(msgspec.structs.astuple, self._unwritten)
                database.executemany(_INSERT, rows)
                database.execute("DELETE FROM journal WHERE id <= last_insert_rowid() - ?", (MAX_JOURNAL,))
        self._written = parts
        self._unwritten.clear()
        self._empty_log()

    def journal(self, limit: int, after: int = 0) -> list[Entry]:
        """The newest entries whose id is above `after`, oldest first."""
        rows = self._database.execute(
            "SELECT * FROM journal WHERE id > ? ORDER BY id DESC LIMIT ?", (after, limit)
        )
        names = [column[0] for column in rows.description]
        entries = [dict(zip(names, row, strict=True)) for row in rows]
        return msgspec.convert(entries[::-1], list[Entry], strict=False)

    def close(self) -> None:
        self._database.close()
        self._lock.close()

    def _empty_log(self) -> None:
        """A write-ahead log that a crash leaves would be applied to a backup that is copied over the file."""
        self._database.execute("PRAGMA busy_timeout = 0")  # a reader is not waited for
        with suppress(sqlite3.OperationalError):
            self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._database.execute(f"PRAGMA busy_timeout = {round(1000 * BUSY_S)}")

    def _open(self, locking: str) -> sqlite3.Connection:
        database = sqlite3.connect(self.path, check_same_thread=False, timeout=BUSY_S)
        try:
            database.execute(f"PRAGMA locking_mode = {locking}")
            theirs = require_readable(database, self.path)
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            if theirs == 0:
                database.executescript(_VERSION_1)
        except BaseException:
            database.close()
            raise
        return database

    def damaged(self, error: Exception) -> InputError:
        return InputError(
            f"{self.path} is damaged ({error}): use `opfd restore`, or move it away to start afresh"
        )


def lock_folder(folder: Path) -> TextIO:
    """The system lets go of the lock when its file is closed or the process ends, however it ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InputError(f"{folder} is in use by another daemon: each needs its own state folder") from None
    except OSError as error:
        raise InputError(f"cannot use {folder} as the state folder: {error.strerror}") from None
    return lock


def require_readable(database: sqlite3.Connection, path: Path) -> int:
    """The file's version, after a check of all its pages. Raises `sqlite3.DatabaseError` for damage."""
    (theirs,) = database.execute("PRAGMA user_version").fetchone()
    if theirs > VERSION:
        raise InputError(f"{path} has version {theirs}, but this opfd reads up to {VERSION}: upgrade opfd")
    (finding,) = database.execute("PRAGMA integrity_check(1)").fetchone()
    if finding != "ok":
        raise sqlite3.DatabaseError(finding.splitlines()[-1])
    return theirs
