import shutil
import sqlite3
from contextlib import closing

import pytest

from driving.core import Core
from operators.rig import opfd_here
from opfcore import InputError
from opfd.core.events import Entry
from opfd.service.store import FILE_NAME, Store


def note(store, ids):
    core = Core(solved=False)
    entries = [Entry(0.0, "command", "ack", text="x" * 400, id=each) for each in ids]
    store.save(core.dispatcher.checkpoint(core.now), entries)


def journal_length(folder):
    with closing(Store(folder)) as store:
        return len(store.journal(10_000))


def crashed(tmp_path, *, midway):
    """A backup of 10 entries, and the files as a crash leaves them at 500, perhaps during a write."""
    live, backup = tmp_path / "live", tmp_path / "backup.sqlite"
    with closing(Store(live)) as store, closing(sqlite3.connect(live / FILE_NAME)) as reader:
        note(store, range(1, 11))
        assert opfd_here("backup", live, backup) == 0
        assert opfd_here("restore", backup, live) == 2
        note(store, range(11, 401))
        if midway:  # a reader keeps the log from being emptied
            reader.execute("BEGIN").execute("SELECT * FROM memory").fetchall()
        note(store, range(401, 501))
        return backup, shutil.copytree(live, tmp_path / "crashed")


def test_a_restored_folder_is_the_backup_whatever_a_crash_left_and_that_is_kept(tmp_path):
    backup, folder = crashed(tmp_path, midway=True)
    assert opfd_here("restore", backup, folder) == 0
    assert journal_length(folder) == 10
    with closing(sqlite3.connect(folder / "replaced.sqlite")) as replaced:
        assert replaced.execute("SELECT count(*) FROM journal").fetchone() == (500,)


def test_a_backup_copied_back_by_hand_is_whole_after_a_crash_between_writes(tmp_path):
    backup, folder = crashed(tmp_path, midway=False)
    shutil.copy(backup, folder / FILE_NAME)
    assert journal_length(folder) == 10


def test_a_backup_that_an_old_log_has_corrupted_is_refused_at_the_start(tmp_path):
    backup, folder = crashed(tmp_path, midway=True)
    shutil.copy(backup, folder / FILE_NAME)
    with pytest.raises(InputError, match=r"is damaged.*opfd restore"):
        Store(folder)


@pytest.mark.parametrize("spoil", [lambda data: b"", lambda data: data[:5000], lambda data: b"text" * 100])
def test_a_bad_backup_replaces_nothing_and_no_backup_is_overwritten(tmp_path, spoil):
    backup, folder = crashed(tmp_path, midway=False)
    backup.write_bytes(spoilt := spoil(backup.read_bytes()))
    assert (opfd_here("restore", backup, folder), opfd_here("backup", folder, backup)) == (2, 2)
    assert (journal_length(folder), backup.read_bytes()) == (500, spoilt)
    assert not list(folder.glob("*.part"))
