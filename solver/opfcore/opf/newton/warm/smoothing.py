"""The limits' part of a warm cycle: kernels on the rows' curves (`curves.py`)."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import kernel
from opfcore.opf.newton.formulation.inequalities import NO_CAP, Rows, give
from opfcore.opf.newton.layout import Pull
from opfcore.opf.newton.warm.central_path import Curves, Levels

TRAVEL = 20.0  # times its overshoot: the usual range of a quantity
PRICE_OVERSHOOT = 0.05  # times sigma: how far one step may take a multiplier below zero or past its cap


@kernel
def settle(
    rows: Rows, curves: Curves, x: Floats, pull: Pull, least_mu: float, levels: Levels
) -> tuple[int, int, float, float, float]:
    """Put each row on its curve, and set the multipliers.

    Returns the count of watched rows, and of those whose weight in the factors is far off; the worst
    excess of a row that should hold; what the gaps are worth; and what the other excesses pay.
    """
    z, sigma, margin, overshoot, weight, tangent, gap, watched = curves
    count = stale = 0
    for row in range(len(z)):
        gap[row] = rows.sign[row] * x[rows.quantity[row]] - rows.bound[row]
        watched[np.uint64(count)] = row
        count += (gap[row] > -margin[row]) | (weight[row] > 0)
    pull.multiplier[:] = 0.0
    excess = regret = penalty = 0.0
    for row in watched[:count]:
        c, k, cap, at = gap[row], rows.compliance[row], rows.cap[row], rows.quantity[row]
        slope, mu = sigma[row] * levels.price[at], least_mu * levels.ease[at]
        # A row that is letting go may have far to travel, while its barrier allows only short steps.
        regret += max(-z[row], z[row] - cap, 0.0) * TRAVEL * overshoot[row] / levels.ease[at]
        reach = z[row] + slope * c
        gives_way = reach > cap / 2
        if gives_way:
            reach = cap - reach
        # The positive root of (1 + slope k) y^2 - reach y - slope mu = 0, without cancellation.
        half = (abs(reach) + np.sqrt(reach * reach + 4 * (1 + slope * k) * slope * mu)) / 2
        y = half / (1 + slope * k) if reach > 0 else slope * mu / half
        distance = mu / y
        on_curve = distance if gives_way else k * y - distance
        z[row] = cap - y if gives_way else y
        gap[row] = c - on_curve
        tangent[row] = y / (distance + y * give(k, rows.gain[row], z[row]))
        pull.multiplier[at] += rows.sign[row] * z[row]
        if gives_way:
            penalty += z[row] * max(c, 0.0)
        else:
            excess = max(excess, c - k * y)
        regret += abs(gap[row]) * (y + slope * abs(gap[row])) / levels.ease[at]
        stale += (tangent[row] > 10 * (weight[row] + slope)) + (weight[row] > 10 * (tangent[row] + slope))
    return count, stale, excess, regret, penalty


@kernel
def weigh(rows: Rows, curves: Curves, count: int, total: Floats) -> None:
    """Take the tangents as the weights for new factors."""
    total[:] = 0.0
    for row in curves.watched[:count]:
        curves.weight[row] = curves.tangent[row]
        total[rows.quantity[row]] += curves.weight[row]


@kernel
def push(rows: Rows, curves: Curves, count: int, force: Floats) -> None:
    force[:] = 0.0
    for row in curves.watched[:count]:
        force[rows.quantity[row]] += rows.sign[row] * curves.weight[row] * curves.gap[row]


@kernel
def step(
    rows: Rows, curves: Curves, count: int, x: Floats, dx: Floats, share: float, levels: Levels
) -> float:
    """Shorten the step so that no row goes far round a corner of its curve, and move the multipliers.

    Returns the share of the step that is left.
    """
    z, sigma, _, overshoot, weight, _, gap, watched = curves
    for row in watched[:count]:
        at, side = rows.quantity[row], 1.0 if z[row] < rows.cap[row] / 2 else -1.0
        rise, c = rows.sign[row] * dx[at], rows.sign[row] * x[at] - rows.bound[row]
        if (
            rows.compliance[row] == 0
            and side * c < overshoot[row] / 2
            and side * (c + share * rise) > overshoot[row]
        ):
            share = (side * overshoot[row] - c) / rise
        dz = weight[row] * (rise + gap[row])
        room = (rows.cap[row] - z[row] if dz > 0 else z[row]) + PRICE_OVERSHOOT * sigma[row] * levels.price[
            at
        ]
        if share * abs(dz) > room:
            share = room / abs(dz)
    for row in watched[:count]:
        z[row] += share * weight[row] * (rows.sign[row] * dx[rows.quantity[row]] + gap[row])
    return share


@kernel
def push_back(rows: Rows, curves: Curves, x: Floats, force: Floats, tolerated: float) -> float:
    """For a closing step: a force only on rows that should hold, and are more than `tolerated` past.

    Returns their worst excess; infinity if one is a bound.
    """
    force[:] = 0.0
    excess = 0.0
    for row in range(len(curves.z)):
        at = rows.quantity[row]
        c = rows.sign[row] * x[at] - rows.bound[row]
        if c > 0 and curves.z[row] < rows.cap[row] / 2:
            c -= rows.compliance[row] * curves.z[row]
            is_soft = rows.cap[row] < NO_CAP or rows.compliance[row] > 0
            if c > tolerated or not is_soft:
                force[at] += rows.sign[row] * curves.weight[row] * c
            excess = max(excess, c if is_soft else np.inf)
    return excess
