"""Assembles Newton's matrix straight into its blocks.

    [ H  J' ]     H: the Lagrangian's Hessian by angles and voltages, with the limits' weights
    [ J  -G ]     J: the power flow's Jacobian (44)        G: the injections' inverse pivots

Each injection and device u is eliminated by its Schur complement, K -= k k' / d, with k its column and
d = H_uu + barrier term. So the matrix keeps the admittance matrix's pattern.
"""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import add_product, add_to, load, quad, store
from opfcore.opf.newton import tuning
from opfcore.opf.newton.kkt import branch
from opfcore.opf.newton.kkt.conditions import SHUNT, TAP, derived, flow_adjoint, flow_scale, rating_factors
from opfcore.opf.newton.layout import (
    DeviceArrays,
    Duals,
    Evaluation,
    GridArrays,
    Injections,
    Iterate,
    KktFactors,
)

# No equation changes when all of an island's angles turn together, so any weight holds them exactly.
REFERENCE_WEIGHT = 100.0
# A held voltage drops out of the equations. Its unit's reactive output keeps the block regular.
HELD_WEIGHT = 1e30


@kernel
def assemble(
    grid: GridArrays, injections: Injections, devices: DeviceArrays, point: Iterate, values: Evaluation,
    duals: Duals, held: Bools, factors: KktFactors, delta: float, damping: float,
) -> int:  # fmt: skip
    """Fill the blocks. Returns the count of devices that were eliminated by a negative pivot.

    `delta` is added to the curvature of voltages, branches and devices, and `damping` to that of
    injections and devices. Both are times 1 + |lambda| at the bus, since H grows with lambda.
    """
    _, price, x = point
    blocks, inverse_pivot, buses = factors.blocks, factors.inverse_pivot, len(price)
    blocks[:] = 0.0
    for bus in range(buses):
        g, b, row = 2 * grid.shunt[bus, 0], -2 * grid.shunt[bus, 1], 4 * grid.diagonal[bus]
        own = max(values.curvature[bus], 0.0) + price[bus, 0] * g + price[bus, 1] * b
        own += HELD_WEIGHT if held[bus] else duals.weight[bus]
        store(blocks, row + 1, quad(0, own + delta * _price_level(price, bus), g * x[bus], b * x[bus]))
    for bus in grid.references:
        add_to(blocks, 4 * grid.diagonal[bus], quad(REFERENCE_WEIGHT, 0, 0, 0))
    for bus in grid.dead:
        for line in range(4):
            blocks[16 * grid.diagonal[bus] + 5 * line] = 1.0 if line < 2 else -1.0

    for injection in range(len(injections.bus)):
        at, bus = np.uint64(buses + injection), injections.bus[injection]
        row = 4 * grid.diagonal[bus]
        own = max(values.curvature[at], 0.0) + duals.weight[at] + damping * _price_level(price, bus)
        inverse_pivot[at] = 0.0 if held[at] else 1 / own
        share = quad(0, 0, injections.share[injection, 0], injections.share[injection, 1])
        for line in range(2):
            factor = -inverse_pivot[at] * injections.share[injection, line]
            store(blocks, row + 2 + line, add_product(load(blocks, row + 2 + line), factor, share))

    angle_weight = derived(duals.weight, len(inverse_pivot), len(grid.slot))[0]
    for k in range(len(grid.slot)):
        (p_from, q_from, p_to, q_to), _, h = _expand_branch(grid, point, values, duals, factors, k)
        f, t, ratio = grid.ends[k, 0], grid.ends[k, 1], grid.setting[k, 0]
        if delta > 0:
            h = _convexified(grid, price, k, h, delta)
        dd, du, dv = h[0] + angle_weight[k], h[1] * ratio, h[2]
        uu, uv, vv = h[3] * ratio**2, h[4] * ratio, h[5]
        add_to(blocks, 4 * grid.diagonal[f], quad(dd, du, p_from[0], q_from[0]))
        add_to(blocks, 4 * grid.diagonal[f] + 1, quad(0, uu, p_from[1] * ratio, q_from[1] * ratio))
        add_to(blocks, 4 * grid.diagonal[t], quad(dd, -dv, -p_to[0], -q_to[0]))
        add_to(blocks, 4 * grid.diagonal[t] + 1, quad(0, vv, p_to[2], q_to[2]))
        row = 4 * grid.slot[k]
        if f < t:
            add_to(blocks, row, quad(-dd, dv, p_to[0], q_to[0]))
            add_to(blocks, row + 1, quad(-du, uv, p_to[1] * ratio, q_to[1] * ratio))
            add_to(blocks, row + 2, quad(-p_from[0], p_from[2], 0, 0))
            add_to(blocks, row + 3, quad(-q_from[0], q_from[2], 0, 0))
        else:
            add_to(blocks, row, quad(-dd, -du, -p_from[0], -q_from[0]))
            add_to(blocks, row + 1, quad(dv, uv, p_from[2], q_from[2]))
            add_to(blocks, row + 2, quad(p_to[0], p_to[1] * ratio, 0, 0))
            add_to(blocks, row + 3, quad(q_to[0], q_to[1] * ratio, 0, 0))

    negatives, first_device = 0, buses + len(injections.bus)
    coupling, link = factors.coupling, factors.link
    for device in range(len(devices.kind)):
        at, k, partner = np.uint64(first_device + device), devices.place[device], devices.partner[device]
        price_level = _price_level(price, k if devices.kind[device] == SHUNT else grid.ends[k, 0])
        pivot = values.curvature[at] + duals.weight[at] + (delta + damping) * price_level
        if devices.kind[device] == SHUNT:
            add_to(blocks, 4 * grid.diagonal[k] + 1, quad(0, -2 * x[at] * price[k, 1], 0, -2 * x[at] * x[k]))
            store(coupling, 2 * device, quad(0, -2 * x[k] * price[k, 1], 0, -(x[k] ** 2)))
        else:
            own, cross = _couple(
                grid, point, values, duals, factors, device, k, devices.kind[device] == TAP, delta
            )
            pivot += own + tuning.DEVICE_DELTA * delta * _branch_price_level(grid, price, k)
            if partner >= 0:
                link[device] = cross * inverse_pivot[first_device + partner]
                pivot -= cross * link[device]
                for column in range(8):
                    coupling[device, column] -= link[device] * coupling[partner, column]
        inverse_pivot[at] = (
            0.0
            if held[at]
            else 1 / (pivot if abs(pivot) > tuning.MIN_DEVICE_PIVOT else tuning.MIN_DEVICE_PIVOT)
        )
        negatives += inverse_pivot[at] < 0
        if devices.kind[device] == SHUNT:
            _subtract_outer(blocks, grid.diagonal[k], inverse_pivot[at], coupling, device, 0, 0)
        else:
            f, t = grid.ends[k, 0], grid.ends[k, 1]
            _subtract_outer(blocks, grid.diagonal[f], inverse_pivot[at], coupling, device, 0, 0)
            _subtract_outer(blocks, grid.diagonal[t], inverse_pivot[at], coupling, device, 1, 1)
            _subtract_outer(blocks, grid.slot[k], inverse_pivot[at], coupling, device, int(f > t), int(f < t))
    return negatives


@inlined
def _price_level(price: Floats, bus: int) -> float:
    return 1 + abs(price[bus, 0]) + abs(price[bus, 1])


@inlined
def _branch_price_level(grid: GridArrays, price: Floats, k: int) -> float:
    admittance = abs(grid.admittance[k, 0]) + abs(grid.admittance[k, 1])
    return admittance * max(_price_level(price, grid.ends[k, 0]), _price_level(price, grid.ends[k, 1]))


@inlined
def _convexified(grid: GridArrays, price: Floats, k: int, h: branch.Hessian, delta: float) -> branch.Hessian:
    """Add curvature to the angle and the voltage across a branch, in proportion to what it can lack."""
    more = delta * _branch_price_level(grid, price, k)
    return h[0] + more, h[1], h[2], h[3] + more, h[4] - more, h[5] + more


@inlined
def _flow_places(grid: GridArrays, values: Evaluation, k: int) -> tuple[np.uint64, np.uint64]:
    at_from = np.uint64(len(values.slope) + len(grid.slot) + k)
    return at_from, at_from + np.uint64(len(grid.slot))


@inlined
def _expand_branch(
    grid: GridArrays, point: Iterate, values: Evaluation, duals: Duals, factors: KktFactors, k: int
) -> tuple[branch.Jacobian, branch.Triple, branch.Hessian]:
    """A branch's Jacobian, and the gradient and Hessian of its part of the Lagrangian, ratings included."""
    f, t, ratio, by_rate = grid.ends[k, 0], grid.ends[k, 1], grid.setting[k, 0], grid.inverse_rate[k]
    u, v, c, s = point.x[f] * ratio, point.x[t], values.cross[k, 0], values.cross[k, 1]
    at_from, at_to = _flow_places(grid, values, k)
    z_from, z_to = duals.multiplier[at_from], duals.multiplier[at_to]
    flow, flow_slope = values.flow, factors.flow_slope
    jacobian = branch.jacobian(grid.admittance, k, u, v, c, s)
    adjoint, by_from, by_to = flow_adjoint(point, grid, values, k, z_from, z_to)
    gradient, h = branch.lagrangian(grid.admittance, k, u, v, c, s, adjoint)
    if duals.weight[at_from] + duals.weight[at_to] > 0:
        n_from, n_to = rating_factors(grid, point.x, k)
        h, near = _add_rating(
            h, jacobian[0], jacobian[1], flow[k, 0] * n_from, flow[k, 1] * n_from, by_rate,
            z_from, duals.weight[at_from], grid.on_current, n_from, (0.0, 1 / u, 0.0),
        )  # fmt: skip
        h, far = _add_rating(
            h, jacobian[2], jacobian[3], flow[k, 2] * n_to, flow[k, 3] * n_to, by_rate,
            z_to, duals.weight[at_to], grid.on_current, n_to, (0.0, 0.0, 1 / v),
        )  # fmt: skip
        if len(factors.difference_weight):
            h = branch.plus_square(h, factors.difference_weight[k], branch.mix(1.0, near, -1.0, far))
        flow_slope[k, 0], flow_slope[k, 1], flow_slope[k, 2] = near[0], near[1] * ratio, near[2]
        flow_slope[k, 3], flow_slope[k, 4], flow_slope[k, 5] = far[0], far[1] * ratio, far[2]
    return jacobian, (gradient[0], gradient[1] + by_from / ratio, gradient[2] + by_to), h


@inlined
def _add_rating(
    h: branch.Hessian, by_p: branch.Triple, by_q: branch.Triple, p: float, q: float, by_rate: float,
    z: float, weight: float, on_current: bool, by_vm: float, log_vm: branch.Triple,
) -> tuple[branch.Hessian, branch.Triple]:  # fmt: skip
    """Add one end's curvature, and give its flow's slope. Beyond the rating, the flow is straight in |S|.

    On current, p and q are those of I = S / V. With l the derivative `log_vm` of ln V,
    I' = S' / V - I l and I'' = S'' / V - I' l - l I', of which S'' is in h already.
    """
    if on_current:
        by_p, by_q = branch.mix(by_vm, by_p, -p, log_vm), branch.mix(by_vm, by_q, -q, log_vm)
    scale = flow_scale(p, q, by_rate)
    slope = branch.mix(p * scale, by_p, q * scale, by_q)
    h = branch.plus_square(branch.plus_square(h, z * scale, by_p), z * scale, by_q)
    if on_current:
        h = branch.plus_square(h, z / 2, branch.mix(1.0, slope, -1.0, log_vm))
        h = branch.plus_square(h, -z / 2, branch.mix(1.0, slope, 1.0, log_vm))
    return branch.plus_square(h, weight - z * scale * (scale < by_rate), slope), slope


@inlined
def _couple(
    grid: GridArrays,
    point: Iterate,
    values: Evaluation,
    duals: Duals,
    factors: KktFactors,
    device: int,
    k: int,
    is_tap: bool,
    delta: float,
) -> tuple[float, float]:
    """Store a tap's or a shifter's column. Returns its own curvature, and that between the two."""
    (p_from, q_from, p_to, q_to), gradient, h = _expand_branch(grid, point, values, duals, factors, k)
    h, ratio, slope = _convexified(grid, point.price, k, h, delta), grid.setting[k, 0], factors.flow_slope
    u = point.x[grid.ends[k, 0]] * ratio
    du = -u * ratio  # by the tap
    direct, curvature, more = _tap_on_current(grid, point, values, duals, factors, k)
    by_angle = h[1] * du + more[0]
    if is_tap:
        by_u = h[3] * du - gradient[1] * ratio + more[1]
        near = quad(by_angle, by_u * ratio, p_from[1] * du, q_from[1] * du)
        far = quad(-by_angle, h[4] * du + more[2], p_to[1] * du, q_to[1] * du)
        own = (by_u - gradient[1] * ratio + more[1]) * du + curvature
        flows = direct - slope[k, 1] * u, -slope[k, 4] * u
    else:
        near = quad(-h[0], -h[1] * ratio, -p_from[0], -q_from[0])
        far = quad(h[0], -h[2], -p_to[0], -q_to[0])
        own, flows = h[0], (-slope[k, 0], -slope[k, 3])
    store(factors.coupling, 2 * device, near)
    store(factors.coupling, 2 * device + 1, far)
    factors.device_slope[device, 0], factors.device_slope[device, 1] = flows
    return own, -by_angle


@inlined
def _tap_on_current(
    grid: GridArrays, point: Iterate, values: Evaluation, duals: Duals, factors: KktFactors, k: int
) -> tuple[float, float, branch.Triple]:
    """The from end's current is S / (u tap), and so depends on the tap at constant u too.

    Returns that slope of its flow, the curvature that it adds, and the mixed one with (theta, u, v).
    """
    if not grid.on_current:
        return 0.0, 0.0, (0.0, 0.0, 0.0)
    at, vm, ratio = _flow_places(grid, values, k)[0], point.x[grid.ends[k, 0]], grid.setting[k, 0]
    p, q, by_rate = values.flow[k, 0] / vm, values.flow[k, 1] / vm, grid.inverse_rate[k]
    z, scale, slope = duals.multiplier[at], flow_scale(p, q, by_rate), factors.flow_slope
    direct = -ratio * scale * (p * p + q * q)
    difference = factors.difference_weight[k] if len(factors.difference_weight) else 0.0
    weight = duals.weight[at] - z * scale * (scale < by_rate) + difference
    near, far = (
        (slope[k, 0], slope[k, 1] / ratio, slope[k, 2]),
        (slope[k, 3], slope[k, 4] / ratio, slope[k, 5]),
    )
    mixed = branch.mix(weight * direct - 2 * z * ratio, near, -difference * direct, far)
    return direct, (weight * direct - 3 * z * ratio) * direct, mixed


@inlined
def _subtract_outer(
    blocks: Floats, block: int, inverse_pivot: float, coupling: Floats, device: int, left: int, right: int
) -> None:
    """block -= k_left k_right' / d, with the device's column at each of the two ends."""
    for line in range(4):
        factor, row = -inverse_pivot * coupling[device, 4 * left + line], 4 * block + line
        store(blocks, row, add_product(load(blocks, row), factor, load(coupling, 2 * device + right)))
