"""An integrator's day with the daemon, through the command line, pyzmq and msgpack alone."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import msgpack
import pytest
import zmq

PATIENCE_S = 300  # the kernels may have to be compiled
LONG_LINE = Path(__file__).parents[1] / "cases" / "long_line.m"
ENVELOPE = {"v", "run", "seq", "time"}
WORK = {"status", "cost", "cycles", "factorizations", "solve_ms"}
VIOLATION = {"kind", "element", "element_id", "value", "limit", "unit", "penalty"}


class Integrator:
    def __init__(self, endpoints, stack):
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        context.rcvtimeo = 1000 * PATIENCE_S
        self.feed, self.subscriber, self.commands = map(context.socket, (zmq.XPUB, zmq.SUB, zmq.REQ))
        self.feed.connect(endpoints["telemetry"])
        self.subscriber.connect(endpoints["publish"])
        self.commands.connect(endpoints["command"])
        self.subscriber.subscribe(b"")
        self.feed.recv()
        self.next("status", lambda message: message["ready"])
        self.seq = 0

    def next(self, topic, fits=lambda message: True):
        """Every message is unpacked with msgpack's defaults, which refuse a key that is not text."""
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            name, payload = self.subscriber.recv_multipart()
            message = msgpack.unpackb(payload)
            if name.decode() == topic and fits(message):
                return message
        raise TimeoutError(topic)

    def tick(self, **tables):
        self.seq += 1
        message = {"v": 1, "source": "scada", "seq": self.seq, "time": time.time(), "mine": [1], **tables}
        self.feed.send_multipart([b"telemetry", msgpack.packb(message)])
        return self.next("setpoints", lambda message: message["based_on"] == {"scada": self.seq})

    def ask(self, command, **fields):
        self.commands.send(msgpack.packb({"v": 1, "time": time.time(), "command": command, **fields}))
        return msgpack.unpackb(self.commands.recv())


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")
    shutil.copy(LONG_LINE, folder / "grid.m")
    (folder / "opfd.toml").write_text("[telemetry]\ntimeout_s = inf\n[alarms]\noff_delay_s = 0\n")
    flags = [
        word for name in ("telemetry", "publish", "command") for word in (f"--{name}", "tcp://127.0.0.1:*")
    ]
    command = [sys.executable, "-m", "opfd", "run", "grid.m", "--config", "opfd.toml", *flags]
    with (
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as daemon,
        ExitStack() as stack,
    ):
        stack.callback(daemon.terminate)
        ready = next(line for line in map(json.loads, daemon.stderr) if line["event"] == "ready")
        yield Integrator(ready, stack)
        daemon.terminate()
        assert (daemon.wait(PATIENCE_S), daemon.stdout.read()) == (0, b"")


def test_setpoints_and_state_have_the_promised_names(user):
    setpoints = user.tick(loads={"bus": [1], "p_mw": [60], "q_mvar": [10.0], "quality": ["good"]})
    state = user.next("state", lambda message: message["based_on"] == setpoints["based_on"])
    assert setpoints.keys() >= ENVELOPE | WORK | {"based_on", "mode", "valid_until"}
    assert state.keys() >= ENVELOPE | WORK | {"losses_mw"}
    for table, columns in (
        (setpoints["gens"], "id p_mw q_mvar vm_pu"),
        (setpoints["branches"], "id tap shift_deg"),
        (setpoints["shunts"], "bus b_mvar"),
        (state["buses"], "id vm_pu va_deg price_p price_q"),
        (state["gens"], "id bus p_mw q_mvar vm_pu"),
        (state["branches"], "id tap shift_deg p_from_mw q_from_mvar p_to_mw q_to_mvar"),
    ):
        assert len({len(table[name]) for name in columns.split()}) == 1
    assert state["violations"][0].keys() == VIOLATION
    assert setpoints["gens"]["p_mw"] == pytest.approx([60 + state["losses_mw"]], abs=1e-3)
    assert setpoints["gens"]["vm_pu"] == pytest.approx([0.98], abs=1e-4)


def test_an_alarm_is_raised_acknowledged_and_cleared_by_opening_the_line(user):
    assert user.tick()["status"] == "violated"
    (alarm,) = user.next("alarms")["active"]
    assert alarm.keys() >= VIOLATION | {"id", "priority", "acknowledged", "since", "text"}
    assert (alarm["kind"], alarm["element_id"], round(alarm["value"], 4)) == ("voltage_high", 2, 1.1136)
    assert user.ask("ack", alarm=alarm["id"])["ok"]
    assert user.ask("snapshot")["alarms"]["active"][0]["acknowledged"]
    assert user.tick(branches={"id": [1], "in_service": [False]})["status"] == "optimal"
    assert user.next("alarms", lambda message: not message["active"])["cleared"] == []
    user.tick(branches={"id": [1], "in_service": [True]})
    assert user.next("alarms", lambda message: message["active"])["active"][0]["id"] == alarm["id"]


def test_the_loop_is_advisory_until_it_is_closed_and_a_bad_message_is_only_counted(user):
    assert user.tick()["mode"] == "advisory"
    assert user.ask("mode", mode="closed_loop")["ok"]
    user.feed.send_multipart([b"telemetry", b"\x92"])
    assert user.tick()["mode"] == "closed_loop"
    status = user.ask("snapshot")["status"]
    assert (status["mode"], status["received"], status["rejected"]) == ("closed_loop", user.seq + 1, 1)
    assert user.ask("mode", mode="advisory")["ok"]
