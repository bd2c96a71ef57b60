"""The limits' part of a cold cycle: an interior point on each row of `limits.Rows`.

    c + t - e - k z = 0        t z = mu        e r = mu        r = cap - z

t is the row's slack and e its excess. Eliminating their steps leaves  dz = weight * (dc + gap).
A row with no cap has no excess. Loops that reach into x stand apart, so that the others are vectorized.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import larger
from opfcore.opf.newton.formulation.inequalities import NO_CAP, Rows, give
from opfcore.opf.newton.layout import Pull

TINY = 1e-100  # keeps a quotient finite


class Interior(NamedTuple):
    t: Floats
    z: Floats
    e: Floats
    r: Floats
    by_z: Floats  # 1/z
    by_r: Floats
    weight: Floats
    value: Floats  # c - k z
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
    t, z, e, r, by_z, by_r, weight, value, gap, _, _, _ = state
    compliance, gain = rows.compliance, rows.gain
    for row in range(len(t)):
        gap[row] = rows.sign[row] * x[rows.quantity[row]]
    for row in range(len(t)):
        by_both = 1 / (z[row] * r[row])
        by_z[row], by_r[row] = r[row] * by_both, z[row] * by_both
    for row in range(len(t)):
        weight[row] = 1 / (t[row] * by_z[row] + e[row] * by_r[row] + give(compliance[row], gain[row], z[row]))
    products = worst = penalty = 0.0
    for row in range(len(t)):
        value[row] = gap[row] = gap[row] - rows.bound[row] - rows.compliance[row] * z[row]
        products += t[row] * z[row] + e[row] * r[row]
        worst = larger(worst, value[row] - e[row])
        penalty += e[row] * z[row]
    pull.multiplier[:] = pull.weight[:] = pull.force[:] = 0.0
    for row in range(len(t)):
        at = rows.quantity[row]
        pull.multiplier[at] += rows.sign[row] * z[row]
        pull.weight[at] += weight[row]
        pull.force[at] += rows.sign[row] * weight[row] * gap[row]
    return products, worst, penalty


@kernel
def aim(rows: Rows, state: Interior, force: Floats, mu: float, order: float) -> None:
    """Set the corrector's force: aim at mu, allowing for `order` times the predictor's second-order term."""
    _, _, e, _, by_z, by_r, weight, value, gap, dt, dz, de = state
    for row in range(len(e)):
        slack_aim, excess_aim = _aims(mu, order * dz[row], dt[row], e[row], de[row])
        gap[row] = value[row] + slack_aim * by_z[row] - excess_aim * by_r[row]
    force[:] = 0.0
    for row in range(len(e)):
        force[rows.quantity[row]] += rows.sign[row] * weight[row] * gap[row]


@kernel
def complete_step(rows: Rows, state: Interior, dx: Floats, mu: float, order: float) -> tuple[float, float]:
    """Find dt, dz and de. Returns the primal and the dual share of the step that reach a boundary.

    `mu` and `order` are those that the step was aimed with: zeros for the predictor.
    """
    t, _, e, _, by_z, by_r, weight, _, gap, dt, dz, de = state
    for row in range(len(t)):
        gap[row] = weight[row] * (rows.sign[row] * dx[rows.quantity[row]] + gap[row])  # the new dz
    primal = dual = 0.0
    for row in range(len(t)):
        slack_aim, excess_aim = _aims(mu, order * dz[row], dt[row], e[row], de[row])
        dz[row] = rise = gap[row]
        dt[row] = slack = (slack_aim - t[row] * rise) * by_z[row] - t[row]
        de[row] = excess = (excess_aim + e[row] * rise) * by_r[row] - e[row]
        primal = larger(primal, larger(-slack / t[row], -excess / (e[row] + TINY)))
        dual = larger(dual, larger(-rise * by_z[row], rise * by_r[row]))
    return 1 / max(primal, TINY), 1 / max(dual, TINY)


@inlined
def _aims(mu: float, dz: float, dt: float, e: float, de: float) -> tuple[float, float]:
    """What t z and e r should become, less the product of their predicted steps."""
    return mu - dt * dz, mu * (e > 0) + de * dz


@kernel
def products_after(state: Interior, primal: float, dual: float) -> float:
    t, z, e, r, dt, dz, de = state.t, state.z, state.e, state.r, state.dt, state.dz, state.de
    total = 0.0
    for row in range(len(t)):
        total += (t[row] + primal * dt[row]) * (z[row] + dual * dz[row])
        total += (e[row] + primal * de[row]) * (r[row] - dual * dz[row])
    return total


@kernel
def advance(state: Interior, primal: float, dual: float) -> None:
    t, z, e, r, dt, dz, de = state.t, state.z, state.e, state.r, state.dt, state.dz, state.de
    for row in range(len(t)):
        t[row] += primal * dt[row]
        e[row] += primal * de[row]
    for row in range(len(t)):
        z[row] += dual * dz[row]
        r[row] -= dual * dz[row]
