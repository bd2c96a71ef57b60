"""The power flow near a solution, with its controls at other values."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from opfcore.arrays import Floats
from opfcore.errors import InputError
from opfcore.grid.devices import DeviceKind
from opfcore.model.limits import DEGREES
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.report import report
from opfcore.results.result import Result


class FlowAtControls:
    """Keeps the factors from one flow to the next, while the same buses hold their voltages."""

    def __init__(self) -> None:
        self._last: PowerFlow | None = None

    def solve(self, problem: Problem, near: Solution, given: dict[str, ArrayLike | None]) -> Result:
        """`given` has the keywords of `Tracker.flow_at`."""
        solver, last = PowerFlow(problem, at=moved_controls(problem, near, given)), self._last
        if (
            last
            and last.problem.topology is problem.topology
            and not len(solver.jacobian.sharing.bus)
            and np.array_equal(last.jacobian.holds_vm, solver.jacobian.holds_vm)
        ):
            solver.jacobian = last.jacobian
        self._last = solver
        return report(problem, solver.solve(near), solver.spent, is_flow=True)


def moved_controls(problem: Problem, near: Solution, given: dict[str, ArrayLike | None]) -> Solution:
    case, base, controls, devices = problem.case, problem.network.base_mva, problem.controls, problem.devices

    def column(name: str, count: int, scale: float = 1.0) -> Floats:
        values = np.full(count, np.nan) if given.get(name) is None else np.asarray(given[name], dtype=float)
        if values.shape != (count,):
            raise InputError(f"{name} must be {count} numbers, but has shape {values.shape}")
        return values / scale

    def over(values: Floats, old: Floats) -> Floats:
        """The working network may have further units, which stay as they are."""
        new = old.copy()
        np.copyto(new[: len(values)], values, where=values == values)
        return new

    units, vm, positions = len(case.gens), near.vm.copy(), near.devices.copy()
    setpoints = column("vm_pu", units)
    is_set = controls.regulates[:units] & (setpoints > 0)
    vm[controls.pilot[:units][is_set]] = setpoints[is_set]
    # A device with no value is where the network has it.
    for kind, name, own, scale in (
        (DeviceKind.TAP, "tap", case.branches.tap, 1.0),
        (DeviceKind.SHIFTER, "shift_deg", case.branches.shift_deg, DEGREES),
        (DeviceKind.SHUNT, "shunt_b_mvar", np.zeros(len(case.buses)), base),
    ):
        if (is_kind := devices.kind == kind).any():
            positions[is_kind] = over(column(name, len(own), scale), own / scale)[devices.row[is_kind]]
    dc_p = None
    if links := problem.dc_links:
        dc_p = over(column("dc_p_from_mw", len(links.schedule), base), links.schedule)
    p, q = over(column("p_mw", units, base), near.p), over(column("q_mvar", units, base), near.q)
    return replace(near, vm=vm, p=p, q=q, devices=positions, dc_p=dc_p, unserved=None, surplus=None)
