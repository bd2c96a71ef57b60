"""Evaluates the conditions of the optimum: the power flow (8), and the Lagrangian's gradient (10, 11).

A bus's mismatch g is the power that leaves it less the power that enters it.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.devices import DeviceKind
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import larger
from opfcore.linalg.trigonometry import cos_sin
from opfcore.opf.newton.kkt import branch
from opfcore.opf.newton.layout import DeviceArrays, Evaluation, GridArrays, Injections, Iterate

TAP, SHIFTER, SHUNT = (int(kind) for kind in DeviceKind)


@kernel
def evaluate(
    grid: GridArrays, injections: Injections, devices: DeviceArrays, point: Iterate, values: Evaluation
) -> tuple[float, float]:
    """Find flows, derived quantities and mismatches. Returns the objective and the worst mismatch."""
    va, _, x = point
    cosine, sine, cross, flow, slope, curvature, residual, _, _ = values
    buses, branches, first_device, first_angle = (
        len(va),
        len(grid.slot),
        len(va) + len(injections.bus),
        len(slope),
    )
    for bus in range(buses):
        cosine[bus], sine[bus] = cos_sin(va[bus])
    for bus in range(buses):
        residual[bus, 2] = grid.demand[bus, 0] + grid.shunt[bus, 0] * x[bus] ** 2
        residual[bus, 3] = grid.demand[bus, 1] - grid.shunt[bus, 1] * x[bus] ** 2
    for device in range(len(devices.kind)):
        place, value = devices.place[device], x[first_device + device]
        if devices.kind[device] == SHUNT:
            residual[place, 3] -= value * x[place] ** 2
        else:
            grid.setting[place, devices.kind[device]] = 1 / value if devices.kind[device] == TAP else value

    objective = 0.0
    for injection in range(len(injections.bus)):
        at = np.uint64(buses + injection)
        residual[injections.bus[injection], 2] -= injections.share[injection, 0] * x[at]
        residual[injections.bus[injection], 3] -= injections.share[injection, 1] * x[at]
        cost = rise = second = 0.0
        for power in range(injections.cost.shape[1] - 1, -1, -1):
            second = second * x[at] + 2 * rise
            rise = rise * x[at] + cost
            cost = cost * x[at] + injections.cost[injection, power]
        objective += cost
        slope[at], curvature[at] = rise, second

    angle, from_flow, to_flow = derived(x, first_angle, branches)
    for k in range(branches):
        f, t = grid.ends[k, 0], grid.ends[k, 1]
        u, v = x[f] * grid.setting[k, 0], x[t]
        angle[k] = va[f] - va[t]
        if grid.setting[k, 1] == 0:
            c = u * v * (cosine[f] * cosine[t] + sine[f] * sine[t])
            s = u * v * (sine[f] * cosine[t] - cosine[f] * sine[t])
        else:
            c, s = (
                u * v * np.cos(angle[k] - grid.setting[k, 1]),
                u * v * np.sin(angle[k] - grid.setting[k, 1]),
            )
        p_from, q_from, p_to, q_to = branch.flows(grid.admittance, k, u, v, c, s)
        cross[k, 0], cross[k, 1] = c, s
        flow[k, 0], flow[k, 1], flow[k, 2], flow[k, 3] = p_from, q_from, p_to, q_to
        n_from, n_to = rating_factors(grid, x, k)
        from_flow[k] = _limited_flow(p_from * n_from, q_from * n_from, grid.inverse_rate[k])
        to_flow[k] = _limited_flow(p_to * n_to, q_to * n_to, grid.inverse_rate[k])
        residual[f, 2] += p_from
        residual[f, 3] += q_from
        residual[t, 2] += p_to
        residual[t, 3] += q_to

    worst = total = 0.0
    for bus in range(buses):
        worst = larger(worst, larger(abs(residual[bus, 2]), abs(residual[bus, 3])))
        total += residual[bus, 2] + residual[bus, 3]
    return objective, worst if np.isfinite(total) else np.inf


@kernel
def differentiate(
    grid: GridArrays,
    injections: Injections,
    devices: DeviceArrays,
    point: Iterate,
    values: Evaluation,
    multiplier: Floats,
) -> None:
    """Find the Lagrangian's gradient by every variable, at an evaluated point."""
    _, price, x = point
    _, _, cross, _, slope, _, bus_residual, residual, _ = values
    buses, first_device = len(price), len(price) + len(injections.bus)
    for bus in range(buses):
        shunt = price[bus, 0] * grid.shunt[bus, 0] - price[bus, 1] * grid.shunt[bus, 1]
        bus_residual[bus, 0], bus_residual[bus, 1] = 0.0, slope[bus] + multiplier[bus] + 2 * shunt * x[bus]
    for injection in range(len(injections.bus)):
        at, bus = np.uint64(buses + injection), injections.bus[injection]
        price_paid = (
            injections.share[injection, 0] * price[bus, 0] + injections.share[injection, 1] * price[bus, 1]
        )
        residual[at] = slope[at] + multiplier[at] - price_paid

    on_angle, on_from, on_to = derived(multiplier, len(slope), len(grid.slot))
    for k in range(len(grid.slot)):
        f, t, ratio = grid.ends[k, 0], grid.ends[k, 1], grid.setting[k, 0]
        adjoint, by_from, by_to = flow_adjoint(point, grid, values, k, on_from[k], on_to[k])
        gradient, _ = branch.lagrangian(
            grid.admittance, k, x[f] * ratio, x[t], cross[k, 0], cross[k, 1], adjoint
        )
        bus_residual[f, 0] += gradient[0] + on_angle[k]
        bus_residual[t, 0] -= gradient[0] + on_angle[k]
        bus_residual[f, 1] += gradient[1] * ratio + by_from
        bus_residual[t, 1] += gradient[2] + by_to

    for device in range(len(devices.kind)):
        at, k = np.uint64(first_device + device), devices.place[device]
        residual[at] = slope[at] + multiplier[at]
        if devices.kind[device] == SHUNT:
            residual[at] -= price[k, 1] * x[k] ** 2
            bus_residual[k, 1] -= 2 * price[k, 1] * x[at] * x[k]
            continue
        f, t, ratio = grid.ends[k, 0], grid.ends[k, 1], grid.setting[k, 0]
        adjoint, _, _ = flow_adjoint(point, grid, values, k, on_from[k], on_to[k])
        gradient, _ = branch.lagrangian(
            grid.admittance, k, x[f] * ratio, x[t], cross[k, 0], cross[k, 1], adjoint
        )
        residual[at] -= gradient[1] * x[f] * ratio**2 if devices.kind[device] == TAP else gradient[0]


@inlined
def derived(quantities: Floats, first: int, branches: int) -> tuple[Floats, Floats, Floats]:
    """The parts of a vector that belong to branches: angles, from flows and to flows."""
    middle = first + branches
    return quantities[first:middle], quantities[middle : middle + branches], quantities[middle + branches :]


@inlined
def _limited_flow(p: float, q: float, by_rate: float) -> float:
    square = p * p + q * q
    return 0.5 * square * by_rate if square * by_rate**2 <= 1 else np.sqrt(square) - 0.5 / by_rate


@inlined
def flow_scale(p: float, q: float, by_rate: float) -> float:
    """1 / max(|S|, rate): times P and Q, the slope of a limited flow by them."""
    square = p * p + q * q
    return by_rate if square * by_rate**2 <= 1 else 1 / np.sqrt(square)


@inlined
def rating_factors(grid: GridArrays, x: Floats, k: int) -> tuple[float, float]:
    """What the power at each end is multiplied by, to be compared with the rating."""
    return (1 / x[grid.ends[k, 0]], 1 / x[grid.ends[k, 1]]) if grid.on_current else (1.0, 1.0)


@inlined
def flow_adjoint(
    point: Iterate, grid: GridArrays, values: Evaluation, k: int, z_from: float, z_to: float
) -> tuple[branch.Four, float, float]:
    """The Lagrangian's slope by each of a branch's four flows, with z the multipliers of its rating.

    Then its slope by each end's voltage at constant flows, which only a rating on current has.
    """
    f, t, price, flow = grid.ends[k, 0], grid.ends[k, 1], point.price, values.flow
    on_from = on_to = by_from = by_to = 0.0
    if z_from != 0 or z_to != 0:
        (n_from, n_to), by_rate = rating_factors(grid, point.x, k), grid.inverse_rate[k]
        on_from = z_from * n_from**2 * flow_scale(flow[k, 0] * n_from, flow[k, 1] * n_from, by_rate)
        on_to = z_to * n_to**2 * flow_scale(flow[k, 2] * n_to, flow[k, 3] * n_to, by_rate)
        if grid.on_current:
            by_from = -on_from * n_from * (flow[k, 0] ** 2 + flow[k, 1] ** 2)
            by_to = -on_to * n_to * (flow[k, 2] ** 2 + flow[k, 3] ** 2)
    adjoint = (
        price[f, 0] + on_from * flow[k, 0] + (values.flow_price[k] if len(values.flow_price) else 0.0),
        price[f, 1] + on_from * flow[k, 1],
        price[t, 0] + on_to * flow[k, 2],
        price[t, 1] + on_to * flow[k, 3],
    )
    return adjoint, by_from, by_to
