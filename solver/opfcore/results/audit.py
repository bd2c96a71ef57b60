"""Checks a solution from its voltages alone, with no code or state that a method has touched.

Limits are read from the network, so that a problem which missed a change of one is caught too.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.circuit import Circuit
from opfcore.jit import allocating_kernel, kernel
from opfcore.model.limits import (
    LEAST_TOLERANCE,
    LIMIT_TOLERANCE,
    REACTIVE,
    SOFT_LIMITS,
    FlowValues,
    SoftLimit,
)
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem

BOUND_ROUNDING = 1e-10  # per unit: how far arithmetic may put a control beyond its bound


class Audit(NamedTuple):
    """Per unit. Any NaN in the solution makes the mismatch NaN."""

    circuit: Circuit  # with the devices where the solution has them
    flow: FlowValues
    losses: float
    mismatch: float  # the worst at any bus
    exceeded: list[SoftLimit]
    overruns: bool  # some control is beyond its bound


def audit(problem: Problem, solution: Solution) -> Audit:
    network, topology = problem.network, problem.topology
    controls, devices = problem.controls, problem.devices
    circuit = devices.apply(problem.circuit, solution.devices)
    vm, va, p, q = solution.vm, solution.va, solution.p, solution.q
    served = problem.demand_at(solution.dc_p)
    if problem.dependence:
        served = served + problem.dependence.rise(vm)
    if solution.unserved is not None:
        served = served - solution.unserved
    if solution.surplus is not None:
        served = served + solution.surplus
    entering = np.empty(2 * len(circuit.tap), complex)
    losses, mismatch = _balance(
        vm, va, p, q, served, topology.gen_bus, topology.from_bus, topology.to_bus,
        circuit.series, circuit.y_from, circuit.y_to, circuit.tap, circuit.shift, circuit.y_bus, entering,
    )  # fmt: skip
    if len(stubs := topology.stubs):
        entering[stubs] = circuit.y_stub.conj() * vm[topology.stub_bus] ** 2
        losses += float(entering[stubs].real.sum())
    flow = FlowValues(
        vm,
        va,
        q,
        entering,
        topology.from_bus,
        topology.to_bus,
        problem.settings.ratings == "current",
        topology.interface_signs,
    )
    gens, base, links, exceeded = network.gens, float(network.base_mva), problem.dc_links, []
    for kind in SOFT_LIMITS:
        (low, high), scale = kind.bounds(network, problem.settings), kind.scale(base)
        if not len(low):
            continue
        if problem.capability and kind is REACTIVE:
            (low, high), scale = problem.limits_at(kind, p), 1.0
        if _exceeds(kind.value(flow), low, high, scale, kind.relative_tolerance, topology.live(kind.element)):
            exceeded.append(kind)
    overruns = (
        _outside(p, gens.p_min_mw, gens.p_max_mw, base, topology.live_gen)
        or _outside(p, controls.p_min, controls.p_max, 1.0, None)
        or _outside(q, controls.q_min, controls.q_max, 1.0, None)
        or (
            _outside(vm, controls.vm_min, controls.vm_max, 1.0, None)
            and _regulates_outside(problem, vm, p, q)
        )
        or _outside(solution.devices, devices.low, devices.high, 1.0, None)
        or bool(
            links
            and solution.dc_p is not None
            and _outside(solution.dc_p, links.least, links.most, 1.0, None)
        )
    )
    return Audit(circuit, flow, losses, mismatch, exceeded, overruns)


def _regulates_outside(problem: Problem, vm: Floats, p: Floats, q: Floats) -> bool:
    """A voltage may be beyond its setpoint's bounds only where every unit is at the limit that opposes it."""
    controls, bus, (low, high) = problem.controls, problem.controls.pilot, problem.limits_at(REACTIVE, p)
    could_raise = (vm < controls.vm_min - BOUND_ROUNDING)[bus] & (q < high - LIMIT_TOLERANCE)
    could_lower = (vm > controls.vm_max + BOUND_ROUNDING)[bus] & (q > low + LIMIT_TOLERANCE)
    return bool((controls.regulates & (could_raise | could_lower)).any())


@allocating_kernel
def _balance(
    vm: Floats, va: Floats, p: Floats, q: Floats, served: Complexes,
    gen_bus: Ints, from_bus: Ints, to_bus: Ints,
    series: Complexes, y_from: Complexes, y_to: Complexes, tap: Floats, shift: Floats, y_bus: Complexes,
    entering: Complexes,
) -> tuple[float, float]:  # fmt: skip
    voltage = np.empty(len(vm), np.complex128)
    leaving = np.empty(len(vm), np.complex128)
    for bus in range(len(vm)):
        voltage[bus] = complex(vm[bus] * np.cos(va[bus]), vm[bus] * np.sin(va[bus]))
        leaving[bus] = served[bus] + y_bus[bus].conjugate() * (vm[bus] * vm[bus])
    for gen in range(len(p)):
        leaving[gen_bus[gen]] -= complex(p[gen], q[gen])
    losses = 0.0
    for k in range(len(tap)):
        near, far = voltage[from_bus[k]] * (1 / tap[k]), voltage[to_bus[k]]
        if shift[k] != 0:
            near *= complex(np.cos(shift[k]), -np.sin(shift[k]))
        current = series[k] * (near - far)
        s_from = near * (current + y_from[k] * near).conjugate()
        s_to = far * (y_to[k] * far - current).conjugate()
        leaving[from_bus[k]] += s_from
        leaving[to_bus[k]] += s_to
        entering[k], entering[len(tap) + k] = s_from, s_to
        losses += s_from.real + s_to.real
    worst = total = 0.0
    for bus in range(len(vm)):
        worst = max(worst, abs(leaving[bus].real), abs(leaving[bus].imag))
        total += leaving[bus].real + leaving[bus].imag
    return losses, worst if np.isfinite(total) else np.nan


@kernel
def _exceeds(values: Floats, low: Floats, high: Floats, scale: float, share: float, live: Bools) -> bool:
    """By more than `LimitKind.tolerance`. There may be several runs of values, each with these limits."""
    found = False
    for first in range(0, len(values), max(len(low), 1)):
        run = values[first:]
        for k in range(len(low)):
            excess = max(run[k] * scale - high[k], low[k] - run[k] * scale)
            size = high[k] if low[k] == -np.inf else max(-low[k], high[k])
            is_large = (excess > LIMIT_TOLERANCE * scale) | ((size > 0) & (excess > share * size))
            found |= is_large & (excess > LEAST_TOLERANCE * scale) & live[k]
    return found


@kernel
def _outside(values: Floats, low: Floats, high: Floats, scale: float, live: Bools | None) -> bool:
    """The bounds are `scale` times per unit."""
    found = False
    for k in range(len(low)):
        beyond = ((values[k] - BOUND_ROUNDING) * scale > high[k]) | (
            (values[k] + BOUND_ROUNDING) * scale < low[k]
        )
        found |= beyond if live is None else beyond & live[k]
    return found
