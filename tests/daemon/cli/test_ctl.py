import json
import shutil
import time

import pytest

from operators.rig import MINE_ALARM, opfd, running_grid
from opfd.builtin import DEMO_CASE


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctl")
    shutil.copy(DEMO_CASE, folder / "case.m")
    return folder


@pytest.fixture(scope="module")
def shared_grid(folder):
    with running_grid(folder / "case.m", "--state-dir", str(folder / "state")) as grid:
        yield grid


@pytest.fixture
def grid(shared_grid):
    shared_grid.reset()
    return shared_grid


def ctl(grid, *arguments):
    return opfd("ctl", *arguments, "--command", grid.endpoints.command)


def test_status_answers_a_person_and_a_script(grid):
    cost = grid.send()["cost"]
    words = ctl(grid, "status").stdout
    assert "Within limits" in words
    assert f"{cost:,.0f} $/h" in words
    done = opfd("ctl", *grid.endpoints.flags, "--json", "status")
    assert json.loads(done.stdout)["cost"] == cost


def test_an_alarm_is_listed_acknowledged_shelved_and_journalled(grid):
    assert ctl(grid, "alarms").stdout == "No alarms.\n"
    alarm = grid.overload_mine()
    listing = ctl(grid, "alarms").stdout
    assert all(words in listing for words in (MINE_ALARM, alarm["text"], "not acknowledged", "relief: "))

    assert ctl(grid, "ack", MINE_ALARM).returncode == 0
    assert grid.alarms()[MINE_ALARM]["acknowledged"]
    assert (
        ctl(grid, "shelve", MINE_ALARM, "--for", "1.5h", "--reason", "[red]crew\x1b[2J out").returncode == 0
    )
    [shelved] = json.loads(ctl(grid, "alarms", "--json").stdout)["shelved"]
    assert shelved["shelved_until"] - time.time() == pytest.approx(5400, abs=120)
    assert ctl(grid, "unshelve", MINE_ALARM).returncode == 0
    assert MINE_ALARM in grid.alarms()
    assert r"[red]crew\x1b[2J out" in ctl(grid, "journal").stdout


def test_mode_closes_the_loop(grid):
    assert ctl(grid, "mode", "closed_loop").returncode == 0
    assert grid.ask("status")["status"]["mode"] == "closed_loop"


def test_a_bad_reload_is_reported_and_a_good_one_is_taken(grid, folder):
    version = grid.ask("status")["status"]["network_version"]
    (folder / "case.m").write_text("mpc.bus = [")
    refused = ctl(grid, "reload")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "case.m" in refused.stderr
    (folder / "case.m").write_text(DEMO_CASE.read_text().replace("Oakley", "Elmley"))
    assert json.loads(ctl(grid, "reload", "--json").stdout)["network_version"] != version


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["ack", "no_such_alarm"], 1, "no_such_alarm"),
        (["mode", "closed"], 2, "is not a mode"),
        (["shelve", MINE_ALARM, "--for", "15"], 2, "is not a time"),
        (["status", "--key", "only.key_secret"], 2, "go together"),
    ],
)
def test_a_mistake_is_explained(shared_grid, arguments, code, words):
    done = ctl(shared_grid, *arguments)
    assert (done.returncode, done.stdout) == (code, "")
    assert words in done.stderr


def test_silence_has_its_own_exit_code(tmp_path):
    done = opfd("ctl", "status", f"--command=ipc://{tmp_path}/none", "--timeout", "0.2")
    assert done.returncode == 6
    assert "is the daemon running" in done.stderr


def test_a_limit_is_overridden_and_a_unit_made_manual(grid):
    def listed():
        return ctl(grid, "overrides").stdout

    done = ctl(
        grid, "override", "gen:2", "q_min_mvar", "-5", "--for", "2h", "--reason", "limiter", "--user", "kim"
    )
    assert done.stdout.startswith("q_min_mvar of gen:2 is -5 until "), done.stderr
    assert ctl(grid, "manual", "gen:3").returncode == 0
    grid.send()
    text = listed()
    assert all(
        words in text for words in ("gen:2 q_min_mvar = -5 until", "by kim: limiter", "gen:3 p_mw stays")
    )
    assert ctl(grid, "auto", "gen:3").stdout == "gen:3 is automatic.\n"
    assert ctl(grid, "release", "gen:2", "q_min_mvar").returncode == 0
    grid.send()
    assert listed() == "No overrides.\n"
