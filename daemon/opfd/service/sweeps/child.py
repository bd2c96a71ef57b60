"""The sweep's process. A thread would share the interpreter with the tick, and hold it up.

It takes orders on standard input, between two parts of a sweep, and ends when that is closed.
"""

import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import SimpleQueue

import opfcore
from opfd.core.model import NetworkModel
from opfd.core.security.analysis import Analysis, encoded_fields
from opfd.service.sweeps.messages import (
    AskOutage,
    Crash,
    NewPairs,
    Notice,
    Order,
    OutageState,
    Refresh,
    StartSweep,
    UseModel,
)

NICENESS = 5  # the tick comes first, but a busy machine must not starve the sweep
REPORT_EVERY_S = 0.5  # during a long sweep
RELIEF_EVERY_S = 2.0  # for an alarm that has its relief
MOST_SHARE = 0.2  # of the time, for reports and relief


class Sweeper:
    _analysis: Analysis

    def __init__(self, send: Callable[[Notice], None]) -> None:
        self._send = send
        self._work: Iterator[None] | None = None
        self._report_at = 0.0  # steady
        self._relieved: dict[str, float] = {}  # by alarm: until when its relief serves (steady)

    def run(self, orders: SimpleQueue[Order]) -> None:
        while True:
            if self._work is None or not orders.empty():
                self._obey(orders.get())
            elif next(self._work, self) is self:
                self._work = None

    def _obey(self, order: Order) -> None:
        match order:
            case UseModel(network, config, outages, warnings):
                self._analysis = Analysis(NetworkModel(network, config, (outages, warnings)))
                self._work, self._relieved = None, {}
            case StartSweep():
                self._work = self._sweeping(order, self._analysis.begin(order.base).run())
            case Refresh(number, base):
                refresher, sweep, began = self._analysis.refresher, self._analysis.sweep, time.monotonic()
                assert refresher
                assert sweep
                rows = refresher.rows(sweep.known(), base)
                self._send(NewPairs(number, rows, refresher.refresh(base, rows)))
                # Each report brings a refresh, and the sweep must keep half of the time.
                self._report_at = max(self._report_at, 2 * time.monotonic() - began)
            case AskOutage(number, name):
                sweep, row = self._analysis.sweep, self._analysis.model.outage_row(name)
                fields = encoded_fields(sweep.after(row)) if sweep and row is not None else None
                self._send(OutageState(number, fields))

    def _sweeping(self, order: StartSweep, parts: Iterator[None]) -> Iterator[None]:
        self._report_at = time.monotonic() + REPORT_EVERY_S
        for _ in parts:
            if time.monotonic() >= self._report_at:
                self._report_at = (
                    max(REPORT_EVERY_S, self._report(order, is_whole=False) / MOST_SHARE) + time.monotonic()
                )
            yield
        self._report(order, is_whole=True)

    def _report(self, order: StartSweep, *, is_whole: bool) -> float:
        """Says how long it took."""
        began = time.monotonic()
        relieved = {name: until for name, until in self._relieved.items() if until > began}
        report = self._analysis.report(order.number, relieved, is_whole=is_whole)
        self._send(report)
        spent_s = time.monotonic() - began
        relieved |= dict.fromkeys(report.relief, began + max(RELIEF_EVERY_S, spent_s / MOST_SHARE))
        self._relieved = {each.id: relieved[each.id] for each in report.conditions}
        return spent_s


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # those are for the daemon
        signal.signal(number, signal.SIG_IGN)
    with suppress(OSError):
        os.nice(NICENESS)
    orders, output = SimpleQueue[Order](), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints

    def listen() -> None:
        try:
            with open(0, "rb") as source:
                while True:
                    orders.put(pickle.load(source))
        finally:
            os._exit(0)

    def send(notice: Notice) -> None:
        output.write(pickle.dumps(notice, pickle.HIGHEST_PROTOCOL))
        output.flush()

    threading.Thread(target=listen, daemon=True).start()
    try:
        opfcore.compile_kernels(parts=("outages",))
        Sweeper(send).run(orders)
    except Exception:
        with suppress(OSError):
            send(Crash(traceback.format_exc()))
    os._exit(1)


if __name__ == "__main__":
    main()
