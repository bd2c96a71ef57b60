"""The limits' part of a cold cycle: an interior point on each row of `limits.Rows`.

    c + t - e - k z = 0        t z = mu        e r = mu        r = cap - z

t is the row's slack and e its excess. Eliminating their steps leaves  dz = weight * (dc + gap).
A row with no cap has no excess.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import kernel
from opfcore.newton.layout import Pull
from opfcore.newton.limits import NO_CAP, Rows, give


class Interior(NamedTuple):
    t: Floats
    z: Floats
    e: Floats
    r: Floats
    weight: Floats
    gap: Floats
    dt: Floats
    dz: Floats
    de: Floats


def interior_start(rows: Rows, x: Floats, mu: float, least_slack: float) -> Interior:
    """Every product equal to mu. A bound starts at its true distance, a limit at `least_slack` or more."""
    state = Interior(*np.zeros((len(Interior._fields), len(rows.quantity))))
    _centre(rows, state, x, mu, least_slack)
    return state


@kernel
def _centre(rows: Rows, state: Interior, x: Floats, mu: float, least_slack: float) -> None:
    for row in range(len(state.t)):
        room, cap = rows.bound[row] - rows.sign[row] * x[rows.quantity[row]], rows.cap[row]
        if cap < NO_CAP or rows.compliance[row] > 0:
            room = max(room, least_slack)
        # The slack for which t - e = room.
        half = mu / cap
        state.t[row] = half + room / 2 + np.sqrt(half * half + room * room / 4)
        state.z[row] = mu / state.t[row]
        state.r[row] = cap - state.z[row]
        state.e[row] = mu / state.r[row] if cap < NO_CAP else 0.0


@kernel
def weigh(rows: Rows, state: Interior, x: Floats, pull: Pull) -> tuple[float, float, float]:
    """Set the pull for the predictor, which aims at mu = 0.

    Returns the products' sum, the worst residual, and what the excesses pay.
    """
    t, z, e, r, weight, gap = state.t, state.z, state.e, state.r, state.weight, state.gap
    pull.multiplier[:] = 0.0
    pull.weight[:] = 0.0
    pull.force[:] = 0.0
    products = worst = penalty = 0.0
    for row in range(len(t)):
        at = rows.quantity[row]
        gap[row] = rows.sign[row] * x[at] - rows.bound[row] - rows.compliance[row] * z[row]
        both = z[row] * r[row]
        weight[row] = both / (t[row] * r[row] + e[row] * z[row] + give(rows, row, z[row]) * both)
        pull.multiplier[at] += rows.sign[row] * z[row]
        pull.weight[at] += weight[row]
        pull.force[at] += rows.sign[row] * weight[row] * gap[row]
        products += t[row] * z[row] + e[row] * r[row]
        worst = max(worst, gap[row] - e[row])
        penalty += e[row] * z[row]
    return products, worst, penalty


@kernel
def complete_step(rows: Rows, state: Interior, dx: Floats, mu: float, order: float) -> tuple[float, float]:
    """Find dt, dz and de. Returns the primal and the dual share of the step that reach a boundary.

    `mu` and `order` are those that the step was aimed with: zeros for the predictor.
    """
    t, z, e, r, weight, gap, dt, dz, de = state
    primal = dual = 0.0
    for row in range(len(t)):
        slack_aim = mu - order * dt[row] * dz[row]
        excess_aim = (mu if e[row] > 0 else 0.0) + order * de[row] * dz[row]
        dz[row] = weight[row] * (rows.sign[row] * dx[rows.quantity[row]] + gap[row])
        by_z, by_r = 1 / z[row], 1 / r[row]
        dt[row] = (slack_aim - t[row] * dz[row]) * by_z - t[row]
        de[row] = (excess_aim + e[row] * dz[row]) * by_r - e[row]
        if -dt[row] > primal * t[row]:
            primal = -dt[row] / t[row]
        if -de[row] > primal * e[row]:
            primal = -de[row] / e[row]
        dual = max(dual, -dz[row] * by_z, dz[row] * by_r)
    return 1 / max(primal, 1e-9), 1 / max(dual, 1e-9)


@kernel
def products_after(state: Interior, primal: float, dual: float) -> float:
    t, z, e, r, _, _, dt, dz, de = state
    total = 0.0
    for row in range(len(t)):
        total += (t[row] + primal * dt[row]) * (z[row] + dual * dz[row])
        total += (e[row] + primal * de[row]) * (r[row] - dual * dz[row])
    return total


@kernel
def aim(rows: Rows, state: Interior, x: Floats, force: Floats, mu: float, order: float) -> None:
    """Set the corrector's force: aim at mu, allowing for `order` times the predictor's second-order term."""
    _, z, e, r, weight, gap, dt, dz, de = state
    force[:] = 0.0
    for row in range(len(z)):
        at = rows.quantity[row]
        slack_aim = mu - order * dt[row] * dz[row]
        excess_aim = (mu if e[row] > 0 else 0.0) + order * de[row] * dz[row]
        gap[row] = rows.sign[row] * x[at] - rows.bound[row] - rows.compliance[row] * z[row]
        gap[row] += (slack_aim * r[row] - excess_aim * z[row]) / (z[row] * r[row])
        force[at] += rows.sign[row] * weight[row] * gap[row]


@kernel
def advance(state: Interior, primal: float, dual: float) -> None:
    t, z, e, r, _, _, dt, dz, de = state
    for row in range(len(t)):
        t[row] += primal * dt[row]
        e[row] += primal * de[row]
    for row in range(len(t)):
        z[row] += dual * dz[row]
        r[row] -= dual * dz[row]
