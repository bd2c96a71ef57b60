"""Holds each manual control where it was last measured, or else where it was last set."""

import numpy as np

from opfcore import Meters, Result
from opfd.bus.columns import Floats
from opfd.core.controls import ControlKind
from opfd.core.fields import MANUAL
from opfd.core.grid_state import GridState
from opfd.core.imposed import Hold
from opfd.core.model import NetworkModel

# A plant that knows nothing of an operator's command goes on applying setpoints. If those were its own
# noisy readings, it would wander. So there a reading counts only beyond so many standard deviations.
DEADBAND_SIGMAS = 4.0


def manual_holds(
    model: NetworkModel,
    kind: ControlKind,
    grid: GridState,
    before: dict[tuple[str, int, str], Hold],
    last: Result | None,
) -> list[Hold]:
    """Those of one kind, on a grid state with its overrides. One that is unchanged keeps its identity."""
    field = MANUAL.get(kind.table)
    if field is None or not len(rows := np.flatnonzero(kind.is_control & (grid.values[field] != 0))):
        return []
    measured, holds = kind.measured(grid), []
    if kind.meter_rows is not None:
        # A voltage at its limit reads beyond it half of the time. A true excess is alarmed as measured.
        inside = measured.clip(*(grid.values[end][kind.meter_rows] for end in ("vm_min_pu", "vm_max_pu")))
        is_noise = np.abs(measured - inside) <= DEADBAND_SIGMAS * model.config.meters.vm_pu
        measured = np.where(is_noise, inside, measured)
    is_commanded = grid.is_overridden(field) & ~np.isnan(measured)
    deadband = np.where(is_commanded, DEADBAND_SIGMAS * sigma(kind, measured, model.config.meters), 0.0)
    setpoints = kind.setpoints(model, last)
    at = np.where(np.isnan(measured), np.where(np.isnan(setpoints), kind.in_case, setpoints), measured)
    for row, number in zip(rows.tolist(), model.ids[kind.table][rows].tolist(), strict=True):
        hold = before.get(cell := (kind.table, number, kind.column))
        if hold is None or hold.cause != "manual" or abs(measured[row] - hold.value) > deadband[row]:
            hold = Hold(*cell, "manual", float(at[row]))
        holds.append(hold)
    return holds


def sigma(kind: ControlKind, values: Floats, meters: Meters) -> Floats | float:
    """The standard deviation of these readings. A device's position is exact."""
    if kind.resolution is not None:
        return 0.0
    return meters.vm_pu if kind.unit == "pu" else meters.power_share * np.abs(values) + meters.power_mw
