"""The limits' part of a cold cycle: an interior point on each inequality.

    c + t - e - k z = 0        t z = mu        e r = mu        r = cap - z

Eliminating the steps of t and e leaves  dz = weight * (dc + gap).
A row with no cap has no excess. Loops that reach into x stand apart, so that the others are vectorized.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Floats
from opfcore.jit import inlined, kernel
from opfcore.linalg.simd import larger
from opfcore.opf.newton.formulation.inequalities import NO_CAP, Inequalities, regularization
from opfcore.opf.newton.layout import Duals

TINY = 1e-100  # keeps a quotient finite


class BarrierState(NamedTuple):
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


def interior_start(rows: Inequalities, x: Floats, mu: float, least_slack: float) -> BarrierState:
    """On the central path. A bound starts at its true distance, a limit at `least_slack` or more."""
    state = BarrierState(*np.zeros((len(BarrierState._fields), len(rows.quantity))))
    _center(rows, state, x, mu, least_slack)
    return state


@kernel
def _center(rows: Inequalities, state: BarrierState, x: Floats, mu: float, least_slack: float) -> None:
    for row in range(len(state.t)):
        room, cap = rows.bound[row] - rows.sign[row] * x[rows.quantity[row]], rows.cap[row]
        if cap < NO_CAP or rows.inverse_penalty[row] > 0:
            room = max(room, least_slack)
        # The slack for which t - e = room.
        half = mu / cap
        state.t[row] = half + room / 2 + np.sqrt(half * half + room * room / 4)
        state.z[row] = mu / state.t[row]
        state.r[row] = cap - state.z[row]
        state.e[row] = mu / state.r[row] if cap < NO_CAP else 0.0


@kernel
def set_weights(
    rows: Inequalities, state: BarrierState, x: Floats, duals: Duals
) -> tuple[float, float, float]:
    """Set the duals for the predictor, which aims at mu = 0.

    Returns the complementarity t'z + e'r, the worst residual, and the penalty e'z.
    """
    t, z, e, r, by_z, by_r, weight, value, gap, _, _, _ = state
    inverse_penalty, gain = rows.inverse_penalty, rows.gain
    for row in range(len(t)):
        gap[row] = rows.sign[row] * x[rows.quantity[row]]
    for row in range(len(t)):
        by_both = 1 / (z[row] * r[row])
        by_z[row], by_r[row] = r[row] * by_both, z[row] * by_both
    for row in range(len(t)):
        weight[row] = 1 / (
            t[row] * by_z[row] + e[row] * by_r[row] + regularization(inverse_penalty[row], gain[row], z[row])
        )
    complementarity = worst = penalty = 0.0
    for row in range(len(t)):
        value[row] = gap[row] = gap[row] - rows.bound[row] - rows.inverse_penalty[row] * z[row]
        complementarity += t[row] * z[row] + e[row] * r[row]
        worst = larger(worst, (value[row] - e[row]) * rows.strictness[row])
        penalty += e[row] * z[row]
    duals.multiplier[:] = duals.weight[:] = duals.offset[:] = 0.0
    for row in range(len(t)):
        at = rows.quantity[row]
        duals.multiplier[at] += rows.sign[row] * z[row]
        duals.weight[at] += weight[row]
        duals.offset[at] += rows.sign[row] * weight[row] * gap[row]
    return complementarity, worst, penalty


@kernel
def set_corrector(rows: Inequalities, state: BarrierState, offset: Floats, mu: float, order: float) -> None:
    """Set the corrector's offset: aim at mu, allowing for `order` times the predictor's second-order term."""
    _, _, e, _, by_z, by_r, weight, value, gap, dt, dz, de = state
    for row in range(len(e)):
        slack_target, excess_target = _targets(mu, order * dz[row], dt[row], e[row], de[row])
        gap[row] = value[row] + slack_target * by_z[row] - excess_target * by_r[row]
    offset[:] = 0.0
    for row in range(len(e)):
        offset[rows.quantity[row]] += rows.sign[row] * weight[row] * gap[row]


@kernel
def complete_step(
    rows: Inequalities, state: BarrierState, dx: Floats, mu: float, order: float
) -> tuple[float, float]:
    """Find dt, dz and de. Returns the primal and the dual share of the step that reach a boundary.

    `mu` and `order` are those that the step was aimed with: zeros for the predictor.
    """
    t, _, e, _, by_z, by_r, weight, _, gap, dt, dz, de = state
    for row in range(len(t)):
        gap[row] = weight[row] * (rows.sign[row] * dx[rows.quantity[row]] + gap[row])  # the new dz
    primal = dual = 0.0
    for row in range(len(t)):
        slack_target, excess_target = _targets(mu, order * dz[row], dt[row], e[row], de[row])
        dz[row] = rise = gap[row]
        dt[row] = slack = (slack_target - t[row] * rise) * by_z[row] - t[row]
        de[row] = excess = (excess_target + e[row] * rise) * by_r[row] - e[row]
        primal = larger(primal, larger(-slack / t[row], -excess / (e[row] + TINY)))
        dual = larger(dual, larger(-rise * by_z[row], rise * by_r[row]))
    return 1 / max(primal, TINY), 1 / max(dual, TINY)


@inlined
def _targets(mu: float, dz: float, dt: float, e: float, de: float) -> tuple[float, float]:
    """What t z and e r should become, less the product of their predicted steps."""
    return mu - dt * dz, mu * (e > 0) + de * dz


@kernel
def complementarity_after(state: BarrierState, primal: float, dual: float) -> float:
    t, z, e, r, dt, dz, de = state.t, state.z, state.e, state.r, state.dt, state.dz, state.de
    total = 0.0
    for row in range(len(t)):
        total += (t[row] + primal * dt[row]) * (z[row] + dual * dz[row])
        total += (e[row] + primal * de[row]) * (r[row] - dual * dz[row])
    return total


@kernel
def advance(state: BarrierState, primal: float, dual: float) -> None:
    t, z, e, r, dt, dz, de = state.t, state.z, state.e, state.r, state.dt, state.dz, state.de
    for row in range(len(t)):
        t[row] += primal * dt[row]
        e[row] += primal * de[row]
    for row in range(len(t)):
        z[row] += dual * dz[row]
        r[row] -= dual * dz[row]
