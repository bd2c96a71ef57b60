"""Threads for the work that must not hold up the loop, and the pipe by which they wake it."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

Value = TypeVar("Value")


class WakeupPipe:
    """Wakes a poll, from another thread or a signal handler. A flag would not: pyzmq polls again."""

    def __init__(self) -> None:
        self.file, self._write_end = os.pipe()
        os.set_blocking(self.file, False)
        os.set_blocking(self._write_end, False)
        self._callbacks: deque[Callable[[], None]] = deque()

    def call_soon(self, callback: Callable[[], None] = lambda: None) -> None:
        """Have the loop's thread run `callback`."""
        self._callbacks.append(callback)
        with suppress(BlockingIOError):
            os.write(self._write_end, b"!")

    def drain(self) -> None:
        with suppress(BlockingIOError):
            os.read(self.file, 4096)

    def run_callbacks(self) -> None:
        while self._callbacks:
            self._callbacks.popleft()()


class Worker:
    """One thread, which does its jobs in order. Only the loop calls it."""

    def __init__(self, name: str, wakeup: WakeupPipe) -> None:
        self._executor = ThreadPoolExecutor(1, name)
        self._wakeup = wakeup
        self.backlog = 0
        self._executor.submit(int)  # starts the thread now, and not during a tick

    def do(self, job: Callable[[], Value], then: Callable[[Future[Value]], None]) -> None:
        """Run `job` on the thread, and afterwards `then` on the loop's."""
        self.backlog += 1
        future = self._executor.submit(job)
        future.add_done_callback(lambda done: self._wakeup.call_soon(partial(self._finish, then, done)))

    def wait(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            self._executor.submit(int).result(timeout_s)

    def _finish(self, then: Callable[[Future[Any]], None], done: Future[Any]) -> None:
        self.backlog -= 1
        then(done)
