"""The daemon's view of the outages: when a sweep is due, what the last one found, and its alarms."""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from msgspec import Raw, structs

from opfd.core.alarms import MAX_ACTIVE, AlarmList, Condition
from opfd.core.answer import Answer
from opfd.core.events import Instant
from opfd.core.fields import STATES
from opfd.core.model import NetworkModel
from opfd.core.security.enforcement import Enforcement
from opfd.core.security.reports import Reliefs, SweepReport, SweepSummary

STALE = "security_stale"

SWEEP_EVERY_S = 0.05  # at least, from the start of one to the start of the next
# A feed that is quicker than this is waited for, for so many of its periods: by new pairs, whose own solve
# would gain little, and by the next sweep, whose handover is then furthest from a tick.
QUICK_FEED_S, PERIODS = 0.25, 2
# Results are stale when they are behind the solves by this long, and by so many times the last sweep's time.
STALE_S, STALE_SWEEPS = 120.0, 4


class SweptSolve(NamedTuple):
    """A solve that can be analysed."""

    answer: Answer
    as_of: Instant  # when its telemetry came

    def fields(self, now: Instant) -> dict[str, Any]:
        as_of = self.as_of
        return {"based_on": self.answer.based_on, "as_of": as_of.unix, "age_s": now.steady - as_of.steady}


class SweepJob(NamedTuple):
    number: int
    origin: SweptSolve
    began: float  # steady


class SecurityMonitor:
    def __init__(self, model: NetworkModel, alarms: AlarmList) -> None:
        self.model, self._alarms = model, alarms
        self.enforcement = Enforcement(model)
        self.sweeps = 0  # that have ended
        self.job: SweepJob | None = None  # the newest sweep, ended or not
        self._is_sweeping = False
        self._newest: SweptSolve | None = None
        self._whole: tuple[SweptSolve, SweepReport] | None = None
        self._newest_report: SweepReport | None = None
        self._relief: dict[str, Reliefs] = {}
        self._numbers, self._sweep_s = 0, 0.0
        # Steady: of the oldest solve that no whole sweep covers, and of the oldest after the job's.
        self._behind_since: float | None = None
        self._unswept_since: float | None = None
        self._heard_at = self._quiet_at = -inf  # steady: the last telemetry, and when the next is overdue
        self._at_last_end: SweptSolve | None = None  # the newest when the last sweep ended
        self._failure: str | None = None

    @property
    def is_on(self) -> bool:
        return self.model.config.security.mode != "off"

    def note(self, answer: Answer | None, heard_at: float, now: Instant, *, has_new_telemetry: bool) -> None:
        """Of each solve; with None if it failed."""
        self.enforcement.note_solve(
            answer.pairs if answer else None, now, has_new_telemetry=has_new_telemetry
        )
        self.enforcement.advance(now, has_failed=answer is None)
        if has_new_telemetry:
            period_s, self._heard_at = now.steady - self._heard_at, now.steady
            self._quiet_at = now.steady + PERIODS * period_s if period_s < QUICK_FEED_S else -inf
        if answer is not None:
            self._newest = SweptSolve(answer, Instant(now.unix - (now.steady - heard_at), heard_at))
        self._behind_since = self._behind_since or now.steady
        self._unswept_since = self._unswept_since or now.steady

    def adopt(self, model: NetworkModel) -> None:
        """Results stay, marked as outdated, unless they are of other elements."""
        if model.places != self.model.places or model.config.security.mode == "off":
            self._whole = self._newest_report = None
        self.enforcement.adopt(model)
        self.model, self._newest, self.job, self._is_sweeping, self._failure = model, None, None, False, None

    def fail(self, cause: str, now: Instant) -> None:
        """The analysis has been lost, and will start anew."""
        self._failure, self.job, self._is_sweeping = cause, None, False
        self.enforcement.restart()
        self._behind_since = self._behind_since or now.steady
        self._watch_staleness(now)

    def sweep_due(self) -> float:
        """Steady. A switching ends the sweep that is under way."""
        newest, job = self._newest, self.job
        if newest is None or (job and job.origin is newest):
            return inf
        if not self._is_sweeping and self._is_refreshing():  # the next solve would outdate it
            return inf
        if job and self._is_sweeping and not _has_switched(job.origin.answer, newest.answer):
            return inf
        due = job.began + SWEEP_EVERY_S if job else -inf
        return max(due, self._quiet_at) if newest is self._at_last_end else due

    def take_solve(self, now: Instant) -> bool:
        """Whether it is time to solve with new pairs and no new telemetry; true once."""
        if is_due := self.enforcement.owes_solve and now.steady >= self._quiet_at:
            self.enforcement.owes_solve = False
        return is_due

    def begin_refresh(self) -> Answer | None:
        """The answer at which to refresh the pairs, if that is due."""
        if self._newest is None or not self.enforcement.is_due(answer := self._newest.answer):
            return None
        self.enforcement.begin(answer)
        return answer

    def begin_sweep(self, now: Instant) -> SweepJob:
        assert self._newest
        if self.job and _has_switched(self.job.origin.answer, self._newest.answer):
            self.enforcement.note_switching()
        self._numbers += 1
        self.job, self._is_sweeping = SweepJob(self._numbers, self._newest, now.steady), True
        self._unswept_since = None
        return self.job

    def take(self, report: SweepReport, now: Instant) -> bool:
        """Whether it ends the newest sweep."""
        if not (job := self.job) or report.number != job.number:
            return False
        self._failure = "the grid has no power flow before any" if report.summary.status == "failed" else None
        if not self._failure:
            self._newest_report = report
            self.enforcement.note_sweep(report.insecure, is_whole=report.message is not None)
            relief = self._relief | report.relief
            self._relief = {each.id: relief.get(each.id, []) for each in report.conditions}
        if report.message is not None:
            self._whole, self._is_sweeping, self._sweep_s = (
                (job.origin, report),
                False,
                now.steady - job.began,
            )
            self._at_last_end = self._newest
            self._behind_since, self.sweeps = self._unswept_since, self.sweeps + 1
        self.advance(now)
        return report.message is not None

    def advance(self, now: Instant) -> None:
        """Also after each change of the other alarms, to which those on outages leave the room."""
        alarms, report = self._alarms, self._newest_report
        self._watch_staleness(now)
        self.enforcement.advance(now, has_failed=self._failure is not None)
        if report is None and (self.is_on or not alarms.known(of_outages=True)):
            return  # alarms from before a restart stay until a sweep has looked
        conditions, insecure = (report.conditions, report.insecure) if report else ([], frozenset())
        room = max(MAX_ACTIVE - len(alarms.of_present_state()), 1)
        shown = {condition.id for condition in conditions[:room]}
        for alarm in alarms.active():
            if alarm.condition.outage in insecure and alarm.condition.id not in shown:
                alarms.absorb(alarm, now)
        alarms.observe(
            _with_count(conditions[:room], len(insecure)),
            now,
            at_once=(),
            has_bad_data=lambda _: self.is_on and self._failure is not None,
            of_outages=True,
        )
        for name, relief in self._relief.items():
            alarms.set_relief(name, relief)

    def message(self, now: Instant) -> dict[str, Any] | None:
        if self._whole is None:
            return None
        origin, report = self._whole
        fields = {key: Raw(value) for key, value in (report.message or {}).items()}
        return fields | origin.fields(now) | {"outdated": self._is_outdated()}

    def status(self, now: Instant, *, is_solving: bool) -> dict[str, Any] | None:
        if not self.is_on:
            return None
        origin, report = self._whole or (None, None)
        return {
            "mode": self.model.config.security.mode,
            **(report.summary._asdict() if report else dict.fromkeys(SweepSummary._fields)),
            **(origin.fields(now) if origin else dict.fromkeys(("based_on", "as_of", "age_s"))),
            "lag_s": now.since(self._behind_since) or 0.0,
            "outdated": self._is_outdated(),
            "stale": self._alarms.is_active(STALE),
            "settled": not (is_solving or self._is_sweeping or self._is_refreshing())
            and self.sweep_due() == inf,
            "watched": len(self.enforcement.pairs or ()),
            "sweeps": self.sweeps,
        }

    def _is_refreshing(self) -> bool:
        """Or about to be, or about to solve with new pairs."""
        enforcement = self.enforcement
        return (
            enforcement.is_refreshing
            or enforcement.owes_solve
            or bool(self._newest and enforcement.is_due(self._newest.answer))
        )

    def _is_outdated(self) -> bool:
        if self._whole is None:
            return False
        swept = self._whole[0].answer
        return swept.model is not self.model or bool(
            self._newest and _has_switched(swept, self._newest.answer)
        )

    def _watch_staleness(self, now: Instant) -> None:
        lag_s, cause = now.since(self._behind_since) or 0.0, self._failure
        if not cause and lag_s > (most_s := max(STALE_S, STALE_SWEEPS * self._sweep_s)):
            cause = f"no sweep has caught up with the telemetry for {most_s:.0f} s"
        if cause and self.is_on:
            self._alarms.fault(STALE, "medium", f"Outages are not being analysed: {cause}", now)
        else:
            self._alarms.clear_now(STALE, now)


def _has_switched(old: Answer, new: Answer) -> bool:
    before, after = old.grid.values, new.grid.values
    return not all(
        before[name] is after[name] or np.array_equal(before[name], after[name]) for name in STATES
    )


def _with_count(conditions: list[Condition], insecure: int) -> list[Condition]:
    """The last tells of those that have no alarm."""
    if not conditions or insecure <= len(conditions):
        return conditions
    text = f"{conditions[-1].text}. In all, {insecure} outages are insecure"
    return [*conditions[:-1], structs.replace(conditions[-1], text=text)]
