"""Starting, stopping, long solves, reloads, and the supervisor."""

import os
import pty
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from driving.core import CASES, DEMO, mine
from driving.live import PATIENCE_S, live, opfd, until
from opfcore import InputError
from opfd.builtin import DEMO_CASE
from opfd.bus.endpoints import is_local
from opfd.bus.sockets import Commander, Feed, Subscriber
from opfd.config import BusConfig
from opfd.service.metrics import Metrics
from opfd.service.sockets import DaemonSockets
from opfd.simulation.launch import FREE_PORTS, Endpoints

# The real daemon, in which a solve lasts for as long as a file exists.
SLOWED = """
import os, sys, time, opfcore, opfd.cli
hold, solve = sys.argv.pop(1), opfcore.Tracker.solve
def slowed(*arguments, **budget):
    while os.path.exists(hold):
        time.sleep(0.01)
    return solve(*arguments, **budget)
opfcore.Tracker.solve = slowed
opfd.cli.main()
"""


@contextmanager
def slowed(folder, **streams):
    endpoints = Endpoints(*(f"ipc://{folder}/{name[0]}" for name in Endpoints._fields))
    arguments = [sys.executable, "-c", SLOWED, folder / "hold", "run", "demo", *endpoints.flags]
    with subprocess.Popen(arguments, **streams) as process, ExitStack() as stack:
        stack.callback(process.kill)
        yield (
            process,
            stack.enter_context(Feed(endpoints.telemetry)),
            stack.enter_context(Subscriber(endpoints.publish)),
            stack.enter_context(Commander(endpoints.command, timeout_s=PATIENCE_S)).ask,
        )


def next_on(subscriber, topic):
    return until(lambda: (received := subscriber.receive(1)) and received[0] == topic and received[1])


def notices(supervisor):
    said = []
    while True:
        try:
            said.append(supervisor.recv(100, socket.MSG_DONTWAIT).decode())
        except BlockingIOError:
            return said


def test_a_long_solve_stops_only_the_watchdog_and_a_signal_still_ends_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "n"))
    monkeypatch.setenv("WATCHDOG_USEC", "400000")
    (hold := tmp_path / "hold").touch()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(str(tmp_path / "n"))
        with slowed(tmp_path, stderr=subprocess.DEVNULL) as (process, feed, subscriber, ask):
            assert not next_on(subscriber, "status")["ready"]
            assert ask("snapshot")["setpoints"] is None
            assert {notice.partition("=")[0] for notice in notices(supervisor)} == {"EXTEND_TIMEOUT_USEC"}
            hold.unlink()
            said = []
            until(lambda: said.extend(notices(supervisor)) or {"READY=1", "WATCHDOG=1"} <= set(said), 300)
            assert next_on(subscriber, "setpoints")["based_on"] == {}

            feed.wait_until_joined(PATIENCE_S)
            hold.touch()
            feed.send()
            until(lambda: ask("status")["status"]["solving_s"])
            notices(supervisor)
            for _ in range(50):
                feed.send(loads=mine(9.0))
            until(lambda: next_on(subscriber, "status")["accepted"] == 51)
            assert notices(supervisor) == []
            hold.unlink()
            assert [next_on(subscriber, "setpoints")["based_on"]["feed"] for _ in range(2)] == [1, 51]

            hold.touch()
            feed.send()
            until(lambda: ask("status")["status"]["solving_s"])
            notices(supervisor)
            process.terminate()
            assert process.wait(PATIENCE_S) == 0
            assert notices(supervisor) == ["STOPPING=1"]


@pytest.mark.parametrize("way_out", ["command", "signal"])
def test_a_revocation_does_not_wait_for_a_long_solve(tmp_path, way_out):
    with slowed(tmp_path, stderr=subprocess.DEVNULL) as (process, feed, subscriber, ask):
        feed.wait_until_joined(PATIENCE_S)
        until(lambda: next_on(subscriber, "status")["ready"], 300)
        ask("mode", mode="closed_loop")
        feed.send()
        assert next_on(subscriber, "setpoints")["mode"] == "closed_loop"
        (hold := tmp_path / "hold").touch()
        feed.send()
        until(lambda: ask("status")["status"]["solving_s"])
        if way_out == "signal":
            process.terminate()
        else:
            ask("mode", mode="advisory")
        assert next_on(subscriber, "setpoints")["revoked"]
        if way_out == "command":
            hold.unlink()
            late = next_on(subscriber, "setpoints")
            assert (late["mode"], late["based_on"]) == ("advisory", {"feed": 2})


def test_on_a_terminal_the_log_is_for_people_and_ctrl_c_ends_it_with_a_peer_stuck(tmp_path):
    ours, theirs = pty.openpty()
    with slowed(tmp_path, stderr=theirs) as (process, feed, _, ask):
        feed.wait_until_joined(PATIENCE_S)
        until(lambda: ask("status")["status"]["ready"], 300)
        feed.send(source="\x1b[2Jscada", seq=5)
        feed.send(source="\x1b[2Jscada", seq=5)
        until(lambda: ask("status")["status"]["duplicates"])
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    os.write(theirs, b"END")
    text = ""
    while not text.endswith("END"):
        text += os.read(ours, 65536).decode()
    os.close(ours)
    os.close(theirs)
    assert "ready" in text
    assert '"event"' not in text
    assert "x1b[2Jscada" in text
    assert "\x1b[2J" not in text


def test_a_log_that_cannot_be_written_does_not_stop_the_loop(tmp_path):
    with slowed(tmp_path, stderr=subprocess.PIPE) as (process, feed, _, ask):
        feed.wait_until_joined(PATIENCE_S)
        for _ in range(300):  # more than a pipe holds, and no one reads it
            ask("ack", alarm="x" * 400)
        process.stderr.close()
        feed.send()
        assert until(lambda: (ask("snapshot")["setpoints"] or {}).get("based_on"), 300) == {"feed": 1}
        process.terminate()
        assert process.wait(PATIENCE_S) == 0


@pytest.fixture(scope="module")
def editable(tmp_path_factory):
    folder = tmp_path_factory.mktemp("editable")
    case, config = folder / "grid.m", folder / "opfd.toml"
    # With a branch from a bus to itself, which is harmless until it is closed.
    last_branch = "\t9\t10\t0.0008"
    text = DEMO_CASE.read_text().partition("mpc.branch_name")[0]
    case.write_text(text.replace(last_branch, "5 5 0 0.1 0 0 0 0 0 0 0 -30 30;\n" + last_branch))
    config.write_text("[telemetry]\ntimeout_s = inf\n")
    with live(case, "--config", config, "--mode", "closed_loop") as daemon:
        yield daemon, case, config


def test_a_changed_case_is_reloaded_live_under_the_present_telemetry(editable):
    daemon, case, _ = editable
    before = daemon.tick(loads=mine(9.0))
    case.write_text(case.read_text().replace("\t200\t20;", "\t150\t20;"))
    reply = daemon.ask("reload")
    after = daemon.next("setpoints", lambda message: message["network_version"] == reply["network_version"])
    assert before["gens"]["p_mw"][2] > 150 >= after["gens"]["p_mw"][2]
    assert (after["run"], after["mode"]) == (before["run"], before["mode"])
    assert daemon.ask("snapshot")["state"]["picture"]["loads"]["p_mw"][-1] == 9


@pytest.mark.parametrize(
    ("which", "addition", "cause"),
    [(1, "mpc.gen = [ 1 2", "grid.m"), (2, "colour = 1", "colour"), (2, "[[tap]]\nbranch = 99", "branch 99")],
)
def test_a_bad_reload_leaves_the_old_in_force(editable, which, addition, cause):
    daemon, path = editable[0], editable[which]
    before, text = daemon.tick(), path.read_text()
    path.write_text(f"{text}\n{addition}\n")
    reply = daemon.ask("reload")
    path.write_text(text)
    assert not reply["ok"]
    assert cause in reply["error"]
    after = daemon.tick()
    assert (after["gens"], after["network_version"]) == (before["gens"], before["network_version"])


def test_sighup_reloads_and_what_cannot_change_live_is_named(editable):
    daemon, _, config = editable
    config.write_text("metrics = '127.0.0.1:0'\n[telemetry]\ntimeout_s = inf\n[setpoints]\nvalid_s = 500\n")
    daemon.process.send_signal(signal.SIGHUP)
    assert until(lambda: daemon.logged("a restart is needed"))[0]["changed"] == ["metrics"]
    assert daemon.tick()["valid_until"] > time.time() + 400


def test_a_failed_solve_opens_the_loop_and_revokes_the_last_setpoints(editable):
    daemon = editable[0]
    assert daemon.ask("mode", mode="closed_loop")["ok"]
    before = daemon.tick()
    daemon.feed.send(branches={"id": [38], "in_service": [True]})
    last = daemon.next("setpoints")
    assert (last["mode"], last["based_on"]) == ("advisory", before["based_on"])
    assert "branch 38" in last["revoked"]
    assert "branch 38" in daemon.next("status", lambda message: message["suspended"])["suspended"]
    assert "solve_failed" in daemon.alarms()
    assert daemon.ask("snapshot")["setpoints"] == last
    assert not daemon.ask("mode", mode="closed_loop")["ok"]
    after = daemon.tick(branches={"id": [38], "in_service": [False]})
    assert (after["seq"], after["mode"]) == (last["seq"] + 1, "advisory")


def test_a_silent_feed_is_alarmed_and_its_setpoints_are_not_renewed(editable):
    daemon, _, config = editable
    last = daemon.tick()
    config.write_text("[telemetry]\ntimeout_s = 0.2\n[setpoints]\nvalid_s = 0.2\n")
    assert daemon.ask("reload")["ok"]
    daemon.next("alarms", lambda message: [alarm["id"] for alarm in message["active"]] == ["feed_lost"])
    assert daemon.ask("snapshot")["setpoints"]["valid_until"] <= last["time"] + 0.21
    config.write_text("[telemetry]\ntimeout_s = inf\n")
    assert daemon.ask("reload")["ok"]


def test_a_control_that_does_not_fit_the_case_ends_the_start_with_one_message(tmp_path):
    (tmp_path / "c.toml").write_text("[[tap]]\nbranch = 7\nmin = 0.9\nmax = 1.1\n")
    ended = opfd("run", CASES / "three_bus.m", "--config", tmp_path / "c.toml", *FREE_PORTS.flags)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.splitlines()[-1].startswith(f"opfd: {tmp_path}/c.toml: [[tap]] names branch 7")
    assert "Traceback" not in ended.stderr


def test_a_name_that_the_output_cannot_encode_is_spelled_out(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    (case := tmp_path / "Süd.m").write_text((CASES / "three_bus.m").read_text())
    ended = opfd("check", case)
    assert (ended.returncode, ended.stderr) == (0, "")
    assert "S\\xfcd" in ended.stdout


def bus(**changes):
    return BusConfig(**FREE_PORTS._asdict() | changes)


@pytest.mark.parametrize("name", Endpoints._fields)
def test_binding_beyond_loopback_without_keys_is_refused_before_anything_is_bound(name):
    with pytest.raises(InputError, match=rf"--{name} .* --keys .* --insecure"):
        DaemonSockets(bus(**{name: "tcp://0.0.0.0:*"}), DEMO)


def test_metrics_beyond_loopback_are_refused():
    with pytest.raises(InputError, match="--insecure"):
        Metrics("0.0.0.0:0", insecure=False)


def test_only_loopback_and_ipc_count_as_local():
    assert all(map(is_local, ["tcp://127.0.0.2:1", "tcp://[::1]:1", "tcp://localhost:1", "ipc://a"]))
    assert not any(map(is_local, ["tcp://*:1", "tcp://[::]:1", "tcp://eth0:1", "tcp://127.0.0.1.example:1"]))


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_an_endpoint_that_is_in_use_is_refused(transport, tmp_path):
    first = DaemonSockets(bus(publish=f"ipc://{tmp_path}/p") if transport == "ipc" else bus(), DEMO)
    try:
        with pytest.raises(InputError, match=r"cannot bind --publish .* another daemon"):
            DaemonSockets(bus(publish=first.endpoints["publish"]), DEMO)
    finally:
        first.close()


def test_the_daemons_sockets_keep_every_message_apart_and_need_no_heartbeat_or_endless_linger():
    ports = DaemonSockets(bus(), DEMO)
    try:
        for each in (ports._telemetry, ports._publish, ports._command):
            assert (each.tcp_keepalive, each.heartbeat_ivl, each.conflate) == (1, 0, 0)
            assert 0 <= each.linger < 1000
            assert each.maxmsgsize > 0
    finally:
        ports.close()


def test_binding_does_not_remove_a_users_file(tmp_path):
    (notes := tmp_path / "notes").write_text("keep")
    with pytest.raises(InputError, match="exists"):
        DaemonSockets(bus(command=f"ipc://{notes}"), DEMO)
    assert notes.read_text() == "keep"
