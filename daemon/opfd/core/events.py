"""The time as the core is told it, and what the core has to tell the log and the journal."""

from collections import deque
from typing import Any, Literal, NamedTuple

from msgspec import Struct, structs

from opfd.logs import Level

RECENT_ENTRIES = 1000  # of the journal, kept in memory


class Instant(NamedTuple):
    unix: float  # for what is published
    steady: float  # for delays, which must not jump when the clock is set

    def since(self, steady: float | None) -> float | None:
        return None if steady is None else self.steady - steady


class Entry(Struct, frozen=True):
    """A line of the journal."""

    time: float
    kind: Literal["alarm", "command", "daemon", "grid", "override"]
    event: str
    subject: str = ""
    text: str = ""
    ok: bool = True
    key: str | None = None
    key_name: str | None = None
    user: str | None = None  # as the command gave it; only `key` is proven
    reason: str | None = None
    id: int = 0  # rising, from when it is journalled


class LogLine(NamedTuple):
    level: Level
    event: str
    fields: dict[str, Any]


class Events:
    """Collects what happened, until the service takes it."""

    QUIET_S = 1.0  # between two lines on one recurring subject

    def __init__(self) -> None:
        self.entries: list[Entry] = []  # not yet stored
        self.recent: deque[Entry] = deque(maxlen=RECENT_ENTRIES)
        self.lines: list[LogLine] = []
        self._recurring: dict[tuple[str, str], tuple[float, int]] = {}

    @property
    def newest_id(self) -> int:
        return self.recent[-1].id if self.recent else 0

    def log(self, level: Level, event: str, **fields: Any) -> None:
        self.lines.append(LogLine(level, event, fields))

    def log_sparingly(self, now: Instant, event: str, reason: str, **fields: Any) -> None:
        """A warning at most once a second for each reason, with the count of those left out."""
        last, skipped = self._recurring.get((event, reason), (-self.QUIET_S, 0))
        if now.steady - last < self.QUIET_S:
            self._recurring[event, reason] = last, skipped + 1
        else:
            self._recurring[event, reason] = now.steady, 0
            self.log(
                "warning", event, reason=reason, **fields, **({"not_logged": skipped} if skipped else {})
            )

    def journal(self, entry: Entry, level: Level = "info") -> None:
        self.entries.append(entry := structs.replace(entry, id=self.newest_id + 1))
        self.recent.append(entry)
        names = "subject", "text", "key_name", "user", "reason"
        fields = {name: value for name in names if (value := getattr(entry, name))}
        event = entry.event if entry.kind in ("daemon", "grid") else f"{entry.kind} {entry.event}"
        if entry.ok:
            self.log(level, event, **fields)
        else:
            self.log("warning", f"{event} refused", **fields)

    def take_lines(self) -> list[LogLine]:
        lines, self.lines = self.lines, []
        return lines

    def take_entries(self) -> list[Entry]:
        entries, self.entries = self.entries, []
        return entries
