"""Splits each locational marginal price into its energy, congestion and loss components.

With w each bus's share of its island's load, and f the power that the slack supplies for one more unit of
load at the bus:

    energy = sum of w price      loss = energy (f / sum of w f - 1)      congestion = price - energy - loss

So the reference is the load itself, and nothing depends on which bus is the slack.
"""

import numpy as np

from opfcore.arrays import Floats
from opfcore.model.limits import LIMIT_TOLERANCE
from opfcore.powerflow.equations import Equations, add_up
from opfcore.powerflow.jacobian import Jacobian, JacobianPattern, SingularError
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem

FREE_REACTIVE = 1e-6  # of the price of real power: a lower one for reactive power is the barrier's remainder


def price_components(problem: Problem, solution: Solution, price: Floats) -> tuple[Floats, Floats, Floats]:
    """Energy, congestion and loss, in the units of `price`. All are zero at a dead bus."""
    topology = problem.topology
    island, load = topology.island + 1, problem.load.real.clip(0)
    load[topology.reference] += np.finfo(float).eps  # the whole weight, in an island with no load

    def mean(values: Floats) -> Floats:
        total, weight = (add_up(island, each, 1)[island] for each in (load * values, load))
        return np.divide(total, weight, out=np.zeros(len(total)), where=topology.live_bus)

    energy, factors = mean(price), _loss_factors(problem, solution)
    loss = energy * (np.divide(factors, mean(factors), out=np.ones(len(price)), where=topology.live_bus) - 1)
    return energy, price - energy - loss, loss


def _loss_factors(problem: Problem, solution: Solution) -> Floats:
    """A bus whose voltage follows from its units' reactive limits is a PQ bus here, as it is in the plant."""
    topology, controls, vm = problem.topology, problem.controls, solution.vm
    at_bound = np.minimum(np.abs(vm - controls.vm_min), np.abs(vm - controls.vm_max)) < LIMIT_TOLERANCE
    has_reserve = np.abs(solution.price_q) <= FREE_REACTIVE * np.abs(solution.price_p)
    holds_va = ~topology.live_bus
    holds_vm = holds_va | (controls.regulated & (at_bound | has_reserve))
    holds_va[topology.reference] = True
    holds_vm[topology.reference] |= ~np.isin(topology.island[topology.reference], topology.island[holds_vm])
    pattern, circuit = JacobianPattern.of(topology), problem.devices.apply(problem.circuit, solution.devices)
    jacobian = Jacobian(pattern, holds_vm, holds_va)
    try:
        equations = Equations(pattern, circuit, problem.dependence)
        jacobian.factor(equations.at(np.where(topology.live_bus, vm, 1.0), solution.va))
    except SingularError:  # at voltage collapse, which is then what the prices differ by
        return np.ones(len(vm))
    return jacobian.loss_factors.real
