"""Runs a recording through the same decoder, grid state and solver as the daemon."""

import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

import opfcore
from opfcore import InputError, Network
from opfd.bus.columns import encode
from opfd.bus.protocol import Rejected
from opfd.config import Config
from opfd.core.answer import Answer
from opfd.core.decoder import TelemetryDecoder
from opfd.core.grid_state import GridState
from opfd.core.imposed import Imposed
from opfd.core.merge import Merger
from opfd.core.model import NetworkModel
from opfd.core.overlay import Overlay
from opfd.core.security.enforcement import keeps_pairs
from opfd.core.solver import Solver
from opfd.cost_file import with_cost_table
from opfd.service.recording import (
    AnalysisBegan,
    Began,
    Ended,
    Intervened,
    Loaded,
    Prepared,
    Received,
    RecordingItem,
    RefreshBegan,
    RefreshEnded,
    Revoked,
    Start,
    SweepBegan,
    SweepEnded,
)
from opfd.service.sweeps.replayed import ReplayedAnalysis, is_same_sweep

SAME = 1e-6  # in each column's own unit: far below what can be applied
MAX_CASE_BYTES = 200_000_000


class Replayed(NamedTuple):
    setpoints: dict[str, Any] | None  # None if the solve failed
    recorded: dict[str, Any] | None
    start: Start  # of its run
    is_solve: bool = True  # else a revocation

    @property
    def is_same(self) -> bool:
        ours, theirs = self.setpoints, self.recorded
        if ours is None or theirs is None:
            return ours is theirs
        return ours["status"] == theirs["status"] and all(
            _is_close(column, theirs[table][name])
            for table in ("gens", "branches", "shunts", "dc_lines")
            for name, column in ours[table].items()
            if name in theirs.get(table, ())  # an earlier release had fewer
        )


class ReplayedSweep(NamedTuple):
    message: dict[str, Any]
    is_same: bool
    start: Start


def why_different(start: Start, release: str) -> str | None:
    """Why a replay of a run by this release of opfd need not be the same, if there is a reason."""
    if start.release != release:
        return f"the recording was made by opfd {start.release}, and this is {release}"
    if start.is_midway:
        return "the recording begins in the middle of a run, so the solver started cold"
    return None


def _is_close(ours: list[Any], theirs: list[Any]) -> bool:
    """Nil is the same as nil."""
    new, old = np.array(ours, float), np.array(theirs, float)
    return len(new) == len(old) and np.allclose(new, old, rtol=0, atol=SAME, equal_nan=True)


def replay(
    records: Iterable[RecordingItem], amend: Callable[[Config], Config] = lambda config: config
) -> Iterator[Replayed | ReplayedSweep]:
    """One item for each recorded solve, revocation and sweep. `amend` may replace the configuration."""
    session, start, clock = None, None, _Clock()
    last: dict[str, Any] = {}  # the newest computed setpoints, which a revocation repeats
    for record in records:
        match record:
            case Start():
                session, start, last = None, record, {}
            case Loaded() if start:
                session = _Session(record, amend, session, clock)
            case _ if session is None:
                raise InputError("the recording does not begin with its case")
            case Received() if session:
                session.take(record.payload)
            case Began() if session:
                session.begin()
            case Intervened() if session:
                session.imposed = record.imposed
            case Ended() if session and start:
                recorded = record.setpoints and msgspec.msgpack.decode(record.setpoints)
                computed = session.solve(record, recorded or {})
                last = computed or last
                yield Replayed(computed and (recorded or {}) | computed, recorded or None, start)
            case Prepared() if session:
                session.prepare()
            case Revoked() if start:
                recorded = msgspec.msgpack.decode(record.setpoints)
                yield Replayed(recorded | last, recorded, start, is_solve=False)
            case AnalysisBegan() if session:
                session.analysis.forget()
            case RefreshBegan() if session and not session.is_amended:
                session.analysis.begin_refresh()
            case RefreshEnded() if session:
                session.analysis.end_refresh(record.rows)
            case SweepBegan() if session:
                session.analysis.begin_sweep()
            case SweepEnded() if session and start and (swept := session.analysis.end_sweep()):
                yield ReplayedSweep(swept[0], is_same_sweep(swept[1], record.summary), start)


class _Clock:
    """Tells the times that it was given, and then stands still."""

    def __init__(self) -> None:
        self.readings: Iterator[float] = iter(())
        self._last = 0.0

    def __call__(self) -> float:
        self._last = next(self.readings, self._last)
        return self._last


class _Session:
    def __init__(
        self, load: Loaded, amend: Callable[[Config], Config], before: "_Session | None", clock: _Clock
    ) -> None:
        recorded = msgspec.convert(load.config, Config)
        config, _ = with_cost_table(amend(recorded), network := _network(load))
        listed = load.outages if config.security == recorded.security else None
        self._model = model = NetworkModel(network, config, listed)
        self.analysis: ReplayedAnalysis = before.analysis if before else ReplayedAnalysis()
        self.is_amended = model.config.settings != recorded.settings
        self._decoder, self._merger = TelemetryDecoder(model), Merger(model)
        self._clock = clock
        self._solver: Solver = (
            before._solver
            if before and load.keeps_tracker
            else Solver(
                model, time.perf_counter if self.is_amended else clock, has_sweeps=not self.is_amended
            )
        )
        self._solver.adopt(model)
        if before:
            self._solver.follow(before._solver)
            if not keeps_pairs(before._model, model):
                self.analysis.pairs = None
        self.grid, self.based_on = GridState.of(model, load.grid, model.places), dict(load.based_on)
        self._overlay, self.imposed = Overlay(model), Imposed()
        self.begin()

    def begin(self) -> None:
        self.taken = self._overlay.laid(self.grid, self.imposed), dict(self.based_on), self.analysis.pairs

    def take(self, payload: bytes) -> None:
        try:
            message = self._decoder.decode(payload)
            self.grid, _ = self._merger.merge(self.grid, message)
        except Rejected as rejection:
            raise InputError(f"recorded telemetry is refused under this configuration: {rejection}") from None
        self.based_on[message.source] = message.seq

    def prepare(self) -> None:
        self._solver.prepare()

    def solve(self, ended: Ended, recorded: dict[str, Any]) -> dict[str, Any] | None:
        """The setpoints without their numbering, times and mode, which are taken from the recording."""
        grid, based_on, pairs = self.taken
        self._clock.readings = iter(ended.clock_readings)
        try:
            result = self._solver.solve(grid, max_ms=None if self.is_amended else ended.max_ms, pairs=pairs)
        except InputError:  # the daemon, too, took it for a failed solve and went on
            return None
        if result.status == "failed":
            return None
        self._solver.note_published(result, recorded | {"based_on": based_on})
        seen = self._solver.observation
        self.analysis.answer = answer = Answer(
            self._model, seen.grid if seen else grid, based_on, result, seen, pairs
        )
        return msgspec.msgpack.decode(encode(answer.setpoints()))


def _network(load: Loaded) -> Network:
    if load.case_file is None:
        return opfcore.read_case(load.case)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, Path(load.case).name.strip(".") or "case")
        path.write_bytes(zlib.decompressobj().decompress(load.case_file, MAX_CASE_BYTES))
        return opfcore.read_case(path)
