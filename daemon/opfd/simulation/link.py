"""The harness's end of the bus: it sends a tick's telemetry, and waits for the daemon's last word on it."""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple, TypeVar

from opfcore import InputError
from opfd.bus.keys import ClientKeys
from opfd.bus.protocol import TOPICS
from opfd.bus.sockets import Commander, Feed, Message, NoAnswer, Subscriber

JOIN_TIMEOUT_S = 15.0
PATIENCE_S = 30.0  # for a daemon that is neither answering nor solving
POLL_S = 0.1  # a failed solve sends no setpoints, so the status is asked for this often
SWEEP_POLL_S = 0.01
STATE_WAIT_S = 5.0  # one that is overtaken by the next is never published
FIRST_WAIT_S = 0.5  # for a reply, before looking whether the daemon's process has ended

Reply = TypeVar("Reply")
Outcome = Literal["answered", "failed", "rejected", "timeout", "silent"]


class TickReply(NamedTuple):
    outcome: Outcome  # `silent` when no new telemetry reached the daemon
    setpoints: Message | None = None
    latency_ms: float | None = None  # to the first setpoints, settled or not


class Link:
    """Without a command endpoint, alarms and status are as last published, and may be a tick old."""

    def __init__(
        self,
        stack: ExitStack,
        telemetry: str,
        publish: str,
        command: str | None,
        keys: ClientKeys | None = None,
        require_alive: Callable[[], None] = lambda: None,
    ) -> None:
        # A name of its own keeps answers to an earlier run from being taken for this one's.
        self._source = f"simulate-{secrets.token_hex(3)}"
        self._endpoints, self._keys = (telemetry, publish, command), keys
        self._sockets = stack.enter_context(ExitStack())
        self._require_alive, self._newest_seq = require_alive, 0
        self.rejoin()

    def rejoin(self) -> None:
        """With new sockets, so that nothing from a daemon that has ended is left in them."""
        (telemetry, publish, command), keys, stack = self._endpoints, self._keys, self._sockets
        stack.close()
        self._feed = stack.enter_context(Feed(telemetry, self._source, keys))
        topics = ("setpoints", "alarms", "status") if command else TOPICS
        self._subscriber = stack.enter_context(Subscriber(publish, topics, keys))
        self._commander = stack.enter_context(Commander(command, keys)) if command else None
        self._alarms: Message = {"active": []}
        self._state: Message | None = None
        self._patiently(self._feed.wait_until_joined, telemetry, JOIN_TIMEOUT_S)
        self.status = self._patiently(self._subscriber.wait_until_joined, publish, JOIN_TIMEOUT_S)
        self._heard_at = time.monotonic()
        while not self.status["ready"]:
            self._receive(POLL_S)

    def exchange(self, messages: list[Message], timeout_s: float | None) -> TickReply:
        """Send these. Without a timeout, wait for as long as the daemon is at work on them."""
        self.idle(0)
        self.status = before = self._ask("status") or self.status
        sent_at = time.perf_counter()
        for message in messages:
            self._feed.send(**message)
        seq = max((message["seq"] for message in messages), default=0)
        if seq <= self._newest_seq:
            return TickReply("silent")
        self._newest_seq, answer = seq, TickReply("timeout")
        deadline, all_received = sent_at + (timeout_s or PATIENCE_S), before["received"] + len(messages)
        while (left_s := deadline - time.perf_counter()) > 0:
            setpoints = self._receive(min(left_s, POLL_S))
            if setpoints and setpoints["based_on"].get(self._feed.source, -1) >= seq:
                answer = TickReply(
                    "answered", setpoints, answer.latency_ms or 1e3 * (time.perf_counter() - sent_at)
                )
                if setpoints.get("settled", True):
                    break
            elif setpoints and self._feed.source in setpoints["based_on"] and timeout_s:
                answer = answer._replace(setpoints=setpoints)  # late for its own tick, but the best there is
            elif not setpoints:
                self.status = status = self._ask("status") or self.status
                if status["solving_s"] is not None:
                    deadline = deadline if timeout_s else time.perf_counter() + PATIENCE_S
                elif status["sources"].get(self._feed.source, {}).get("seq", -1) >= seq:
                    if status["failures"] > before["failures"] and status["solve_status"] == "failed":
                        return answer if answer.outcome == "answered" else TickReply("failed")
                elif status["rejected"] > before["rejected"] and status["received"] >= all_received:
                    return TickReply("rejected")
        return answer

    def after_sweeps(self, setpoints: Message) -> Message:
        """The last setpoints for the same telemetry, once its outages are analysed and its pairs settled."""
        while security := self.status.get("security"):
            if security["stale"] or (security["settled"] and security["based_on"] == setpoints["based_on"]):
                if self._commander and security["mode"] == "enforce":  # they may still be on their way
                    return self._command(self._commander, "snapshot")["setpoints"]
                break
            setpoints = self._receive(SWEEP_POLL_S) or setpoints
            self.status = self._ask("status") or self.status
        return setpoints

    def state(self, setpoints: Message, *, wait: bool) -> Message | None:
        """The state behind these setpoints. A published one lags by up to a tenth of a second."""
        if self._commander:
            self._state = self._command(self._commander, "snapshot").get("state")

        def has_come(*_: object) -> bool:
            return self._state is not None and self._state["based_on"] == setpoints["based_on"]

        if wait and not self._commander:
            self.idle(STATE_WAIT_S, until=has_come)
        return self._state if has_come() and self._state and self._state["status"] != "failed" else None

    def alarms(self) -> list[Message]:
        """Those in force, shelved or not."""
        lists = self._ask("alarms") or self._alarms
        return [
            alarm
            for alarm in (*lists["active"], *lists.get("shelved", ()))
            if alarm.get("cleared_at") is None
        ]

    def idle(self, duration_s: float, until: Callable[[Message], bool] = lambda status: False) -> None:
        """Let time pass, while following the daemon's status."""
        deadline = time.monotonic() + duration_s
        while self._subscriber.socket.poll(0):
            self._receive(0)
        while not until(self.status) and (left_s := deadline - time.monotonic()) > 0:
            self._receive(min(left_s, POLL_S))

    def close_loop(self) -> str | None:
        """Why the daemon refuses, if it does."""
        if self._commander is None:
            return "there is no --command endpoint"
        return self._command(self._commander, "mode", mode="closed_loop").get("error")

    def _receive(self, timeout_s: float) -> Message | None:
        """Take in one message, and return it if it is setpoints."""
        received = self._subscriber.receive(timeout_s)
        if received is None:
            self._require_alive()
            if time.monotonic() - self._heard_at > PATIENCE_S:
                raise NoAnswer(
                    f"the daemon at {self._subscriber.endpoint} has been silent for {PATIENCE_S:g} s"
                )
            return None
        (topic, message), self._heard_at = received, time.monotonic()
        if topic == "status":
            self.status = message
        elif topic == "alarms":
            self._alarms = message
        elif topic == "state":
            self._state = message
        # A revocation repeats earlier setpoints, and answers no tick.
        return message if topic == "setpoints" and not message.get("revoked") else None

    def _ask(self, command: str) -> Message | None:
        if self._commander is None:
            return None
        reply = self._command(self._commander, command)
        if not reply["ok"]:
            raise InputError(f"the daemon refuses the command {command!r}: {reply['error']}")
        if reply[command] and reply[command]["run"] != self.status["run"] and self._newest_seq == 0:
            raise InputError(
                f"{self._commander.endpoint} and {self._subscriber.endpoint} belong to different daemons"
            )
        return reply[command]

    def _command(self, commander: Commander, command: str, **fields: Any) -> Message:
        """For commands that do no harm if they arrive twice."""

        def ask(timeout_s: float) -> Message:
            commander.timeout_s = timeout_s
            return commander.ask(command, **fields)

        return self._patiently(ask, commander.endpoint, PATIENCE_S)

    def _patiently(self, attempt: Callable[[float], Reply], endpoint: str, patience_s: float) -> Reply:
        """Each attempt waits twice as long: a dead daemon is noticed soon, and a slow one still heard."""
        deadline, wait_s = time.monotonic() + patience_s, FIRST_WAIT_S
        while True:
            self._require_alive()
            if (left_s := deadline - time.monotonic()) <= 0:
                raise NoAnswer(
                    f"no answer from {endpoint} in {patience_s:g} s: is the daemon running, with these keys?"
                )
            try:
                return attempt(min(wait_s, left_s))
            except NoAnswer:
                wait_s *= 2
