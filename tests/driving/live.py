"""A real daemon process on free loopback ports, with a feed, a subscriber and a commander."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import zmq

from opfd.bus.sockets import Commander, Feed, Subscriber
from opfd.simulation.launch import FREE_PORTS, log_event, running_daemon

PATIENCE_S = 60.0


def until(condition, timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.02)
    return value


def opfd(*arguments):
    command = [sys.executable, "-m", "opfd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)


def children(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for path in lists for pid in path.read_text().split()]


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


@contextmanager
def raw_socket(kind, **options):
    with zmq.Context.instance().socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, int(1000 * PATIENCE_S)
        for name, value in options.items():
            setattr(socket, name, value)
        yield socket


class Live:
    def __init__(self, daemon, stack, feed_keys, command_keys):
        self.endpoints, self.child, self.process = daemon.endpoints, daemon.child, daemon.child.process
        self.feed = stack.enter_context(Feed(self.endpoints.telemetry, "scada", feed_keys))
        self.subscriber = stack.enter_context(Subscriber(self.endpoints.publish, keys=command_keys))
        self.commander = stack.enter_context(Commander(self.endpoints.command, command_keys, PATIENCE_S))
        self.ask = self.commander.ask
        self.feed.wait_until_joined(PATIENCE_S)
        self._has_joined = False

    @property
    def status(self):
        return self.ask("status")["status"]

    def alarms(self, name="active"):
        return {alarm["id"]: alarm for alarm in self.ask("alarms")["alarms"][name]}

    def logged(self, event):
        return [line for line in map(log_event, list(self.child.lines)) if line.get("event") == event]

    def join(self):
        if not self._has_joined:
            self._has_joined = self.subscriber.receive(PATIENCE_S) is not None

    def next(self, topic, fits=lambda message: True):
        deadline = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            received = self.subscriber.receive(PATIENCE_S)
            if received and received[0] == topic and fits(received[1]):
                return received[1]
        raise AssertionError(f"no fitting {topic} came")

    def answer(self, seq, source="scada"):
        return self.next("setpoints", lambda message: message["based_on"].get(source) == seq)

    def tick(self, **tables):
        self.join()
        return self.answer(self.feed.send(**tables))

    def apply(self, **tables):
        """Send telemetry, and wait for its solve, with no need for the subscriber to have joined."""
        seq = self.feed.send(**tables)

        def solved():
            snapshot = self.ask("snapshot")
            return snapshot["state"]["based_on"].get("scada") == seq and snapshot

        return until(solved)


@contextmanager
def live(case="demo", *flags, config=None, endpoints=FREE_PORTS, feed_keys=None, command_keys=None):
    with ExitStack() as stack:
        running = running_daemon(case, *map(str, flags), config=config, endpoints=endpoints)
        yield Live(stack.enter_context(running), stack, feed_keys, command_keys)
