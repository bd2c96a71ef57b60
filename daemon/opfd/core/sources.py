"""Follows each feed's numbering: what is next, what is old, and when it has begun again."""

from typing import Literal

from msgspec import Struct

from opfd.core.events import Instant

Verdict = Literal["next", "restart", "duplicate", "late"]

MAX_SOURCES = 256
# A message that is resent may be stamped anew. Within these it is old; beyond, its feed may have restarted.
REORDERED_MESSAGES = 100
REORDERED_S = 2.0
# A feed whose clock went back with its numbering is believed after this long, and this many messages.
LOCKED_OUT_S = 10.0
LOCKED_OUT_MESSAGES = 3


class Source(Struct):
    seq: int
    time: float  # the feed's own stamp on that message
    accepted_at: float  # steady
    usable_at: float | None = None  # steady: when it last sent more than stale and invalid points
    restarted: float | None = None  # the stamp on the first message of its present numbering
    is_restored: bool = False  # from an earlier run, and not accepted in this one yet
    dropped_seq: int = -1
    dropped_in_order: int = 0

    def judge(self, seq: int, time: float, now: Instant) -> Verdict:
        if seq > self.seq:
            from_old_numbering = seq > self.seq + 1 and self.restarted is not None and time < self.restarted
            if not from_old_numbering:
                return "next"
        elif time > self.time and self._has_begun_again(seq, time):
            return "restart"
        self.dropped_in_order = self.dropped_in_order + 1 if seq > self.dropped_seq else 1
        self.dropped_seq = seq
        if self.dropped_in_order >= LOCKED_OUT_MESSAGES and now.steady - self.accepted_at >= LOCKED_OUT_S:
            return "restart"
        return "duplicate" if seq == self.seq else "late"

    def accept(self, seq: int, time: float, now: Instant) -> None:
        self.seq, self.time, self.accepted_at, self.dropped_in_order = seq, time, now.steady, 0
        self.is_restored = False

    def _has_begun_again(self, seq: int, time: float) -> bool:
        """Of a message whose stamp is newer, though its number does not rise."""
        fell, after_pause = self.seq - seq, self.is_restored or time - self.time >= REORDERED_S
        if not fell:  # a restart only at the start, as when a script is run twice
            return seq <= 1 and after_pause
        if seq <= 1 or fell > REORDERED_MESSAGES or self.is_restored:
            return True
        # A slow feed pauses before every message, a late one too. A new numbering goes on rising.
        return after_pause and self.dropped_in_order > 0 and seq > self.dropped_seq
