"""The daemon's decisions: when to solve, what the answer may be used for, and what to alarm."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from math import inf, isfinite
from typing import Any, NamedTuple

from opfcore import Result, WatchedPairs
from opfd.bus.protocol import VERSION, Mode
from opfd.core.alarms import URGENCY, Alarm, AlarmList, Refused
from opfd.core.answer import Answer
from opfd.core.checkpoint import Checkpoint, DaemonState
from opfd.core.events import Entry, Events, Instant
from opfd.core.fields import NAMED_LOADS
from opfd.core.grid_state import GridState, is_same_grid
from opfd.core.grouping import Grouper
from opfd.core.intake import Intake
from opfd.core.interventions import Interventions
from opfd.core.model import NetworkModel
from opfd.core.observing.conditions import conditions_of, is_observed
from opfd.core.observing.observation import Observation
from opfd.core.security.monitor import SecurityMonitor
from opfd.core.sources import Source
from opfd.core.stall import Continuation
from opfd.core.statistics import SolveStatistics
from opfd.core.telemetry import TelemetryMessage

FEED_LOST, SOLVE_FAILED, ISLANDED, WITHHELD = "feed_lost", "solve_failed", "islanded", "setpoints_withheld"


class Task(NamedTuple):
    """One solve. Telemetry that comes while it runs does not touch it."""

    grid: GridState
    based_on: dict[str, int]
    max_ms: float | None
    started: float  # steady
    asked_at: float | None  # steady: when the oldest telemetry that it answers came
    heard_at: float | None  # steady: when the newest usable did; None unless the feed is live
    is_closed_loop: bool
    last_applied: Result | None  # the newest setpoints that went out in closed loop
    messages: list[TelemetryMessage]  # that no earlier solve has answered
    pairs: WatchedPairs | None


class Dispatcher:
    def __init__(self, model: NetworkModel, run: str, now: Instant) -> None:
        self.model, self.run, self.started = model, run, now.steady
        self.events = Events()
        self.alarms = AlarmList(model.config.alarms, self.events)
        self.intake = Intake(model, self.events, self.alarms, now)
        self.interventions = Interventions(model, self.events, self.alarms, now)
        self.security = SecurityMonitor(model, self.alarms)
        self.statistics = SolveStatistics()
        self.mode: Mode = model.config.mode
        self.suspended: str | None = None
        self.ready = False
        # In a cluster: the epoch in which it was last active, the highest known, and the end of its lease.
        self.epoch, self.known_epoch, self.active_until = 0, 0, inf
        self.cluster: dict[str, Any] | None = None  # for the status
        self.wants_solve = True
        self.task: Task | None = None
        self.answer: Answer | None = None
        self.solve_status: str | None = None
        self.feeds: dict[str, dict[str, str]] = {}  # the state of each link that the daemon dials
        self.seq: Counter[str] = Counter()
        self.revocations: list[dict[str, Any]] = []  # `setpoints` messages, to be sent before any other
        self._last_setpoints: dict[str, Any] | None = None
        self._last_applied: Result | None = None
        self._last_advised: Result | None = None  # the same, in either mode
        self._withheld_since: float | None = None  # steady
        self._grouper = Grouper(model)
        self._continuation = Continuation()
        self._is_warm = False  # there has been a solve since the case was loaded
        self._asked_at: float | None = None
        self._watched_since = now.steady
        self._live_since = now.steady  # telemetry from before this was for another run, or another grid

    @property
    def is_securing(self) -> bool:
        """At the start under `enforce`, until the setpoints keep the pairs. They stay advisory meanwhile."""
        return self.security.enforcement.is_starting

    def take_pairs(self, pairs: WatchedPairs | None, now: Instant) -> None:
        """From a refresh; None if the last are still right."""
        self.security.enforcement.take(pairs)
        self._solve_for_pairs(now)

    def take(self, payload: bytes, now: Instant) -> bool:
        """Take a telemetry message, and say whether it was accepted."""
        if not self.intake.take(payload, now):
            return False
        self.wants_solve = True
        if self._asked_at is None:
            self._asked_at = now.steady
        if self.intake.grid.held:
            self._watch_held(now)
        return True

    def begin(self, now: Instant) -> Task:
        if self._asked_at is not None:
            self._continuation = Continuation()
        budget_ms = self.model.config.setpoints.budget_ms
        # A cold start that is cut short is far from the last setpoints and from the optimum alike.
        max_ms = budget_ms if self._is_warm and isfinite(budget_ms) else None
        heard_at = self.intake.heard_from_all(self._live_since)
        is_closed = self.mode == "closed_loop" and heard_at is not None and not self.is_securing
        grid = self.interventions.to_solve(self.intake.grid, self._last_advised, now)
        based_on, messages, self.intake.unsolved = self.intake.based_on(), self.intake.unsolved, []
        self.task = Task(
            grid,
            based_on,
            max_ms,
            now.steady,
            self._asked_at,
            heard_at,
            is_closed,
            self._last_applied,
            messages,
            self.security.enforcement.pairs,
        )
        self.wants_solve, self._asked_at, self._is_warm = False, None, True
        return self.task

    def setpoints(
        self,
        task: Task,
        result: Result,
        now: Instant,
        *,
        withheld: bool = False,
        observation: Observation | None = None,
    ) -> dict[str, Any] | None:
        """The message to send at once; `review` does all that can wait until it has gone."""
        self.answer = Answer(
            self.model,
            observation.grid if observation else task.grid,
            task.based_on,
            result,
            observation,
            task.pairs,
        )
        if result.status == "failed":
            return None
        goes_on = self._continuation.goes_on_after(result) and not self.alarms.is_active(FEED_LOST)
        self.wants_solve |= goes_on
        age_s = 0.0 if task.heard_at is None else now.steady - task.heard_at
        is_closed = task.is_closed_loop and self.mode == "closed_loop" and now.steady < self.active_until
        if withheld := withheld and is_closed:
            self.statistics.withheld += 1
            self._withheld_since = self._withheld_since or now.steady
        elif is_closed:
            self._last_applied, self._withheld_since = result, None
        if not withheld:
            self._last_advised = result
        self._last_setpoints = {
            **self.envelope("setpoints", now),
            "mode": "closed_loop" if is_closed and not withheld else "advisory",
            "withheld": withheld,
            "revoked": None,
            "epoch": self.epoch,
            "valid_until": now.unix - age_s + self.model.config.setpoints.valid_s,
            "settled": not goes_on,
            **self.answer.setpoints(),
        }
        if self.interventions.imposed.holds and (manual := self.interventions.manual_ids()):
            self._last_setpoints["manual"] = manual
        return self._last_setpoints

    def revoke(self, reason: str, now: Instant) -> None:
        """Send the last setpoints again, advisory and expired, so that no one goes on applying them."""
        self._withheld_since = None
        if (last := self._last_setpoints) is not None:
            marks = {"mode": "advisory", "withheld": False, "revoked": reason, "epoch": self.epoch}
            marks["valid_until"] = min(last["valid_until"], now.unix)
            self.revocations.append(last | self.envelope("setpoints", now) | marks)

    def review(self, task: Task, result: Result | None, now: Instant, error: str = "") -> None:
        """Close a solve. It has no result if the solver raised an `error`."""
        self.task, self.solve_status = None, result.status if result else "failed"
        self.statistics.solves[self.solve_status] += 1
        if self.security.is_on:
            solved = None if self.solve_status == "failed" else self.answer
            self.security.note(
                solved, task.heard_at or task.started, now, has_new_telemetry=task.asked_at is not None
            )
        if is_first := not self.ready:
            self.ready, self._watched_since = True, now.steady
        if islanding := self._grouper.islands.islanding(task.grid):
            self.alarms.fault(ISLANDED, "high", islanding, now)
        else:
            self.alarms.clear_now(ISLANDED, now)
        if result is None or result.status == "failed":
            self._fault(SOLVE_FAILED, f"No setpoints: {error or 'no power flow was found'}", now)
            if result and self.answer and self.answer.observation:  # the plant's alarms go on, the rest stay
                self._observe(self.answer, now, (), lambda alarm: not is_observed(alarm.condition))
            return
        applied = self._last_applied if task.is_closed_loop and self.mode == "closed_loop" else None
        last_two = (task.last_applied or applied, applied) if applied else None
        assert self.answer is not None
        self.interventions.review(self.answer.grid, task.messages, last_two, now)
        if task.asked_at is not None:
            self.statistics.add_latency(now.steady - task.asked_at)
        if result.violations or self.answer.observation or self.alarms.known():
            self.alarms.clear_now(SOLVE_FAILED, now)
            self._watch(now)
            # What a `partial` answer shows may be gone in a few cycles; what the first shows is no flicker.
            at_once = () if result.status == "partial" else tuple(URGENCY) if is_first else ("high",)
            self._observe(self.answer, now, at_once, self._has_bad_data)

    def advance(self, now: Instant) -> None:
        """Let time pass."""
        if self.ready:
            self.wants_solve |= self.interventions.expire(now)
            self._watch(now)
            self.alarms.advance(now)
            self.security.advance(now)
            self._solve_for_pairs(now)

    def set_mode(self, mode: Mode, now: Instant) -> None:
        if mode == "closed_loop":
            self.advance(now)
            for fault in (FEED_LOST, SOLVE_FAILED):
                if self.alarms.is_active(fault):
                    raise Refused(f"the loop cannot be closed. {self.alarms.alarms[fault].condition.text}")
            if held := self._watch_held(now):
                raise Refused(f"the loop cannot be closed. {held}")
            if not self._expects_feed():
                self._watched_since = now.steady
        elif self.mode == "closed_loop":
            self.revoke("An operator opened the loop", now)
        self.mode, self.suspended = mode, None

    def adopt(self, model: NetworkModel, now: Instant) -> None:
        """Go on under a reloaded case and configuration. Call it between solves."""
        numbered = {table: old for table, old in self.model.places.items() if table != NAMED_LOADS}
        if any(old != model.places[table][: len(old)] for table, old in numbered.items()):
            self.suspend("The reloaded case numbers its elements differently", now)
        if model.places != self.model.places:
            self._last_applied = self._last_advised = None
        if not is_same_grid(self.model.places, model.places):
            self._live_since = now.steady
        grid = self.intake.grid.moved(self.model, model)
        self.interventions.adopt(model, self.interventions.imposed, self.model.places, now)
        self.model, self._grouper, self.alarms.config = model, Grouper(model), model.config.alarms
        self.intake.adopt(model, grid)
        self.security.adopt(model)
        self.wants_solve, self._continuation, self._is_warm = True, Continuation(), False

    def checkpoint(self, now: Instant) -> Checkpoint:
        return Checkpoint(self.model.places, self.intake.grid.parts(), self.daemon_state(now))

    def daemon_state(self, now: Instant) -> DaemonState:
        intake = self.intake
        return DaemonState(
            case=self.model.network.name,
            mode=self.mode,
            suspended=self.suspended,
            sources={name: (source.seq, source.time) for name, source in intake.sources.items()},
            heard=None if intake.usable_at is None else now.unix - (now.steady - intake.usable_at),
            alarms=[copy(alarm) for alarm in self.alarms.alarms.values()],
            epoch=self.known_epoch,
            imposed=self.interventions.imposed,
        )

    def restore(self, checkpoint: Checkpoint, now: Instant) -> None:
        """Go on from an earlier run. Only an operator closes the loop after one."""
        places, parts, daemon = checkpoint
        self.intake.grid = GridState.of(self.model, parts, places)
        self.intake.sources = {
            name: Source(*place, now.steady, is_restored=True) for name, place in daemon.sources.items()
        }
        if daemon.heard is not None:
            self.intake.usable_at = now.steady - max(now.unix - daemon.heard, 1e-3)
        self.alarms.alarms = {alarm.condition.id: alarm for alarm in daemon.alarms}
        self.interventions.take(daemon.imposed, places, now)
        self.suspended, self.known_epoch = daemon.suspended, daemon.epoch
        if daemon.mode == "closed_loop":
            self.mode = daemon.mode
        self.suspend("The daemon was restarted", now)

    def held_load_share(self) -> float:
        """A load that an operator has overridden is not held."""
        grid = self.intake.grid
        return self.interventions.overridden(grid).held_load_share(self.model) if grid.held else 0.0

    def envelope(self, topic: str, now: Instant, *, is_sent: bool = True) -> dict[str, Any]:
        """A reply that is not published bears the number of the last message that was."""
        self.seq[topic] += is_sent
        return {"v": VERSION, "run": self.run, "seq": self.seq[topic], "time": now.unix}

    def status(self, now: Instant) -> dict[str, Any]:
        return {
            "ready": self.ready and not self.is_securing,
            "mode": self.mode,
            "suspended": self.suspended,
            "role": "active" if now.steady < self.active_until else "standby",
            "epoch": self.epoch,
            "cluster": self.cluster,
            "case": self.model.network.name,
            "network_version": self.model.version,
            "method": self.model.config.method,
            "uptime_s": now.since(self.started),
            "solve_status": self.solve_status,
            "cost": self.answer.result.cost if self.answer and self.solve_status != "failed" else None,
            "solving_s": now.since(self.task and self.task.started),
            "solves": self.statistics.solves.total(),
            "failures": self.statistics.solves["failed"],
            "withheld": self.statistics.withheld,
            **self.intake.status(now),
            "held_load_share": self.held_load_share(),
            **self.interventions.status(),
            "security": self.security.status(now, is_solving=self.wants_solve or self.task is not None),
            "feeds": list(self.feeds.values()),
            "feed_lost": self.alarms.is_active(FEED_LOST),
            "journal_id": self.events.newest_id,
            "active_alarms": sum(alarm.shelved_until is None for alarm in self.alarms.active()),
            "latency_ms": self.statistics.latency_ms(),
        }

    def _observe(
        self, answer: Answer, now: Instant, at_once: tuple[str, ...], stays: Callable[[Alarm], bool]
    ) -> None:
        urgent, lasting = conditions_of(answer.observation) if answer.observation else ([], [])
        for condition in urgent:
            self.alarms.raise_now(condition, now, from_solve=True)
        others = sum(not alarm.from_solve for alarm in self.alarms.active()) + len(urgent) + len(lasting)
        conditions = self._grouper.conditions(answer, self.alarms.known(), others)
        self.alarms.observe(conditions + urgent + lasting, now, at_once=at_once, has_bad_data=stays)

    def _solve_for_pairs(self, now: Instant) -> None:
        self.wants_solve |= self.security.take_solve(now) and not self.alarms.is_active(FEED_LOST)

    def _expects_feed(self) -> bool:
        """An advisory daemon that never had a feed is only being looked at."""
        return bool(self.intake.sources or self.model.config.telemetry.sources) or self.mode == "closed_loop"

    def _watch(self, now: Instant) -> None:
        self._watch_feed(now)
        self._watch_held(now)
        self.intake.alarms.advance(now)
        valid_s = self.model.config.setpoints.valid_s
        if (now.since(self._withheld_since) or 0) > valid_s:
            text = (
                f"No setpoints are in force: for {valid_s:g} s, each unfinished answer was worse than holding"
            )
            self.alarms.fault(WITHHELD, "high", text, now)
        else:
            self.alarms.clear_now(WITHHELD, now)

    def _watch_held(self, now: Instant) -> str | None:
        if reason := self.intake.alarms.check_held(self.held_load_share(), now):
            self.suspend(reason, now)
        return reason

    def _watch_feed(self, now: Instant) -> None:
        if self.is_securing:  # a feed may be waiting for `ready`
            self._watched_since = now.steady
        if self._expects_feed() and (silence := self.intake.silent(now, self._watched_since)):
            self._fault(FEED_LOST, f"Feed lost: {silence}", now)
        elif self.alarms.is_active(FEED_LOST) and self.intake.heard_from_all(self._live_since) is not None:
            self.alarms.clear_now(FEED_LOST, now)

    def _fault(self, kind: str, text: str, now: Instant) -> None:
        self.alarms.fault(kind, "high", text, now)
        self.alarms.restart_off_delays()
        self.suspend(text, now)

    def suspend(self, reason: str, now: Instant) -> None:
        if self.mode == "closed_loop":
            self.mode, self.suspended = "advisory", reason
            self.revoke(reason, now)
            self.events.journal(Entry(now.unix, "daemon", "suspended", "closed_loop", reason), "warning")

    def _has_bad_data(self, alarm: Alarm) -> bool:
        """Whether the data that shows an alarm gone is bad: old, or held at the alarm's own buses."""
        assert self.answer is not None
        if self.alarms.is_active(FEED_LOST):
            return True
        if (violation := alarm.condition.violation) is None:
            return False
        return any(
            self.answer.held_at[bus] for bus in self.model.bus_rows(violation.element, violation.element_id)
        )
