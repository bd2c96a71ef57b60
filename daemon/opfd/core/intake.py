"""Decides what telemetry to accept, merges it into the grid state, and counts the rest."""

from collections import Counter, deque
from contextlib import suppress
from math import inf
from typing import Any

from opfd.bus.protocol import Rejected
from opfd.core.alarms import AlarmList
from opfd.core.decoder import TelemetryDecoder
from opfd.core.events import Events, Instant
from opfd.core.grid_state import GridState
from opfd.core.merge import Merger
from opfd.core.model import NetworkModel
from opfd.core.sources import MAX_SOURCES, Source
from opfd.core.telemetry import TelemetryMessage
from opfd.core.telemetry_alarms import TelemetryAlarms
from opfd.core.topology import switchings

RECENT_BUS_ROWS = 1_000_000  # bounds the memory of the recent messages
MAX_COUNT = 2**63 - 1  # msgpack has no larger signed integer, and a feed may skip by any amount


class Intake:
    def __init__(self, model: NetworkModel, events: Events, alarms: AlarmList, now: Instant) -> None:
        self._events = events
        self.alarms = TelemetryAlarms(model.config, alarms, now)
        self.sources: dict[str, Source] = {}
        self.usable_at: float | None = None  # steady: when any source last sent something usable
        self.accepted = self.duplicates = self.late = self.gaps = self.restarts = self.skipped_rows = 0
        self.rejected: Counter[str] = Counter()
        self.last_rejection: str | None = None
        self.recent: deque[TelemetryMessage] | None = None  # kept only while another's grid state is awaited
        self.adopt(model, GridState.of(model, {}, {}))

    def adopt(self, model: NetworkModel, grid: GridState) -> None:
        self.grid, self._model, self.alarms.config = grid, model, model.config
        self._config = model.config.telemetry
        self.unsolved: list[TelemetryMessage] = []  # accepted since the last solve began
        self._decoder, self._merger = TelemetryDecoder(model), Merger(model)
        if self.recent:
            self.recent.clear()  # their rows are the old model's

    def keep_recent(self) -> None:
        self.recent = deque(maxlen=max(100, RECENT_BUS_ROWS // len(self._model.network.buses)))

    def rebase(self, grid: GridState, sources: dict[str, tuple[int, float]], now: Instant) -> None:
        """Go on from another daemon's grid state, with what has come here since it was asked for."""
        for message in self.recent or ():
            with suppress(Rejected):
                grid, _ = self._merger.merge(grid, message)
        self.grid = grid
        for name, place in sources.items():
            if name not in self.sources or self.sources[name].is_restored:
                self.sources[name] = Source(*place, now.steady, is_restored=True)

    def take(self, payload: bytes, now: Instant) -> bool:
        """Whether the message was accepted. If not, only the counts and the alarms have changed."""
        try:
            message = self._decoder.decode(payload)
            if abs(now.unix - message.time) > self._config.max_age_s:
                cause = self.alarms.check_age(message.time, message.source, now)
                self._count(Rejected("time", str(cause)), now)  # it has an alarm of its own
                return False
            grid, has_readings = self._merger.merge(self.grid, message)
        except Rejected as rejection:
            self.reject(rejection, now)
            return False
        if (source := self._in_order(message, now)) is None:
            return False
        for entry in switchings(self._model, self.grid, grid, now):
            self._events.journal(entry)
        self.grid = grid
        self.accepted += 1
        if self.recent is not None:
            self.recent.append(message)
        self.unsolved.append(message)
        # A feed whose tables say nothing that can be used is as good as silent.
        if is_usable := has_readings or message.is_heartbeat:
            self.usable_at = source.usable_at = now.steady
        self.alarms.accepted()
        self.alarms.check_age(message.time, message.source, now)
        if message.feed_alarms is not None:
            self.alarms.of_feeds.report(message.source, message.feed_alarms, now)
        if message.unknown:
            self.alarms.sent_unknown(message.unknown, message.source, now, is_usable=is_usable)
        if first := message.bad_rows.first:
            self.skipped_rows += message.bad_rows.count
            self.last_rejection = str(first)
            self._events.log_sparingly(now, "telemetry rows skipped", first.reason, cause=str(first))
            self.alarms.skipped(message.bad_rows.count, first, now)
        return True

    def reject(self, rejection: Rejected, now: Instant) -> None:
        self._count(rejection, now)
        self.alarms.rejected(rejection, now)

    def _count(self, rejection: Rejected, now: Instant) -> None:
        self.rejected[rejection.reason] += 1
        self.last_rejection = str(rejection)
        self._events.log_sparingly(now, "telemetry rejected", rejection.reason, cause=str(rejection))

    def status(self, now: Instant) -> dict[str, Any]:
        return {
            "received": self.accepted + self.rejected.total() + self.duplicates + self.late,
            "accepted": self.accepted,
            "rejected": self.rejected.total(),
            "duplicates": self.duplicates,
            "late": self.late,
            "rejected_by": dict(self.rejected),
            "skipped_rows": self.skipped_rows,
            "last_rejection": self.last_rejection,
            "unknown": sorted(self.alarms.unknown),
            "gaps": self.gaps,
            "restarts": self.restarts,
            "telemetry_age_s": now.since(self.usable_at),
            "sources": {
                name: {"seq": source.seq, "age_s": now.since(source.usable_at)}
                for name, source in self.sources.items()
            },
            "held_points": sum(int(flags.sum()) for flags in self.grid.held.values()),
        }

    def based_on(self) -> dict[str, int]:
        return {name: source.seq for name, source in self.sources.items()}

    def heard_from_all(self, since: float) -> float | None:
        """When the quietest awaited feed last sent something usable, if each has since `since`."""
        oldest = min(self._last_usable().values())
        return oldest if oldest >= since else None

    def silent(self, now: Instant, since: float) -> str | None:
        """What has been silent for too long, counted from `since` at the earliest."""
        timeout_s = self._config.timeout_s
        late = [name for name, at in self._last_usable().items() if now.steady - max(at, since) > timeout_s]
        return f"no usable telemetry from {' or '.join(late)} for {timeout_s:g} s" if late else None

    def _last_usable(self) -> dict[str, float]:
        if not self._config.sources:
            return {"any source": -inf if self.usable_at is None else self.usable_at}
        heard = {name: source.usable_at for name, source in self.sources.items()}
        return {name: -inf if (at := heard.get(name)) is None else at for name in self._config.sources}

    def _in_order(self, message: TelemetryMessage, now: Instant) -> Source | None:
        name, seq, time, *_ = message
        if (source := self.sources.get(name)) is None:
            if len(self.sources) >= MAX_SOURCES:
                del self.sources[min(self.sources, key=lambda other: self.sources[other].accepted_at)]
            source = self.sources[name] = Source(seq, time, now.steady)
            return source
        verdict = source.judge(seq, time, now)
        if verdict == "next":
            if skipped := seq - source.seq - 1:
                self.gaps = min(self.gaps + skipped, MAX_COUNT)
                self._events.log_sparingly(
                    now, "telemetry gap", "skipped", source=name, after=source.seq, seq=seq
                )
        elif verdict == "restart":
            self.restarts += 1
            source.restarted = time
            self._events.log_sparingly(
                now, "feed restarted", "renumbered", source=name, after=source.seq, seq=seq
            )
        else:
            self.duplicates += verdict == "duplicate"
            self.late += verdict == "late"
            self._events.log_sparingly(
                now, "telemetry dropped", verdict, source=name, seq=seq, newest=source.seq
            )
            return None
        source.accept(seq, time, now)
        return source
