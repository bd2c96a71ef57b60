"""The right to touch the core and the sockets, neither of which is thread-safe.

One thread, the loop, reads telemetry, solves and publishes, so that a tick crosses no thread. It
holds the turn at all times but during a solve. When a solve runs long, another thread stands in.
"""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

LONG_SOLVE_S = 0.025  # a shorter one is over before anyone misses the loop


class Turn:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._away_since: float | None = None  # steady

    def take(self) -> None:
        self._lock.acquire()

    def give_up(self) -> None:
        self._lock.release()

    def away(self, work: Callable[[], Value]) -> Value:
        """Give up the turn for `work`, which touches neither the core nor a socket."""
        self._away_since = time.monotonic()
        self.give_up()
        try:
            return work()
        finally:
            self._away_since = None
            self.take()

    def stand_in(self, work: Callable[[], object]) -> bool:
        """Do `work` if the holder has been away for long, and say whether it was so."""
        since = self._away_since
        if since is None or time.monotonic() - since < LONG_SOLVE_S or not self._lock.acquire(blocking=False):
            return False
        try:
            work()
        finally:
            self.give_up()
        return True
