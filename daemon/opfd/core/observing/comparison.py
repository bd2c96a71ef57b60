"""Sets a scan's readings beside the model's power flow at the same loads and controls, for feedback."""

import numpy as np

from opfcore import Result, Tracker
from opfd.bus.columns import Floats, Ints
from opfd.core.fields import FLOWS, STATES
from opfd.core.grid_state import GridState
from opfd.core.model import NetworkModel
from opfd.core.observing.feedback import Feedback
from opfd.core.observing.observation import Observation
from opfd.core.observing.scanner import CONFIRMED, Scan
from opfd.core.observing.unit_positions import Placed, UnitPositions


class Comparison:
    def __init__(self, model: NetworkModel) -> None:
        self.units = UnitPositions(model)

    def teach(
        self, feedback: Feedback, tracker: Tracker, observation: Observation, setpoints: Result
    ) -> None:
        """The tracker has the scan's loads, and the `setpoints` were the newest when it was read."""
        if observation.scan.is_partial:
            return
        scan, grid = _metered(observation.scan, observation.grid), observation.grid
        is_doubted = observation.failure or any(
            field in STATES and each.scans < CONFIRMED for (field, _), each in scan.suspects.items()
        )
        if not is_doubted and (placed := self.units.place(scan, setpoints, feedback.model.config.meters)):
            flow = tracker.flow_at(p_mw=placed.p_mw, q_mvar=placed.q_mvar, vm_pu=placed.vm_pu, **scan.devices)
            if flow.status != "failed":
                _compare(feedback, scan, grid, placed, flow)
        feedback.fade(_without_bad(scan))


def _compare(feedback: Feedback, scan: Scan, grid: GridState, placed: Placed, flow: Result) -> None:
    feedback.learn(_with_stand_ins(scan, feedback.model.ends["branch"]), flow, grid)
    is_slack = (flow.gens.vm_pu > 0) & ~np.isclose(flow.gens.p_mw, placed.p_mw, rtol=1e-12)
    # A control that is off its setpoint must not pass for scatter of the loads.
    is_off = (placed.is_off[0] & ~is_slack) | placed.is_off[1]
    if not is_off.any() and _has_same_positions(flow, placed.setpoints):
        feedback.learn_scatter(flow, placed.setpoints)
    if estimate := scan.solved:
        stands_in = np.isnan(scan.readings["p_mw"]) & (len(estimate.unobservable) == 0)
        feedback.learn_balance(
            np.where(stands_in, estimate.gens.p_mw, scan.sound["p_mw"]), is_slack, flow, grid
        )


def _has_same_positions(one: Result, other: Result) -> bool:
    """Of breakers, taps, shifters and shunts."""
    pairs = (
        (one.branches.tap, other.branches.tap),
        (one.branches.shift_deg, other.branches.shift_deg),
        (one.shunts.b_mvar, other.shunts.b_mvar),
    )
    return all(a.shape == b.shape and np.allclose(a, b, atol=1e-3) for a, b in pairs)


def _with_stand_ins(scan: Scan, ends: Ints) -> dict[str, Floats]:
    """The sound readings, and the estimate where there is no meter. That shows only a part of an offset."""
    if (estimate := scan.solved) is None:
        return scan.sound
    buses, branches = scan.unmetered(ends)
    columns = {name: np.where(branches, getattr(estimate.branches, name), scan.sound[name]) for name in FLOWS}
    return scan.sound | columns | {"vm_pu": np.where(buses, estimate.buses.vm_pu, scan.sound["vm_pu"])}


def _metered(scan: Scan, grid: GridState) -> Scan:
    """An operator's value does not answer to the setpoints, so its offset would wind up."""
    if not (fields := grid.overridden.keys() & scan.readings.keys()):
        return scan
    readings, sound = (
        columns | {field: np.where(grid.overridden[field], np.nan, columns[field]) for field in fields}
        for columns in (scan.readings, scan.sound)
    )
    return scan._replace(readings=readings, sound=sound)


def _without_bad(scan: Scan) -> dict[str, Floats]:
    readings = (
        {field: column.copy() for field, column in scan.readings.items()} if scan.suspects else scan.readings
    )
    for (field, row), suspect in scan.suspects.items():
        if field in readings and not suspect.is_corroborated:
            readings[field][row] = np.nan
    return readings
