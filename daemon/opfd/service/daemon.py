"""The running daemon: it puts the parts together, runs the loop, and closes them at the end."""

import secrets
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from math import inf
from pathlib import Path

from opfcore import Result
from opfd.bus.commands import Reload
from opfd.bus.protocol import VERSION
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Entry, LogLine
from opfd.core.handlers import Sender
from opfd.core.model import NetworkModel
from opfd.inputs import Inputs
from opfd.service import clock
from opfd.service.background import WakeupPipe
from opfd.service.cluster.membership import Membership, etcd_servers
from opfd.service.command_server import CommandServer
from opfd.service.control_loop import ControlLoop
from opfd.service.log_queue import LogQueue
from opfd.service.loop_lock import LoopLock
from opfd.service.metrics import Metrics
from opfd.service.persistence import Persistence
from opfd.service.publisher import Publisher
from opfd.service.recorder import RECORDING_FAILED, Recorder, packed_case
from opfd.service.reloader import Reloader
from opfd.service.sockets import DaemonSockets
from opfd.service.sweeps.supervisor import SweepSupervisor
from opfd.service.systemd import SystemdNotifier

HOUSEKEEPING_EVERY_S = 0.05  # timers, the disk, the watchdog; also the main thread's look at the loop
DURING_SOLVE_EVERY_S = 0.002
MAX_DRAIN_S = 0.05  # a flood that is quicker than the decoder must still let a solve in
CLOSE_S = 3.0  # for each writer, at the end
# The tracker asks for the interpreter back after each kernel. By default a busy background thread
# would keep it for 5 ms each time.
SWITCH_INTERVAL_S = 2e-5


class Daemon:
    def __init__(self, inputs: Inputs, model: NetworkModel) -> None:
        config, now, case_file = model.config, clock.now(), packed_case(inputs.case_source)
        etcd = etcd_servers(config)
        self._lock, self._systemd, self._log = LoopLock(), SystemdNotifier(), LogQueue()
        self._wakeup = wakeup = WakeupPipe()
        self._dispatcher = dispatcher = Dispatcher(model, secrets.token_hex(8), now)
        self._persistence = (
            Persistence(Path(config.state_dir), dispatcher, wakeup) if config.state_dir else None
        )
        dispatcher.alarms.clear_now(RECORDING_FAILED, now)
        self._recorder: Recorder | None = None
        with ExitStack() as on_error:
            self._sockets = sockets = DaemonSockets(config.bus, model.network)
            on_error.callback(sockets.close)
            metrics = Metrics(config.metrics, insecure=config.bus.insecure) if config.metrics else None
            if config.record.path:
                self._recorder = Recorder(config.record, dispatcher, inputs.case_source, case_file, wakeup)
            on_error.pop_all()
        self._addresses = {**sockets.endpoints, "metrics": metrics and metrics.address}
        self._publisher = Publisher(dispatcher, sockets, metrics, self._recorder, wakeup)
        self._control = ControlLoop(
            dispatcher, sockets, self._publisher, self._recorder, self._log, self._lock
        )
        self._reloader = Reloader(
            inputs, case_file, dispatcher, sockets.authenticator, self._recorder, wakeup
        )
        self._membership = (
            Membership(etcd, dispatcher, sockets.endpoints["command"], wakeup) if etcd else None
        )
        self._sweeps = SweepSupervisor(dispatcher, self._publisher, self._recorder, wakeup)
        self._commands = CommandServer(
            dispatcher,
            sockets,
            self._publisher,
            self._persistence,
            self._reloader,
            self._membership,
            self._sweeps,
        )
        self._housekeeping_at = -inf
        self._is_stopping = False
        self._error: BaseException | None = None

    def run(self) -> None:
        """Serve until SIGINT or SIGTERM. A solve may still be running when this returns."""
        reload = partial(self._commands.reload, Reload(v=VERSION), Sender(name="SIGHUP"))
        signal.signal(signal.SIGHUP, lambda *_: self._wakeup.call_soon(reload))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        sys.setswitchinterval(SWITCH_INTERVAL_S)
        self._log.add(LogLine("info", "listening", self._addresses))
        threading.Thread(target=self._loop, name="loop", daemon=True).start()
        try:
            while not self._is_stopping:
                time.sleep(
                    DURING_SOLVE_EVERY_S
                    if self._lock.run_if_free(self._serve_during_solve)
                    else HOUSEKEEPING_EVERY_S
                )
        finally:
            self._stop()
            self._lock.acquire()  # for good
            self._close()
        if self._error is not None:
            raise self._error

    def _stop(self, *_: object) -> None:
        self._is_stopping = True
        self._wakeup.call_soon()

    def _loop(self) -> None:
        self._lock.acquire()
        try:
            self._sweeps.advance(clock.now())  # its process starts meanwhile
            first = self._control.start()
            if self._membership is not None:
                self._membership.join(self._follow_cluster)
            self._work(while_=lambda: self._dispatcher.is_securing)
            self._announce_ready(first)
            self._work()
        except BaseException as error:
            self._error, self._is_stopping = error, True
        finally:
            self._lock.release()

    def _work(self, while_: Callable[[], bool] = lambda: True) -> None:
        dispatcher, control, wakeup = self._dispatcher, self._control, self._wakeup
        while while_() and not self._is_stopping:
            wake_at = min(self._serve(), control.pauses.prepare_at)
            control.solver = self._reloader.between_solves(control.solver)
            self._follow_cluster()
            wake_at = min(wake_at, self._sweeps.advance(clock.now()))
            self._systemd.alive(self._housekeeping_at)
            timeout_s = 0 if dispatcher.wants_solve else max(0, wake_at - time.monotonic())
            woken = self._sockets.wait(timeout_s, wakeup.file)
            control.drain(MAX_DRAIN_S)
            if dispatcher.wants_solve:
                control.solve()
            else:
                control.prepare()
            if (wakeup.file, 1) in woken:
                wakeup.drain()

    def _follow_cluster(self) -> None:
        if self._membership is not None and self._membership.between_solves():
            self._control.solver.adopt(self._dispatcher.model)  # as a replay does at this record
            if self._recorder is not None:
                self._recorder.state_replaced()

    def _serve_during_solve(self) -> None:
        self._control.drain(DURING_SOLVE_EVERY_S)
        self._serve()
        self._sweeps.advance(clock.now())

    def _announce_ready(self, first: Result | None) -> None:
        dispatcher, network = self._dispatcher, self._dispatcher.model.network
        events, mode, run = dispatcher.events, dispatcher.mode, dispatcher.run
        for warning in (*(first.warnings if first else ()), *dispatcher.model.outage_warnings):
            events.log("warning", "case", text=warning)
        events.journal(Entry(time.time(), "daemon", "started", mode, f"{network.name}, run {run}"))
        about = {"case": network.name, "buses": len(network.buses), "mode": mode, "run": run}
        events.log("info", "ready", **about, status=dispatcher.solve_status, **self._addresses)
        self._systemd.ready()

    def _serve(self) -> float:
        """Everything but telemetry and solving. Says when to come again (steady)."""
        self._wakeup.run_callbacks()
        self._commands.serve()
        now, events = clock.now(), self._dispatcher.events
        if now.steady - self._housekeeping_at >= HOUSEKEEPING_EVERY_S:
            self._housekeeping_at = now.steady
            self._housekeeping()
        again = self._publisher.advance(now)
        if events.lines:
            self._log.add(*events.take_lines())
        return min(again, self._housekeeping_at + HOUSEKEEPING_EVERY_S)

    def _housekeeping(self) -> None:
        dispatcher, authenticator, now = self._dispatcher, self._sockets.authenticator, clock.now()
        dispatcher.advance(now)
        if self._membership is not None:
            self._membership.advance(now)
        for rejection in self._sockets.reconnect():
            dispatcher.intake.reject(rejection, now)
        self._sockets.drop_revoked_readers()
        while self._sockets.feed_changes:
            link = self._sockets.feed_changes.popleft()
            dispatcher.feeds[link.endpoint] = link._asdict()
            dispatcher.events.log(
                "info" if link.state in ("connecting", "up") else "warning", "feed link", **link._asdict()
            )
        while authenticator is not None and authenticator.refused:
            socket, key = authenticator.refused.popleft()
            dispatcher.events.log_sparingly(now, "key refused", f"not listed for {socket}", key=key)
        if self._persistence is None:
            dispatcher.events.take_entries()
        else:
            self._persistence.advance(now)
        if self._recorder is not None:
            self._recorder.advance(now)
        if not dispatcher.ready or dispatcher.is_securing:
            self._systemd.starting()

    def _close(self) -> None:
        if self._dispatcher.mode == "closed_loop":
            self._dispatcher.revoke("The daemon is stopping", clock.now())
        self._publisher.revoke()
        self._systemd.stopping()
        self._sweeps.close()
        if self._membership is not None:
            self._membership.close(1.0)
        events = self._dispatcher.events
        if self._error is None:
            events.journal(Entry(time.time(), "daemon", "stopped"))
        self._publisher.flush()
        for writer in (self._persistence, self._recorder):
            # A start that was refused leaves no trace, or the next would be taken for a restart.
            if writer is not None and (self._dispatcher.ready or self._error is None):
                writer.close(CLOSE_S)
        self._wakeup.run_callbacks()
        self._sockets.close()
        self._log.add(*events.take_lines())
        self._log.close(1.0)
