"""The first power flow of a problem: near the last point if there is one, else near the case's own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.model.limits import LIMIT_TOLERANCE
from opfcore.opf.gradient.point import Point
from opfcore.opf.gradient.reduced import is_balanced, schedule
from opfcore.powerflow.iteration import SolvedFlow, solve_flow
from opfcore.powerflow.jacobian import Jacobian
from opfcore.powerflow.sharing import UNBOUNDED
from opfcore.powerflow.start import COLLAPSED_VOLTAGE, first_flow
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space


class EarlierFlow(NamedTuple):
    """A power flow of an earlier problem. A control that was none in that begins where its quantity stood."""

    p: Floats
    q: Floats
    vm: Floats
    va: Floats
    devices: Floats
    free: Bools  # of each unit: it is on no bound or kink

    @staticmethod
    def at(point: Point) -> "EarlierFlow":
        space, state, u = point.linear.space, point.flow.state, point.u
        q = space.reactive_outputs(u, point.h)
        return EarlierFlow(u[space.p], q, state.vm, state.va, u[space.devices], point.free[space.p])

    @staticmethod
    def of(solution: Solution, problem: Problem) -> "EarlierFlow":
        room = np.minimum(solution.p - problem.controls.p_min, problem.controls.p_max - solution.p)
        vm = np.where(problem.topology.live_bus, solution.vm, 1.0)
        return EarlierFlow(solution.p, solution.q, vm, solution.va, solution.devices, room > LIMIT_TOLERANCE)


def starting_flow(
    space: Space, problem: Problem, jacobian: Jacobian, last: EarlierFlow | None, tolerance: float
) -> tuple[Floats, SolvedFlow] | None:
    """Controls within their bounds, and their power flow; None if none of a few choices has one."""
    buses, regulated = problem.network.buses, space.is_control[space.vm]
    if not problem.topology.live_bus.any():
        return None
    if last is not None:
        u = space.controls(last.p, last.q, last.vm, last.devices)
        # A unit on a bound or a kink stays there, unless the others have no room for the change of load.
        units, everyone = space.p, schedule(space, problem, u, _room(space))
        free = last.free & space.movable[units]
        pools = space.fleet.pools(free, u[units], _room(space), space.low[units], space.high[units])
        shared = everyone._replace(pools=pools, reserves=everyone.pools)
        vm, va = np.where(regulated, u[space.vm], last.vm), last.va.copy()
        flow = solve_flow(jacobian, space.equations(u), shared, vm, va, tolerance)
        if flow and is_balanced(space, flow) and flow.state.vm.min() > COLLAPSED_VOLTAGE:
            return u, flow
    for u in _choices(space, problem):
        vm = np.where(regulated, u[space.vm], np.where(problem.topology.live_bus, buses.vm_pu, 1.0))
        shared = schedule(space, problem, u, _room(space))
        flow = first_flow(jacobian, space.equations(u), shared, vm, np.radians(buses.va_deg))
        if flow and is_balanced(space, flow):
            return u, flow
    return None


def _room(space: Space) -> Floats:
    return np.minimum(space.high - space.low, UNBOUNDED)[space.p]


def _choices(space: Space, problem: Problem) -> Iterator[Floats]:
    network, devices = problem.network, problem.devices.start
    gens, regulates = network.gens, problem.controls.regulates
    p, q, vm = gens.p_mw / network.base_mva, gens.q_mvar / network.base_mva, network.buses.vm_pu.copy()
    vm[space.fleet.bus[regulates]] = gens.vm_pu[regulates]
    yield space.controls(p, q, vm, devices)
    # High voltages carry the most power and lose the least. Then also all units at one share of their range.
    high = np.where(np.isfinite(space.high[space.vm]), space.high[space.vm], vm)
    yield space.controls(p, q, high, devices)
    if space.movable[space.p].sum() > len(space.fleet.reference):
        yield space.controls(np.maximum(space.low[space.p], -UNBOUNDED), q, high, devices)
