"""Gives the sweep's process its orders, takes its results into the core, and starts it again if it ends."""

from collections.abc import Callable
from itertools import count
from math import inf
from typing import Any

from msgspec import Raw

from opfd.core.alarms import Refused
from opfd.core.dispatcher import Dispatcher
from opfd.core.events import Instant
from opfd.core.model import NetworkModel
from opfd.core.security.base_case import BaseCase
from opfd.core.security.monitor import SweptSolve
from opfd.core.security.reports import SweepReport
from opfd.service import clock
from opfd.service.background import WakeupPipe
from opfd.service.publisher import Publisher
from opfd.service.recorder import Recorder
from opfd.service.recording import (
    AnalysisBegan,
    AnalysisRecord,
    RefreshBegan,
    RefreshEnded,
    SweepBegan,
    SweepEnded,
)
from opfd.service.sweeps.messages import (
    AskOutage,
    Crash,
    NewPairs,
    Notice,
    OutageState,
    Refresh,
    StartSweep,
    UseModel,
)
from opfd.service.sweeps.pipes import SweepProcess

FIRST_RETRY_S, LAST_RETRY_S = 1.0, 60.0  # after the process has ended; the wait doubles
MAX_QUESTIONS = 8  # that wait for the process: each takes time from the sweep

OnOutage = Callable[[dict[str, Any] | Refused], None]


class SweepSupervisor:
    def __init__(
        self, dispatcher: Dispatcher, publisher: Publisher, recorder: Recorder | None, wakeup: WakeupPipe
    ) -> None:
        self._dispatcher, self._monitor, self._publisher = dispatcher, dispatcher.security, publisher
        self._recorder, self._wakeup = recorder, wakeup
        self._process: SweepProcess | None = None
        self._model: NetworkModel | None = None  # that the process has
        self._start_at, self._retry_s, self._due = -inf, FIRST_RETRY_S, inf
        self._questions: dict[int, tuple[str, SweptSolve, OnOutage]] = {}
        self._is_stopped = False  # the process, on purpose
        self._numbers, self._refresh = count(), -1  # the second is the number of the one under way

    def advance(self, now: Instant) -> float:
        """Says when to come again (steady). Call it after a reload, before the next solve."""
        monitor = self._monitor
        if not monitor.is_on:
            self._refresh = -1
            self.close()
            return inf
        if self._is_stopped:
            return inf
        if (process := self._process or self._start(now)) is None:
            return self._start_at
        if (model := monitor.model) is not self._model:
            self._model, self._refresh = model, -1
            process.send(UseModel(model.network, model.config, model.outages, model.outage_warnings))
            self._record(AnalysisBegan())
        if answer := monitor.begin_refresh():
            self._refresh = next(self._numbers)
            process.send(Refresh(self._refresh, BaseCase.of(answer)))
            self._record(RefreshBegan())
        if (due := monitor.sweep_due()) == inf or process.is_behind:
            return inf
        self._due = min(self._due, max(due, now.steady))  # since when it has waited for an idle loop
        if now.steady < (start := self._publisher.when_idle(self._due)):
            return start
        self._due, job = inf, monitor.begin_sweep(now)
        process.send(StartSweep(job.number, BaseCase.of(job.origin.answer)))
        self._record(SweepBegan())
        return inf

    def ask(self, name: str, then: OnOutage) -> None:
        """For the grid after an outage, at the base case of the newest sweep."""
        if not self._monitor.is_on:
            raise Refused("outages are not analysed: start the daemon with --security monitor or enforce")
        if self._process is None or self._monitor.job is None:
            raise Refused("no sweep is running yet")
        if len(self._questions) >= MAX_QUESTIONS:
            raise Refused("too many outages are being worked out: try again")
        self._questions[number := next(self._numbers)] = name, self._monitor.job.origin, then
        self._process.send(AskOutage(number, name))

    def close(self) -> None:
        if self._process is not None:
            self._is_stopped = True
            self._process.stop()

    def _start(self, now: Instant) -> SweepProcess | None:
        if now.steady >= self._start_at:
            try:
                self._process = SweepProcess(self._wakeup, self._take, self._ended)
            except OSError as error:
                self._ended(f"could not be started: {error.strerror}")
        return self._process

    def _take(self, notice: Notice) -> None:
        now = clock.now()
        match notice:
            case SweepReport():
                if self._monitor.take(notice, now):
                    self._retry_s = FIRST_RETRY_S
                    self._publisher.publish_security(now)
                    self._record(SweepEnded(notice.summary))
            case NewPairs(number, rows, pairs) if number == self._refresh:
                self._dispatcher.take_pairs(pairs, now)
                self._record(RefreshEnded(rows))
            case OutageState(number, fields):
                name, origin, then = self._questions.pop(number)
                if fields is None:
                    then(Refused(f"there is no outage {name!r} in the list"))
                else:
                    then({key: Raw(value) for key, value in fields.items()} | origin.fields(now))
            case Crash(text):
                self._dispatcher.events.log("error", "the sweep raised an error", traceback=text)

    def _ended(self, how: str) -> None:
        now, cause = clock.now(), f"the sweep's process {how}"
        self._process = self._model = None
        self._start_at, self._retry_s = now.steady + self._retry_s, min(2 * self._retry_s, LAST_RETRY_S)
        while self._questions:
            self._questions.popitem()[1][2](Refused(cause))
        if not self._is_stopped:
            self._monitor.fail(cause, now)
        self._is_stopped = False

    def _record(self, record: AnalysisRecord) -> None:
        if self._recorder is not None:
            self._recorder.add(record)
