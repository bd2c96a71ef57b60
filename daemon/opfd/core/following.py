"""Finds the controls that do not follow their setpoints, and tries them until they do again.

    following --off its setpoint and no nearer for a horizon--> paused <--each horizon--> retried
    paused or retried --it has moved towards the setpoint that it missed--> following

Times are the stamps of the readings, so a feed that is silent, or faster than real time, is judged alike.
"""

from collections.abc import Iterable, Iterator
from math import copysign
from typing import NamedTuple

import numpy as np
from msgspec import structs

from opfcore import Result
from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.controls import ControlKind, slack_units
from opfd.core.fields import FIELDS
from opfd.core.grid_state import GridState
from opfd.core.imposed import Hold
from opfd.core.manual import sigma
from opfd.core.model import NetworkModel
from opfd.core.telemetry import TelemetryMessage

SIGMAS = 3.0  # of the meter, within which a control is at its setpoint
POWER_SHARE = 0.02  # of a unit's capacity on top of that, for frequency control; of the load, for the slack
VOLTAGE_PU = 0.004  # likewise, for a regulator's droop
STAYS_OFF = 0.6  # of its tolerance: a voltage that was off still is so beyond this
AT_LIMIT = 0.05  # of its reactive range: a unit that is so near its limit cannot be asked to hold a voltage
SHARE_MARGIN = 1.5  # a unit may take so many times the usual part of an imbalance
LEAST_SHARING = 3  # units, for a median to tell what is usual

Cell = tuple[str, int, str]
Stamped = list[tuple[float, Ints | slice]]  # the stamp of each message, and the rows that it reports


class _Timer(NamedTuple):
    since: float  # a reading's stamp
    start: float  # the reading then
    side: float  # of the setpoint that it was on; for a hold, how far its own setpoint jumped then
    readings: int = 1


class _Scan(NamedTuple):
    """Of one kind of control."""

    measured: Floats
    wanted: Floats
    off: Floats  # how far it is from all that lies between its last two setpoints
    tolerance: Floats


class Following:
    def __init__(self, model: NetworkModel, kinds: Iterable[ControlKind]) -> None:
        config, gens = model.config, model.network.gens
        self._model, self._readings = model, config.following.readings
        self._readings_stand = config.estimator.max_age_s == np.inf  # the feed reports only changes
        horizon_s = config.following.horizon_s
        self._horizon_s = config.setpoints.ramp_horizon_s if horizon_s is None else horizon_s
        # A unit's reactive output follows from its voltage, or is a small matter.
        self._kinds = [kind for kind in kinds if kind.column != "q_mvar" and config.following.enabled]
        load = np.abs(model.network.buses.p_load_mw).sum()
        # A capacity beyond the whole load is a placeholder.
        self._capacity = np.maximum(np.abs(gens.p_max_mw), np.abs(gens.p_min_mw)).clip(1e-9, load or 1.0)
        self._is_slack = slack_units(model)
        self._leeway = POWER_SHARE * np.where(self._is_slack, load, self._capacity)
        self._timers: dict[Cell, _Timer] = {}

    def pause(self, holds: tuple[Hold, ...]) -> tuple[Hold, ...]:
        """With the loop open, nothing is expected to follow, and nothing can be tried."""
        self._timers = {}
        if all(hold.retry is None for hold in holds):
            return holds
        return tuple(structs.replace(hold, retry=None) for hold in holds)

    def review(
        self,
        holds: tuple[Hold, ...],
        grid: GridState,
        messages: list[TelemetryMessage],
        applied: tuple[Result, Result],
    ) -> tuple[Hold, ...]:
        """The holds from now on. `messages` came between the two results that were `applied`."""
        new = {hold.cell: hold for hold in holds}
        for kind in self._kinds:
            if readings := self._readings_of(kind, grid, messages):
                self._review(kind, self._scan(kind, grid, applied), new, grid, readings)
        return holds if tuple(new.values()) == holds else tuple(new.values())

    def forget(self, table: str, number: int) -> None:
        """Give an element a whole horizon again."""
        self._timers = {cell: timer for cell, timer in self._timers.items() if cell[:2] != (table, number)}

    def _readings_of(self, kind: ControlKind, grid: GridState, messages: list[TelemetryMessage]) -> Stamped:
        if kind.resolution is not None or self._readings_stand:  # a position is often sent only as it changes
            is_read = messages and not np.isnan(grid.reported[kind.meter]).all()
            return [(messages[-1].stamp_s, slice(None))] if is_read else []
        table, column = _reported_as(kind)
        return [
            (message.stamp_s, part.columns[column].rows)
            for message in messages
            for part in message.tables
            if part.table == table and column in part.columns
        ]

    def _scan(self, kind: ControlKind, grid: GridState, applied: tuple[Result, Result]) -> _Scan:
        measured, (before, wanted) = (
            kind.measured(grid),
            (kind.setpoints(self._model, each) for each in applied),
        )
        off = measured - measured.clip(np.minimum(before, wanted), np.maximum(before, wanted))
        noise = SIGMAS * sigma(kind, measured, self._model.config.meters)
        if kind.resolution is not None:
            tolerance = np.where(kind.resolution > 0, kind.resolution / 2, np.inf)
        elif kind.column == "vm_pu":
            tolerance = np.full(len(off), noise + VOLTAGE_PU)
        else:
            tolerance = noise + (self._leeway if kind.table == "gens" else POWER_SHARE * np.abs(wanted))
        return _Scan(measured, wanted, off, tolerance)

    def _review(
        self, kind: ControlKind, scan: _Scan, holds: dict[Cell, Hold], grid: GridState, readings: Stamped
    ) -> None:
        model, is_off = self._model, kind.is_control & (np.abs(scan.off) > scan.tolerance)
        if not (holds or self._timers or is_off.any()):
            return
        known = [
            cell[1] for cell in holds.keys() | self._timers.keys() if cell[::2] == (kind.table, kind.column)
        ]
        if kind.column == "vm_pu":  # its meter's noise must not start a horizon again and again
            rows = [model.row(kind.table, each) for each in known]
            is_off[rows] = np.abs(scan.off[rows]) > scan.tolerance[rows] * STAYS_OFF
        if is_off.any() and kind.table == "gens":
            is_off &= (
                self._can_regulate(scan, grid) if kind.column == "vm_pu" else self._is_unexplained(scan, grid)
            )
        read_at, due = _read_at(kind, grid, readings), []
        for row in sorted(
            {*np.flatnonzero(is_off).tolist(), *(model.row(kind.table, each) for each in known)}
        ):
            hold = holds.get(cell := (kind.table, int(model.ids[kind.table][row]), kind.column))
            if np.isnan(read_at[row] + scan.off[row]):
                continue
            if hold is None and is_off[row]:
                if self._is_overdue(cell, read_at[row], scan, row):
                    due.append(row)
            elif hold is None or hold.cause == "manual":
                self._timers.pop(cell, None)
            elif (hold := self._tried(hold, read_at[row], scan, row)) is None:
                del holds[cell]
                self._timers.pop(cell, None)
            else:
                holds[cell] = hold
        for hold in self._new_holds(kind, scan, due):
            holds[hold.cell], row = hold, model.row(kind.table, hold.id)
            self._timers[hold.cell] = _Timer(read_at[row], hold.value, hold.value - scan.wanted[row])

    def _is_overdue(self, cell: Cell, time: float, scan: _Scan, row: int) -> bool:
        timer, side, at = self._timers.get(cell), copysign(1, scan.off[row]), scan.measured[row]
        if timer is None or timer.side != side or side * (timer.start - at) > scan.tolerance[row]:
            self._timers[cell] = _Timer(time, at, side)
            return False
        return self._has_run_out(cell, time)

    def _has_run_out(self, cell: Cell, time: float) -> bool:
        timer = self._timers[cell]
        self._timers[cell] = timer = timer._replace(since=min(timer.since, time), readings=timer.readings + 1)
        return time - timer.since >= self._horizon_s and timer.readings >= self._readings

    def _new_holds(self, kind: ControlKind, scan: _Scan, due: list[int]) -> Iterator[Hold]:
        for row in due:
            is_fixed = True
            if kind.column == "p_mw" and self._is_slack[row]:
                # Unless others make up for it, it carries what the model misses, and would go on doing so.
                is_fixed = bool(abs(np.nansum(scan.off)) < abs(scan.off[row]) / 2)
            cell = kind.table, int(self._model.ids[kind.table][row]), kind.column
            yield Hold(
                *cell, "not_following", float(scan.measured[row]), float(scan.wanted[row]), None, is_fixed
            )

    def _tried(self, hold: Hold, time: float, scan: _Scan, row: int) -> Hold | None:
        """None if it follows again."""
        assert hold.wanted is not None
        at, tolerance, missed = (
            float(scan.measured[row]),
            float(scan.tolerance[row]),
            hold.wanted - hold.value,
        )
        if not hold.is_fixed:
            return hold if abs(scan.off[row]) > tolerance / 2 else None
        if (at - hold.value) * copysign(1, missed) > min(tolerance, abs(missed) / 2):
            return None
        timer = self._timers.setdefault(hold.cell, _Timer(time, at, 0.0, 0))
        if not self._has_run_out(hold.cell, time):
            return hold
        self._timers[hold.cell] = _Timer(time, at, at - hold.value if hold.retry is not None else 0.0)
        if hold.retry is not None:
            return structs.replace(hold, value=at, retry=None)
        # If the reading has moved with the setpoint, the meter is off, and a hold would chase it for ever.
        if abs(timer.side) > tolerance and 0.5 < (at - timer.start) / timer.side < 1.5:
            return structs.replace(hold, is_fixed=False)
        retry = at + copysign(min(2 * tolerance, abs(hold.wanted - at)), missed)
        return structs.replace(hold, value=at, retry=retry)

    def _can_regulate(self, scan: _Scan, grid: GridState) -> Bools:
        """False unless its reactive output is measured, and short of the limit that would excuse it."""
        q_mvar, low, high = grid.reported["q_mvar"], grid.values["q_min_mvar"], grid.values["q_max_mvar"]
        room = np.where(scan.off < 0, high - q_mvar, q_mvar - low)
        meters = self._model.config.meters
        noise = SIGMAS * (meters.power_share * np.abs(q_mvar) + meters.power_mw)
        return room > noise + AT_LIMIT * np.minimum(high - low, self._capacity)

    def _is_unexplained(self, scan: _Scan, grid: GridState) -> Bools:
        """Units make up for one that is off, and for load that the model lacks: all by size, or the slack."""
        off, tolerance = scan.off.copy(), scan.tolerance
        for side, bound in ((1, "p_max_mw"), (-1, "p_min_mw")):
            has_room = (side * (grid.values[bound] - scan.wanted) > tolerance) & ~np.isnan(off)
            if np.count_nonzero(has_room) >= LEAST_SHARING:
                usual = max(float(np.median((side * scan.off / self._capacity)[has_room])), 0.0)
                off -= side * (side * off).clip(0, SHARE_MARGIN * usual * self._capacity)
        others = -np.nansum(off[~self._is_slack])
        off[self._is_slack] -= off[self._is_slack].clip(min(others, 0.0), max(others, 0.0))
        return np.abs(off) > tolerance


def _read_at(kind: ControlKind, grid: GridState, readings: Stamped) -> Floats:
    """The stamp of each control's newest reading among these; NaN if it has none that counts."""
    times = np.full(len(grid.reported[kind.meter]), np.nan)
    for time, rows in readings:
        times[rows] = time
    times[grid.held.get(_reported_as(kind)[0], False) | grid.is_overridden(kind.meter)] = np.nan
    return times if kind.meter_rows is None else times[kind.meter_rows]


def _reported_as(kind: ControlKind) -> tuple[str, str]:
    return FIELDS[kind.meter].reported_as or ("", "")
