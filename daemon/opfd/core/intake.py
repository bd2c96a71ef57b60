"""Decides what telemetry to accept, merges it into the grid state, and counts the rest."""

from collections import Counter
from math import inf

from opfd.bus.protocol import Rejected
from opfd.core.decoder import TelemetryDecoder, TelemetryMessage
from opfd.core.events import Events, Instant
from opfd.core.grid_state import GridState
from opfd.core.merge import Merger
from opfd.core.model import NetworkModel
from opfd.core.sources import MAX_SOURCES, Source

MAX_COUNT = 2**63 - 1  # msgpack has no larger signed integer, and a feed may skip by any amount


class Intake:
    def __init__(self, model: NetworkModel, events: Events) -> None:
        self._events = events
        self.sources: dict[str, Source] = {}
        self.usable_at: float | None = None  # steady: when any source last sent something usable
        self.accepted = self.duplicates = self.late = self.gaps = self.restarts = 0
        self.rejected: Counter[str] = Counter()
        self.last_rejection: str | None = None
        self.adopt(model, GridState.of(model, {}, {}))

    def adopt(self, model: NetworkModel, grid: GridState) -> None:
        self.grid = grid
        self._config = model.config.telemetry
        self._decoder, self._merger = TelemetryDecoder(model), Merger(model)

    def take(self, payload: bytes, now: Instant) -> bool:
        """Whether the message was accepted. If not, only the counts have changed."""
        try:
            message = self._decoder.decode(payload)
            if abs(age := now.unix - message.time) > self._config.max_age_s:
                way = "old" if age > 0 else "ahead of this clock"
                raise Rejected("time", f"the message from {message.source} is {abs(age):.1f} s {way}")
            grid = self._merger.merge(self.grid, message.tables)
        except Rejected as rejection:
            self.reject(rejection, now)
            return False
        source = self._in_order(message, now)
        if source is None:
            return False
        self.grid = grid
        self.accepted += 1
        # A feed that only says that all its points are bad is as good as silent.
        if not any(len(part.held_rows) for part in message.tables) or any(
            len(part.rows) for part in message.tables
        ):
            self.usable_at = source.usable_at = now.steady
        return True

    def reject(self, rejection: Rejected, now: Instant) -> None:
        self.rejected[rejection.reason] += 1
        self.last_rejection = str(rejection)
        self._events.log_sparingly(now, "telemetry rejected", rejection.reason, cause=str(rejection))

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
        heard = {
            name: self.sources[name].usable_at if name in self.sources else None
            for name in self._config.sources
        }
        return {
            name: -inf if at is None else at for name, at in (heard or {"any source": self.usable_at}).items()
        }

    def _in_order(self, message: TelemetryMessage, now: Instant) -> Source | None:
        name, seq, time, _ = message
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
