"""A real daemon with a feed, and a real dashboard, each in its own process on free ports."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pytest
from msgspec.structs import replace

from opfd.builtin import DEMO_CONFIG
from opfd.bus.sockets import Commander, Feed
from opfd.cli import main
from opfd.config import AlarmsConfig, TelemetryConfig, load_config
from opfd.simulation.launch import FREE_PORTS, Child, running_daemon

PATIENCE_S = 60
MINE = 30  # the bus at the end of the built-in network's valley
MINE_FEEDER = 32  # its only branch
MINE_ALARM = f"voltage_low:bus:{MINE}"


def wait_for(condition, what=""):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what or condition}"
        time.sleep(0.03)
    return value


def opfd(*arguments, **options):
    command = [sys.executable, "-m", "opfd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=False, **options)


def opfd_here(*arguments):
    """The exit code of a command that ends by itself, without the second that a process takes to start."""
    with patch.object(sys, "argv", ["opfd", *map(str, arguments)]), pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code


class Grid:
    """A daemon on the built-in network, or one like it, that a test can upset and restore."""

    def __init__(self, daemon, feed, commander):
        self.daemon, self.endpoints, self._feed, self.ask = daemon, daemon.endpoints, feed, commander.ask

    def send(self, **tables):
        """The state that answers the telemetry."""
        seq = self._feed.send(**tables)

        def answer():
            snapshot = self.ask("snapshot")
            is_final = snapshot["setpoints"]["settled"] and snapshot["state"]["status"] != "partial"
            return is_final and snapshot["state"]["based_on"].get("feed") == seq and snapshot["state"]

        return wait_for(answer, "an answer")

    def alarms(self, state="active"):
        return {alarm["id"]: alarm for alarm in self.ask("alarms")["alarms"][state]}

    def overload_mine(self):
        self.send(loads={"bus": [MINE], "p_mw": [18.0], "q_mvar": [6.0]})
        return wait_for(
            lambda: (alarm := self.alarms().get(MINE_ALARM)) and alarm["relief"] and alarm, "the alarm"
        )

    def relieve_mine(self):
        feeder = {"id": [MINE_FEEDER], "in_service": [True]}
        self.send(loads={"bus": [MINE], "p_mw": [12.0], "q_mvar": [4.0]}, branches=feeder)
        wait_for(lambda: not self.alarms(), "the alarms to clear")

    def reset(self):
        self.ask("mode", mode="advisory")
        for alarm in self.alarms("shelved"):
            self.ask("unshelve", alarm=alarm)
        self.relieve_mine()
        for alarm in self.alarms("cleared"):
            self.ask("ack", alarm=alarm)


@contextmanager
def running_grid(case="demo", *flags, endpoints=FREE_PORTS, feed_timeout_s=np.inf):
    alarms, telemetry = AlarmsConfig(on_delay_s=0, off_delay_s=0), TelemetryConfig(timeout_s=feed_timeout_s)
    config = replace(load_config(DEMO_CONFIG), alarms=alarms, telemetry=telemetry)
    with (
        running_daemon(case, *flags, config=config, endpoints=endpoints) as daemon,
        Feed(daemon.endpoints.telemetry) as feed,
        Commander(daemon.endpoints.command, timeout_s=PATIENCE_S) as commander,
    ):
        feed.wait_until_joined(PATIENCE_S)
        yield Grid(daemon, feed, commander)


class Site(NamedTuple):
    url: str  # as printed
    child: Child

    @property
    def origin(self):
        return self.url.partition("/?")[0].rstrip("/")

    @property
    def token(self):
        return self.url.partition("?token=")[2]


@contextmanager
def running_dashboard(endpoints, *flags, http="127.0.0.1:0"):
    with Child("dashboard", "--http", http, *endpoints.flags, *map(str, flags)) as child:
        yield Site(next(line for line in child.follow(PATIENCE_S) if line.startswith("http")), child)


def unpack(part):
    """A part as the page reads it."""
    start = 4 + int.from_bytes(part[:4], "little")

    def revive(value):
        if "array" not in value:
            return value
        kind, offset, length = value["array"]
        assert (start + offset) % 4 == 0
        return np.frombuffer(part, f"<{kind}", length, start + offset)

    return json.loads(part[4:start], object_hook=revive)


async def changes(socket):
    """Ask as a page does, and return the parts that come, still packed."""
    await socket.send_str("")
    parts = []
    while part := (await socket.receive(PATIENCE_S)).data:
        assert isinstance(part, bytes), part
        parts.append(part)
    return parts
