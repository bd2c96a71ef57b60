"""The injections that balance a network which has no power flow otherwise."""

import numpy as np

from opfcore.arrays import Bools, Floats
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.injections import InjectionTable, cost_terms
from opfcore.problem.problem import Problem


def imbalance_injections(problem: Problem, price: float) -> InjectionTable:
    """Three injections at every bus, whose costs are multiples of `price`.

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
    spill = np.where(surplus > 0, tuning.SMALL_SURPLUS_PRICE, tuning.SHED_PRICE)[topology.island + 1]
    share, cost = np.zeros((3, count, 2)), np.zeros((3, count, cost_terms(problem)))
    share[0, :, 0], share[0, :, 1], share[1, :, 0], share[2, :, 0] = unit.real, unit.imag, -1.0, 1.0
    cost[0, :, 1] = tuning.SHED_PRICE * np.maximum(np.abs(unit.real), tuning.MIN_REAL_SHARE)
    cost[1, :, 1] = np.where(_has_large_surplus(problem), tuning.LARGE_SURPLUS_PRICE, spill)
    cost[2, :, 1] = tuning.SHED_PRICE * tuning.UNMET_LOSSES_PRICE
    bus, zero, never = np.tile(np.arange(count), 3), np.zeros(3 * count), np.zeros(3 * count, dtype=bool)
    shares, costs = np.concatenate(share), price * np.concatenate(cost)
    high = np.concatenate([size, least, unmet])
    return InjectionTable(bus, bus, shares, costs, zero, zero, high, never, never)


def surplus_tax(problem: Problem, price: float) -> Floats:
    """Added to the marginal cost at each bus, so that a unit with no cost does not add to a surplus."""
    return np.where(_has_large_surplus(problem), -2 * tuning.LARGE_SURPLUS_PRICE * price, 0.0)


def _has_large_surplus(problem: Problem) -> Bools:
    surplus, size = _left_over(problem, problem.controls.p_min), _of_islands(problem, np.abs(problem.demand))
    return (surplus > tuning.MAX_LOSSES * size)[problem.topology.island + 1]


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
