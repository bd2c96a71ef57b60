"""Alarms that feeds report about themselves, such as a gateway's lost link."""

from opfd.bus.protocol import FeedAlarm
from opfd.core.alarms import AlarmList, Condition
from opfd.core.events import Instant

KIND = "feed_fault"
MOST_ACTIVE = 100  # of all sources together
LAPSE_S = 600.0  # a feed that has been taken away cannot clear its alarms


class FeedAlarms:
    def __init__(self, alarms: AlarmList, now: Instant) -> None:
        self._alarms, self._started = alarms, now.steady
        self._reported_at: dict[str, float] = {}  # steady, by id; one from an earlier run is not here

    def report(self, source: str, reported: list[FeedAlarm], now: Instant) -> None:
        """Take a source's whole list."""
        present = {f"feed:{source}:{each.kind}": each for each in reported}
        for name in self._active():
            if name.rpartition(":")[0] == f"feed:{source}" and name not in present:
                self._clear(name, now)
        for name, each in present.items():
            if name in self._reported_at or len(self._reported_at) < MOST_ACTIVE:
                self._reported_at[name] = now.steady
                self._alarms.raise_now(Condition(name, KIND, each.priority, f"{source}: {each.text}"), now)

    def advance(self, now: Instant) -> None:
        for name in self._active():
            if now.steady - self._reported_at.get(name, self._started) > LAPSE_S:
                self._clear(name, now)

    def _active(self) -> list[str]:
        return [alarm.condition.id for alarm in self._alarms.active() if alarm.condition.kind == KIND]

    def _clear(self, name: str, now: Instant) -> None:
        self._reported_at.pop(name, None)
        self._alarms.clear_now(name, now)
