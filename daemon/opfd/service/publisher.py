"""Publishes the topics, leaving the heavy parts to threads of their own."""

from concurrent.futures import Future
from functools import partial
from math import inf
from typing import Any

from msgspec import Raw

from opfd.bus.columns import encode
from opfd.core.answer import Answer
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.core.relief import find_relief
from opfd.service import clock
from opfd.service.background import WakeupPipe, Worker
from opfd.service.metrics import Metrics
from opfd.service.recorder import Recorder
from opfd.service.recording import Revoked
from opfd.service.sockets import DaemonSockets

HEARTBEAT_S = 1.0
STATE_EVERY_S = 0.1
RELIEF_EVERY_S = 2.0  # for alarms that have theirs already

# A feed may answer setpoints with the next tick at once. Background work shares the interpreter
# with that tick, so it waits until the loop is idle, though not for ever.
IDLE_S = 0.003
MAX_WAIT_S = 0.1


class Publisher:
    def __init__(
        self,
        dispatcher: Dispatcher,
        sockets: DaemonSockets,
        metrics: Metrics | None,
        recorder: Recorder | None,
        wakeup: WakeupPipe,
    ) -> None:
        self._dispatcher, self._sockets, self._metrics = dispatcher, sockets, metrics
        self._recorder = recorder
        self.encoder, self._relief_worker = Worker("state", wakeup), Worker("relief", wakeup)
        self.setpoints: Raw | None = None  # the newest, as published
        self._setpoints_at = self._status_at = self._alarms_at = self._state_at = self._relief_at = -inf
        self._last_status: tuple[object, ...] = ()
        self._alarm_changes = self._journal_id = 0
        self._state_answer: Answer | None = None
        self._relief_answer: Answer | None = None
        self._relief_alarms: set[tuple[str, float]] = set()
        self._state_due = self._relief_due = inf

    def publish_setpoints(self, setpoints: dict[str, Any]) -> bytes:
        payload = encode(setpoints)
        self._sockets.publish(b"setpoints", payload)
        self.setpoints, self._setpoints_at = Raw(payload), clock.now().steady
        return payload

    def publish_security(self, now: Instant) -> None:
        head = self._dispatcher.envelope("security", now)
        self._sockets.publish(b"security", encode(head | (self._dispatcher.security.message(now) or {})))

    def when_idle(self, due: float) -> float:
        """When background work that is `due` is to start (steady)."""
        idle_at = self._setpoints_at + IDLE_S if self._dispatcher.task is None else inf
        return min(max(due, idle_at), due + MAX_WAIT_S)

    def revoke(self) -> None:
        """Send the revocations that wait."""
        while self._dispatcher.revocations:
            payload = self.publish_setpoints(self._dispatcher.revocations.pop(0))
            if self._recorder is not None:
                self._recorder.add(Revoked(payload))

    def announce(self, now: Instant) -> None:
        """Publish the status and the alarms, if they have changed or their second is up."""
        dispatcher = self._dispatcher
        if dispatcher.alarms.changes != self._alarm_changes or now.steady - self._alarms_at >= HEARTBEAT_S:
            self._alarms_at, self._alarm_changes = now.steady, dispatcher.alarms.changes
            self._sockets.publish(
                b"alarms", encode(dispatcher.envelope("alarms", now) | dispatcher.alarms.lists())
            )
        is_active = now.steady < dispatcher.active_until
        is_ready = dispatcher.ready and not dispatcher.is_securing
        key_fields = is_ready, dispatcher.mode, dispatcher.suspended, dispatcher.model, is_active
        wait_s = HEARTBEAT_S if dispatcher.events.newest_id == self._journal_id else STATE_EVERY_S
        if key_fields != self._last_status or now.steady - self._status_at >= wait_s:
            self._journal_id = dispatcher.events.newest_id
            self._status_at, self._last_status, status = now.steady, key_fields, dispatcher.status(now)
            self._sockets.publish(b"status", encode(dispatcher.envelope("status", now) | status))
            if self._metrics is not None:
                self._metrics.update(dispatcher, status)

    def advance(self, now: Instant) -> float:
        """Start the background work that is due, and say when to come again (steady)."""
        self.revoke()
        self.announce(now)
        again = min(self._status_at, self._alarms_at) + HEARTBEAT_S
        if (answer := self._dispatcher.answer) is None:
            return again
        if answer is not self._state_answer and not self.encoder.backlog:
            self._state_due = min(self._state_due, max(now.steady, self._state_at + STATE_EVERY_S))
            if now.steady >= (start := self.when_idle(self._state_due)):
                self._encode_state(answer, now)
            again = min(again, start)
        if self._dispatcher.alarms.alarms and not self._relief_worker.backlog and answer.result.violations:
            again = min(again, self._find_relief_if_due(answer, now))
        return again

    def flush(self) -> None:
        """Publish the last state before the daemon stops."""
        if (answer := self._dispatcher.answer) is not None and answer is not self._state_answer:
            self._encode_state(answer, clock.now())
        self.encoder.wait(1.0)

    def _encode_state(self, answer: Answer, now: Instant) -> None:
        self._state_answer, self._state_due = answer, inf
        envelope = self._dispatcher.envelope("state", now)
        self.encoder.do(lambda: encode(envelope | answer.state), self._publish_state)
        if (seen := answer.observation) and seen.model.config.estimator.enabled:
            head = self._dispatcher.envelope("estimate", now)
            self.encoder.do(
                lambda: encode(head | (answer.estimate or {})), partial(self._publish, "estimate")
            )

    def _publish_state(self, done: Future[bytes]) -> None:
        self._state_at = clock.now().steady
        self._publish("state", done)

    def _publish(self, topic: str, done: Future[bytes]) -> None:
        if (error := done.exception()) is None:
            self._sockets.publish(topic.encode(), done.result())
        else:
            self._dispatcher.events.log("error", f"{topic} could not be made", exc_info=error)

    def _find_relief_if_due(self, answer: Answer, now: Instant) -> float:
        violated = {(each.kind, each.element_id): each for each in answer.result.violations}
        wanted = {
            (alarm.condition.id, alarm.since): violated[violation.kind, violation.element_id]
            for alarm in self._dispatcher.alarms.active()
            if (violation := alarm.condition.violation) and (violation.kind, violation.element_id) in violated
        }
        if not wanted.keys() <= self._relief_alarms:
            self._relief_due = min(self._relief_due, now.steady)
        elif wanted and answer is not self._relief_answer:
            self._relief_due = min(self._relief_due, max(now.steady, self._relief_at + RELIEF_EVERY_S))
        else:
            return inf
        if now.steady < (start := self.when_idle(self._relief_due)):
            return start
        self._relief_answer, self._relief_alarms, self._relief_at = answer, set(wanted), now.steady
        self._relief_due = inf
        job = partial(find_relief, answer, list(wanted.values()))
        self._relief_worker.do(job, partial(self._take_relief, [name for name, _ in wanted]))
        return inf

    def _take_relief(self, alarm_ids: list[str], done: Future[list[list[dict[str, Any]]]]) -> None:
        if (error := done.exception()) is not None:
            self._dispatcher.events.log("error", "relief could not be found", exc_info=error)
            return
        for alarm_id, relief in zip(alarm_ids, done.result(), strict=True):
            self._dispatcher.alarms.set_relief(alarm_id, relief)
