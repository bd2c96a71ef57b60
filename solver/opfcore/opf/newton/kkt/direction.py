"""Newton's step from the factors: reduce the right side onto the buses, solve, and expand again.

All slopes here are those of the factored point, so the step is consistent even with kept factors.
"""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import add_product, load, quad, store
from opfcore.opf.newton.kkt.conditions import SHUNT, TAP, derived
from opfcore.opf.newton.layout import Bounds, Factors, Grid, Point, Pull, Sources, Step, Switchgear, Terms


@kernel
def reduce(
    grid: Grid,
    sources: Sources,
    gear: Switchgear,
    terms: Terms,
    pull: Pull,
    held: Bools,
    factors: Factors,
    step: Step,
) -> None:
    """Leave the right side in `step.bus`, and that of each eliminated variable in `step.x`."""
    right, own, force, slope = step.bus, step.x, pull.force, factors.flow_slope
    buses, first_device = len(right), len(right) + len(sources.bus)
    for bus in range(buses):
        store(right, bus, add_product(quad(0, -force[bus], 0, 0), -1.0, load(terms.bus_residual, bus)))
    for source in range(len(sources.bus)):
        at, bus = np.uint64(buses + source), sources.bus[source]
        own[at] = -terms.residual[at] - force[at]
        right[bus, 2] += sources.share[source, 0] * own[at] * factors.give[at]
        right[bus, 3] += sources.share[source, 1] * own[at] * factors.give[at]

    on_angle, on_from, on_to = derived(force, len(factors.give), len(grid.slot))
    for k in range(len(grid.slot)):
        if on_angle[k] != 0 or on_from[k] != 0 or on_to[k] != 0:
            f, t = grid.ends[k, 0], grid.ends[k, 1]
            turning = on_angle[k] + on_from[k] * slope[k, 0] + on_to[k] * slope[k, 3]
            right[f, 0] -= turning
            right[t, 0] += turning
            right[f, 1] -= on_from[k] * slope[k, 1] + on_to[k] * slope[k, 4]
            right[t, 1] -= on_from[k] * slope[k, 2] + on_to[k] * slope[k, 5]

    for device in range(len(gear.kind)):
        at, k, partner = np.uint64(first_device + device), gear.place[device], gear.partner[device]
        own[at] = -terms.residual[at] - force[at]
        if gear.kind[device] != SHUNT:
            like = int(gear.kind[device] == TAP)
            own[at] -= factors.lever[device] * (on_from[k] * slope[k, like] + on_to[k] * slope[k, 3 + like])
        if partner >= 0:
            own[at] -= factors.link[device] * own[first_device + partner]
        for end in range(2):
            bus = _device_bus(grid, gear, device, end)
            column = load(factors.coupling, 2 * device + end)
            store(right, bus, add_product(load(right, bus), -own[at] * factors.give[at], column))

    # Whatever multiplier holds a voltage cancels its gradient.
    for bus in range(buses):
        if held[bus]:
            right[bus, 1] = 0.0


@kernel
def expand(
    grid: Grid, sources: Sources, gear: Switchgear, held: Bools, factors: Factors, step: Step
) -> tuple[float, float]:
    """From the solved `step.bus`, find the step of every quantity.

    Returns the largest step of a voltage, and of the angle across a branch.
    """
    solved, dx, slope = step.bus, step.x, factors.flow_slope
    buses, first_device = len(solved), len(solved) + len(sources.bus)
    voltage_step = angle_step = 0.0
    for bus in range(buses):
        dx[bus] = 0.0 if held[bus] else solved[bus, 1]
        voltage_step = max(voltage_step, abs(dx[bus]))
    for source in range(len(sources.bus)):
        at, bus = np.uint64(buses + source), sources.bus[source]
        dx[at] += sources.share[source, 0] * solved[bus, 2] + sources.share[source, 1] * solved[bus, 3]
        dx[at] *= factors.give[at]

    angle, from_flow, to_flow = derived(dx, len(factors.give), len(grid.slot))
    for k in range(len(grid.slot)):
        f, t = grid.ends[k, 0], grid.ends[k, 1]
        angle[k] = solved[f, 0] - solved[t, 0]
        if grid.admittance[k, 0] != 0 or grid.admittance[k, 1] != 0:
            angle_step = max(angle_step, abs(angle[k]))
        from_flow[k] = slope[k, 0] * angle[k] + slope[k, 1] * solved[f, 1] + slope[k, 2] * solved[t, 1]
        to_flow[k] = slope[k, 3] * angle[k] + slope[k, 4] * solved[f, 1] + slope[k, 5] * solved[t, 1]

    for device in range(len(gear.kind)):
        at = np.uint64(first_device + device)
        for end in range(2):
            bus = _device_bus(grid, gear, device, end)
            for line in range(4):
                dx[at] -= factors.coupling[device, 4 * end + line] * solved[bus, line]
        dx[at] *= factors.give[at]
        if gear.partner[device] >= 0:
            dx[first_device + gear.partner[device]] -= factors.link[device] * dx[at]
    for device in range(len(gear.kind)):
        if gear.kind[device] != SHUNT:
            k, like = gear.place[device], int(gear.kind[device] == TAP)
            from_flow[k] += slope[k, like] * factors.lever[device] * dx[first_device + device]
            to_flow[k] += slope[k, 3 + like] * factors.lever[device] * dx[first_device + device]
    return voltage_step, angle_step


@inlined
def _device_bus(grid: Grid, gear: Switchgear, device: int, end: int) -> int:
    place = gear.place[device]
    return place if gear.kind[device] == SHUNT else grid.ends[place, end]


@kernel
def advance(point: Point, step: Step, bounds: Bounds, primal: float, dual: float, project: bool) -> None:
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
def regret(residual: Floats, give: Floats, ease: Floats) -> float:
    total = 0.0
    for at in range(len(residual)):
        total += residual[at] ** 2 * abs(give[at]) / ease[at]
    return total
