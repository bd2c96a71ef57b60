"""Alarms about telemetry that comes, but cannot be trusted or used."""

from math import inf

from opfd.bus.protocol import Rejected
from opfd.config import Config
from opfd.core.alarms import AlarmList, Priority
from opfd.core.decoder import MAX_UNKNOWN
from opfd.core.events import Instant
from opfd.core.feed_alarms import FeedAlarms

UNKNOWN, REJECTED, OLD, HELD = "telemetry_unknown", "telemetry_rejected", "telemetry_old", "points_held"

# A fault of single messages is over after so many off delays without it, which spans a feed's period.
QUIET_OFF_DELAYS = 5
OLD_S = 60.0  # unless `max_age_s` is set: longer than a scan, a queue and a clock's drift together
HELD_SHARE = 0.1  # of the load: more than a few broken meters

_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}


class TelemetryAlarms:
    def __init__(self, config: Config, alarms: AlarmList, now: Instant) -> None:
        self.config, self._alarms = config, alarms
        self.of_feeds = FeedAlarms(alarms, now)
        self.unknown: dict[str, float] = {}  # each name, with when it was last sent (steady)
        self._seen_at = dict.fromkeys((UNKNOWN, REJECTED, OLD, HELD), now.steady)
        # Faults with no accepted message since, which silence must not clear. They may be an earlier run's.
        self._standing = {UNKNOWN, REJECTED, OLD}

    def accepted(self) -> None:
        """Call it before telling of the message's own faults."""
        self._standing.clear()

    def rejected(self, rejection: Rejected, now: Instant) -> None:
        self._raise(
            REJECTED, "high", f"A telemetry message was rejected, with all that it said: {rejection}", now
        )

    def skipped(self, count: int, first: Rejected, now: Instant) -> None:
        rows = "A row of telemetry was" if count == 1 else f"{count} rows of telemetry were"
        self._raise(REJECTED, "medium", f"{rows} skipped: {first}", now)

    def sent_unknown(self, names: list[str], source: str, now: Instant, *, is_usable: bool) -> None:
        recent = {name: at for name, at in self.unknown.items() if now.steady - at < self._quiet_s}
        self.unknown = dict(list((recent | dict.fromkeys(names, now.steady)).items())[-MAX_UNKNOWN:])
        text = f"Telemetry from {source} has names that opfd does not know: {', '.join(names)}"
        if not is_usable:
            text += "; nothing in the message can be used"
        self._raise(UNKNOWN, "medium" if is_usable else "high", text, now)

    def check_age(self, time: float, source: str, now: Instant) -> str | None:
        """What is wrong with a message's time, if anything."""
        most_s, age_s = self.config.telemetry.max_age_s, now.unix - time
        if abs(age_s) <= (OLD_S if most_s == inf else most_s):
            return None
        fault = f"is {age_s:,.1f} s old" if age_s > 0 else f"is {-age_s:,.1f} s ahead of this clock"
        for unit, per_second in _UNITS.items():
            if 0.5 < time / per_second / now.unix < 2:
                fault = f"has a time that looks like {unit}, {time:.0f}, where Unix seconds belong"
        self._raise(
            OLD, "high", f"Telemetry from {source} {fault}" + ", and is rejected" * (most_s < inf), now
        )
        return f"the message from {source} {fault}"

    def check_held(self, share: float, now: Instant) -> str | None:
        """Why the loop may not be closed, if too much of the load is held."""
        most = self.config.telemetry.max_held_share
        if share <= min(HELD_SHARE, most):
            self._standing.discard(HELD)
            return None
        text = f"{share:.0%} of the load rests on held values, as its telemetry is stale, invalid or skipped"
        self._raise(HELD, "high" if share > most else "medium", text, now)
        return text if share > most else None

    def advance(self, now: Instant) -> None:
        """Clear what is over. Call it after `check_held`."""
        self.of_feeds.advance(now)
        for kind, seen_at in self._seen_at.items():
            quiet_s = self.config.alarms.off_delay_s if kind == HELD else self._quiet_s
            if kind not in self._standing and now.steady - seen_at >= quiet_s:
                self._alarms.clear_now(kind, now)
        if not self._alarms.is_active(UNKNOWN):
            self.unknown = {}

    @property
    def _quiet_s(self) -> float:
        return QUIET_OFF_DELAYS * self.config.alarms.off_delay_s

    def _raise(self, kind: str, priority: Priority, text: str, now: Instant) -> None:
        self._alarms.fault(kind, priority, text, now)
        self._seen_at[kind] = now.steady
        self._standing.add(kind)
