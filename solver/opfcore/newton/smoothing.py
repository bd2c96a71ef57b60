"""The limits' part of a warm cycle.

At a fixed mu, each row's multiplier z and its value c should lie on one rising curve:

    c = -mu/z + mu/(cap - z) + k z

A warm step is taken whole, so it may leave a row on the wrong side: past its limit, or with z below
zero. The row is then put back on its curve along a line of slope -sigma, which stands for how the
rest of the network answers its multiplier, and the next step follows the curve's tangent from there.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats, Indices
from opfcore.jit import kernel
from opfcore.newton.layout import Pull
from opfcore.newton.limits import Rows, give


class Curves(NamedTuple):
    z: Floats
    sigma: Floats
    margin: Floats  # a row further than this from its limit is left out
    weight: Floats  # the slope that the factors have
    tangent: Floats  # the curve's slope now
    gap: Floats  # c less the curve's c
    watched: Indices  # the rows that are not left out come first


@kernel
def settle(rows: Rows, curves: Curves, x: Floats, pull: Pull, mu: float, level: float) -> tuple[int, float, float, float]:
    """Put each row on its curve, and set the multipliers."""
    z, sigma, margin, weight, tangent, gap, watched = curves
    count = 0
    for row in range(len(z)):
        gap[row] = rows.sign[row] * x[rows.index[row]] - rows.bound[row]
        watched[np.uint64(count)] = row
        count += (gap[row] > -margin[row]) | (weight[row] > 0)
    pull.multiplier[:] = 0.0
    excess = regret = stale = 0.0
    for row in watched[:count]:
        c, k, slope, cap = gap[row], rows.compliance[row], sigma[row] * level, rows.cap[row]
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
        tangent[row] = y / (distance + y * give(rows, row, z[row]))
        pull.multiplier[rows.index[row]] += rows.sign[row] * z[row]
        if not gives_way:
            excess = max(excess, c - k * y)
        regret += abs(gap[row]) * (y + slope * abs(gap[row]))
        stale += (tangent[row] > 10 * (weight[row] + slope)) + (weight[row] > 10 * (tangent[row] + slope))
    return count, excess, regret, stale


@kernel
def weigh(rows: Rows, curves: Curves, count: int, total: Floats) -> None:
    """Take the tangents as the weights for new factors."""
    total[:] = 0.0
    for row in curves.watched[:count]:
        curves.weight[row] = curves.tangent[row]
        total[rows.index[row]] += curves.weight[row]


@kernel
def push(rows: Rows, curves: Curves, count: int, force: Floats) -> None:
    force[:] = 0.0
    for row in curves.watched[:count]:
        force[rows.index[row]] += rows.sign[row] * curves.weight[row] * curves.gap[row]


@kernel
def step_share(rows: Rows, curves: Curves, count: int, x: Floats, dx: Floats, overshoot: float, share: float) -> float:
    """Shorten the step so that no row that holds passes its limit by more than `overshoot`."""
    for row in curves.watched[:count]:
        at = rows.index[row]
        rise, c = rows.sign[row] * dx[at], rows.sign[row] * x[at] - rows.bound[row]
        if c < overshoot / 2 and c + share * rise > overshoot:
            share = (overshoot - c) / rise
    for row in curves.watched[:count]:
        curves.z[row] += share * curves.weight[row] * (rows.sign[row] * dx[rows.index[row]] + curves.gap[row])
    return share


@kernel
def push_back(rows: Rows, curves: Curves, count: int, x: Floats, force: Floats) -> float:
    """For a closing step: a force only on rows that are past their limit and should hold."""
    force[:] = 0.0
    excess = 0.0
    for row in range(len(curves.z)):
        at = rows.index[row]
        c = rows.sign[row] * x[at] - rows.bound[row]
        if c > 0 and curves.z[row] < rows.cap[row] / 2:
            c -= rows.compliance[row] * curves.z[row]
            force[at] += rows.sign[row] * curves.weight[row] * c
            excess = max(excess, c)
    return excess


@kernel
def source_regret(residual: Floats, curvature: Floats, give: Floats, first: int, least: float) -> float:
    total = 0.0
    for at in range(first, len(residual)):
        total += residual[at] ** 2 * abs(give[at])
    return total
