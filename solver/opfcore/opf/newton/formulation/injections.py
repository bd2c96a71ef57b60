"""Lays out the powers that `newton` may move as scalar variables, each at one bus.

A unit's P is one injection and its Q another. Each kink of a piecewise linear cost adds an injection for
the output beyond it, so that every injection has a smooth cost.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.model.costs import CostTable
from opfcore.model.limits import REACTIVE
from opfcore.problem.problem import Problem


class InjectionTable(NamedTuple):
    owner: Ints  # the row of its generator; if it has none, of its bus
    bus: Ints  # row
    share: Floats
    cost: Floats  # polynomial, in the objective's units
    offset: Floats  # the owner's output at which this injection begins
    low: Floats
    high: Floats
    soft_low: Bools  # the bound is a soft limit
    soft_high: Bools


def real_injections(problem: Problem) -> InjectionTable:
    controls, objective = problem.controls, problem.objective
    never = np.zeros(len(controls.p_min), dtype=bool)
    table = _segments(problem, objective.p_curves, controls.p_min, controls.p_max, never, never)
    ratio = np.nan_to_num(controls.q_per_p)
    table.share[:, 0], table.share[:, 1] = 1.0, ratio[table.owner]
    if ratio.any():
        # A dispatchable load's Q follows its P, and brings its cost along.
        q_cost = objective.q_curves.coefficients
        table.cost[: len(ratio), 1 : q_cost.shape[1]] += q_cost[:, 1:] * ratio[:, None] ** np.arange(
            1, q_cost.shape[1]
        )
    return table


def reactive_injections(problem: Problem, saturated: Ints, released: Ints) -> InjectionTable:
    """A unit stays at its upper limit where either is 1, and at its lower one for -1.

    For one that is saturated, that limit is still soft.
    """
    low, high = (np.where(problem.topology.source, limit, 0.0) for limit in problem.range(REACTIVE))
    regulates = problem.controls.regulates & (released == 0)
    at_high, at_low = saturated + released > 0, saturated + released < 0
    low, high = np.where(at_high, high, low), np.where(at_low, low, high)
    table = _segments(
        problem, problem.objective.q_curves, low, high, regulates & ~at_high, regulates & ~at_low
    )
    table.share[:, 1] = 1.0
    return table


def linear_injections(
    problem: Problem, bus: Ints, share: Complexes | float, price: Floats | float, most: Floats | float
) -> InjectionTable:
    """One at each of these buses, from zero to `most`. `share` is the P + jQ of one unit of it."""
    zero, never = np.zeros(len(bus)), np.zeros(len(bus), dtype=bool)
    shares, cost = np.zeros(len(bus), complex) + share, np.zeros((len(bus), _cost_terms(problem)))
    cost[:, 1] = price
    return InjectionTable(bus, bus, shares[:, None].view(float), cost, zero, zero, zero + most, never, never)


def _cost_terms(problem: Problem) -> int:
    """How many coefficients each injection's cost has."""
    return max(
        problem.objective.p_curves.coefficients.shape[1], problem.objective.q_curves.coefficients.shape[1]
    )


def _segments(
    problem: Problem, curves: CostTable, low: Floats, high: Floats, soft_low: Bools, soft_high: Bools
) -> InjectionTable:
    """Each unit's first injection, then one for each kink."""
    units, kinks = len(low), curves.kink_unit
    owner = np.concatenate([np.arange(units), kinks])
    cost = np.zeros((len(owner), _cost_terms(problem)))
    cost[:units, : curves.coefficients.shape[1]] = curves.coefficients
    begin = np.concatenate([np.full(units, -np.inf), curves.kink_at])
    end = np.full(len(owner), np.inf)
    if len(kinks):
        is_first = np.diff(kinks, prepend=-1) != 0
        before = np.where(is_first, kinks, units + np.arange(len(kinks)) - 1)
        end[before] = curves.kink_at
        risen = np.cumsum(curves.kink_rise)
        of_others = np.maximum.accumulate(np.where(is_first, risen - curves.kink_rise, 0.0))
        cost[units:, 1] = curves.coefficients[kinks, 1] + risen - of_others
    cost[~problem.topology.live_gen[owner]] = 0.0
    offset = np.concatenate([np.zeros(units), curves.kink_at])
    low, high = low[owner], high[owner]
    return InjectionTable(
        owner=owner,
        bus=problem.topology.gen_bus[owner],
        share=np.zeros((len(owner), 2)),
        cost=cost,
        offset=offset,
        low=low.clip(begin, end) - offset,
        high=high.clip(begin, end) - offset,
        soft_low=soft_low[owner] & (begin <= low) & (low < end),
        soft_high=soft_high[owner] & (begin < high) & (high <= end),
    )
