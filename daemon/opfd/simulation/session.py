"""Joins a simulation to a daemon: one started for it, or one that is running."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from opfd.simulation.launch import FREE_PORTS, Endpoints, running_daemon
from opfd.simulation.link import Link
from opfd.simulation.timing import Timing

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
WINDING_UP_S = 2.0  # a repeated signal within this time does not cut the winding up short


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number  # as a shell reports a signal


def own_daemon(
    stack: ExitStack, case: str, timing: Timing, endpoints: Endpoints = FREE_PORTS
) -> tuple[Link, Endpoints]:
    """Start a daemon that lasts as long as the stack."""
    daemon = stack.enter_context(running_daemon(case, config=timing.daemon_config(), endpoints=endpoints))
    return Link(stack, *daemon.endpoints, require_alive=daemon.child.require_alive), daemon.endpoints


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
