"""Where the controlled taps, shifters, shunts and DC lines are, if no meter says.

They are either still where they were, or at their newest setpoints. The readings decide. A tap may also
be at a third place, which the voltages at its ends imply.
"""

import numpy as np

from opfcore import Result
from opfd.bus.columns import Bools, Floats
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel

Positions = dict[str, Floats]  # by field; NaN for the case's
LEAST_VM_PU = 0.5  # below it a bus is dead, or its meter is
CLEAR = 6.0  # standard deviations of a voltage's meter: a change of ratio that its ends show beyond doubt


class UnmeteredDevices:
    def __init__(self, model: NetworkModel) -> None:
        self._model, settings = model, model.settings
        self._has_any = bool(settings.taps or settings.shifters or settings.shunts or settings.dc_lines)
        self.assumed: Positions = {"dc_p_from_mw": np.full(len(model.controlled_dc_lines), np.nan)}
        taps = settings.taps
        self._tap_rows = np.array([int(each.branch) - 1 for each in taps], dtype=int)
        self._low, self._high = np.array([[each.min for each in taps], [each.max for each in taps]], float)
        self._step = (self._high - self._low) / np.array([(each.steps or np.inf) - 1 for each in taps])
        self._was_stray = np.zeros(len(taps), bool)

    def choices(self, measured: Positions, setpoints: Result | None) -> list[Positions]:
        """As they were, and then at the setpoints, if that differs."""
        if not self._has_any:
            return [self.assumed | measured]
        stayed = _under(measured, self.assumed)
        if setpoints is None:
            return [stayed]
        moved = _under(measured, _under(self._of(setpoints), self.assumed))
        is_same = all(np.array_equal(stayed[field], moved[field], equal_nan=True) for field in moved)
        return [stayed] if is_same else [stayed, moved]

    def ratios(self, measured_tap: Floats, vm_pu: Floats) -> Floats:
        """V_from / V_to of each controlled tap; NaN if it has a meter, or an end has no voltage."""
        ends = np.where(vm_pu > LEAST_VM_PU, vm_pu, np.nan)[self._model.ends["branch"][:, self._tap_rows]]
        return np.where(np.isnan(measured_tap[self._tap_rows]), ends[0] / ends[1], np.nan)

    def scaled(self, positions: Positions, factors: Floats) -> Positions | None:
        """With each tap so many times its ratio, at the nearest step. None unless one clearly moves."""
        tap = (self._taps(positions) * factors).clip(self._low, self._high)
        step = np.where(self._step > 0, self._step, np.nan)
        tap = np.where(step > 0, self._low + np.round((tap - self._low) / step) * step, tap)
        if not (moves := self._is_clear(tap - self._taps(positions))).any():
            return None
        column = positions["tap"].copy()
        column[self._tap_rows[moves]] = tap[moves]
        return positions | {"tap": column}

    def stray_taps(self, grid: GridState, setpoints: Result | None) -> Floats | None:
        """The assumed ratios that stand in for readings, so that a stuck tap is found and worked around.

        They are those that are clearly off their setpoints, have just come back, or are held for it.
        """
        rows = self._tap_rows
        if setpoints is None or not np.isnan(grid.reported["tap"][rows]).any():
            return None
        tap, wanted = self._taps(self.assumed), setpoints.branches.tap[rows]
        held = [hold.id - 1 for hold in grid.holds if hold.column == "tap" and hold.cause == "not_following"]
        is_stray = (wanted > 0) & (self._is_clear(tap - wanted) | np.isin(rows, held))
        counts, self._was_stray = is_stray | self._was_stray, is_stray
        if not counts.any():
            return None
        column: Floats = np.full(len(grid.reported["tap"]), np.nan)
        column[rows[counts]] = tap[counts]
        return column

    def _taps(self, positions: Positions) -> Floats:
        tap = positions["tap"][self._tap_rows]
        return np.where(np.isnan(tap), self._model.network.branches.tap[self._tap_rows], tap)

    def _is_clear(self, change: Floats) -> Bools:
        return np.abs(change) > CLEAR * self._model.config.meters.vm_pu

    def _of(self, setpoints: Result) -> Positions:
        buses, branches, lines = self._model.network.buses, setpoints.branches, setpoints.dc_lines
        is_set = np.isin(branches.id, setpoints.controlled_branches) & (branches.tap > 0)
        b_mvar = np.full(len(buses), np.nan)
        b_mvar[buses.rows(setpoints.shunts.bus)] = setpoints.shunts.b_mvar
        return {
            "tap": np.where(is_set, branches.tap, np.nan),
            "shift_deg": np.where(is_set, branches.shift_deg, np.nan),
            "shunt_b_mvar": b_mvar,
            "dc_p_from_mw": np.where(self._model.controlled_dc_lines, lines.p_from_mw, np.nan),
        }


def _under(first: Positions, rest: Positions) -> Positions:
    return rest | {field: np.where(np.isnan(own), rest.get(field, own), own) for field, own in first.items()}
