"""The only place where the daemon reads the time for its core."""

import time

from opfd.core.events import Instant


def now() -> Instant:
    return Instant(time.time(), time.monotonic())
