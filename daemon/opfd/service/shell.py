"""The running daemon: it owns the sockets and the clock, and drives the core.

One thread, the loop, reads telemetry, solves and publishes, so that a tick crosses no thread. It
holds the `turn` (the right to touch the core and the sockets) at all times but during a solve. When
a solve runs long, the main thread takes the turn and stands in for everything except solving.
"""

import gc
import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from functools import partial
from math import inf
from pathlib import Path
from typing import TypeVar

import opfcore
from opfcore import InputError, Result
from opfd.bus.columns import encode
from opfd.bus.telemetry import Rejected
from opfd.core.alarms import Refused
from opfd.core.dispatcher import Dispatcher, Task
from opfd.core.events import Entry, LogLine
from opfd.core.model import Model
from opfd.core.orders import Sender
from opfd.core.solver import Solver
from opfd.inputs import Inputs
from opfd.logs import COMPILING
from opfd.service import clock
from opfd.service.background import Bell, Worker
from opfd.service.desk import Desk, Reply
from opfd.service.keeper import Keeper
from opfd.service.metrics import Metrics
from opfd.service.notify import Supervisor
from opfd.service.ports import Ports
from opfd.service.recorder import RECORDING_FAILED, Recorder, packed_case
from opfd.service.recording import Began, Ended, Received
from opfd.service.reloading import Reloaded, reload
from opfd.service.reporter import Reporter
from opfd.service.scribe import Scribe

Value = TypeVar("Value")

CHORES_EVERY_S = 0.05  # timers, the disk, the watchdog; also the main thread's look at the loop
LONG_SOLVE_S = 0.025  # from then on the main thread stands in
STAND_IN_EVERY_S = 0.002
MAX_DRAIN_S = 0.05  # a flood that is quicker than the decoder must still let a solve in
CLOSE_S = 3.0  # for each writer, at the end
# The tracker asks for the interpreter back after each kernel. By default a busy background thread
# would keep it for 5 ms each time.
SWITCH_INTERVAL_S = 2e-5


class Shell:
    def __init__(self, inputs: Inputs, model: Model) -> None:
        config, now = model.config, clock.now()
        self._inputs, self._case_file = inputs, packed_case(inputs.case_source)
        self._turn, self._bell, self._supervisor = threading.Lock(), Bell(), Supervisor()
        self._dispatcher = dispatcher = Dispatcher(model, secrets.token_hex(8), now)
        self._keeper = Keeper(Path(config.state_dir), dispatcher, self._bell) if config.state_dir else None
        dispatcher.alarms.clear_now(RECORDING_FAILED, now)
        self._recorder: Recorder | None = None
        with ExitStack() as on_error:
            self._ports = Ports(config.bus, model.network)
            on_error.callback(self._ports.close)
            metrics = Metrics(config.metrics, insecure=config.bus.insecure) if config.metrics else None
            if config.record.path:
                self._recorder = Recorder(
                    config.record, dispatcher, inputs.case_source, self._case_file, self._bell
                )
            on_error.pop_all()
        self._addresses = {**self._ports.endpoints, "metrics": metrics and metrics.address}
        self._reporter = Reporter(dispatcher, self._ports, metrics, self._bell)
        self._desk = Desk(dispatcher, self._ports, self._reporter, self._keeper, self._reload)
        self._loader, self._scribe = Worker("reload", self._bell), Scribe()
        self._between_solves: Callable[[], None] | None = None
        self._away_since: float | None = None  # steady: when the loop gave up its turn
        self._solved_at = self._chores_at = -inf
        self._is_stopping = False
        self._error: BaseException | None = None

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM. A solve may still be running when this returns."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        signal.signal(
            signal.SIGHUP, lambda *_: self._bell.ring(partial(self._desk.reload, Sender(name="SIGHUP")))
        )
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        self._scribe.add(LogLine("info", "listening", self._addresses))
        threading.Thread(target=self._loop, name="loop", daemon=True).start()
        try:
            while not self._is_stopping:
                time.sleep(STAND_IN_EVERY_S if self._stand_in() else CHORES_EVERY_S)
        finally:
            self._stop()
            self._turn.acquire()  # for good
            self._close()
        if self._error is not None:
            raise self._error

    def _stop(self, *_: object) -> None:
        self._is_stopping = True
        self._bell.ring()

    def _loop(self) -> None:
        try:
            with self._turn:
                self._solver = self._away(self._start_solver)
                self._work()
        except BaseException as error:
            self._error, self._is_stopping = error, True

    def _start_solver(self) -> Solver:
        opfcore.compile_kernels(lambda: self._scribe.add(LogLine("info", "compiling", {"text": COMPILING})))
        return Solver(self._dispatcher.model)

    def _work(self) -> None:
        dispatcher, bell, wake_at = self._dispatcher, self._bell, -inf
        while not self._is_stopping:
            timeout_s = 0 if dispatcher.wants_solve else max(0, wake_at - time.monotonic())
            woken = self._ports.wait(timeout_s, bell.file)
            self._drain(MAX_DRAIN_S)
            if dispatcher.wants_solve:
                self._solve()
            if (bell.file, 1) in woken:
                bell.silence()
            wake_at = self._serve()
            if self._between_solves is not None:
                errand, self._between_solves = self._between_solves, None
                errand()
            self._supervisor.alive(self._chores_at)

    def _away(self, work: Callable[[], Value]) -> Value:
        self._away_since = time.monotonic()
        self._turn.release()
        try:
            return work()
        finally:
            self._away_since = None
            self._turn.acquire()

    def _stand_in(self) -> bool:
        since = self._away_since
        if since is None or time.monotonic() - since < LONG_SOLVE_S or not self._turn.acquire(blocking=False):
            return False
        try:
            self._drain(STAND_IN_EVERY_S)
            self._serve()
        finally:
            self._turn.release()
        return True

    def _drain(self, most_s: float) -> None:
        deadline = time.monotonic() + most_s
        while (payload := self._ports.telemetry()) is not None:
            now = clock.now()
            if isinstance(payload, Rejected):
                self._dispatcher.intake.reject(payload, now)
            elif self._dispatcher.take(payload, now) and self._recorder is not None:
                self._recorder.add(Received(payload))
            if now.steady > deadline:
                return

    def _solve(self) -> None:
        dispatcher, payload, was_ready = self._dispatcher, None, self._dispatcher.ready
        task = dispatcher.begin(clock.now())
        if self._recorder is not None:
            self._recorder.add(Began())
        result, error = self._away(partial(self._attempt, task))
        if result is not None and (setpoints := dispatcher.setpoints(task, result, clock.now())):
            self._desk.setpoints = payload = encode(setpoints)
            self._ports.publish(b"setpoints", payload)
        now = clock.now()
        dispatcher.review(task, result, now, error)
        self._solved_at = now.steady
        if self._recorder is not None:
            was_cut = task.max_ms is not None and 1000 * (now.steady - task.started) >= task.max_ms
            is_short = result is not None and was_cut and result.status in ("partial", "failed")
            self._recorder.add(Ended(result.cycles if result and is_short else None, payload))
            self._recorder.advance(now)
        if result is not None and dispatcher.model.config.log_level == "debug":
            work = {"cycles": result.cycles, "solve_ms": round(result.solve_ms, 3)}
            dispatcher.events.log("debug", "solved", based_on=task.based_on, status=result.status, **work)
        if not was_ready:
            self._become_ready(result)

    def _attempt(self, task: Task) -> tuple[Result | None, str]:
        try:
            return self._solver.solve(task.picture, max_ms=task.max_ms), ""
        except InputError as error:  # such as a branch, now closed, whose data make no sense
            return None, str(error)
        except Exception as error:
            self._scribe.add(LogLine("error", "the solver raised an error", {"exc_info": error}))
            return None, "the solver raised an error; see the log"

    def _become_ready(self, result: Result | None) -> None:
        # What start-up made lives for ever. Left to the collector, it would make one tick very slow.
        gc.collect()
        gc.freeze()
        dispatcher, network = self._dispatcher, self._dispatcher.model.network
        for warning in result.warnings if result else ():
            dispatcher.events.log("warning", "case", text=warning)
        text = f"{network.name}, run {dispatcher.run}"
        dispatcher.events.entries.append(Entry(time.time(), "daemon", "started", dispatcher.mode, text))
        about = {
            "case": network.name,
            "buses": len(network.buses),
            "mode": dispatcher.mode,
            "run": dispatcher.run,
        }
        dispatcher.events.log("info", "ready", **about, status=dispatcher.solve_status, **self._addresses)
        self._supervisor.ready()

    def _serve(self) -> float:
        """Everything but telemetry and solving. Says when to come again (steady)."""
        self._bell.run_errands()
        self._desk.serve()
        now, events = clock.now(), self._dispatcher.events
        if now.steady - self._chores_at >= CHORES_EVERY_S:
            self._chores_at = now.steady
            self._chores()
        again = self._reporter.advance(now, self._solved_at)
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

    def _reload(self, then: Callable[[Reply | Exception], None]) -> None:
        dispatcher = self._dispatcher
        if not dispatcher.ready or self._loader.backlog or self._between_solves:
            then(Refused("a reload is under way" if dispatcher.ready else "the daemon is still starting"))
            return

        def when_read(done: Future[Reloaded]) -> None:
            if (error := done.exception()) is None:
                self._between_solves = lambda: then(self._adopt(done.result()))
                return
            if not isinstance(error, InputError):
                dispatcher.events.log("error", "the reload raised an error", exc_info=error)
            then(Refused(f"the old case and configuration stay in force: {error}"))

        present = (
            dispatcher.model,
            self._case_file,
            dispatcher.intake.picture,
            dispatcher.solve_status == "failed",
        )
        self._loader.do(partial(reload, self._inputs, *present), when_read)

    def _adopt(self, new: Reloaded) -> Reply:
        self._dispatcher.adopt(new.model, clock.now())
        self._solver, self._case_file = new.solver or self._solver, new.case_file
        self._solver.adopt(new.model)
        if self._ports.gate and new.keys and not self._ports.gate.adopt(new.keys):
            new.needs_restart.append("server.key_secret")
        if self._recorder is not None:
            self._recorder.reloaded(new.case_file, keeps_tracker=new.solver is None)
        if new.needs_restart:
            self._dispatcher.events.log("warning", "a restart is needed", changed=new.needs_restart)
        for warning in new.model.network.warnings:
            self._dispatcher.events.log("warning", "case", text=warning)
        return {"network_version": new.model.version, "needs_restart": new.needs_restart}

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
