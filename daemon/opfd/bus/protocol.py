"""What both ends of the bus agree on: the version, the topics, the modes, and why a message is rejected."""

from datetime import datetime
from typing import Annotated, Literal

import msgspec

VERSION = 1
TOPICS = ("setpoints", "alarms", "state", "status", "estimate", "security")

Mode = Literal["advisory", "closed_loop"]
Reason = Literal["frames", "oversized", "malformed", "version", "element", "value", "time", "key"]
Time = float | Annotated[datetime, msgspec.Meta(tz=True)]  # Unix seconds, or msgpack's timestamp

UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
MAX_CAUSE_LETTERS = 300  # a cause can quote what the peer sent
MAX_FEED_ALARMS = 10  # of one source


class FeedAlarm(msgspec.Struct, frozen=True):
    """A fault that a feed reports for the operator."""

    kind: Annotated[str, msgspec.Meta(pattern=r"\A[a-z0-9_]{1,40}\Z")]
    priority: Literal["high", "medium", "low"]
    text: Annotated[str, msgspec.Meta(max_length=MAX_CAUSE_LETTERS)]


class Rejected(Exception):
    """The peer sent something that cannot be used."""

    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(cause[:MAX_CAUSE_LETTERS])
        self.reason = reason


class _Versioned(msgspec.Struct, gc=False):
    v: float  # some languages have no other numbers


def require_version(payload: bytes) -> None:
    """Another version may have other fields, so it is named before any of them."""
    try:
        theirs = msgspec.msgpack.decode(payload, type=_Versioned).v
    except UNREADABLE:
        return
    if theirs != VERSION:
        raise Rejected("version", f"v is {theirs:g}, but this daemon speaks version {VERSION}")


def unix_seconds(time: Time) -> float:
    return time.timestamp() if isinstance(time, datetime) else time
