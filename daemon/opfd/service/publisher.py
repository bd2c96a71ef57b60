"""Publishes the four topics, leaving the heavy parts to threads of their own."""

from concurrent.futures import Future
from dataclasses import asdict
from functools import partial
from math import inf
from typing import Any

from msgspec import Raw

import opfcore
from opfcore import Result, Violation
from opfd.bus.columns import encode
from opfd.core.answer import Answer
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.service import clock
from opfd.service.background import Bell, Worker
from opfd.service.metrics import Metrics
from opfd.service.sockets import Ports

HEARTBEAT_S = 1.0
STATE_EVERY_S = 0.1
RELIEF_EVERY_S = 2.0  # for alarms that have theirs already

# A feed may answer setpoints with the next tick at once. Background work shares the interpreter
# with that tick, so it waits for a lull, though not for ever.
LULL_S = 0.003
PATIENCE_S = 0.1


class Reporter:
    def __init__(self, dispatcher: Dispatcher, ports: Ports, metrics: Metrics | None, bell: Bell) -> None:
        self._dispatcher, self._ports, self._metrics = dispatcher, ports, metrics
        self.encoder, self._adviser = Worker("state", bell), Worker("relief", bell)
        self.setpoints: Raw | None = None  # the newest, as published
        self._setpoints_at = self._status_at = self._alarms_at = self._state_at = self._advised_at = -inf
        self._headline: tuple[object, ...] = ()
        self._alarm_changes = 0
        self._stated: Answer | None = None
        self._advised: Answer | None = None
        self._advised_alarms: set[tuple[str, float]] = set()
        self._state_due = self._relief_due = inf

    def publish_setpoints(self, setpoints: dict[str, Any]) -> bytes:
        payload = encode(setpoints)
        self._ports.publish(b"setpoints", payload)
        self.setpoints, self._setpoints_at = Raw(payload), clock.now().steady
        return payload

    def announce(self, now: Instant) -> None:
        """Publish the status and the alarms, if they have changed or their second is up."""
        dispatcher = self._dispatcher
        if dispatcher.alarms.changes != self._alarm_changes or now.steady - self._alarms_at >= HEARTBEAT_S:
            self._alarms_at, self._alarm_changes = now.steady, dispatcher.alarms.changes
            self._ports.publish(
                b"alarms", encode(dispatcher.envelope("alarms", now) | dispatcher.alarms.lists())
            )
        headline = dispatcher.ready, dispatcher.mode, dispatcher.suspended, dispatcher.model
        if headline != self._headline or now.steady - self._status_at >= HEARTBEAT_S:
            self._status_at, self._headline, status = now.steady, headline, dispatcher.status(now)
            self._ports.publish(b"status", encode(dispatcher.envelope("status", now) | status))
            if self._metrics is not None:
                self._metrics.update(dispatcher, status)

    def advance(self, now: Instant) -> float:
        """Start the background work that is due, and say when to come again (steady)."""
        self.announce(now)
        again = min(self._status_at, self._alarms_at) + HEARTBEAT_S
        if (answer := self._dispatcher.answer) is None:
            return again
        lull = self._setpoints_at + LULL_S if self._dispatcher.task is None else inf
        if answer is not self._stated and not self.encoder.backlog:
            self._state_due = min(self._state_due, max(now.steady, self._state_at + STATE_EVERY_S))
            if now.steady >= (start := _start(self._state_due, lull)):
                self._encode_state(answer, now)
            again = min(again, start)
        if self._dispatcher.alarms.alarms and not self._adviser.backlog and answer.result.violations:
            again = min(again, self._advise_if_due(answer, now, lull))
        return again

    def flush(self) -> None:
        """Publish the last state before the daemon stops."""
        if (answer := self._dispatcher.answer) is not None and answer is not self._stated:
            self._encode_state(answer, clock.now())
        self.encoder.wait(1.0)

    def _encode_state(self, answer: Answer, now: Instant) -> None:
        self._stated, self._state_due = answer, inf
        envelope = self._dispatcher.envelope("state", now)
        self.encoder.do(lambda: encode(envelope | answer.state), self._publish_state)

    def _publish_state(self, done: Future[bytes]) -> None:
        self._state_at = clock.now().steady
        if (error := done.exception()) is None:
            self._ports.publish(b"state", done.result())
        else:
            self._dispatcher.events.log("error", "state could not be made", exc_info=error)

    def _advise_if_due(self, answer: Answer, now: Instant, lull: float) -> float:
        standing = {(each.kind, each.element_id): each for each in answer.result.violations}
        wanted = {
            (alarm.condition.id, alarm.since): standing[violation.kind, violation.element_id]
            for alarm in self._dispatcher.alarms.active()
            if (violation := alarm.condition.violation) and (violation.kind, violation.element_id) in standing
        }
        if not wanted.keys() <= self._advised_alarms:
            self._relief_due = min(self._relief_due, now.steady)
        elif wanted and answer is not self._advised:
            self._relief_due = min(self._relief_due, max(now.steady, self._advised_at + RELIEF_EVERY_S))
        else:
            return inf
        if now.steady < (start := _start(self._relief_due, lull)):
            return start
        self._advised, self._advised_alarms, self._advised_at = answer, set(wanted), now.steady
        self._relief_due = inf
        job = partial(_relief, answer.result, list(wanted.values()))
        self._adviser.do(job, partial(self._take_relief, [name for name, _ in wanted]))
        return inf

    def _take_relief(self, alarm_ids: list[str], done: Future[list[list[dict[str, Any]]]]) -> None:
        if (error := done.exception()) is not None:
            self._dispatcher.events.log("error", "relief could not be found", exc_info=error)
            return
        for alarm_id, relief in zip(alarm_ids, done.result(), strict=True):
            self._dispatcher.alarms.set_relief(alarm_id, relief)


def _start(due: float, lull: float) -> float:
    return min(max(due, lull), due + PATIENCE_S)


def _relief(result: Result, violations: list[Violation]) -> list[list[dict[str, Any]]]:
    found = opfcore.find_relief(result, violations)
    return [[asdict(relief) | {"text": str(relief)} for relief in reliefs] for reliefs in found]
