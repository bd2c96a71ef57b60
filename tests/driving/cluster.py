"""Two daemons on one etcd, with a feed, a plant's client and an operator, and their faults."""

import itertools
import signal
import threading
import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

from driving.core import MINE_ALARM, mine
from driving.etcd import free_port
from driving.live import PATIENCE_S, until
from driving.relay import Relay
from opfd.builtin import DEMO_CONFIG
from opfd.bus.client import SetpointClient
from opfd.bus.feed import FeedClient
from opfd.bus.sockets import Commander, NoAnswer, Subscriber
from opfd.config import load_config
from opfd.simulation.launch import Endpoints, running_daemon

SCAN_S = 0.1
# Each with the key of its reply that says when it ends.
COMMANDS = (
    ("shelve", {"alarm": MINE_ALARM}, "shelved_until"),
    ("manual", {"table": "gens", "id": 3}, "until"),
    (
        "override",
        {"table": "gens", "id": 2, "column": "cost_per_mwh", "value": 30, "reason": "fuel"},
        "until",
    ),
)
FAULTS = ("kill", "freeze", "cut_active", "cut_standby", "restart_etcd", "hand_over")


class Taken(NamedTuple):
    at: float  # monotonic
    run: str
    epoch: int


class Node:
    """A daemon that keeps its ports through a restart, and reaches each member of etcd by a relay."""

    def __init__(self, relays, settings):
        self.relays, self._settings, self._stack = relays, settings, ExitStack()
        self.endpoints = Endpoints(*(f"tcp://127.0.0.1:{free_port()}" for _ in range(3)))

    def start(self, *flags):
        self.stop()
        urls = ",".join(f"http://127.0.0.1:{relay.port}" for relay in self.relays)
        flags = "--etcd", urls, "--cluster", "grid", *map(str, flags)
        config = load_config(DEMO_CONFIG, self._settings)
        running = running_daemon("demo", *flags, config=config, endpoints=self.endpoints)
        self.process = self._stack.enter_context(running).child.process

    def stop(self):
        self._stack.close()

    def ask(self, command, **fields):
        with Commander(self.endpoints.command, timeout_s=PATIENCE_S) as commander:
            return commander.ask(command, **fields)

    @property
    def status(self):
        return self.ask("status")["status"]


class Pair(ExitStack):
    """The feed scans and the client takes setpoints. After `operate`, an operator keeps commanding."""

    def __init__(self, etcd, **settings):
        super().__init__()
        self.etcd = etcd
        settings = {key.replace("__", "."): value for key, value in settings.items()}
        self.nodes = [
            Node([self.enter_context(Relay(port)) for port in etcd.ports], settings) for _ in range(2)
        ]
        self.taken = []  # by the client
        self.sent = []  # the time and epoch of all closed-loop setpoints, as the daemons stamped them
        self.commands, self.lost = 0, 0  # of those that were acknowledged
        self._stopping = threading.Event()
        for node in self.nodes:
            self.callback(node.stop)
        for job in (self._scan, self._apply, self._overhear):
            self._start(job)

    def start(self):
        for node in self.nodes:
            node.start("--mode", "closed_loop")

    def each(self, name):
        return [getattr(node.endpoints, name) for node in self.nodes]

    def ask(self, command, **fields):
        with Commander(self.each("command"), timeout_s=PATIENCE_S) as commander:
            return commander.ask(command, **fields)

    def operate(self):
        self._start(self._command)

    def settled(self):
        """The active node and the standby, once the client follows the one and the other is ready."""

        def roles():
            for (active, status), (standby, _) in itertools.permutations((n, n.status) for n in self.nodes):
                is_followed = self.taken and self.taken[-1].epoch == status["epoch"]
                is_ready = [each["unfit"] for each in status["cluster"]["standbys"]] == [None]
                if status["role"] == "active" and is_followed and is_ready:
                    return active, standby
            return None

        return until(roles)

    def suffer(self, fault, duration_s):
        """If the fault forces a takeover, returns the seconds until the client took a later epoch."""
        active, standby = self.settled()
        epoch, began, count = self.taken[-1].epoch, time.monotonic(), len(self.taken)

        def takeover():
            return (
                until(lambda: next((each.at for each in self.taken[count:] if each.epoch > epoch), 0)) - began
            )

        takeover_s = None
        if fault == "kill":
            active.process.kill()
            takeover_s = takeover()
            active.start()
        elif fault == "lose_server":
            with self.etcd.silent_leader():
                active.process.kill()
                takeover_s = takeover()
            active.start()
        elif fault == "hand_over":
            assert self.ask("handover")["ok"]
            takeover_s = takeover()
        elif fault == "restart_etcd":
            self.etcd.kill()
            time.sleep(duration_s)
            self.etcd.start()
        elif fault == "freeze":
            active.process.send_signal(signal.SIGSTOP)
            time.sleep(duration_s)
            active.process.send_signal(signal.SIGCONT)
        else:
            (relay,) = (active if fault == "cut_active" else standby).relays
            relay.stall()
            time.sleep(duration_s)
            relay.resume()
        count = len(self.taken)
        until(lambda: len(self.taken) > count + 3)
        return takeover_s

    @property
    def older_epochs(self):
        """How often the client went back."""
        return _falls(each.epoch for each in self.taken)

    @property
    def overlaps(self):
        """How often a daemon made closed-loop setpoints after one of a later epoch had."""
        return _falls(epoch for _, epoch in sorted(self.sent))

    def _start(self, job):
        (thread := threading.Thread(target=job, daemon=True)).start()
        self.callback(thread.join)
        self.callback(self._stopping.set)

    def _scan(self):
        with FeedClient(self.each("telemetry"), "scada", on_link=lambda link: None) as feed:
            while not self._stopping.is_set():
                feed.send(loads=mine(18.0))
                feed.wait(SCAN_S)

    def _apply(self):
        with SetpointClient(self.each("publish"), on_link=lambda link: None) as client:
            while not self._stopping.is_set():
                if setpoints := client.receive(SCAN_S):
                    self.taken.append(Taken(time.monotonic(), setpoints.run, setpoints.epoch))

    def _overhear(self):
        with Subscriber(self.each("publish"), ["setpoints"]) as subscriber:
            while not self._stopping.is_set():
                if (received := subscriber.receive(SCAN_S)) and received[1]["mode"] == "closed_loop":
                    self.sent.append((received[1]["time"], received[1]["epoch"]))

    def _command(self):
        """Before each command, it looks whether the last of each kind that was acknowledged is in force."""
        acknowledged, turns = {}, itertools.cycle(COMMANDS)
        with Commander(self.each("command"), timeout_s=1.0) as commander:
            while not self._stopping.wait(SCAN_S / 5):
                with suppress(NoAnswer):
                    before = commander.ask("snapshot")
                    if before["status"]["role"] != "active":
                        continue
                    ends = {
                        "shelve": max(
                            (each["shelved_until"] for each in before["alarms"]["shelved"]), default=0.0
                        )
                    }
                    for each in before["status"]["overrides"]:
                        ends["manual" if each["column"] == "manual" else "override"] = each["until"]
                    self.lost += any(ends.get(name, 0.0) < end for name, end in acknowledged.items())
                    name, fields, end = next(turns)
                    if (reply := commander.ask(name, duration_s=3600.0, **fields))["ok"]:
                        acknowledged[name], self.commands = reply[end], self.commands + 1


def _falls(numbers):
    return sum(later < earlier for earlier, later in itertools.pairwise(numbers))
