"""Narrows the bounds of voltage setpoints and stepped devices to a window around an earlier answer."""

from dataclasses import replace

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.devices import Devices
from opfcore.model.limits import LIMIT_KINDS, REACTIVE, VOLTAGE
from opfcore.problem.problem import Problem
from opfcore.results.result import Result
from opfcore.results.violations import given_way

WIDENINGS = 4.0, 16.0, np.inf  # of the voltages' window, in turn, while it is the cause of grave violations
# A method stops when little is left to gain within the bounds. In a narrow window that is so at once, and
# the voltages would stay short of the optimum. So the gap is cut by the window's share of a usual move.
USUAL_MOVE, LEAST_GAP_SHARE = 0.1, 0.01  # per unit; and the share at which a first solve's gap is reached
LEAST_RELIEF = 0.1  # of their penalties: what widening must be predicted to save, to be called their cause


class MoveLimits:
    def __init__(self, problem: Problem) -> None:
        self._limit, self._widening = problem.settings.move_limit, 1.0
        # Where the windows are. NaN is for none.
        self._vm, self._devices = np.full(len(problem.demand), np.nan), np.full(len(problem.devices), np.nan)

    def centre_on(self, problem: Problem, last: Result | None, measured: Floats) -> None:
        """A bus that was dead has no window. A device that was out of service is where it was left."""
        self._widening = 1.0
        if last and _has_elements_of(problem, last):
            self._vm = np.where(last.buses.vm_pu > 0, last.buses.vm_pu, np.nan)
            running = last.gens.vm_pu > 0  # at a reactive limit, its setpoint differs from its bus's voltage
            self._vm[last._problem.topology.gen_bus[running]] = last.gens.vm_pu[running]
        else:
            self._vm[:] = self._devices[:] = np.nan
        for values in (device_values(problem, last), measured):
            np.copyto(self._devices, values, where=~np.isnan(values))

    def narrowed(self, problem: Problem, before: Problem) -> Problem:
        """Devices keep their identity from the problem `before` if their windows are the same."""
        controls, devices, warnings = problem.controls, problem.devices, problem.warnings
        share = 1.0
        if self._limit.vm_pu and not np.isnan(self._vm).all():
            centre, reach = np.where(controls.regulated, self._vm, np.nan), self._limit.vm_pu * self._widening
            share = min(max(reach / USUAL_MOVE, LEAST_GAP_SHARE), 1.0)
            low, high = _window(centre, reach, controls.vm_min, controls.vm_max)
            controls = replace(controls, vm_min=low, vm_max=high)
        if self._widening > 1:
            cause = "with it there is no power flow, or load is unserved, or a unit passes a reactive limit"
            warnings = (*warnings, f"move_limit.vm_pu was relaxed for this tick: {cause}")
        if self._limit.steps and devices.step.any():
            devices = self._narrowed_devices(devices, before.devices)
        return replace(problem, controls=controls, devices=devices, warnings=warnings, gap_share=share)

    def widen(self, result: Result) -> bool:
        """Widen the voltages' window if the result shows that it must give way; whether it was."""
        if not self._limit.vm_pu or self._widening == np.inf or np.isnan(self._vm).all():
            return False
        wider = np.inf if result.status == "failed" else next(w for w in WIDENINGS if w > self._widening)
        if result.status != "failed" and not self._is_cause(result, self._limit.vm_pu * self._widening):
            return False
        self._widening = wider
        return True

    def _is_cause(self, result: Result, reach: float) -> bool:
        """By the shadow prices of the window's edges."""
        buses, grave = result._problem.network.buses, ("load_unserved", *REACTIVE.sides)
        penalty = sum(each.penalty for each in given_way(result) if each.kind in grave)
        if result.status != "violated" or not penalty:
            return False
        limits = [limit for limit in result.binding if LIMIT_KINDS[limit.kind] is VOLTAGE]
        rows, saving = buses.rows([limit.element_id for limit in limits]), 0.0
        for limit, row in zip(limits, rows, strict=True):
            bound = (buses.vm_max_pu if limit.kind == "voltage_high" else buses.vm_min_pu)[row]
            saving += limit.price * min(abs(bound - limit.limit), (WIDENINGS[0] - 1) * reach)
        return saving > LEAST_RELIEF * penalty

    def _narrowed_devices(self, devices: Devices, before: Devices) -> Devices:
        centre = np.where(devices.step > 0, devices.nearest(self._devices), np.nan)
        low, high = _window(centre, (self._limit.steps or 0) * devices.step, devices.low, devices.high)
        if np.array_equal(low, before.low) and np.array_equal(high, before.high):
            return before
        return replace(devices, low=low, high=high, start=devices.start.clip(low, high))


def device_values(problem: Problem, result: Result | None) -> Floats:
    """Where a result has this problem's devices; NaN for one that it says nothing of."""
    network, devices = problem.network, problem.devices
    if not (len(devices) and result and _has_elements_of(problem, result)):
        return np.full(len(devices), np.nan)
    b_mvar, branches = np.zeros(len(network.buses)), result.branches
    if len(result.shunts.bus):
        b_mvar[network.buses.rows(result.shunts.bus)] = result.shunts.b_mvar
    tap, shift_deg = np.where(branches.tap > 0, [branches.tap, branches.shift_deg], np.nan)
    return devices.picked(tap, shift_deg, np.where(result.buses.vm_pu > 0, b_mvar, np.nan), network.base_mva)


def _has_elements_of(problem: Problem, result: Result) -> bool:
    network = problem.network
    return np.array_equal(result.buses.id, network.buses.id) and len(result.branches.id) == len(
        network.branches
    )


def _window(centre: Floats, reach: Floats | float, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds never give way, so a centre far outside them leaves only the nearest. fmax passes over NaN."""
    return np.minimum(np.fmax(centre - reach, low), high), np.maximum(np.fmin(centre + reach, high), low)
