"""The lock on the core and the sockets, neither of which is thread-safe.

One thread, the loop, reads telemetry, solves and publishes, so that a tick crosses no thread. It
holds the lock at all times but during a solve. When a solve runs long, the main thread serves the sockets.
"""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

LONG_SOLVE_S = 0.025  # a shorter one is over before anyone misses the loop


class LoopLock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._released_at: float | None = None  # steady

    def acquire(self) -> None:
        self._lock.acquire()

    def release(self) -> None:
        self._lock.release()

    def released_for(self, work: Callable[[], Value]) -> Value:
        """Release the lock for `work`, which touches neither the core nor a socket."""
        self._released_at = time.monotonic()
        self.release()
        try:
            return work()
        finally:
            self._released_at = None
            self.acquire()

    def run_if_free(self, work: Callable[[], object]) -> bool:
        """Do `work` if a solve has left the lock free for long, and say whether it was done."""
        since = self._released_at
        if since is None or time.monotonic() - since < LONG_SOLVE_S or not self._lock.acquire(blocking=False):
            return False
        try:
            work()
        finally:
            self.release()
        return True
