"""The running daemon: it puts the parts together, runs the loop, and closes them at the end."""

import secrets
import signal
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial
from math import inf
from pathlib import Path

from opfcore import Result
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Entry, LogLine
from opfd.core.handlers import Sender
from opfd.core.model import Model
from opfd.inputs import Inputs
from opfd.service import clock
from opfd.service.background import Bell
from opfd.service.command_server import Desk
from opfd.service.control_loop import Ticker
from opfd.service.log_queue import Scribe
from opfd.service.loop_lock import Turn
from opfd.service.metrics import Metrics
from opfd.service.persistence import Keeper
from opfd.service.publisher import Reporter
from opfd.service.recorder import RECORDING_FAILED, Recorder, packed_case
from opfd.service.reloader import Reloader
from opfd.service.sockets import Ports
from opfd.service.systemd import Supervisor

CHORES_EVERY_S = 0.05  # timers, the disk, the watchdog; also the main thread's look at the loop
STAND_IN_EVERY_S = 0.002
MAX_DRAIN_S = 0.05  # a flood that is quicker than the decoder must still let a solve in
CLOSE_S = 3.0  # for each writer, at the end
# The tracker asks for the interpreter back after each kernel. By default a busy background thread
# would keep it for 5 ms each time.
SWITCH_INTERVAL_S = 2e-5


class Shell:
    def __init__(self, inputs: Inputs, model: Model) -> None:
        config, now, case_file = model.config, clock.now(), packed_case(inputs.case_source)
        self._turn, self._supervisor, self._scribe = Turn(), Supervisor(), Scribe()
        self._bell = bell = Bell()
        self._dispatcher = dispatcher = Dispatcher(model, secrets.token_hex(8), now)
        self._keeper = Keeper(Path(config.state_dir), dispatcher, bell) if config.state_dir else None
        dispatcher.alarms.clear_now(RECORDING_FAILED, now)
        self._recorder: Recorder | None = None
        with ExitStack() as on_error:
            self._ports = ports = Ports(config.bus, model.network)
            on_error.callback(ports.close)
            metrics = Metrics(config.metrics, insecure=config.bus.insecure) if config.metrics else None
            if config.record.path:
                self._recorder = Recorder(config.record, dispatcher, inputs.case_source, case_file, bell)
            on_error.pop_all()
        self._addresses = {**ports.endpoints, "metrics": metrics and metrics.address}
        self._reporter = Reporter(dispatcher, ports, metrics, bell)
        self._ticker = Ticker(dispatcher, ports, self._reporter, self._recorder, self._scribe, self._turn)
        self._reloader = Reloader(inputs, case_file, dispatcher, ports.gate, self._recorder, bell)
        self._desk = Desk(dispatcher, ports, self._reporter, self._keeper, self._reloader)
        self._chores_at = -inf
        self._is_stopping = False
        self._error: BaseException | None = None

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM. A solve may still be running when this returns."""
        reload = partial(self._desk.reload, Sender(name="SIGHUP"))
        signal.signal(signal.SIGHUP, lambda *_: self._bell.ring(reload))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        self._scribe.add(LogLine("info", "listening", self._addresses))
        threading.Thread(target=self._loop, name="loop", daemon=True).start()
        try:
            while not self._is_stopping:
                time.sleep(STAND_IN_EVERY_S if self._turn.stand_in(self._stand_in) else CHORES_EVERY_S)
        finally:
            self._stop()
            self._turn.take()  # for good
            self._close()
        if self._error is not None:
            raise self._error

    def _stop(self, *_: object) -> None:
        self._is_stopping = True
        self._bell.ring()

    def _loop(self) -> None:
        self._turn.take()
        try:
            self._announce_ready(self._ticker.start())
            self._work()
        except BaseException as error:
            self._error, self._is_stopping = error, True
        finally:
            self._turn.give_up()

    def _work(self) -> None:
        dispatcher, ticker, bell = self._dispatcher, self._ticker, self._bell
        while not self._is_stopping:
            wake_at = self._serve()
            ticker.solver = self._reloader.between_solves(ticker.solver)
            self._supervisor.alive(self._chores_at)
            timeout_s = 0 if dispatcher.wants_solve else max(0, wake_at - time.monotonic())
            woken = self._ports.wait(timeout_s, bell.file)
            ticker.drain(MAX_DRAIN_S)
            if dispatcher.wants_solve:
                ticker.solve()
            if (bell.file, 1) in woken:
                bell.silence()

    def _stand_in(self) -> None:
        self._ticker.drain(STAND_IN_EVERY_S)
        self._serve()

    def _announce_ready(self, first: Result | None) -> None:
        dispatcher, network = self._dispatcher, self._dispatcher.model.network
        events, mode, run = dispatcher.events, dispatcher.mode, dispatcher.run
        for warning in first.warnings if first else ():
            events.log("warning", "case", text=warning)
        events.entries.append(Entry(time.time(), "daemon", "started", mode, f"{network.name}, run {run}"))
        about = {"case": network.name, "buses": len(network.buses), "mode": mode, "run": run}
        events.log("info", "ready", **about, status=dispatcher.solve_status, **self._addresses)
        self._supervisor.ready()

    def _serve(self) -> float:
        """Everything but telemetry and solving. Says when to come again (steady)."""
        self._bell.run_errands()
        self._desk.serve()
        now, events = clock.now(), self._dispatcher.events
        if now.steady - self._chores_at >= CHORES_EVERY_S:
            self._chores_at = now.steady
            self._chores()
        again = self._reporter.advance(now)
        if events.lines:
            self._scribe.add(*events.take_lines())
        return min(again, self._chores_at + CHORES_EVERY_S)

    def _chores(self) -> None:
        dispatcher, gate, now = self._dispatcher, self._ports.gate, clock.now()
        dispatcher.advance(now)
        for rejection in self._ports.redial():
            dispatcher.intake.reject(rejection, now)
        while gate is not None and gate.turned_away:
            socket, key = gate.turned_away.popleft()
            dispatcher.events.log_sparingly(now, "key refused", f"not listed for {socket}", key=key)
        if self._keeper is None:
            dispatcher.events.take_entries()
        else:
            self._keeper.advance(now)
        if self._recorder is not None:
            self._recorder.advance(now)
        if not dispatcher.ready:
            self._supervisor.starting()

    def _close(self) -> None:
        self._supervisor.stopping()
        events = self._dispatcher.events
        if self._error is None:
            events.journal(Entry(time.time(), "daemon", "stopped"))
        self._reporter.flush()
        for writer in (self._keeper, self._recorder):
            # A start that was refused leaves no trace, or the next would be taken for a restart.
            if writer is not None and (self._dispatcher.ready or self._error is None):
                writer.close(CLOSE_S)
        self._bell.run_errands()
        self._ports.close()
        self._scribe.add(*events.take_lines())
        self._scribe.close(1.0)
