"""The tick: telemetry from the sockets into the core, a solve, and its setpoints out."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import opfcore
from opfcore import InputError, Result
from opfd.bus.protocol import Rejected
from opfd.core.dispatcher import Dispatcher, Task
from opfd.core.events import LogLine
from opfd.core.pauses import Pauses
from opfd.core.solver import Solver
from opfd.logs import COMPILING
from opfd.service import clock
from opfd.service.log_queue import LogQueue
from opfd.service.loop_lock import LoopLock
from opfd.service.publisher import Publisher
from opfd.service.recorder import Recorder
from opfd.service.recording import Ended, Prepared, Received
from opfd.service.sockets import DaemonSockets
from opfd.service.warmup import warm_up


class _Attempt(NamedTuple):
    result: Result | None
    error: str = ""  # why there is none
    withheld: bool = False


class ControlLoop:
    solver: Solver  # from `start` on; a reload may replace it between solves

    def __init__(
        self,
        dispatcher: Dispatcher,
        sockets: DaemonSockets,
        publisher: Publisher,
        recorder: Recorder | None,
        log: LogQueue,
        lock: LoopLock,
    ) -> None:
        self._dispatcher, self._sockets, self._publisher = dispatcher, sockets, publisher
        self._recorder, self._log, self._lock = recorder, log, lock
        self.pauses = Pauses()

    def start(self) -> Result | None:
        """Load the kernels, and do the first solve. Raises `InputError` if the settings do not fit."""
        model, notice = self._dispatcher.model, LogLine("info", "compiling", {"text": COMPILING})
        # A surplus needs the coupling kernels, and may come at any tick.
        parts = ["opf", "coupling", *["gradient"] * (model.settings.method != "newton")]
        parts += ["outages"] * self._dispatcher.is_securing  # compiling must not use up the wait for pairs
        self._lock.released_for(partial(opfcore.compile_kernels, partial(self._log.add, notice), parts=parts))
        self.solver = self._lock.released_for(partial(Solver, model))
        self.solver.on_compile = partial(self._log.add, notice)
        task = self._begin()
        attempt = self._lock.released_for(partial(self._attempt, task))
        self._lock.released_for(partial(warm_up, model, task.grid, attempt.result))
        self._conclude(task, attempt)
        return attempt.result

    def drain(self, most_s: float) -> None:
        deadline = time.monotonic() + most_s
        while (payload := self._sockets.telemetry()) is not None:
            now = clock.now()
            if isinstance(payload, Rejected):
                self._dispatcher.intake.reject(payload, now)
            elif self._dispatcher.take(payload, now) and self._recorder is not None:
                self._recorder.add(Received(payload))
            if now.steady > deadline:
                return

    def solve(self) -> None:
        task = self._begin()
        self._conclude(task, self._lock.released_for(partial(self._attempt, task)))
        if self.solver.observation:
            self._in_pause(self.solver.learn)

    def prepare(self) -> None:
        """Let the solver work ahead, if the feed is in the middle of a pause."""
        if self.pauses.take(time.monotonic()):
            if self._recorder is not None:
                self._recorder.add(Prepared())
            self._in_pause(self.solver.prepare)

    def _in_pause(self, work: Callable[[], None]) -> None:
        try:
            self._lock.released_for(work)
        except Exception as error:
            self._log.add(LogLine("error", "the solver raised an error", {"exc_info": error}))

    def _begin(self) -> Task:
        self._publisher.revoke()  # it must not wait for a solve
        task = self._dispatcher.begin(clock.now())
        if self._recorder is not None:
            self._recorder.began()
        return task

    def _attempt(self, task: Task) -> _Attempt:
        try:
            result = self.solver.solve(task.grid, max_ms=task.max_ms, pairs=task.pairs)
            return _Attempt(
                result, withheld=task.is_closed_loop and self.solver.withholds(result, task.last_applied)
            )
        except InputError as error:  # such as a branch, now closed, whose data make no sense
            return _Attempt(None, str(error))
        except Exception as error:
            self._log.add(LogLine("error", "the solver raised an error", {"exc_info": error}))
            return _Attempt(None, "the solver raised an error; see the log")

    def _conclude(self, task: Task, attempt: _Attempt) -> None:
        dispatcher, payload, (result, error, withheld) = self._dispatcher, None, attempt
        seen = self.solver.observation
        if result and (
            setpoints := dispatcher.setpoints(task, result, clock.now(), withheld=withheld, observation=seen)
        ):
            payload = self._publisher.publish_setpoints(setpoints)
            self.solver.note_published(result, setpoints)
        now = clock.now()
        dispatcher.review(task, result, now, error)
        if task.max_ms is not None:  # with no time budget, the clock has no part in any answer
            self.pauses.note(task.started, now.steady)
        if self._recorder is not None:
            self._recorder.add(Ended(task.max_ms, self.solver.clock_readings, payload))
            self._recorder.advance(now)
        self._publisher.revoke()
        if result is not None and dispatcher.model.config.log_level == "debug":
            work = {"cycles": result.cycles, "solve_ms": round(result.solve_ms, 3)}
            dispatcher.events.log("debug", "solved", based_on=task.based_on, status=result.status, **work)
