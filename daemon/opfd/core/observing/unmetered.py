"""Where the controlled taps, shifters, shunts and DC lines are, if no meter says.

They are either still where they were, or at their newest setpoints. The readings decide.
"""

import numpy as np

from opfcore import Result
from opfd.bus.columns import Floats
from opfd.core.model import NetworkModel

Positions = dict[str, Floats]  # by field; NaN for the case's


class UnmeteredDevices:
    def __init__(self, model: NetworkModel) -> None:
        self._model, settings = model, model.settings
        self._has_any = bool(settings.taps or settings.shifters or settings.shunts or settings.dc_lines)
        self.assumed: Positions = {"dc_p_from_mw": np.full(len(model.controlled_dc_lines), np.nan)}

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
