"""Reads and tries the case, the configuration and the key lists again, and puts them in force."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from opfcore import InputError
from opfd.bus.keys import KeyFolder
from opfd.config import FIXED_AT_START
from opfd.core.alarms import Refused
from opfd.core.dispatcher import Dispatcher
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.solver import Solver
from opfd.inputs import Inputs
from opfd.service import clock
from opfd.service.authenticator import Authenticator
from opfd.service.background import WakeupPipe, Worker
from opfd.service.recorder import Recorder, packed_case

ReloadCallback = Callable[[dict[str, Any] | Refused], None]  # the fields of the reply, or why there is none


class _Reloaded(NamedTuple):
    model: NetworkModel
    solver: Solver | None  # None if the present one can go on
    case_file: bytes | None
    keys: KeyFolder | None
    needs_restart: list[str]


class Reloader:
    def __init__(
        self,
        inputs: Inputs,
        case_file: bytes | None,
        dispatcher: Dispatcher,
        authenticator: Authenticator | None,
        recorder: Recorder | None,
        wakeup: WakeupPipe,
    ) -> None:
        self._inputs, self._case_file = inputs, case_file
        self._dispatcher, self._authenticator, self._recorder = dispatcher, authenticator, recorder
        self._worker = Worker("reload", wakeup)
        self._waiting: tuple[_Reloaded, ReloadCallback] | None = None

    def begin(self, then: ReloadCallback) -> None:
        """Read the files on another thread, while the loop goes on under the old ones."""
        dispatcher = self._dispatcher
        if not dispatcher.ready or self._worker.backlog or self._waiting:
            then(Refused("a reload is under way" if dispatcher.ready else "the daemon is still starting"))
            return
        grid = dispatcher.interventions.overridden(dispatcher.intake.grid)
        present = dispatcher.model, grid, dispatcher.solve_status == "failed"
        self._worker.do(partial(self._read, *present), partial(self._when_read, then))

    def between_solves(self, solver: Solver) -> Solver:
        """Put in force what has been read, if anything. Returns the solver to go on with."""
        if self._waiting is None:
            return solver
        (new, then), self._waiting = self._waiting, None
        self._dispatcher.adopt(new.model, clock.now())
        if new.solver:
            new.solver.follow(solver)
        solver, self._case_file = new.solver or solver, new.case_file
        solver.adopt(new.model)
        if self._authenticator and new.keys and not self._authenticator.adopt(new.keys):
            new.needs_restart.append("server.key_secret")
        if self._recorder is not None:
            self._recorder.reloaded(new.case_file, keeps_tracker=new.solver is None)
        if new.needs_restart:
            self._dispatcher.events.log("warning", "a restart is needed", changed=new.needs_restart)
        for warning in (*new.model.network.warnings, *new.model.outage_warnings):
            self._dispatcher.events.log("warning", "case", text=warning)
        then({"network_version": new.model.version, "needs_restart": new.needs_restart})
        return solver

    def _read(self, old: NetworkModel, grid: GridState, is_failing: bool) -> _Reloaded:
        """Raises `InputError` for anything that should leave the old in force."""
        network, config = self._inputs.read()
        case_file = packed_case(self._inputs.case_source)
        kept = {name: getattr(old.config, name) for name in FIXED_AT_START}
        needs_restart = [name for name, value in kept.items() if getattr(config, name) != value]
        model = NetworkModel(network, structs.replace(config, **kept))
        keys = KeyFolder.read(Path(old.config.bus.keys)) if old.config.bus.keys else None
        if case_file == self._case_file and config.settings == old.config.settings:
            return _Reloaded(model, None, case_file, keys, needs_restart)
        trial = Solver(model).solve(grid.moved(old, model))
        if trial.status == "failed" and not is_failing:
            raise InputError(
                f"{self._inputs.case} has no power flow with these settings under the present telemetry"
            )
        # A fresh one, so that a replay need not know of the trial.
        return _Reloaded(model, Solver(model), case_file, keys, needs_restart)

    def _when_read(self, then: ReloadCallback, done: Future[_Reloaded]) -> None:
        if (error := done.exception()) is None:
            self._waiting = done.result(), then
            return
        if not isinstance(error, InputError):
            self._dispatcher.events.log("error", "the reload raised an error", exc_info=error)
        then(Refused(f"the old case and configuration stay in force: {error}"))
