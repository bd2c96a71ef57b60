"""Copies the state folder's file out while a daemon runs, and back in while none does."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from opfcore import InputError
from opfd.service.store import FILE_NAME, lock_folder, require_readable

REPLACED = "replaced.sqlite"
_SUFFIXES = ("", "-wal", "-shm")  # of the files of one database


def back_up(folder: Path, file: Path) -> None:
    if file.resolve().parent == folder.resolve():
        raise InputError(f"{file} is in the state folder itself: put the backup elsewhere")
    if file.exists():
        raise InputError(f"{file} exists already: remove it, or choose another name")
    with _checked_copy(folder / FILE_NAME, file) as copy:
        copy.replace(file)


def restore(file: Path, folder: Path) -> Path | None:
    """Returns where the state that it replaces is kept, if there was any."""
    target, kept = folder / FILE_NAME, folder / REPLACED
    with lock_folder(folder) as lock, _checked_copy(file, target) as copy:
        if os.geteuid() == 0:  # the daemon runs as the folder's owner
            for path in (copy, lock.name):
                os.chown(path, folder.stat().st_uid, folder.stat().st_gid)
        had_state = target.exists()
        # The write-ahead log goes with the old file. Left here, it would be applied to the new one.
        for suffix in _SUFFIXES:
            if had_state:
                Path(f"{kept}{suffix}").unlink(missing_ok=True)
            if (old := Path(f"{target}{suffix}")).exists():
                old.replace(f"{kept}{suffix}")
        copy.replace(target)
    return kept if had_state else None


@contextmanager
def _checked_copy(source: Path, target: Path) -> Iterator[Path]:
    """One whole file beside `target`, on the disk, for the caller to rename."""
    if not source.is_file():
        raise InputError(f"there is no file {source}")
    copy = target.with_name(f"{target.name}.{os.getpid()}.part")
    try:
        copy.touch(0o600)
        with (
            closing(sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro", uri=True)) as old,
            closing(sqlite3.connect(copy)) as new,
        ):
            old.backup(new)
            new.execute("PRAGMA journal_mode = DELETE")
            if not require_readable(new, source):
                raise InputError(f"{source} holds no state of opfd's")
            new.execute("SELECT name, value FROM memory")
        yield copy
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    except sqlite3.Error as error:
        raise InputError(f"cannot copy {source}: {error}") from None
    finally:
        if copy.exists():
            copy.unlink()
