"""Linearizes flows and voltages after one outage, by the controls and the loads before it.

For a quantity h, one transposed solve on the outage's Jacobian gives its multipliers (12), which are its
slopes by each bus's load while the reference takes the balance. Where a pool of units takes it instead,
a multiple of the loss factors f is added, such that moving the pool as a whole changes nothing:

    slopes = multipliers - f * sum(weight * multipliers) / sum(weight * f)

A flow is two quantities, its MW and its MVAr. Their circle keeps the curvature that the MVA alone would lose.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.devices import DeviceKind
from opfcore.powerflow.iteration import SolvedFlow
from opfcore.powerflow.power_flow import PowerFlow
from opfcore.problem.coupling import ControlPlaces
from opfcore.problem.method import Solution

# Of a unit's capacity. One that a bound cuts off from more of its share stays there whatever its setpoint.
# With less, as after most branch outages, any step down that is worth taking frees it.
DEEP_SATURATION = 0.01


class Slopes(NamedTuple):
    """Each has a row for each pair. The imaginary parts of a voltage are zero."""

    value: Complexes
    by_control: Complexes  # by u
    by_load: Floats  # [pair, its real or imaginary part, P and Q of each bus in turn]


def pair_slopes(flow: PowerFlow, before: Solution, is_flow: Bools, place: Ints) -> Slopes:
    """`flow` is solved. A `place` is a branch's end, from ends first, or else a bus."""
    assert flow.flow
    state, jacobian, pattern, problem = flow.flow.state, flow.jacobian, flow.pattern, flow.problem
    value, by_end, by_voltage = _quantities(flow, flow.flow, is_flow, place)
    if jacobian.factored_at is not state:
        jacobian.factor(state)
    by_unknown = state.terms.gradient(pattern, by_end, np.zeros(1, complex))[1] + by_voltage
    by_load = -jacobian.solve_transposed(jacobian.voltage_part(by_unknown))
    follows_setpoint = _let_pools_balance(flow, flow.flow, by_load)
    ends, buses = state.terms.gradient(pattern, by_end + by_load[:, pattern.near], by_load)

    devices, u = problem.devices, ControlPlaces.of(problem.network, len(problem.devices))
    by_control = np.zeros((len(by_load), u.dc.stop))
    by_control[:, u.p] = -flow.fleet.worth(by_load) * follows_setpoint
    by_control[:, u.q] = -by_load.imag[:, flow.fleet.bus] * (problem.topology.source & ~flow.types.able)
    by_control[:, u.vm] = (buses + by_voltage).real / state.vm * flow.types.held()
    taps, shifters, shunts = (devices.kind == kind for kind in DeviceKind)
    by_device = by_control[:, u.devices]  # a tap or a shift acts as the opposite change of voltage (48)
    by_device[:, taps] = -ends.real[:, devices.row[taps]] / before.devices[taps]
    by_device[:, shifters] = -ends.imag[:, devices.row[shifters]]
    by_device[:, shunts] = -by_load.imag[:, devices.row[shunts]] * state.vm[devices.row[shunts]] ** 2
    if links := problem.dc_links:
        gain = links.gain(links.schedule if before.dc_p is None else before.dc_p)
        taken, delivered = by_load.real[:, links.from_bus], by_load.real[:, links.to_bus]
        by_control[:, u.dc] = (taken - gain * delivered) * links.live
    of_parts = (by_load * problem.topology.live_bus).view(float).reshape(len(place), 2, -1)
    return Slopes(value, by_control[::2] + 1j * by_control[1::2], of_parts)


def _quantities(
    flow: PowerFlow, solved: SolvedFlow, is_flow: Bools, place: Ints
) -> tuple[Complexes, Complexes, Complexes]:
    """Each value; and the derivatives of its two parts by the power into each end, and by each voltage."""
    state, near = solved.state, flow.pattern.near
    flows, voltages = np.flatnonzero(is_flow), np.flatnonzero(~is_flow)
    ends, buses = place[flows], place[voltages]
    on_current = flow.problem.settings.ratings == "current"
    rated_vm = state.vm[near[ends]] if on_current else 1.0
    value = np.empty(len(place), complex)
    value[flows], value[voltages] = state.entering[ends] / rated_vm, state.vm[buses]
    by_end, by_voltage = (np.zeros((len(place), 2, len(each)), complex) for each in (near, state.vm))
    by_end[flows, 0, ends], by_end[flows, 1, ends] = 1 / rated_vm, 1j / rated_vm
    by_voltage[voltages, 0, buses] = state.vm[buses]
    if on_current:
        by_voltage[flows, :, near[ends]] = -value[flows].view(float).reshape(-1, 2)
    return value, by_end.reshape(-1, len(near)), by_voltage.reshape(-1, len(state.vm))


def _let_pools_balance(flow: PowerFlow, solved: SolvedFlow, by_load: Complexes) -> Bools:
    """Correct the slopes in place. Returns the units whose output moves with their setpoint."""
    fleet, follows = flow.fleet, flow.problem.topology.live_gen.copy()
    for island, pool in enumerate(flow.schedule.pools):
        p = solved.p[pool.units]
        is_free = (pool.low < p) & (p < pool.high)
        if not is_free.any():
            follows[pool.units] = False
            continue
        level = np.median(((p - pool.target) / pool.weight)[is_free])
        follows[pool.units] = np.abs(level - (p - pool.target) / pool.weight) < DEEP_SATURATION
        factors, weight = flow.jacobian.loss_factors * (fleet.island_of_bus == island), pool.weight * is_free
        moved, balance = (fleet.worth(each)[..., pool.units] @ weight for each in (by_load, factors))
        by_load -= np.outer(moved / balance, factors)
    return follows
