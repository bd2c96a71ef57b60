"""Checks a solution from its voltages alone, with no code or state that a method has touched."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Complexes, Floats, Ints
from opfcore.grid.circuit import Circuit
from opfcore.jit import allocating_kernel, kernel
from opfcore.problem.method import Solution
from opfcore.problem.problem import Controls, Limits, Problem


class Audit(NamedTuple):
    """Per unit. Any NaN in the solution makes the mismatch NaN."""

    circuit: Circuit  # with the devices where the solution has them
    flows: Floats  # rows: P and Q into the from end, P and Q into the to end
    losses: float
    mismatch: float  # the worst at any bus
    excess: float  # the worst over any soft limit
    overrun: float  # the worst over any control's bound


def audit(problem: Problem, solution: Solution, limits: Limits) -> Audit:
    topology, devices = problem.topology, problem.devices
    circuit = devices.apply(problem.circuit, solution.devices)
    served = problem.demand if solution.unserved is None else problem.demand - solution.unserved
    vm, va, p, q = solution.vm, solution.va, solution.p, solution.q
    flows = np.empty((4, len(circuit.tap)))
    losses, mismatch = _balance(
        vm, va, p, q, served, topology.gen_bus, topology.from_bus, topology.to_bus,
        circuit.series, circuit.y_from, circuit.y_to, circuit.tap, circuit.shift, circuit.y_bus, flows,
    )  # fmt: skip
    excess = max(
        _outside(vm, limits.vm_min, limits.vm_max),
        _outside(q, limits.q_min, limits.q_max),
        _branch_excess(
            va, topology.from_bus, topology.to_bus, flows, limits.rate, limits.angle_min, limits.angle_max
        ),
    )
    overrun = max(_overrun(solution, problem.controls), _outside(solution.devices, devices.low, devices.high))
    return Audit(circuit, flows, losses, mismatch, excess, overrun)


def _overrun(solution: Solution, controls: Controls) -> float:
    return max(
        _outside(solution.p, controls.p_min, controls.p_max),
        _outside(solution.q, controls.q_min, controls.q_max),
        _outside(solution.vm, controls.vm_min, controls.vm_max),
    )


@allocating_kernel
def _balance(
    vm: Floats, va: Floats, p: Floats, q: Floats, served: Complexes,
    gen_bus: Ints, from_bus: Ints, to_bus: Ints,
    series: Complexes, y_from: Complexes, y_to: Complexes, tap: Floats, shift: Floats, y_bus: Complexes,
    flows: Floats,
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
        flows[0, k], flows[1, k], flows[2, k], flows[3, k] = s_from.real, s_from.imag, s_to.real, s_to.imag
        losses += s_from.real + s_to.real
    worst = total = 0.0
    for bus in range(len(vm)):
        worst = max(worst, abs(leaving[bus].real), abs(leaving[bus].imag))
        total += leaving[bus].real + leaving[bus].imag
    return losses, worst if np.isfinite(total) else np.nan


@kernel
def _outside(values: Floats, low: Floats, high: Floats) -> float:
    worst = 0.0
    for k in range(len(values)):
        worst = max(worst, values[k] - high[k], low[k] - values[k])
    return worst


@kernel
def _branch_excess(
    va: Floats,
    from_bus: Ints,
    to_bus: Ints,
    flows: Floats,
    rate: Floats,
    angle_min: Floats,
    angle_max: Floats,
) -> float:
    worst = 0.0
    for k in range(len(rate)):
        angle = va[from_bus[k]] - va[to_bus[k]]
        worst = max(worst, angle - angle_max[k], angle_min[k] - angle)
        square = max(flows[0, k] ** 2 + flows[1, k] ** 2, flows[2, k] ** 2 + flows[3, k] ** 2)
        if square > rate[k] ** 2:
            worst = max(worst, np.sqrt(square) - rate[k])
    return worst
