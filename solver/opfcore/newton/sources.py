"""Lays out the powers that `newton` may move as scalar variables, each at one bus.

A unit's P is one source and its Q another. Each kink of a piecewise linear cost adds a source for
the output beyond it, so that every source has a smooth cost.
"""

from typing import NamedTuple

import numpy as np

from opfcore.arrays import Bools, Floats, Ints
from opfcore.costs import CostTable
from opfcore.newton import tuning
from opfcore.problem import Problem

# Shedding is priced by the MW, but a purely reactive load must cost something too.
LEAST_REAL_SHARE = 0.1
UNMET_LOSSES_PRICE = 10.0  # times that of shedding, so that all load goes first
# Where the units' least output is above the load, spilling must be cheaper than burning it in the lines.
FLOODED_SPILL_PRICE = 1e-3


class SourceTable(NamedTuple):
    owner: Ints  # the row of its generator; for shed load, of its bus
    bus: Ints  # row
    share: Floats
    cost: Floats  # polynomial, in the objective's units
    offset: Floats  # the owner's output at which this source begins
    low: Floats
    high: Floats
    soft_low: Bools  # the bound is a soft limit
    soft_high: Bools


def real_sources(problem: Problem) -> SourceTable:
    controls, objective = problem.controls, problem.objective
    never = np.zeros(len(controls.p_min), dtype=bool)
    table = _segments(problem, objective.p_curves, controls.p_min, controls.p_max, never)
    ratio = np.nan_to_num(controls.q_per_p)
    table.share[:, 0], table.share[:, 1] = 1.0, ratio[table.owner]
    if ratio.any():
        # A dispatchable load's Q follows its P, and brings its cost along.
        q_cost = objective.q_curves.coefficients
        table.cost[: len(ratio), 1 : q_cost.shape[1]] += q_cost[:, 1:] * ratio[:, None] ** np.arange(
            1, q_cost.shape[1]
        )
    return table


def reactive_sources(problem: Problem) -> SourceTable:
    controls, limits = problem.controls, problem.limits
    free = problem.topology.live_gen & np.isnan(controls.q_per_p)
    low = np.where(free, np.maximum(controls.q_min, limits.q_min), 0.0)
    high = np.where(free, np.minimum(controls.q_max, limits.q_max), 0.0)
    table = _segments(problem, problem.objective.q_curves, low, high, controls.regulates)
    table.share[:, 1] = 1.0
    return table


def last_resorts(problem: Problem, dear: float) -> SourceTable:
    """What balances a network that has no power flow otherwise, priced relative to a `dear` unit.

    Three sources at every bus: its demand shed at constant power factor; its units' least output
    spilled; and at each island's reference, the losses that are left when no unit can make any power.
    """
    demand, topology, count = problem.demand, problem.topology, len(problem.demand)
    size = np.abs(demand)
    unit = demand / np.where(size > 0, size, 1.0)
    least = np.bincount(topology.gen_bus, problem.controls.p_min.clip(0, None), minlength=count)
    unmet = np.zeros(count)
    unmet[topology.reference] = np.inf
    share, cost = np.zeros((3, count, 2)), np.zeros((3, count, _powers(problem)))
    share[0, :, 0], share[0, :, 1], share[1, :, 0], share[2, :, 0] = unit.real, unit.imag, -1.0, 1.0
    cost[0, :, 1] = tuning.SHED_PRICE * np.maximum(np.abs(unit.real), LEAST_REAL_SHARE)
    cost[1, :, 1] = np.where(_flooded(problem), FLOODED_SPILL_PRICE, tuning.SHED_PRICE)
    cost[2, :, 1] = tuning.SHED_PRICE * UNMET_LOSSES_PRICE
    bus, zero, never = np.tile(np.arange(count), 3), np.zeros(3 * count), np.zeros(3 * count, dtype=bool)
    high = np.concatenate([size, least, unmet])
    return SourceTable(
        bus, bus, share.reshape(-1, 2), dear * cost.reshape(3 * count, -1), zero, zero, high, never, never
    )


def _flooded(problem: Problem) -> Bools:
    """Of each bus: its island's units cannot go as low as its demand."""
    island, count = problem.topology.island + 1, len(problem.topology.reference) + 1
    least = np.bincount(island[problem.topology.gen_bus], problem.controls.p_min, count)
    return (least > np.bincount(island, problem.demand.real, count))[island]


def _powers(problem: Problem) -> int:
    return max(
        problem.objective.p_curves.coefficients.shape[1], problem.objective.q_curves.coefficients.shape[1]
    )


def _segments(problem: Problem, curves: CostTable, low: Floats, high: Floats, soft: Bools) -> SourceTable:
    """Each unit's first source, then one for each kink."""
    units, kinks = len(low), curves.kink_unit
    owner = np.concatenate([np.arange(units), kinks])
    cost = np.zeros((len(owner), _powers(problem)))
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
    low, high, soft = low[owner], high[owner], soft[owner]
    return SourceTable(
        owner=owner,
        bus=problem.topology.gen_bus[owner],
        share=np.zeros((len(owner), 2)),
        cost=cost,
        offset=offset,
        low=low.clip(begin, end) - offset,
        high=high.clip(begin, end) - offset,
        soft_low=soft & (begin <= low) & (low < end),
        soft_high=soft & (begin < high) & (high <= end),
    )
