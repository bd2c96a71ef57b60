"""What opfd has once stored must open for ever. A sample never changes: a release adds a folder."""

import json
import shutil
import tomllib
from pathlib import Path

import msgspec
import pytest

from opfd.config import load_config
from release import outside

V1, EDDF643 = (Path(__file__).parent / "stored" / name for name in ("v1", "eddf643"))


def restarted(sample, folder, *flags):
    """The snapshot and the journal's commands of a daemon that starts from a copy of the state folder."""
    state = shutil.copytree(sample / "state", folder / "state")
    with outside.running(sample / "grid.m", "--state-dir", state, *flags) as daemon:
        journal = daemon.ask("journal")["journal"]
        commands = [(each["event"], each["text"]) for each in journal if each["kind"] == "command"]
        return daemon.ask("snapshot"), commands


def test_every_key_of_a_version_1_configuration_is_read_as_written():
    def part_of(written, read):
        if isinstance(written, dict):
            return {key: part_of(value, read[key]) for key, value in written.items()}
        return list(map(part_of, written, read)) if isinstance(written, list) else read

    written = tomllib.loads((V1 / "every_key.toml").read_text())
    assert part_of(written, msgspec.to_builtins(load_config(V1 / "every_key.toml"))) == written


def test_a_version_1_state_folder_gives_back_its_readings_alarms_and_journal(tmp_path):
    snapshot, commands = restarted(V1, tmp_path)
    loads, gens, branches = (snapshot["state"]["picture"][name] for name in ("loads", "gens", "branches"))
    assert (loads["p_mw"], loads["q_mvar"]) == ([60, 0], [12, 0])
    assert (gens["p_mw"], gens["p_max_mw"], branches["rate_mva"]) == ([58], [150], [300])
    assert (snapshot["setpoints"]["based_on"], snapshot["setpoints"]["held"]["loads"]) == ({"x": 3}, [1])
    assert "restarted" in snapshot["status"]["suspended"]
    alarms = {alarm["id"] for name in ("active", "shelved") for alarm in snapshot["alarms"][name]}
    assert "voltage_high:bus:2" in alarms
    assert commands == [("reload", ""), ("ack", ""), ("shelve", "for 3600 s: reactor on order")]


def test_the_state_folder_of_eddf643_gives_back_every_column_that_it_knew(tmp_path):
    snapshot, commands = restarted(EDDF643, tmp_path, "--config", EDDF643 / "opfd.toml")
    loads, gens, branches = (snapshot["state"]["picture"][name] for name in ("loads", "gens", "branches"))
    assert [(loads["p_mw"][row], loads["q_mvar"][row]) for row in (2, 29)] == [(21, 5), (19.2, 6.4)]
    assert [gens[column][1] for column in ("p_mw", "p_min_mw", "p_max_mw")] == [58, 10, 150]
    assert (branches["in_service"][:2], branches["rate_mva"][:2]) == ([True, False], [900, 800])
    assert (snapshot["setpoints"]["based_on"], snapshot["setpoints"]["held"]["loads"]) == ({"scada": 2}, [4])
    alarms = {alarm["id"]: alarm for alarm in snapshot["alarms"]["active"]}
    assert alarms["voltage_low:bus:30"]["acknowledged"]
    assert [event for event, _ in commands] == ["reload", "shelve", "unshelve", "ack", "mode"]


@pytest.mark.parametrize(
    ("sample", "source", "answered", "last_mw"),
    [(V1, "x", [None, 1, 2, 2, 3], 60.22), (EDDF643, "scada", [None, 1, 2, 2], 659.09)],
    ids=["v1", "eddf643"],
)
def test_a_recording_replays(sample, source, answered, last_mw):
    """Setpoints may differ from those recorded, where a later version corrects a result."""
    done = outside.opfd("replay", sample / "telemetry.rec")
    assert f"opfd: {len(answered)} solves replayed" in done.stderr
    assert "damaged" not in done.stderr
    setpoints = [json.loads(line) for line in done.stdout.splitlines()]
    assert [each["based_on"].get(source) for each in setpoints] == answered
    assert sum(setpoints[-1]["gens"]["p_mw"]) == pytest.approx(last_mw, rel=0.005)
