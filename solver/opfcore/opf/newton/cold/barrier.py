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
from opfcore.opf.newton import tuning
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
        dt[row] = (slack_target - t[row] * rise) * by_z[row] - t[row]
        de[row] = (excess_target + e[row] * rise) * by_r[row] - e[row]
        rates = _rates(state, row)
        primal, dual = larger(primal, rates[0]), larger(dual, rates[1])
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


def steps_past(state: BarrierState, count: int, primal: float, dual: float) -> tuple[float, float]:
    """From the shares of the step that reach the first boundary, those that pass `count` rows' boundaries."""
    _find_rates(state, state.value, state.gap)  # which have been used by now

    def stretched(first: float, rates: Floats) -> float:
        most = tuning.MAX_STRETCH * first
        reached = np.sort(rates[rates > 1 / most])
        return 1 / reached[-1 - count] if len(reached) > count else most

    return stretched(primal, state.value), stretched(dual, state.gap)


@kernel
def _find_rates(state: BarrierState, primal: Floats, dual: Floats) -> None:
    for row in range(len(primal)):
        primal[row], dual[row] = _rates(state, row)


@inlined
def _rates(state: BarrierState, row: int) -> tuple[float, float]:
    """The inverse of the primal and of the dual share of the step that reach this row's boundary."""
    primal = larger(-state.dt[row] / state.t[row], -state.de[row] / (state.e[row] + TINY))
    return primal, larger(-state.dz[row] * state.by_z[row], state.dz[row] * state.by_r[row])


@kernel
def advance(
    rows: Inequalities, state: BarrierState, primal: float, dual: float, mu: float, least: float
) -> None:
    """What would fall below `least` of itself goes towards the central path instead."""
    for row in range(len(state.t)):
        t, z, e, r = state.t[row], state.z[row], state.e[row], state.r[row]
        new_t, new_e = t + primal * state.dt[row], e + primal * state.de[row]
        new_z, new_r = z + dual * state.dz[row], r - dual * state.dz[row]
        if new_t < least * t:
            new_t = _centred(t, new_z, mu, least)
        if new_e < least * e:
            new_e = _centred(e, new_r, mu, least)
        if new_z < least * z:
            new_z = _centred(z, new_t, mu, least)
            new_r = rows.cap[row] - new_z
        elif new_r < least * r:
            new_r = _centred(r, new_e, mu, least)
            new_z = rows.cap[row] - new_r
        state.t[row], state.z[row], state.e[row], state.r[row] = new_t, new_z, new_e, new_r


@inlined
def _centred(old: float, partner: float, mu: float, least: float) -> float:
    return min(max(mu / max(partner, TINY), least * old), tuning.PASSED_KEEP * old)
