"""Newton's step from the factors: reduce the right side onto the buses, solve, and expand again.

All slopes here are those of the factored point, so the step is consistent even with kept factors.
"""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import add_product, load, quad, store
from opfcore.opf.newton.kkt.conditions import SHUNT, derived
from opfcore.opf.newton.layout import (
    DeviceArrays,
    Direction,
    Duals,
    Evaluation,
    GridArrays,
    Injections,
    Iterate,
    KktFactors,
    VariableBounds,
)


@kernel
def reduce(
    grid: GridArrays,
    injections: Injections,
    devices: DeviceArrays,
    values: Evaluation,
    duals: Duals,
    held: Bools,
    factors: KktFactors,
    step: Direction,
) -> None:
    """Leave the right side in `step.bus`, and that of each eliminated variable in `step.x`."""
    right, own, offset, slope = step.bus, step.x, duals.offset, factors.flow_slope
    buses, first_device = len(right), len(right) + len(injections.bus)
    for bus in range(buses):
        store(right, bus, add_product(quad(0, -offset[bus], 0, 0), -1.0, load(values.bus_residual, bus)))
    for injection in range(len(injections.bus)):
        at, bus = np.uint64(buses + injection), injections.bus[injection]
        own[at] = -values.residual[at] - offset[at]
        right[bus, 2] += injections.share[injection, 0] * own[at] * factors.inverse_pivot[at]
        right[bus, 3] += injections.share[injection, 1] * own[at] * factors.inverse_pivot[at]

    on_angle, on_from, on_to = derived(offset, len(factors.inverse_pivot), len(grid.slot))
    for k in range(len(grid.slot)):
        if on_angle[k] != 0 or on_from[k] != 0 or on_to[k] != 0:
            f, t = grid.ends[k, 0], grid.ends[k, 1]
            by_angle = on_angle[k] + on_from[k] * slope[k, 0] + on_to[k] * slope[k, 3]
            right[f, 0] -= by_angle
            right[t, 0] += by_angle
            right[f, 1] -= on_from[k] * slope[k, 1] + on_to[k] * slope[k, 4]
            right[t, 1] -= on_from[k] * slope[k, 2] + on_to[k] * slope[k, 5]

    for device in range(len(devices.kind)):
        at, k, partner = np.uint64(first_device + device), devices.place[device], devices.partner[device]
        own[at] = -values.residual[at] - offset[at]
        if devices.kind[device] != SHUNT:
            own[at] -= (
                on_from[k] * factors.device_slope[device, 0] + on_to[k] * factors.device_slope[device, 1]
            )
        if partner >= 0:
            own[at] -= factors.link[device] * own[first_device + partner]
        for end in range(2):
            bus = _device_bus(grid, devices, device, end)
            column = load(factors.coupling, 2 * device + end)
            store(right, bus, add_product(load(right, bus), -own[at] * factors.inverse_pivot[at], column))

    # Whatever multiplier holds a voltage cancels its gradient.
    for bus in range(buses):
        if held[bus]:
            right[bus, 1] = 0.0


@kernel
def expand(
    grid: GridArrays,
    injections: Injections,
    devices: DeviceArrays,
    held: Bools,
    factors: KktFactors,
    step: Direction,
) -> tuple[float, float]:
    """From the solved `step.bus`, find the step of every quantity.

    Returns the largest step of a voltage, and of the angle across a branch.
    """
    solved, dx, slope = step.bus, step.x, factors.flow_slope
    buses, first_device = len(solved), len(solved) + len(injections.bus)
    voltage_step = angle_step = 0.0
    for bus in range(buses):
        dx[bus] = 0.0 if held[bus] else solved[bus, 1]
        voltage_step = max(voltage_step, abs(dx[bus]))
    for injection in range(len(injections.bus)):
        at, bus = np.uint64(buses + injection), injections.bus[injection]
        dx[at] += (
            injections.share[injection, 0] * solved[bus, 2] + injections.share[injection, 1] * solved[bus, 3]
        )
        dx[at] *= factors.inverse_pivot[at]

    angle, from_flow, to_flow = derived(dx, len(factors.inverse_pivot), len(grid.slot))
    for k in range(len(grid.slot)):
        f, t = grid.ends[k, 0], grid.ends[k, 1]
        angle[k] = solved[f, 0] - solved[t, 0]
        if grid.admittance[k, 0] != 0 or grid.admittance[k, 1] != 0:
            angle_step = max(angle_step, abs(angle[k]))
        from_flow[k] = slope[k, 0] * angle[k] + slope[k, 1] * solved[f, 1] + slope[k, 2] * solved[t, 1]
        to_flow[k] = slope[k, 3] * angle[k] + slope[k, 4] * solved[f, 1] + slope[k, 5] * solved[t, 1]

    for device in range(len(devices.kind)):
        at = np.uint64(first_device + device)
        for end in range(2):
            bus = _device_bus(grid, devices, device, end)
            for line in range(4):
                dx[at] -= factors.coupling[device, 4 * end + line] * solved[bus, line]
        dx[at] *= factors.inverse_pivot[at]
        if devices.partner[device] >= 0:
            dx[first_device + devices.partner[device]] -= factors.link[device] * dx[at]
    for device in range(len(devices.kind)):
        if devices.kind[device] != SHUNT:
            from_flow[devices.place[device]] += factors.device_slope[device, 0] * dx[first_device + device]
            to_flow[devices.place[device]] += factors.device_slope[device, 1] * dx[first_device + device]
    return voltage_step, angle_step


@inlined
def _device_bus(grid: GridArrays, devices: DeviceArrays, device: int, end: int) -> int:
    place = devices.place[device]
    return place if devices.kind[device] == SHUNT else grid.ends[place, end]


@kernel
def advance(
    point: Iterate, step: Direction, bounds: VariableBounds, primal: float, dual: float, project: bool
) -> None:
    """Take these shares of the step, and if asked project the variables onto their bounds (16)."""
    va, price, x = point
    for bus in range(len(va)):
        va[bus] += primal * step.bus[bus, 0]
        price[bus, 0] += dual * step.bus[bus, 2]
        price[bus, 1] += dual * step.bus[bus, 3]
    for at in range(len(bounds.low)):
        moved = x[at] + primal * step.x[at]
        x[at] = min(max(moved, bounds.low[at]), bounds.high[at]) if project else moved


@kernel
def optimality_gap(residual: Floats, inverse_pivot: Floats, relaxation: Floats) -> float:
    total = 0.0
    for at in range(len(residual)):
        total += residual[at] ** 2 * abs(inverse_pivot[at]) / relaxation[at]
    return total
