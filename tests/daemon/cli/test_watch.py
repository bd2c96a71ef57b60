import json
import os
import pty
import select
import signal
import subprocess
import sys

import pytest

from operators.rig import MINE_ALARM, PATIENCE_S, opfd, running_grid, wait_for
from opfd.builtin import DEMO_CASE
from opfd.simulation.launch import Child

NAME = "[blink]Mine\x1b]0;title\x07"


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    case = tmp_path_factory.mktemp("watch") / "case.m"
    case.write_text(DEMO_CASE.read_text().replace("Dale Head Mine", NAME))
    with running_grid(case) as grid:
        grid.overload_mine()
        yield grid


def test_a_topic_is_printed_as_json_lines_and_no_other(grid):
    with Child("watch", *grid.endpoints.flags, "--topic", "setpoints", "--count", "2") as child:
        wait_for(lambda: grid.send() and child.process.poll() is not None and len(child.lines) >= 2)
        assert child.process.returncode == 0
    first, second = (json.loads(line) for line in child.lines if line.startswith("{"))
    assert (first["topic"], second["topic"], second["seq"]) == ("setpoints", "setpoints", first["seq"] + 1)
    assert len(first["gens"]["p_mw"]) == 8


def test_a_snapshot_needs_no_tick(grid):
    lines = opfd("watch", *grid.endpoints.flags, "--snapshot").stdout.splitlines()
    newest = {message["topic"]: message for message in map(json.loads, lines)}
    assert set(newest) == {"setpoints", "alarms", "state", "status"}
    assert newest["state"]["cost"] == grid.ask("snapshot")["state"]["cost"]


def test_a_pipe_gets_a_plain_line_each_second(grid):
    last = opfd("watch", *grid.endpoints.flags, "--count", "2").stdout.splitlines()[-1]
    assert "exceeded" in last
    assert last.endswith(f"Alarms: {len(grid.alarms())}")


def test_an_unknown_topic_is_explained(grid):
    done = opfd("watch", *grid.endpoints.flags, "--topic", "stat")
    assert done.returncode == 2
    assert "setpoints" in done.stderr


def test_a_terminal_shows_the_essentials_as_text_and_says_when_they_are_stale(grid):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "opfd", "watch", *grid.endpoints.flags]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "LINES": "30"}
    watch, shown = subprocess.Popen(command, stdout=theirs, env=environment), bytearray()

    def sees(*phrases):
        while select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 65536))
        return all(phrase.encode() in shown for phrase in phrases)

    try:
        wait_for(lambda: sees("exceeded", "Control loop", "$/h", MINE_ALARM, "[blink]Mine", "at max"))
        assert b"\x1b]0;" not in shown
        grid.daemon.child.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: sees("STALE"))
        watch.send_signal(signal.SIGINT)
        wait_for(lambda: sees("\x1b[?1049l"), "the terminal to be given back")
        assert watch.wait(PATIENCE_S) == 0
    finally:
        grid.daemon.child.process.send_signal(signal.SIGCONT)
        watch.kill()
        watch.wait()
        os.close(ours)
        os.close(theirs)
