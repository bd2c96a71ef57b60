"""The sources that balance a network which has no power flow otherwise."""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.injections import SourceTable, cost_terms
from opfcore.problem.problem import Problem

LEAST_REAL_SHARE = 0.1  # shedding is priced by the MW, but a purely reactive load must cost something too
UNMET_LOSSES_PRICE = 10.0  # times that of shedding, so that all load goes first

# Where the units cannot go as low as the load, the surplus is spilled before any limit gives way.
MOST_LOSSES = 0.1  # of the load: up to this, higher losses within the limits may still take a surplus
SMALL_SURPLUS_PRICE = 1e3
# A larger one earns a little, so that none of it is burnt in the lines. Making power then costs
# twice that, so that a unit with no cost does not add to it.
LARGE_SURPLUS_PRICE = -1e-2


def last_resorts(problem: Problem, dear: float) -> SourceTable:
    """Three sources at every bus, priced relative to a `dear` unit.

    They are its demand shed at constant power factor; its units' least output spilled; and at each
    island's reference, the losses that are left when no unit can make any power.
    """
    demand, topology, count = problem.demand, problem.topology, len(problem.demand)
    size = np.abs(demand)
    unit = demand / np.where(size > 0, size, 1.0)
    least = np.bincount(topology.gen_bus, problem.controls.p_min.clip(0, None), minlength=count)
    unmet = np.zeros(count)
    unmet[topology.reference] = np.inf
    surplus = _left_over(problem, problem.controls.p_min)
    spill = np.where(surplus > 0, SMALL_SURPLUS_PRICE, tuning.SHED_PRICE)[topology.island + 1]
    share, cost = np.zeros((3, count, 2)), np.zeros((3, count, cost_terms(problem)))
    share[0, :, 0], share[0, :, 1], share[1, :, 0], share[2, :, 0] = unit.real, unit.imag, -1.0, 1.0
    cost[0, :, 1] = tuning.SHED_PRICE * np.maximum(np.abs(unit.real), LEAST_REAL_SHARE)
    cost[1, :, 1] = np.where(_is_flooded(problem), LARGE_SURPLUS_PRICE, spill)
    cost[2, :, 1] = tuning.SHED_PRICE * UNMET_LOSSES_PRICE
    bus, zero, never = np.tile(np.arange(count), 3), np.zeros(3 * count), np.zeros(3 * count, dtype=bool)
    shares, costs = np.concatenate(share), dear * np.concatenate(cost)
    high = np.concatenate([size, least, unmet])
    return SourceTable(bus, bus, shares, costs, zero, zero, high, never, never)


def surplus_tax(problem: Problem, dear: float) -> Floats:
    """What is added to the marginal cost of the units at each bus."""
    return np.where(_is_flooded(problem), -2 * LARGE_SURPLUS_PRICE * dear, 0.0)


def _is_flooded(problem: Problem) -> Bools:
    surplus, size = _left_over(problem, problem.controls.p_min), _of_islands(problem, np.abs(problem.demand))
    return (surplus > MOST_LOSSES * size)[problem.topology.island + 1]


def cannot_balance(problem: Problem) -> bool:
    """Whether some island's units plainly make too little power, or too much."""
    circuit, controls = problem.circuit, problem.controls
    can_gain = (circuit.series.real < 0).any() or (circuit.y_bus.real < 0).any()  # as in a reduced equivalent
    too_little = not can_gain and (_left_over(problem, controls.p_max) < 0).any()
    return bool(too_little or (_left_over(problem, controls.p_min) > 0).any())


def _left_over(problem: Problem, output: Floats) -> Floats:
    """What each island has for its branches' losses, if its units make this."""
    made = np.bincount(problem.topology.gen_bus, output, len(problem.demand))
    return _of_islands(problem, made - problem.demand.real - problem.circuit.y_bus.real)


def _of_islands(problem: Problem, column: Floats) -> Floats:
    """Sums over the buses of each island; the first is that of the dead buses."""
    topology = problem.topology
    return np.bincount(topology.island + 1, column, len(topology.reference) + 1).astype(float)
