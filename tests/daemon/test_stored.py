"""What opfd has once stored must open for ever. A sample never changes: a new version adds a folder."""

import shutil
import tomllib
from pathlib import Path

import msgspec
import pytest

import opfcore
from driving.core import Core
from opfd.config import load_config
from opfd.service.background import Bell
from opfd.service.keeper import Keeper
from opfd.service.recording import read_records
from opfd.service.replay import replay
from opfd.service.store import Store

V1 = Path(__file__).parent / "stored" / "v1"
ALARM = "voltage_high:bus:2"


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(V1 / "state", tmp_path / "state")


def test_every_key_of_a_version_1_configuration_is_read_as_written():
    def part_of(written, read):
        if isinstance(written, dict):
            return {key: part_of(value, read[key]) for key, value in written.items()}
        return list(map(part_of, written, read)) if isinstance(written, list) else read

    written = tomllib.loads((V1 / "every_key.toml").read_text())
    assert part_of(written, msgspec.to_builtins(load_config(V1 / "every_key.toml"))) == written


def test_a_version_1_state_folder_gives_back_its_picture_and_alarms(state):
    core = Core(opfcore.read_case(V1 / "grid.m"), solved=False)
    Keeper(state, core.dispatcher, Bell())
    alarm = core.alarms("shelved")[ALARM]
    assert (alarm["acknowledged"], alarm["relief"][0]["direction"]) == (True, "lower")
    assert alarm["value"] == pytest.approx(1.1136, abs=1e-4)
    setpoints = core.solve()
    loads, gens, branches = core.state["picture"].values()
    assert (loads["p_mw"], loads["q_mvar"]) == ([60, 0], [12, 0])
    assert (gens["p_mw"], gens["p_max_mw"], branches["rate_mva"]) == ([58], [150], [300])
    assert (setpoints["based_on"], setpoints["held"]["loads"]) == ({"x": 3}, [1])
    assert "restarted" in core.status["suspended"]


def test_a_version_1_state_folder_gives_back_its_journal(state):
    store = Store(state)
    commands = [(each["event"], each["text"]) for each in store.journal(100) if each["kind"] == "command"]
    store.close()
    assert commands == [("reload", ""), ("ack", ""), ("shelve", "for 3600 s: reactor on order")]


def test_a_version_1_recording_replays():
    solves = list(replay(read_records(V1 / "telemetry.rec")))
    assert [solve.setpoints["based_on"].get("x") for solve in solves] == [None, 1, 2, 2, 3]
    for solve in solves:
        assert solve.setpoints["gens"]["p_mw"] == pytest.approx(solve.recorded["gens"]["p_mw"], abs=0.01)
    assert solves[-1].setpoints["gens"]["p_mw"] == pytest.approx([60.22], abs=0.01)
    assert "made by opfd 0.1.0, and this is 9.0" in solves[0].why_different("9.0")
