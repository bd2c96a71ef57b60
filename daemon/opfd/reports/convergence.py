"""A method's way to the optimum, cycle by cycle."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

import opfcore
from opfcore import Network, Result, Settings, Violation


class Stage(NamedTuple):
    """A power flow on the way, with the work done up to it."""

    cycles: int
    factorizations: int
    solve_ms: float
    status: str
    objective: float
    excess: float  # the worst over any limit, per unit or radians
    controls: tuple[float, ...] = ()  # of a problem with two


class Trace(NamedTuple):
    method: str
    stages: list[Stage]  # empty if the method found no power flow
    last: Result | None

    def after(self, cycles: int) -> Stage | None:
        return next((stage for stage in reversed(self.stages) if stage.cycles <= cycles), None)


def trace(
    network: Network, settings: Settings, max_cycles: int, watched: tuple[opfcore.Control, ...] = ()
) -> Trace:
    """Solve one cycle at a time. A cycle after which no power flow can be closed leaves no stage."""
    tracker, stages, last = opfcore.Tracker(network, settings), [], None
    cycles, factorizations, solve_ms = 0, 0, 0.0
    for budget in [0] * (settings.method != "newton") + [1] * max_cycles:
        result = tracker.solve(max_cycles=budget)
        stood_in = any("newton was used" in warning for warning in result.warnings)
        if stood_in or result.cycles < budget:
            break
        cycles, factorizations = cycles + result.cycles, factorizations + result.factorizations
        solve_ms += result.solve_ms
        if result.status != "failed":
            excess = max(
                (per_unit_excess(network, violation) for violation in result.violations), default=0.0
            )
            values = tuple(value_of(control, result) for control in watched)
            stages.append(
                Stage(cycles, factorizations, solve_ms, result.status, result.objective, excess, values)
            )
            last = result
        if result.status in ("optimal", "violated"):
            break
    return Trace(settings.method, stages, last)


def per_unit_excess(network: Network, violation: Violation) -> float:
    size = {"pu": 1.0, "deg": float(np.degrees(1.0))}.get(violation.unit, network.base_mva)
    return abs(violation.value - violation.limit) / size


def value_of(control: opfcore.Control, result: Result) -> float:
    row = control.element_id - 1
    match control.kind:
        case "voltage":
            return float(result.buses.vm_pu[result.buses.id == control.element_id][0])
        case "shunt":
            return float(result.shunts.b_mvar[result.shunts.bus == control.element_id][0])
        case "power" | "reactive":
            return float((result.gens.p_mw if control.kind == "power" else result.gens.q_mvar)[row])
        case _:
            return float((result.branches.tap if control.kind == "tap" else result.branches.shift_deg)[row])


def without_steps(network: Network, settings: Settings) -> tuple[Network, Settings]:
    """With every device continuous: rounding runs two optimizations at once, which blurs a comparison."""
    devices = {
        table: tuple(structs.replace(device, steps=None) for device in getattr(settings, table))
        for table in ("taps", "shifters", "shunts")
    }
    if (ranges := network.branches.tap_ranges) is not None:
        branches = replace(network.branches, tap_ranges=replace(ranges, steps=np.zeros_like(ranges.steps)))
        network = replace(network, branches=branches)
    return network, structs.replace(settings, **devices)
