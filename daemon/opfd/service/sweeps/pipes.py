"""Starts the sweep's process, and moves its messages on threads, so that the loop never waits for it."""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue

from opfd.service.background import WakeupPipe
from opfd.service.sweeps.messages import Notice, Order


class SweepProcess:
    """The callbacks run on the loop's thread. `on_end` is told how the process ended, and comes last."""

    def __init__(
        self, wakeup: WakeupPipe, on_notice: Callable[[Notice], None], on_end: Callable[[str], None]
    ) -> None:
        self._wakeup, self._on_notice, self._on_end = wakeup, on_notice, on_end
        self._orders = SimpleQueue[Order | None]()
        # -P keeps the user's folder off the module path.
        command = [sys.executable, "-P", "-m", "opfd.service.sweeps.child"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        for work in (self._write, self._read):
            threading.Thread(target=work, name="sweeps", daemon=True).start()

    @property
    def is_behind(self) -> bool:
        """Orders are waiting for the pipe."""
        return not self._orders.empty()

    def send(self, order: Order) -> None:
        self._orders.put(order)

    def stop(self) -> None:
        self._process.kill()

    def _write(self) -> None:
        assert self._process.stdin
        try:
            with suppress(OSError), self._process.stdin as pipe:
                while (order := self._orders.get()) is not None:
                    pickle.dump(order, pipe, pickle.HIGHEST_PROTOCOL)
                    pipe.flush()
        finally:
            self.stop()

    def _read(self) -> None:
        assert self._process.stdout
        with suppress(EOFError, OSError, pickle.UnpicklingError), self._process.stdout as pipe:
            while True:
                self._wakeup.call_soon(partial(self._on_notice, pickle.load(pipe)))
        self.stop()
        self._orders.put(None)
        code = self._process.wait()
        how = f"was ended by signal {-code}" if code < 0 else f"ended with exit code {code}"
        self._wakeup.call_soon(partial(self._on_end, how))
