"""Joins a simulation to a daemon: one started for it, or one that is running."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from opfd.simulation.launch import FREE_PORTS, Endpoints, running_daemon
from opfd.simulation.link import Link
from opfd.simulation.timing import Timing

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
WINDING_UP_S = 2.0  # a repeated signal within this time does not cut the winding up short


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number  # as a shell reports a signal


class OwnDaemon:
    """A daemon that lasts as long as the stack. One that may be restarted has a state folder."""

    def __init__(
        self,
        stack: ExitStack,
        case: str,
        timing: Timing,
        endpoints: Endpoints = FREE_PORTS,
        *,
        may_restart: bool = False,
        record: Path | None = None,
    ) -> None:
        self._case, self._config, self.endpoints = case, timing.daemon_config(), endpoints
        self._flags = ["--record", str(record.absolute())] if record else []
        if may_restart or timing.plan.has_restart:
            self._flags += ["--state-dir", stack.enter_context(TemporaryDirectory(prefix="opfd-"))]
        self._process = stack.enter_context(ExitStack())
        self._start()
        self.link = Link(stack, *self.endpoints, require_alive=self._require_alive)

    def restart(self, *, kill: bool) -> None:
        if kill:
            self._child.process.kill()
        self._process.close()
        self._start()
        self.link.rejoin()

    def _start(self) -> None:
        running = running_daemon(self._case, *self._flags, config=self._config, endpoints=self.endpoints)
        daemon = self._process.enter_context(running)
        self._child, self.endpoints = daemon.child, daemon.endpoints

    def _require_alive(self) -> None:
        self._child.require_alive()


@contextmanager
def interruptible() -> Iterator[None]:
    """Within this, a signal that asks for an end raises `Interrupted`."""
    previous: dict[int, Callable | int | None] = {}
    last = -math.inf

    def interrupt(number: int, frame: object) -> None:
        nonlocal last
        if time.monotonic() - last > WINDING_UP_S:
            last = time.monotonic()
            raise Interrupted(number)

    for number in ENDING_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup is obeyed
            previous[number] = signal.signal(number, interrupt)
    try:
        yield
    finally:
        for ending, handler in previous.items():
            signal.signal(ending, handler)
