"""Where the units are, for the model's power flow that feedback compares with the plant.

A unit that follows is at its setpoint, which is exact: the newest, or an earlier one if the plant lags.
Its estimate is not: it is bent to fit the wrong impedances, and would hide a part of the offsets. A unit that
is on its way, or whose loop is open, is where it is estimated to be, so that no offset winds up.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from opfcore import Estimate, Meters, Result
from opfd.bus.columns import Bools, Floats, Ints
from opfd.core.model import NetworkModel
from opfd.core.observing.scanner import Scan

# In standard deviations of its meter, how far a control that follows may be from its setpoint: in one scan,
# and in the running mean that has this gain.
MOST_GAP, MOST_MEAN_GAP, MEAN_GAIN = 4.0, 1.0, 0.15
CLEAR_GAP = 1.5  # likewise, of its estimate
LEAST_FOLLOWING = 0.6  # of the controls: where fewer are at their setpoints, those are there by chance
VOLTAGE_DROP_PU = 0.03  # between a unit's bus and the nearest meters
MOST_LAG = 4  # scans
LAG_GAIN = 0.1  # of the running misfit of each lag


class Placed(NamedTuple):
    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats  # of each unit's regulated bus
    setpoints: Result  # that are in force
    is_off: Bools  # by row, whether each unit's power, and its voltage, is clearly not at those


class UnitPositions:
    def __init__(self, model: NetworkModel) -> None:
        gens = model.network.gens
        self.bus: Ints = model.network.buses.rows(
            gens.bus if gens.regulated_bus is None else gens.regulated_bus
        )
        self._ends = model.ends
        self._mean_gaps = np.zeros((2, len(gens)))
        self._recent: deque[Result] = deque(maxlen=MOST_LAG + 1)  # the newest first
        self._misfits = np.zeros(MOST_LAG + 1)

    def place(self, scan: Scan, newest: Result, meters: Meters) -> Placed | None:
        """None if nothing tells where they are."""
        setpoints = self._in_force(scan.sound["p_mw"], newest, meters)
        wanted = np.array([setpoints.gens.p_mw, setpoints.gens.vm_pu])
        read = np.array([scan.sound["p_mw"], scan.sound["vm_pu"][self.bus]])
        if scan.solved:
            seen = np.array([scan.believed("p_mw"), scan.believed("vm_pu")[self.bus]])
            q_mvar = scan.believed("q_mvar")
        else:
            seen = np.array([scan.readings["p_mw"], scan.readings["vm_pu"][self.bus]])
            q_mvar = np.where(
                np.isnan(scan.readings["q_mvar"]), setpoints.gens.q_mvar, scan.readings["q_mvar"]
            )
        sigma = np.array([meters.sigma("p_mw", wanted[0]), meters.sigma("vm_pu", wanted[1])])
        if scan.solved and scan.solved.model_error and (is_unread := np.isnan(read)).any():
            sigma += is_unread * self._bend(scan.solved)
        gap = (np.where(np.isnan(read), seen, read) - wanted) / sigma
        is_known = (gap == gap) & (wanted[1] > 0)
        mean = self._mean_gaps
        np.copyto(mean, mean + MEAN_GAIN * (gap.clip(-MOST_GAP, MOST_GAP) - mean), where=is_known)
        follows = (np.abs(gap) < MOST_GAP) & (np.abs(mean) < MOST_MEAN_GAP)
        is_closed: Bools = (follows & is_known).sum(axis=1) >= LEAST_FOLLOWING * is_known.sum(axis=1)
        if not is_known.any() or (np.isnan(seen)[:, wanted[1] > 0].any() and not is_closed.all()):
            return None
        p_mw, vm_pu = np.where((follows & is_closed[:, None]) | np.isnan(seen), wanted, seen)
        is_off = (np.abs([p_mw, vm_pu] - wanted) > CLEAR_GAP * sigma) & (wanted[1] > 0)
        return Placed(p_mw, q_mvar, vm_pu, setpoints, is_off)

    def _bend(self, estimate: Estimate) -> Floats:
        """How far wrong impedances may move the estimates of each unit's power and voltage."""
        ends, through = self._ends["branch"].ravel(), np.zeros(len(estimate.buses.id))
        np.maximum.at(through, ends, np.tile(np.abs(estimate.branches.p_from_mw), 2))
        scale = np.array([through[self._ends["gen"][0]], np.full(len(self.bus), VOLTAGE_DROP_PU)])
        return estimate.model_error * scale

    def _in_force(self, p_mw: Floats, newest: Result, meters: Meters) -> Result:
        """Of the recent setpoints, those of the lag that has fitted the units' outputs best."""
        if self._recent and not np.array_equal(self._recent[0].gens.vm_pu > 0, newest.gens.vm_pu > 0):
            self._recent.clear()
        self._recent.appendleft(newest)
        lags = np.minimum(np.arange(MOST_LAG + 1), len(self._recent) - 1)
        gaps = (np.array([self._recent[lag].gens.p_mw for lag in lags]) - p_mw) / meters.sigma("p_mw", p_mw)
        self._misfits += LAG_GAIN * (np.nansum(np.minimum(gaps**2, MOST_GAP**2), axis=1) - self._misfits)
        return self._recent[lags[self._misfits.argmin()]]
