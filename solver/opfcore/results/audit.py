"""Checks a solution from its voltages alone, with no code or state that a method has touched.

Limits are read from the network, so that a problem which missed a change of one is caught too.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.grid.circuit import Circuit
from opfcore.jit import allocating_kernel, kernel
from opfcore.model.limits import LIMIT_TOLERANCE, REACTIVE, SOFT_LIMITS, FlowValues, SoftLimit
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
    served = problem.demand if solution.unserved is None else problem.demand - solution.unserved
    if solution.surplus is not None:
        served = served + solution.surplus
    vm, va, p, q = solution.vm, solution.va, solution.p, solution.q
    entering = np.empty(2 * len(circuit.tap), complex)
    losses, mismatch = _balance(
        vm, va, p, q, served, topology.gen_bus, topology.from_bus, topology.to_bus,
        circuit.series, circuit.y_from, circuit.y_to, circuit.tap, circuit.shift, circuit.y_bus, entering,
    )  # fmt: skip
    flow, exceeded = FlowValues(vm, va, q, entering, topology.from_bus, topology.to_bus), []
    for kind in SOFT_LIMITS:
        (low, high), live = kind.bounds(network, problem.settings), topology.live(kind.element)
        if _outside(kind.value(flow), low, high, kind.scale(network.base_mva), LIMIT_TOLERANCE, live):
            exceeded.append(kind)
    gens, base = network.gens, float(network.base_mva)
    overruns = (
        _outside(p, gens.p_min_mw, gens.p_max_mw, base, BOUND_ROUNDING, topology.live_gen)
        or _outside(p, controls.p_min, controls.p_max, 1.0, BOUND_ROUNDING, None)
        or _outside(q, controls.q_min, controls.q_max, 1.0, BOUND_ROUNDING, None)
        or (
            _outside(vm, controls.vm_min, controls.vm_max, 1.0, BOUND_ROUNDING, None)
            and _regulates_outside(problem, vm, q)
        )
        or _outside(solution.devices, devices.low, devices.high, 1.0, BOUND_ROUNDING, None)
    )
    return Audit(circuit, flow, losses, mismatch, exceeded, overruns)


def _regulates_outside(problem: Problem, vm: Floats, q: Floats) -> bool:
    """A voltage may be beyond its setpoint's bounds only where every unit is at the limit that opposes it."""
    controls, bus, (low, high) = problem.controls, problem.topology.gen_bus, problem.limits[REACTIVE]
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
def _outside(values: Floats, low: Floats, high: Floats, scale: float, by: float, live: Bools | None) -> bool:
    """The limits are `scale` times per unit. There may be several runs of values, each with these limits."""
    found = False
    for first in range(0, len(values), max(len(low), 1)):
        run = values[first:]
        for k in range(len(low)):
            beyond = ((run[k] - by) * scale > high[k]) | ((run[k] + by) * scale < low[k])
            found |= beyond if live is None else beyond & live[k]
    return found
