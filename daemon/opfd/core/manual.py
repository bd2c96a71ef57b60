"""Holds each manual control where it was last measured, or else where it was last set."""

import numpy as np

from opfcore import Meters, Result
from opfd.bus.columns import Bools, Floats
from opfd.core.controls import ControlKind, slack_units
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
    *,
    is_applied: bool,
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
    if is_applied and (kind.table, kind.column) == ("gens", "p_mw"):
        deadband[_is_balancing(model, kind, measured, setpoints)] = np.inf
    at = np.where(np.isnan(measured), np.where(np.isnan(setpoints), kind.in_case, setpoints), measured)
    for row, number in zip(rows.tolist(), model.ids[kind.table][rows].tolist(), strict=True):
        hold = before.get(cell := (kind.table, number, kind.column))
        if hold is None or hold.cause != "manual" or abs(measured[row] - hold.value) > deadband[row]:
            hold = Hold(*cell, "manual", float(at[row]))
        holds.append(hold)
    return holds


def _is_balancing(model: NetworkModel, kind: ControlKind, measured: Floats, setpoints: Floats) -> Bools:
    """The slack's units that are off their setpoints, while the other units do not make up for that.

    Such a unit takes load that the model lacks. If its hold followed, it would take as much again each tick.
    """
    off = measured - setpoints
    if np.count_nonzero(is_read := ~np.isnan(off)) < 2:
        return np.zeros(len(off), bool)
    noise = DEADBAND_SIGMAS * np.linalg.norm(sigma(kind, measured[is_read], model.config.meters))
    made_up = -np.sign(off) * (off[is_read].sum() - off)
    return slack_units(model) & (made_up < np.maximum(np.abs(off) / 2, noise))


def sigma(kind: ControlKind, values: Floats, meters: Meters) -> Floats | float:
    """The standard deviation of these readings. A device's position is exact."""
    if kind.resolution is not None:
        return 0.0
    return meters.vm_pu if kind.unit == "pu" else meters.power_share * np.abs(values) + meters.power_mw
