import resource
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import opfcore
from driving.core import CASES, DEMO, MINE_ALARM, Core, mine, model
from driving.live import PATIENCE_S, live, until
from opfcore import LIVE_FIELDS, InputError
from opfd.core.events import Entry
from opfd.service import store
from opfd.service.background import WakeupPipe
from opfd.service.persistence import Persistence
from opfd.service.store import FILE_NAME, Store


def on_disk(folder, name):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database:
        row = database.execute("SELECT value FROM memory WHERE name = ?", (name,)).fetchone()
    return row and np.frombuffer(row[0], "<f8")[-1]


def test_after_a_kill_the_grid_state_alarms_and_journal_come_back_in_advisory_mode(tmp_path):
    flags = "--state-dir", tmp_path, "--mode", "closed_loop"
    with live("demo", *flags) as daemon:
        daemon.apply(loads=mine(18.0), branches={"id": [11], "in_service": [False]})
        until(lambda: MINE_ALARM in daemon.alarms())
        before = daemon.apply(loads={"bus": [7], "p_mw": [0.0], "quality": ["stale"]})
        assert before["setpoints"]["mode"] == "closed_loop"
        until(lambda: on_disk(tmp_path, "p_load_mw") == 18)
        with pytest.raises(InputError, match="in use by another daemon"):
            Store(tmp_path)
        assert daemon.ask("ack", alarm=MINE_ALARM)["ok"]
        shelved_until = daemon.ask("shelve", alarm=MINE_ALARM, duration_s=900, reason="known")[
            "shelved_until"
        ]
        daemon.process.kill()
        daemon.process.wait(PATIENCE_S)
    with live("demo", *flags) as daemon:
        after, journal = daemon.ask("snapshot"), daemon.ask("journal")["journal"]
        assert (after["status"]["mode"], after["setpoints"]["mode"]) == ("advisory", "advisory")
        assert "restarted" in after["status"]["suspended"]
        assert after["status"]["run"] != before["status"]["run"]
        for key in ("picture", "held", "based_on"):
            assert after["state"][key] == before["state"][key]
        alarm = daemon.alarms("shelved")[MINE_ALARM]
        since = next(each["since"] for each in before["alarms"]["active"] if each["id"] == MINE_ALARM)
        assert (alarm["acknowledged"], alarm["shelved_until"], alarm["since"]) == (True, shelved_until, since)
        story = [(entry["event"], entry["text"]) for entry in journal if entry["subject"] == MINE_ALARM]
        assert story[1:] == [("ack", ""), ("shelve", "for 900 s: known")]
        assert story[0][0] == "raised"

        daemon.feed.send(seq=2, time=0)
        until(lambda: daemon.status["duplicates"] == 1)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="limits another process's files, as Linux can")
def test_a_full_disk_raises_an_alarm_and_the_loop_goes_on_and_catches_up(tmp_path):
    with live("demo", "--state-dir", tmp_path, "--record", tmp_path / "record") as daemon:
        unlimited = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
        daemon.apply(loads=mine(9.0))
        until(lambda: {"storage_failed", "recording_failed"} <= daemon.alarms().keys())
        reply = daemon.ask("mode", mode="closed_loop")
        assert (reply["ok"], reply["applied"]) == (False, True)
        assert daemon.apply(loads=mine(8.0))["setpoints"]["mode"] == "closed_loop"
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
        until(lambda: "storage_failed" not in daemon.alarms())
        until(lambda: on_disk(tmp_path, "p_load_mw") == 8)
        assert "mode" in [entry["event"] for entry in daemon.ask("journal")["journal"]]


def saved(folder, entries=()):
    core = Core(solved=False)
    with closing(Store(folder)) as written:
        written.save(core.dispatcher.checkpoint(core.now), list(entries))


def test_the_state_of_another_grid_is_refused(tmp_path):
    saved(tmp_path)
    other = Core(opfcore.read_case(CASES / "three_bus.m"), solved=False)
    with pytest.raises(InputError, match=r"another grid \(demo\)"):
        Persistence(tmp_path, other.dispatcher, WakeupPipe())


def all_reported(folder):
    """A state folder in which every live field has been reported, and a row of each table is held."""
    core = Core(solved=False)
    for name, table in STORED_TABLES.items():
        ids = core.dispatcher.model.ids[name][:2].tolist()
        columns = {column: [1, 1] for column in table.fields}
        assert core.send(**{name: {table.key: ids, "quality": ["good", "stale"], **columns}})
    with closing(Store(folder)) as written:
        written.save(core.dispatcher.checkpoint(core.now), [])


def restored(folder, *edit):
    with closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        assert database.execute(*edit).rowcount == 1
    core = Core(solved=False)
    Persistence(folder, core.dispatcher, WakeupPipe()).close(PATIENCE_S)
    return core.dispatcher.intake.grid


STORED_TABLES = model().tables
STORED_FIELDS = {
    name: LIVE_FIELDS[name] for table in STORED_TABLES.values() for name in table.fields.values()
}


@pytest.mark.parametrize("lacking", [*STORED_FIELDS, "held_gens"])
def test_a_column_that_the_folder_lacks_was_never_reported(tmp_path, lacking):
    all_reported(tmp_path)
    grid = restored(tmp_path, "DELETE FROM memory WHERE name = ?", (lacking,))
    for name, field in STORED_FIELDS.items():
        assert np.isnan(grid.reported[name]).all() == (name == lacking)
        assert grid.values[name][0] == (field.of(DEMO)[0] if name == lacking else 1)
    assert grid.held.keys() == STORED_TABLES.keys() - {lacking.removeprefix("held_")}


def test_a_column_of_a_later_release_is_passed_over_and_not_left_to_go_stale(tmp_path):
    all_reported(tmp_path)
    grid = restored(tmp_path, "INSERT INTO memory VALUES ('later_mw', x'010203')")
    assert all(grid.reported[name][0] == 1 for name in STORED_FIELDS)
    assert on_disk(tmp_path, "later_mw") is None


def test_a_column_of_the_wrong_length_is_damage(tmp_path):
    all_reported(tmp_path)
    with pytest.raises(InputError, match="is damaged"):
        restored(tmp_path, "UPDATE memory SET value = zeroblob(16) WHERE name = 'p_load_mw'")


def test_a_version_1_journal_is_migrated_by_the_first_save_and_goes_on_with_its_numbering(tmp_path):
    sample = Path(__file__).parents[2] / "release" / "stored" / "v1"
    folder = shutil.copytree(sample / "state", tmp_path / "state")
    with closing(Store(folder)) as read:
        before = read.journal(100)
    assert (folder / FILE_NAME).read_bytes() == (sample / "state" / FILE_NAME).read_bytes()
    core = Core(opfcore.read_case(sample / "grid.m"), solved=False)
    persistence = Persistence(folder, core.dispatcher, WakeupPipe())
    core.dispatcher.events.journal(Entry(0.0, "command", "ack", user="ann", reason="seen"))
    persistence.close(PATIENCE_S)
    with closing(Store(folder)) as read:
        *kept, new = read.journal(100)
    assert kept[: len(before)] == before != []
    assert (new.id, new.user, new.reason) == (kept[-1].id + 1, "ann", "seen")


def test_a_newer_state_folder_is_refused(tmp_path):
    saved(tmp_path)
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="has version 3"):
        Store(tmp_path)


def test_a_damaged_file_is_refused_and_left_as_it_is(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="is damaged"):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == b"not a database" * 100


def test_the_journal_keeps_its_newest_entries_and_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_JOURNAL", 5)
    texts = [f"{number}'); DROP TABLE journal; --" for number in range(8)]
    saved(tmp_path, [Entry(0.0, "command", "shelve", text=text, id=n) for n, text in enumerate(texts, 1)])
    with closing(Store(tmp_path)) as read:
        assert [entry.text for entry in read.journal(100)] == texts[3:]
