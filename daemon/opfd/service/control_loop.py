"""The tick: telemetry from the sockets into the core, a solve, and its setpoints out."""

import time
from functools import partial

import opfcore
from opfcore import InputError, Result
from opfd.core.decoder import Rejected
from opfd.core.dispatcher import Dispatcher, Task
from opfd.core.events import LogLine
from opfd.core.solver import Solver
from opfd.logs import COMPILING
from opfd.service import clock
from opfd.service.log_queue import Scribe
from opfd.service.loop_lock import Turn
from opfd.service.publisher import Reporter
from opfd.service.recorder import Recorder
from opfd.service.recording import Began, Ended, Received
from opfd.service.sockets import Ports
from opfd.service.warmup import rehearse


class Ticker:
    solver: Solver  # from `start` on; a reload may replace it between solves

    def __init__(
        self,
        dispatcher: Dispatcher,
        ports: Ports,
        reporter: Reporter,
        recorder: Recorder | None,
        scribe: Scribe,
        turn: Turn,
    ) -> None:
        self._dispatcher, self._ports, self._reporter = dispatcher, ports, reporter
        self._recorder, self._scribe, self._turn = recorder, scribe, turn

    def start(self) -> Result | None:
        """Load the kernels, and do the first solve. Raises `InputError` if the settings do not fit."""
        model, notice = self._dispatcher.model, LogLine("info", "compiling", {"text": COMPILING})
        self._turn.away(partial(opfcore.compile_kernels, partial(self._scribe.add, notice)))
        self.solver = self._turn.away(partial(Solver, model))
        task = self._begin()
        result, error = self._turn.away(partial(self._attempt, task))
        self._turn.away(partial(rehearse, model, task.picture, result))
        self._conclude(task, result, error)
        return result

    def drain(self, most_s: float) -> None:
        deadline = time.monotonic() + most_s
        while (payload := self._ports.telemetry()) is not None:
            now = clock.now()
            if isinstance(payload, Rejected):
                self._dispatcher.intake.reject(payload, now)
            elif self._dispatcher.take(payload, now) and self._recorder is not None:
                self._recorder.add(Received(payload))
            if now.steady > deadline:
                return

    def solve(self) -> None:
        task = self._begin()
        self._conclude(task, *self._turn.away(partial(self._attempt, task)))

    def _begin(self) -> Task:
        if self._recorder is not None:
            self._recorder.add(Began())
        return self._dispatcher.begin(clock.now())

    def _attempt(self, task: Task) -> tuple[Result | None, str]:
        try:
            return self.solver.solve(task.picture, max_ms=task.max_ms), ""
        except InputError as error:  # such as a branch, now closed, whose data make no sense
            return None, str(error)
        except Exception as error:
            self._scribe.add(LogLine("error", "the solver raised an error", {"exc_info": error}))
            return None, "the solver raised an error; see the log"

    def _conclude(self, task: Task, result: Result | None, error: str) -> None:
        dispatcher, payload = self._dispatcher, None
        if result is not None and (setpoints := dispatcher.setpoints(task, result, clock.now())):
            payload = self._reporter.publish_setpoints(setpoints)
        now = clock.now()
        dispatcher.review(task, result, now, error)
        if self._recorder is not None:
            self._recorder.add(Ended(task.max_ms, self.solver.clock_readings, payload))
            self._recorder.advance(now)
        if result is not None and dispatcher.model.config.log_level == "debug":
            work = {"cycles": result.cycles, "solve_ms": round(result.solve_ms, 3)}
            dispatcher.events.log("debug", "solved", based_on=task.based_on, status=result.status, **work)
