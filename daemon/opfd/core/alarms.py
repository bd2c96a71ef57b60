"""The life of an alarm, after ISA-18.2.

    absent --raise--> active --clear--> cleared --ack--> absent
                      active --ack--> acknowledged --clear--> absent

One that loses its place to a graver one is absorbed by the flood alarm, and leaves the list.
Alarms on outages come from the sweep, and take only the room that those on the present state leave.
Shelving hides an alarm in any of these for a time, and it goes on living meanwhile.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict
from typing import Any, Literal

from msgspec import Struct, structs

from opfcore import Violation
from opfd.config import AlarmsConfig
from opfd.core.events import Entry, Events, Instant

Priority = Literal["high", "medium", "low"]
URGENCY = {"high": 0, "medium": 1, "low": 2}

FLOOD, POST_OUTAGE = "alarm_flood", "post_outage"
_PLACES = {"load_unserved": 0, "generation_surplus": 1, FLOOD: 4}

MAX_ACTIVE = 10  # where ISA-18.2 has a flood begin
MAX_CLEARED = 100  # beyond these, the oldest unacknowledged are left to the journal


def alarm_id(violation: Violation) -> str:
    return f"{violation.kind}:{violation.element}:{violation.element_id}"


class Refused(Exception):
    """A command that cannot be carried out. The message says why."""


class Condition(Struct, frozen=True):
    """Something that is wrong now."""

    id: str
    kind: str
    priority: Priority
    text: str
    violation: Violation | None = None
    related: tuple[Violation, ...] = ()
    related_count: int = 0
    score: float = 0.0  # among those of its priority, the graver has the higher
    measured: bool = False  # the violation was seen in the plant
    outage: str | None = None  # it would be wrong only after this one

    @property
    def rank(self) -> tuple[int, int, float]:
        """The gravest sorts first: power that is not balanced, the daemon's own faults, and then limits."""
        if self.outage:
            return len(URGENCY), 0, -self.score
        place = _PLACES.get(self.kind, 3 if self.violation else 2)
        return URGENCY[self.priority], place, -self.score


class Alarm(Struct):
    condition: Condition  # as last seen, but with the highest priority since it was raised
    since: float
    from_solve: bool  # else it is about the daemon itself
    acknowledged: bool = False
    cleared_at: float | None = None
    shelved_until: float | None = None
    relief: list[dict[str, Any]] = []

    def to_dict(self) -> dict[str, Any]:
        fields = structs.asdict(self.condition) | structs.asdict(self)
        violation = fields.pop("violation")
        del fields["condition"], fields["from_solve"], fields["score"]
        return fields | asdict(violation) if violation else fields


class AlarmList:
    def __init__(self, config: AlarmsConfig, events: Events) -> None:
        self.config = config
        self.alarms: dict[str, Alarm] = {}
        self.changes = 0  # counts what is worth publishing at once; a new value alone is not
        self._events = events
        self._waiting: dict[str, tuple[Condition, float]] = {}  # with when each was first seen
        self._missing: dict[str, float] = {}  # when each was first missed

    def active(self) -> list[Alarm]:
        """Those whose condition stands, shelved or not."""
        return [alarm for alarm in self.alarms.values() if alarm.cleared_at is None]

    def of_present_state(self) -> list[Alarm]:
        """The active ones that are not on outages."""
        return [alarm for alarm in self.active() if not alarm.condition.outage]

    def is_active(self, name: str) -> bool:
        return name in self.alarms and self.alarms[name].cleared_at is None

    def known(self, *, of_outages: bool = False) -> Collection[str]:
        """The ids that are active, or about to be."""
        conditions = [alarm.condition for alarm in self.active()] + [it[0] for it in self._waiting.values()]
        return {condition.id for condition in conditions if bool(condition.outage) == of_outages}

    def observe(
        self,
        conditions: Iterable[Condition],
        now: Instant,
        *,
        at_once: Collection[str],
        has_bad_data: Callable[[Alarm], bool],
        of_outages: bool = False,
    ) -> None:
        """Take all that a solve found, or a sweep. Priorities `at_once` skip the delay."""
        present = {condition.id: condition for condition in conditions}
        waiting = self._waiting
        self._waiting = {name: it for name, it in waiting.items() if bool(it[0].outage) != of_outages}
        for name, condition in present.items():
            self._missing.pop(name, None)
            if self.is_active(name) or condition.priority in at_once:
                self.raise_now(condition, now, from_solve=True)
            else:
                self._waiting[name] = condition, waiting[name][1] if name in waiting else now.steady
        flooded = (
            set(map(alarm_id, present[FLOOD].related)) if self.is_active(FLOOD) and FLOOD in present else ()
        )
        for alarm in self.active():
            is_own = alarm.from_solve and bool(alarm.condition.outage) == of_outages
            if is_own and alarm.condition.id not in present:
                if alarm.condition.id in flooded:
                    self.absorb(alarm, now)
                elif has_bad_data(alarm):
                    self._missing.pop(alarm.condition.id, None)
                else:
                    self._missing.setdefault(alarm.condition.id, now.steady)
        self.advance(now)

    def absorb(self, alarm: Alarm, now: Instant) -> None:
        """It has lost its place. It is not over, and so must not be listed as cleared."""
        self._missing.pop(alarm.condition.id, None)
        del self.alarms[alarm.condition.id]
        self._note("absorbed", alarm, now)

    def restart_off_delays(self) -> None:
        """The data has gone bad: nothing clears until a good solve shows it gone."""
        self._missing.clear()

    def advance(self, now: Instant) -> None:
        """Let delays and shelvings run out."""
        for name, (condition, seen) in list(self._waiting.items()):
            if now.steady - seen >= self.config.on_delay_s:
                del self._waiting[name]
                self.raise_now(condition, now, from_solve=True)
        for name, missed in list(self._missing.items()):
            if now.steady - missed >= self.config.off_delay_s:
                self.clear_now(name, now)
        # What is over must not crowd the list while it waits out its delay. The longest gone goes first.
        if self._missing and (surplus := len(self.active()) - MAX_ACTIVE) > 0:
            for name in sorted(self._missing, key=lambda it: not self.alarms[it].condition.outage)[:surplus]:
                self.clear_now(name, now)
        for alarm in list(self.alarms.values()):
            if alarm.shelved_until is not None and now.unix >= alarm.shelved_until:
                self._unshelve(alarm)
                self._note("unshelved", alarm, now)

    def raise_now(self, condition: Condition, now: Instant, *, from_solve: bool = False) -> None:
        alarm = self.alarms.get(condition.id)
        if alarm is None or alarm.cleared_at is not None:
            shelved_until = alarm.shelved_until if alarm else None
            alarm = self.alarms[condition.id] = Alarm(
                condition, now.unix, from_solve, shelved_until=shelved_until
            )
            self._note("raised", alarm, now)
        elif URGENCY[condition.priority] < URGENCY[alarm.condition.priority]:
            # The operator accepted something milder than this.
            alarm.condition, alarm.acknowledged, alarm.shelved_until = condition, False, None
            self._note("escalated", alarm, now)
        else:
            alarm.condition = structs.replace(condition, priority=alarm.condition.priority)

    def fault(self, kind: str, priority: Priority, text: str, now: Instant) -> None:
        """Raise an alarm about the daemon itself, whose id is its kind."""
        self.raise_now(Condition(kind, kind, priority, text), now)

    def clear_now(self, name: str, now: Instant) -> None:
        if not self.is_active(name):
            return
        self._missing.pop(name, None)
        alarm = self.alarms[name]
        alarm.cleared_at, alarm.relief = now.unix, []
        self._note("cleared", alarm, now)
        self.forget_if_over(alarm)
        cleared = [other for other in self.alarms.values() if other.cleared_at and not other.shelved_until]
        if len(cleared) > MAX_CLEARED:
            oldest = min(cleared, key=lambda other: (not other.condition.outage, other.cleared_at or 0))
            del self.alarms[oldest.condition.id]

    def acknowledge(self, name: str) -> None:
        alarm = self._named(name)
        alarm.acknowledged = True
        self.forget_if_over(alarm)
        self.changes += 1

    def shelve(self, name: str, duration_s: float, now: Instant) -> float:
        alarm = self._named(name)
        if duration_s > self.config.max_shelve_s:
            raise Refused(f"an alarm can be shelved for {self.config.max_shelve_s:g} s at most")
        alarm.shelved_until = now.unix + duration_s
        self.changes += 1
        return alarm.shelved_until

    def unshelve(self, name: str) -> None:
        alarm = self._named(name)
        if alarm.shelved_until is None:
            raise Refused(f"alarm {name} is not shelved")
        self._unshelve(alarm)
        self.changes += 1

    def set_relief(self, name: str, relief: list[dict[str, Any]]) -> None:
        if self.is_active(name):
            alarm = self.alarms[name]
            self.changes += bool(relief) != bool(alarm.relief)
            alarm.relief = relief

    def lists(self) -> dict[str, list[dict[str, Any]]]:
        lists: dict[str, list[dict[str, Any]]] = {"active": [], "cleared": [], "shelved": []}
        for alarm in sorted(self.alarms.values(), key=lambda it: (it.condition.rank, -it.since)):
            name = "shelved" if alarm.shelved_until else "active" if alarm.cleared_at is None else "cleared"
            lists[name].append(alarm.to_dict())
        return lists

    def _named(self, name: str) -> Alarm:
        if name not in self.alarms:
            raise Refused(f"there is no alarm {name!r}")
        return self.alarms[name]

    def _unshelve(self, alarm: Alarm) -> None:
        """One that still stands comes back as new; one that is over has nothing left to say."""
        alarm.shelved_until, alarm.acknowledged = None, alarm.cleared_at is not None
        self.forget_if_over(alarm)

    def forget_if_over(self, alarm: Alarm) -> None:
        if alarm.cleared_at is not None and alarm.acknowledged and alarm.shelved_until is None:
            del self.alarms[alarm.condition.id]

    def _note(self, event: str, alarm: Alarm, now: Instant) -> None:
        self.changes += 1
        entry = Entry(now.unix, "alarm", event, alarm.condition.id, alarm.condition.text)
        self._events.journal(entry, "warning" if event in ("raised", "escalated") else "info")
