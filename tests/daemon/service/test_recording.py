import shutil
import time

import numpy as np
import pytest

from casefiles import FAULTS
from driving.core import DEMO, mine
from driving.live import json_lines, live, opfd, until
from opfcore import InputError
from opfd.builtin import DEMO_CASE, DEMO_CONFIG
from opfd.config import RecordConfig, load_config
from opfd.service.recorder import CappedFile
from opfd.service.recording import (
    FIRST_LINE,
    Damaged,
    Ended,
    Loaded,
    Prepared,
    Received,
    Start,
    framed,
    read_records,
)
from opfd.service.replay import replay


def loads(rng):
    return {"bus": DEMO.buses.id, "p_mw": DEMO.buses.p_load_mw * rng.uniform(0.9, 1.0, 30)}


def comparable(setpoints):
    return {key: value for key, value in setpoints.items() if key != "solve_ms"}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Bursts, a trip, bad messages, overrides, reloads, and a time budget that cuts solves short."""
    folder, rng = tmp_path_factory.mktemp("recorded"), np.random.default_rng(0)
    case, config, path = folder / "grid.m", folder / "opfd.toml", folder / "recording"
    shutil.copy(DEMO_CASE, case)
    config.write_text(DEMO_CONFIG.read_text() + "\n[setpoints]\nbudget_ms = 1.0\n")
    with live(case, "--config", config, "--record", path) as daemon:
        daemon.join()
        for step in range(12):
            for _ in range(step % 4):
                daemon.feed.send(loads=loads(rng))
            daemon.feed.send(loads=mine(float("nan")))
            daemon.apply(loads=loads(rng), branches={"id": [11], "in_service": [step % 5 != 2]})
            if step == 8:
                case.write_text(case.read_text().replace("\t200\t20;", "\t150\t20;"))
            if step == 2:
                rating = {"table": "branches", "id": 12, "column": "rate_mva", "value": 70, "reason": "ice"}
                assert daemon.ask("override", **rating, duration_s=600)["ok"]
            if step in (3, 10):
                assert daemon.ask("manual", table="gens", id=3, manual=step == 3)["ok"]
            if step in (4, 8):
                assert daemon.ask("reload")["ok"]
        last = until(lambda: (setpoints := daemon.ask("snapshot")["setpoints"])["settled"] and setpoints)
        published = [daemon.next("setpoints")]
        while published[-1]["seq"] != last["seq"]:
            published.append(daemon.next("setpoints"))
    case.unlink()
    return path, published


def test_replay_gives_the_very_same_setpoints_from_the_recording_alone(recorded):
    path, published = recorded
    ended = opfd("replay", path)
    assert ended.returncode == 0, ended.stderr
    assert "partial" in [setpoints["status"] for setpoints in published]
    replayed = json_lines(ended.stdout)[-len(published) :]
    assert list(map(comparable, replayed)) == list(map(comparable, published))


def test_replay_works_ahead_where_the_daemon_did(tmp_path):
    path, factors = tmp_path / "recording", np.linspace(0.99, 0.89, 20)
    with live(DEMO_CASE, "--record", path) as daemon:
        daemon.join()
        for factor in factors:
            daemon.apply(loads={"bus": DEMO.buses.id, "p_mw": factor * DEMO.buses.p_load_mw})
            time.sleep(0.15)
    records = list(read_records(path))
    published = [each.recorded for each in replay(records)]
    computed, unprepared = (
        [each.setpoints for each in replay(kept)]
        for kept in (records, [each for each in records if not isinstance(each, Prepared)])
    )
    assert list(map(comparable, computed)) == list(map(comparable, published))
    assert list(map(comparable, unprepared)) != list(map(comparable, published))


def test_move_limits_begin_with_telemetry_and_outlast_a_reload_in_the_daemon_and_in_replay(tmp_path):
    config, path = tmp_path / "opfd.toml", tmp_path / "recording"
    config.write_text(limit := "[move_limit]\nvm_pu = 0.001\n")

    def at(level):
        return {"bus": DEMO.buses.id, "p_mw": DEMO.buses.p_load_mw * level}

    with live(DEMO_CASE, "--config", config, "--record", path) as daemon:
        from_case = daemon.ask("snapshot")["setpoints"]
        published = [daemon.tick(loads=at(level)) for level in (0.8, 1.0)]
        config.write_text(f"max_cycles = 500\n{limit}")  # other settings, and so another tracker
        assert daemon.ask("reload")["ok"]
        published.append(daemon.next("setpoints", lambda message: message["seq"] > published[-1]["seq"]))
    moves = np.abs(np.diff([each["gens"]["vm_pu"] for each in (from_case, *published)], axis=0)).max(axis=1)
    assert moves[0] > 0.003
    assert moves[1:] == pytest.approx(0.001, abs=2e-5)
    assert all(item.is_same for item in replay(read_records(path)))


def test_replay_computes_and_does_not_echo(recorded):
    path, published = recorded
    ended = opfd("replay", path, "--objective", "losses")
    assert ended.returncode == 0, ended.stderr
    assert "differ from" in ended.stderr
    assert json_lines(ended.stdout)[-1]["gens"] != published[-1]["gens"]


def test_replay_notices_setpoints_that_do_not_follow_from_the_telemetry(recorded):
    records = list(read_records(recorded[0]))
    del records[max(index for index, record in enumerate(records) if isinstance(record, Received))]
    assert not list(replay(records))[-1].is_same


def test_a_recording_replays_with_a_column_too_few_and_a_column_too_many(recorded):
    records = list(read_records(recorded[0]))
    for loaded in (record for record in records if isinstance(record, Loaded)):
        loaded.grid["later_mw"] = loaded.grid.pop("rate_mva")
    assert {solve.is_same for solve in replay(records)} == {True}


def test_a_recording_cut_by_a_crash_reads_up_to_the_cut_and_a_new_run_goes_on_from_there(recorded, tmp_path):
    whole, path = list(read_records(recorded[0])), tmp_path / "cut"
    path.write_bytes(recorded[0].read_bytes()[:-7])
    read = []
    with pytest.raises(Damaged):
        read.extend(read_records(path))
    assert read == whole[:-1]
    CappedFile(RecordConfig(path=str(path)), [Start("next", False, "1")]).append(
        [Ended(None, [], None)], None
    )
    assert list(read_records(path)) == [*whole[:-1], Start("next", False, "1"), Ended(None, [], None)]


@pytest.mark.parametrize(
    ("content", "message"), [(b"my notes\n", "is not a recording"), (b"opfd recording 3\n", "has version 3")]
)
def test_another_file_is_neither_replayed_nor_overwritten(tmp_path, content, message):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(read_records(path))
    with pytest.raises(InputError, match=message):
        CappedFile(RecordConfig(path=str(path)), [])
    assert path.read_bytes() == content


def test_a_version_1_recording_that_is_added_to_says_version_2_and_keeps_its_records(tmp_path):
    (path := tmp_path / "file").write_bytes(b"opfd recording 1\n" + framed(Received(b"old")))
    CappedFile(RecordConfig(path=str(path)), []).append([Received(b"new")], None)
    assert path.read_bytes().startswith(b"opfd recording 2\n")
    assert list(read_records(path)) == [Received(b"old"), Received(b"new")]


def test_a_flipped_bit_is_noticed(tmp_path):
    (path := tmp_path / "file").write_bytes(FIRST_LINE + framed(Received(b"0000")).replace(b"0000", b"0001"))
    with pytest.raises(Damaged):
        list(read_records(path))


@pytest.mark.parametrize("when_full", ["stop", "rotate"])
def test_a_recording_keeps_within_its_cap_and_still_replays(tmp_path, when_full):
    rng, flags = np.random.default_rng(1), {"record.max_mb": 0.04, "record.when_full": when_full}
    with live("demo", "--record", tmp_path / "recording", config=load_config(flags=flags)) as daemon:
        for _ in range(150):
            last = daemon.tick(loads=loads(rng))
        if when_full == "stop":
            assert "reached its cap" in until(lambda: daemon.alarms().get("recording_failed"))["text"]
    files = sorted(tmp_path.iterdir(), reverse=True)
    assert 15_000 < sum(file.stat().st_size for file in files) <= 40_000
    solves = [solve for file in files for solve in replay(read_records(file))]
    assert np.diff([solve.setpoints["seq"] for solve in solves]).tolist() == [1] * (len(solves) - 1)
    if when_full == "stop":
        assert all(solve.is_same for solve in solves)
    else:
        assert solves[-1].setpoints["seq"] == last["seq"]
        for solve in solves:
            assert solve.setpoints["cost"] == pytest.approx(solve.recorded["cost"], rel=1e-4)


def test_replay_has_dc_lines_and_the_costs_of_a_table_that_is_gone(tmp_path):
    config, table, path = (tmp_path / name for name in ("opfd.toml", "costs.csv", "recording"))
    config.write_text('cost_table = "costs.csv"\n[[dc_line]]\nid = 1\n')
    table.write_text("gen,c2,c1\n1,0.1,25\n")
    with live(FAULTS / "dcline_weak_end.m", "--config", config, "--record", path) as daemon:
        published = [
            daemon.tick(dc_lines={"id": [1], "p_min_mw": [0], "p_max_mw": [most], "in_service": [is_on]})
            for most, is_on in ((70, True), (70, False), (60, True))
        ]
    table.unlink()
    assert [each["dc_lines"]["p_from_mw"][0] for each in published] == pytest.approx([70, 0, 60], abs=0.01)
    *_, last = solves = list(replay(read_records(path)))
    assert all(each.is_same for each in solves)
    assert last.setpoints["dc_lines"] == published[-1]["dc_lines"]
    last.recorded["dc_lines"]["p_from_mw"][0] += 1
    assert not last.is_same
