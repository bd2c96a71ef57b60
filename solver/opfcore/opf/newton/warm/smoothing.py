"""The limits' part of a warm cycle: kernels on `central_path.py`."""

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import kernel
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.inequalities import NO_CAP, Inequalities, regularization
from opfcore.opf.newton.layout import Duals
from opfcore.opf.newton.warm.central_path import CentralPath, LocalScales


@kernel
def project(
    rows: Inequalities, path: CentralPath, x: Floats, duals: Duals, base_mu: float, scales: LocalScales
) -> tuple[int, int, float, float, float]:
    """Project each row onto its curve, and set the multipliers.

    Returns the size of the working set, and the count of rows with a stale weight in the factors;
    the worst excess of a row that should hold; the optimality gap; and the other rows' penalty.
    """
    z, sigma, margin, overshoot, weight, tangent, gap, working_set = path
    count = stale = 0
    for row in range(len(z)):
        gap[row] = rows.sign[row] * x[rows.quantity[row]] - rows.bound[row]
        working_set[np.uint64(count)] = row
        count += (gap[row] > -margin[row]) | (weight[row] > 0)
    duals.multiplier[:] = 0.0
    excess = optimality_gap = penalty = 0.0
    for row in working_set[:count]:
        c, k, cap, at = gap[row], rows.inverse_penalty[row], rows.cap[row], rows.quantity[row]
        slope, mu = sigma[row] * scales.price[at], base_mu * scales.relaxation[at]
        # A row that is letting go may have far to travel, while its barrier allows only short steps.
        beyond = max(-z[row], z[row] - cap, 0.0)
        optimality_gap += beyond * tuning.TRAVEL * overshoot[row] / scales.relaxation[at]
        intercept = z[row] + slope * c
        gives_way = intercept > cap / 2
        if gives_way:
            intercept = cap - intercept
        # The positive root of (1 + slope k) y^2 - intercept y - slope mu = 0, without cancellation.
        half = (abs(intercept) + np.sqrt(intercept * intercept + 4 * (1 + slope * k) * slope * mu)) / 2
        y = half / (1 + slope * k) if intercept > 0 else slope * mu / half
        distance = mu / y
        on_curve = distance if gives_way else k * y - distance
        z[row] = cap - y if gives_way else y
        gap[row] = c - on_curve
        tangent[row] = y / (distance + y * regularization(k, rows.gain[row], z[row]))
        duals.multiplier[at] += rows.sign[row] * z[row]
        if gives_way:
            penalty += z[row] * max(c, 0.0)
        else:
            excess = max(excess, (c - k * y) * rows.strictness[row])
        optimality_gap += abs(gap[row]) * (y + slope * abs(gap[row])) / scales.relaxation[at]
        low, high = min(tangent[row], weight[row]), max(tangent[row], weight[row])
        stale += high > tuning.STALE_RATIO * (low + slope)
    return count, stale, excess, optimality_gap, penalty


@kernel
def set_weights(rows: Inequalities, path: CentralPath, count: int, total: Floats) -> None:
    """Take the tangents as the weights for new factors."""
    total[:] = 0.0
    for row in path.working_set[:count]:
        path.weight[row] = path.tangent[row]
        total[rows.quantity[row]] += path.weight[row]


@kernel
def set_offsets(rows: Inequalities, path: CentralPath, count: int, offset: Floats) -> None:
    offset[:] = 0.0
    for row in path.working_set[:count]:
        offset[rows.quantity[row]] += rows.sign[row] * path.weight[row] * path.gap[row]


@kernel
def step(
    rows: Inequalities,
    path: CentralPath,
    count: int,
    x: Floats,
    dx: Floats,
    share: float,
    scales: LocalScales,
) -> float:
    """Shorten the step so that no row goes far round a corner of its curve, and move the multipliers.

    Returns the share of the step that is left.
    """
    z, sigma, _, overshoot, weight, _, gap, working_set = path
    for row in working_set[:count]:
        at, side = rows.quantity[row], 1.0 if z[row] < rows.cap[row] / 2 else -1.0
        rise, c = rows.sign[row] * dx[at], rows.sign[row] * x[at] - rows.bound[row]
        if (
            rows.inverse_penalty[row] == 0
            and side * c < overshoot[row] / 2
            and side * (c + share * rise) > overshoot[row]
        ):
            share = (side * overshoot[row] - c) / rise
        dz = weight[row] * (rise + gap[row])
        room = rows.cap[row] - z[row] if dz > 0 else z[row]
        room += tuning.DUAL_OVERSHOOT * sigma[row] * scales.price[at]
        if share * abs(dz) > room:
            share = room / abs(dz)
    for row in working_set[:count]:
        z[row] += share * weight[row] * (rows.sign[row] * dx[rows.quantity[row]] + gap[row])
    return share


@kernel
def correct_excesses(
    rows: Inequalities, path: CentralPath, x: Floats, offset: Floats, tolerated: float
) -> float:
    """For a closing step: an offset only on rows that should hold, and are more than `tolerated` past.

    Returns their worst excess; infinity if one is a bound.
    """
    offset[:] = 0.0
    excess = 0.0
    for row in range(len(path.z)):
        at = rows.quantity[row]
        c = rows.sign[row] * x[at] - rows.bound[row]
        if c > 0 and path.z[row] < rows.cap[row] / 2:
            c -= rows.inverse_penalty[row] * path.z[row]
            is_soft = rows.cap[row] < NO_CAP or rows.inverse_penalty[row] > 0
            if c * rows.strictness[row] > tolerated or not is_soft:
                offset[at] += rows.sign[row] * path.weight[row] * c
            excess = max(excess, c * rows.strictness[row] if is_soft else np.inf)
    return excess
