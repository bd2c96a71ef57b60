"""A method's way to the optimum, cycle by cycle."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec import structs

import opfcore
from opfcore import Network, Result, Settings, Violation

VISIBLE_EXCESS = 1e-3  # per unit: a stage further beyond a limit than this is marked


class Stage(NamedTuple):
    """A power flow on the way, with the work done up to it."""

    cycles: int
    factorizations: int
    solve_ms: float
    status: str
    objective: float
    excess: float  # the worst over any limit, per unit or radians
    controls: tuple[float, ...] = ()  # of a problem with two

    @property
    def holds(self) -> bool:
        return self.excess <= VISIBLE_EXCESS


class Trace(NamedTuple):
    method: str
    stages: list[Stage]  # empty if the method found no power flow

    def after(self, cycles: int) -> Stage | None:
        return next((stage for stage in reversed(self.stages) if stage.cycles <= cycles), None)


def trace(
    network: Network, settings: Settings, max_cycles: int, watched: tuple[opfcore.Control, ...] = ()
) -> Trace:
    """A cycle after which no power flow can be closed leaves no stage."""
    if settings.method != "newton" and settings.penalty.mode == "priced":
        raise opfcore.SettingsError('only newton has the penalty mode "priced"')
    stages, walk = [], _afresh if settings.method == "newton" else _cycle_by_cycle
    for result in walk(network, settings, max_cycles):
        if result.status != "failed":
            excess = max((per_unit_excess(network, each) for each in result.violations), default=0.0)
            work = result.cycles, result.factorizations, result.solve_ms
            values = tuple(value_of(control, result) for control in watched)
            stages.append(Stage(*work, result.status, result.objective, excess, values))
        if result.status in ("optimal", "violated"):
            break
    return Trace(settings.method, stages)


def _cycle_by_cycle(network: Network, settings: Settings, max_cycles: int) -> Iterator[Result]:
    """The start and each cycle's result, with the work so far, for as long as the method itself goes on."""
    tracker, factorizations, solve_ms = opfcore.Tracker(network, settings), 0, 0.0
    for cycles in range(max_cycles + 1):
        result = tracker.solve(max_cycles=min(cycles, 1))
        if result.method != settings.method or result.cycles < min(cycles, 1):
            return
        factorizations, solve_ms = factorizations + result.factorizations, solve_ms + result.solve_ms
        yield replace(result, cycles=cycles, factorizations=factorizations, solve_ms=solve_ms)


def _afresh(network: Network, settings: Settings, max_cycles: int) -> Iterator[Result]:
    """Each stop costs `newton` a power flow, which must not count against its later cycles."""
    for cycles in range(1, max_cycles + 1):
        result = opfcore.Tracker(network, settings).solve(max_cycles=cycles)
        yield result
        if result.cycles < cycles:
            return


def per_unit_excess(network: Network, violation: Violation) -> float:
    kind = opfcore.LIMIT_KINDS.get(violation.kind)
    size = kind.scale(network.base_mva) if kind else network.base_mva
    return abs(violation.value - violation.limit) / size


def value_of(control: opfcore.Control, result: Result) -> float:
    row = control.element_id - 1
    gens, branches = result.gens, result.branches
    if control.kind == "voltage":
        return float(result.buses.vm_pu[result.buses.id == control.element_id][0])
    if control.kind == "shunt":
        return float(result.shunts.b_mvar[result.shunts.bus == control.element_id][0])
    columns = {"power": gens.p_mw, "reactive": gens.q_mvar, "tap": branches.tap, "shift": branches.shift_deg}
    return float(columns[control.kind][row])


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
