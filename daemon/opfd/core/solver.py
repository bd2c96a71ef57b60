"""Gives the tracker the grid state, with ramp limits as bounds, and only what has changed in it."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import opfcore
from opfcore import LIVE_FIELDS, Result, WatchedPairs
from opfd.bus.columns import Floats
from opfd.core.fields import LOADS
from opfd.core.grid_state import GridState
from opfd.core.holding import is_worse_than_holding
from opfd.core.model import NetworkModel
from opfd.core.observing.observation import Observation
from opfd.core.observing.observer import Observer

# The fields that measure devices, and their keywords in `Tracker.devices_at`.
POSITIONS = {"tap": "tap", "shift_deg": "shift_deg", "shunt_b_mvar": "b_mvar"}


def conditions(model: NetworkModel, grid: GridState, names: set[str]) -> dict[str, Any]:
    """These live fields as the tracker is to have them, and those that follow from them."""
    columns = {name: grid.values[name] for name in names}
    if names & {"p_min_mw", "p_max_mw"} or ("p_mw" in names and model.ramp_mw is not None):
        high = grid.values["p_max_mw"]
        low = np.minimum(grid.values["p_min_mw"], high)
        if model.ramp_mw is not None:
            # fmax and fmin pass over NaN: a unit that was never measured has no ramp limit. One that is
            # measured far outside its bounds goes to the nearest, since those never give way.
            low, high = (
                np.minimum(np.fmax(grid.reported["p_mw"] - model.ramp_mw, low), high),
                np.maximum(np.fmin(grid.reported["p_mw"] + model.ramp_mw, high), low),
            )
        columns |= {"p_min_mw": low, "p_max_mw": high}
    for least, most in (
        ("q_min_mvar", "q_max_mvar"),
        ("vm_min_pu", "vm_max_pu"),
        ("dc_p_min_mw", "dc_p_max_mw"),
    ):
        if least in names or most in names:  # telemetry may have crossed an overridden limit since
            columns[least], columns[most] = (
                np.minimum(grid.values[least], grid.values[most]),
                grid.values[most],
            )
    if model.network.dc_lines and names & {"dc_p_from_mw", "dc_p_min_mw", "dc_p_max_mw"}:
        # A line that is no control carries what is measured, whatever its range.
        measured = np.where(model.controlled_dc_lines, np.nan, grid.reported["dc_p_from_mw"])
        columns["dc_p_min_mw"] = np.fmin(columns.get("dc_p_min_mw", grid.values["dc_p_min_mw"]), measured)
        columns["dc_p_max_mw"] = np.fmax(grid.values["dc_p_max_mw"], measured)
    return columns


def _circuit(model: NetworkModel, grid: GridState) -> dict[str, Floats]:
    """With the devices that are no controls where they are measured."""
    network, settings = model.network, model.settings
    tap, shift_deg, b_mvar = (grid.reported[field].copy() for field in POSITIONS)
    tap[[int(each.branch) - 1 for each in settings.taps]] = np.nan
    shift_deg[[int(each.branch) - 1 for each in settings.shifters]] = np.nan
    b_mvar[[model.bus_row[int(each.bus)] for each in settings.shunts]] = np.nan
    return {
        "branch_tap": np.where(np.isnan(tap), network.branches.tap, tap),
        "branch_shift_deg": np.where(np.isnan(shift_deg), network.branches.shift_deg, shift_deg),
        "b_shunt_mvar": network.buses.b_shunt_mvar + np.nan_to_num(b_mvar),
    }


class Solver:
    """Used by one thread at a time. Making one checks that the settings fit the case."""

    def __init__(
        self, model: NetworkModel, clock: Callable[[], float] = time.perf_counter, *, has_sweeps: bool = True
    ) -> None:
        """With no sweeps to give it pairs, each solve under `enforce` analyses the outages itself."""
        mode = model.config.security.mode
        self.model, self._clock = model, clock
        self._is_given_pairs = mode == "monitor" or (mode == "enforce" and has_sweeps)
        # Of the last solve. A time budget ends it at the same point again if it is told the same times.
        self.clock_readings: list[float] = []
        self._tracker = self._new_tracker()
        self._given: dict[str, Floats] = {}
        self._broken = False
        self._vm_pu = model.network.buses.vm_pu  # of the last answer
        self.last_published: Result | None = None  # from which move limits count
        self.observer: Observer | None = None  # from the first voltage or flow on
        self.observation: Observation | None = None  # of the last solve
        self.on_compile: Callable[[], object] | None = None

    def solve(
        self, grid: GridState, *, max_ms: float | None = None, pairs: WatchedPairs | None = None
    ) -> Result:
        self.learn()
        self.clock_readings, self.observation = [], None
        if self._broken:
            self._tracker, self._given = self._new_tracker(), {}
        if grid.times:
            grid = self._observed(grid)
        changed = {name for name, column in grid.reported.items() if column is not self._given.get(name)}
        if grid.holds or grid.overridden:  # what is imposed is laid anew for each solve
            changed -= {name for name in changed - set(LOADS) if self._was_given(name, grid.reported[name])}
        has_moved = not changed.isdisjoint(POSITIONS)
        if (changed := changed & LIVE_FIELDS.keys()) or has_moved:
            columns = conditions(self.model, grid, changed) | self._load_voltages(grid, changed)
            if has_moved:
                self._tracker.devices_at(**{key: grid.reported[field] for field, key in POSITIONS.items()})
                columns |= _circuit(self.model, grid)
            self._tracker.update(**columns)
            self._tracker.move_from(self.last_published)
        self._given = grid.reported
        self._broken = True  # stays so if the solve raises, which may leave the tracker in any state
        if self._is_given_pairs:
            self._tracker.watch(pairs)
        result = self._tracker.solve(max_ms=max_ms)
        self._broken = False
        if result.status != "failed":
            self._vm_pu = result.buses.vm_pu
        return self.observer.restated(result) if self.observation and self.observer else result

    def learn(self) -> None:
        """Let feedback take in the last scan. The next solve does it, unless it was done before."""
        if self.observer:
            self.observer.learn(None if self._broken else self._tracker)

    def prepare(self) -> None:
        self.learn()
        if not self._broken:
            self._broken = True
            self._tracker.prepare()
            self._broken = False

    def withholds(self, result: Result, last: Result | None) -> bool:
        """Whether the result of the last solve is unfinished, and worse than holding the `last` setpoints."""
        if result.status != "partial" or not result.violations:
            return False
        if self.observation and self.observer:  # as the tracker has it, against the moved limits
            result = self.observer.newest or result
        return is_worse_than_holding(result, self._tracker.network, last, self.model.config.ratings)

    def note_published(self, result: Result, setpoints: dict[str, Any]) -> None:
        """What was withheld, or rests on the case file alone, says nothing of where the controls are."""
        if setpoints["based_on"] and not setpoints.get("withheld"):
            self.last_published = result

    def follow(self, old: "Solver") -> None:
        """Take over from the solver of before a reload what it knew of the plant."""
        old.learn()
        self.last_published, self.observer, self.on_compile = old.last_published, old.observer, old.on_compile

    def adopt(self, model: NetworkModel) -> None:
        """Go on from the last solution under a model whose case and solver's settings are the same."""
        self.model, self._given = model, {}

    def _was_given(self, name: str, column: Floats) -> bool:
        return name in self._given and column.tobytes() == self._given[name].tobytes()

    def _observed(self, grid: GridState) -> GridState:
        """With estimated loads, and limits moved by feedback."""
        observer, self.observer = self.observer, None  # one that raises an error is not used again
        if observer is None or observer.model is not self.model:
            observer = Observer(self.model, grid, observer, self.on_compile)
        self.observation, self.observer = observer.observe(grid), observer
        if estimate := self.observation.scan.solved:
            self._vm_pu = estimate.buses.vm_pu
        return observer.corrected(self.observation.grid)

    def _load_voltages(self, grid: GridState, changed: set[str]) -> dict[str, Floats]:
        """A reading is a load's power at the present voltage; the case's load is that at 1 per unit."""
        loads = self.model.network.loads
        if loads is None or loads.zip_shares is None or not changed & {"p_load_mw", "q_load_mvar"}:
            return {}
        is_read = ~(np.isnan(grid.reported["p_load_mw"]) & np.isnan(grid.reported["q_load_mvar"]))
        return {"load_vm_pu": np.where(is_read & (self._vm_pu > 0), self._vm_pu, 1.0)}

    def _new_tracker(self) -> opfcore.Tracker:
        return opfcore.Tracker(self.model.network, self.model.config.settings, clock=self._read_clock)

    def _read_clock(self) -> float:
        self.clock_readings.append(now := self._clock())
        return now
