"""The objective and the cost of moving, as a function of the controls u and the quantities h."""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.model.limits import REACTIVE, VOLTAGE
from opfcore.powerflow.equations import add_up
from opfcore.problem.problem import Problem
from opfcore.sensitivity.space import Space

KINK_WIDTH = 1e-11  # per unit: a control this near to a kink or a bound is on it


class Partials(NamedTuple):
    """By u and by h. At a kink, the slope is the one from below."""

    by_control: Floats
    by_quantity: Floats


def value(space: Space, problem: Problem, u: Floats, h: Floats) -> float:
    """Kinks in a reactive output that follows are left out: they are treated as penalties."""
    total = problem.objective.value(*_arguments(space, u, h))
    index, at, rise = space.follower_kinks
    if len(index):
        total -= float(rise @ np.maximum(h[index] - at, 0))
    if problem.move_weight and problem.p_last is not None:
        total += problem.move_weight * np.nansum((u[space.p] - problem.p_last) ** 2 * space.movable[space.p])
    return float(total)


def derivatives(space: Space, problem: Problem, u: Floats, h: Floats) -> tuple[Partials, Partials]:
    """The first and second derivatives of `value` without any kink; `kink_slopes` has those."""
    p, q, vm, running = _arguments(space, u, h)
    objective, ratio = problem.objective, space.fleet.q_per_p
    _, (by_p, by_q, by_vm), (p_curvature, q_curvature, vm_curvature) = objective.expand(p, q, vm, running)
    for curves, output, slope in ((objective.p_curves, p, by_p), (objective.q_curves, q, by_q)):
        if len(unit := curves.kink_unit):
            np.subtract.at(slope, unit, curves.kink_rise * (output[unit] > curves.kink_at) * running[unit])
    reactive = objective.q_curves
    if len(unit := reactive.kink_unit):
        # With Q falling as P rises, a kink that `Space` moved to P starts from the steep side.
        np.add.at(by_q, unit, reactive.kink_rise * (ratio[unit] < 0))
    by_p, p_curvature = by_p + ratio * by_q, p_curvature + ratio**2 * q_curvature
    if problem.move_weight and problem.p_last is not None:
        by_p += 2 * problem.move_weight * np.nan_to_num(p - problem.p_last)
        p_curvature += 2 * problem.move_weight * ~np.isnan(problem.p_last)

    def partials(of_p: Floats, of_q: Floats, of_vm: Floats) -> Partials:
        by_control, by_quantity = np.zeros(len(u)), np.zeros(len(h))
        by_control[space.p], by_control[space.q] = of_p, of_q
        by_quantity[space.rows[VOLTAGE]] = of_vm * problem.topology.live_bus
        by_quantity[space.rows[REACTIVE]][space.follower_bus] = of_q[space.follows]
        return Partials(by_control * space.is_control, by_quantity)

    return partials(by_p, by_q, by_vm), partials(p_curvature, q_curvature, vm_curvature)


def kink_slopes(space: Space, u: Floats) -> tuple[Floats, Floats]:
    """What the kinks add to each control's slope, just below it and just above it."""
    index, at, rise = space.kinks
    below = add_up(index, rise * (u[index] > at + KINK_WIDTH), len(u))
    above = add_up(index, rise * (u[index] >= at - KINK_WIDTH), len(u))
    return below, above


def segment_bounds(space: Space, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Bounds that end at the next kink on each side. A control on a kink can leave it downhill only."""
    index, at, _ = space.kinks
    if not len(index):
        return space.low, space.high
    low, high = space.low.copy(), space.high.copy()
    on = np.abs(u[index] - at) <= KINK_WIDTH
    floors, ceilings = (
        np.where(on, gradient[index] <= 0, at < u[index]),
        np.where(on, gradient[index] >= 0, at > u[index]),
    )
    np.maximum.at(low, index[floors], at[floors])
    np.minimum.at(high, index[ceilings], at[ceilings])
    return np.minimum(low, u), np.maximum(high, u)


def _arguments(space: Space, u: Floats, h: Floats) -> tuple[Floats, Floats, Floats, Bools]:
    topology, objective = space.problem.topology, space.problem.objective
    needs_q = objective.user is not None or not objective.q_curves.is_zero
    q = space.reactive_outputs(u, h) if needs_q else u[space.q]
    return u[space.p], q, h[space.rows[VOLTAGE]] * topology.live_bus, topology.live_gen
