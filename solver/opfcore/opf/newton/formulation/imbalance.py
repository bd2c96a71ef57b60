"""The injections that stand for power which is not balanced: load that is shed, and a surplus."""

import numpy as np

from opfcore.arrays import Bools, Complexes, Floats, Ints
from opfcore.opf.newton import tuning
from opfcore.opf.newton.formulation.injections import InjectionTable, linear_injections
from opfcore.opf.newton.formulation.regime import Islands, Regime, at_buses, by_island, marginal_costs
from opfcore.problem.problem import Problem


def load_shedding(problem: Problem, buses: Ints) -> InjectionTable:
    """At each bus, from zero to the size of its load."""
    size = np.abs(problem.load[buses])
    return linear_injections(problem, buses, *shedding_terms(problem, buses, size), size)


def shedding_terms(problem: Problem, buses: Ints, size: Floats) -> tuple[Complexes, Floats]:
    """The share and the cost with which `size` sheds a bus's whole load, at constant power factor.

    A load that makes real power is curtailed in that alone, as a last resort.
    """
    share = problem.load[buses] / np.where(size > 0, size, 1.0)
    share.imag[share.real < 0] = 0.0
    by_the_mw = problem.prices.unserved.rises[0] * share.real
    return share, np.where(share.real > 0, by_the_mw, last_resort_price(problem))


def last_resorts(problem: Problem, surplus: Islands) -> list[InjectionTable]:
    """Spilled power, where there is no surplus; and each island's losses, when no unit can make them."""
    price = last_resort_price(problem)
    unmet = linear_injections(problem, problem.topology.reference, 1.0, price, np.inf)
    return [_spills(problem, price, ~at_buses(problem, surplus)), unmet]


def last_resort_price(problem: Problem) -> float:
    """For power that no price is stated for, so that all which has one gives way first."""
    return tuning.LAST_RESORT * problem.prices.highest_for_power


def sinks(problem: Problem, islands: Islands) -> InjectionTable:
    """One for each island. It earns the price of losses, so that burning a surplus loses that."""
    reference, price = problem.topology.reference, tuning.LOSSES_PRICE * problem.scaling.price
    return linear_injections(
        problem, reference, 0.0, -price, np.where(at_buses(problem, islands)[reference], np.inf, 0)
    )


def local_sinks(problem: Problem, islands: Islands) -> InjectionTable:
    """They earn half as much as the shared sink, and so take only a surplus that is behind a limit."""
    return _spills(problem, -tuning.LOSSES_PRICE * problem.scaling.price / 2, at_buses(problem, islands))


def _spills(problem: Problem, price: float, where: Bools) -> InjectionTable:
    """Each unit's least output, taken away at its own bus."""
    bus = problem.topology.gen_bus
    return linear_injections(problem, bus, -1.0, price, problem.controls.p_min.clip(0) * where[bus])


def sink_shares(problem: Problem) -> Floats:
    """Each bus's share of its island's sink: that of the power which it cannot avoid making."""
    topology, count = problem.topology, len(problem.demand)
    least = np.bincount(topology.gen_bus, problem.controls.p_min.clip(0), count) + (-problem.load.real).clip(
        0
    )
    least[topology.reference[by_island(problem, least) == 0]] = 1.0
    return least / np.append(by_island(problem, least), 1.0)[topology.island]


def tax(problem: Problem, regime: Regime) -> Floats:
    """Added to the marginal costs at each bus, so that no unit gains by feeding the sink.

    An island's units all pay the same, which keeps their merit order.
    """
    topology, least = problem.topology, np.zeros(len(problem.topology.reference) + 1)
    at_floor = marginal_costs(problem, problem.controls.p_min.clip(0))
    np.minimum.at(least, topology.island[topology.gen_bus], at_floor)
    usual = tuning.TAX * tuning.LOSSES_PRICE * problem.scaling.price
    return usual * at_buses(problem, regime.taxed) - least[topology.island] * at_buses(
        problem, regime.surplus
    )
