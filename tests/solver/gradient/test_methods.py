"""One contract for all eight methods: the same problems, judged by Ipopt and PYPOWER."""

from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np
import pytest

import opfcore
from equipped import CASES, DEVICES, edited, read
from opfcore import ObjectiveValue, Penalty, PiecewiseLinear, Polynomial, Settings, Tap, Tie, Unit, Variables
from opfcore.model.settings import MethodName
from peers import variants
from peers.ipopt import Ipopt
from peers.misses import COST_GAP, HELD
from peers.pypower import judge_result

every_method = pytest.mark.parametrize("method", get_args(MethodName))


def mixed_curves():
    """A cubic, a broken line, a two-point line, and a straight one that rounding has dented."""
    curves = {
        1: Polynomial((10, 20, 0.02, 0.0001)),
        2: PiecewiseLinear(((0, 0), (30, 600), (60, 1700), (140, 6000))),
        3: PiecewiseLinear(((0, 0), (100, 3900))),
        4: PiecewiseLinear(((0, 0), (33.3, 1398.61), (100, 4200))),
    }
    return edited(read("case14"), "gens", cost=curves)


def dispatchable_load():
    network = edited(
        read("case14"),
        "gens",
        p_min_mw={5: -40},
        p_max_mw={5: 0},
        q_min_mvar={5: -8},
        q_max_mvar={5: 0},
        cost={5: Polynomial((0, 50, 0.25))},
    )
    return replace(network, gens=replace(network.gens, q_per_p=np.array([*[np.nan] * 4, 0.2])))


def two_islands():
    return edited(read("case14"), "branches", in_service=dict.fromkeys((8, 9, 10), False))


PROBLEMS = {
    "cost": lambda: (read("case14_ieee"), {}),
    "losses": lambda: (read("case14"), {"objective": "losses"}),
    "devices": lambda: (read("case14"), {"objective": "losses", **DEVICES}),
    "reactive control": lambda: (read("case14"), {"units": (Unit(id=3, control="reactive"),)}),
    "held unit": lambda: (read("case14"), {"units": (Unit(id=2, hold=True),)}),
    "tie": lambda: (read("case14"), {"ties": (Tie(branch=1, angle_deg=3),)}),
    "rating": lambda: (edited(read("case9"), "branches", rate_mva={7: 100}), {}),
    "mixed curves": lambda: (mixed_curves(), {}),
    "reactive costs": lambda: (read("case9Q"), {}),
    "dispatchable load": lambda: (dispatchable_load(), {}),
    "two islands": lambda: (variants.scaled(two_islands(), 0.7), {}),
}


@cache
def judged(name):
    network, settings = PROBLEMS[name]()
    optimum = Ipopt(network, Settings(**settings), tol=1e-8).solve()
    assert optimum.solved
    return network, settings, optimum


@every_method
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_and_its_prices_are_ipopts(name, method):
    network, settings, optimum = judged(name)
    result = opfcore.solve(network, Settings(method=method, **settings))
    verdict = judge_result(network, result)
    assert (result.status, result.warnings) == ("optimal", network.warnings)
    assert verdict.excess < HELD
    for found in (result, verdict):
        if settings.get("objective") == "losses":
            assert found.losses_mw == pytest.approx(optimum.losses_mw, rel=COST_GAP)
        else:
            assert found.cost == pytest.approx(optimum.cost, rel=COST_GAP)
    assert result.buses.price_p == pytest.approx(optimum.price_p, rel=5e-3)


@pytest.mark.parametrize("method", ["newton", "quasi-newton", "fixed-hessian"])
def test_a_price_is_what_a_little_more_load_costs(method):
    network, settings = edited(read("case9"), "branches", rate_mva={7: 100}), Settings(method=method)
    more = edited(network, "buses", p_load_mw={5: network.buses.p_load_mw[4] + 1})
    before, after = opfcore.solve(network, settings), opfcore.solve(more, settings)
    price = (before.buses.price_p[4] + after.buses.price_p[4]) / 2
    assert after.cost - before.cost == pytest.approx(price, rel=5e-3)


@every_method
def test_a_binding_limits_price_is_what_relaxing_it_saves(method):
    network = edited(edited(read("case9"), "branches", rate_mva={7: 100}), "gens", p_max_mw={3: 70})
    binding = opfcore.solve(network, Settings(method=method)).binding
    prices = {(limit.kind, limit.element_id): limit.price for limit in binding}
    assert prices["overload", 7] == pytest.approx(saving("branches", "rate_mva", 7, 100), rel=5e-3)
    assert prices["power_high", 3] == pytest.approx(saving("gens", "p_max_mw", 3, 70), rel=5e-3)


@cache
def saving(table, column, row, limit):
    network = edited(edited(read("case9"), "branches", rate_mva={7: 100}), "gens", p_max_mw={3: 70})
    peer = Ipopt(network, tol=1e-9)
    tight, loose = (peer.solve(edited(network, table, **{column: {row: limit + by}})) for by in (-0.1, 0.1))
    return (tight.cost - loose.cost) / 0.2


@every_method
def test_a_stepped_tap_ends_on_a_position_with_the_rest_optimized_around_it(method):
    network, taps = read("case14"), (Tap(branch=8, min=0.9, max=1.1, steps=9),)
    result = opfcore.solve(network, Settings(method=method, objective="losses", taps=taps))
    position = (result.branches.tap[7] - 0.9) / 0.025
    assert (result.status, position) == ("optimal", pytest.approx(round(position)))
    assert result.losses_mw == pytest.approx(least_losses_at(result.branches.tap[7]), rel=COST_GAP)


@cache
def least_losses_at(tap):
    return (
        Ipopt(edited(read("case14"), "branches", tap={8: tap}), Settings(objective="losses"))
        .solve()
        .losses_mw
    )


@every_method
def test_a_users_objective_reaches_the_optimum_of_the_same_cost_curves(method):
    network, _, optimum = judged("reactive costs")
    p_terms, q_terms = (
        np.array([c.coefficients for c in column]).T for column in (network.gens.cost, network.gens.q_cost)
    )

    def cost(point):
        parts = [(terms, output) for terms, output in ((p_terms, point.p_mw), (q_terms, point.q_mvar))]
        return ObjectiveValue(
            sum((c[0] + c[1] * x + c[2] * x**2).sum() for c, x in parts),
            Variables(*(c[1] + 2 * c[2] * x for c, x in parts), 0 * point.vm_pu),
            Variables(*(2 * c[2] for c, _ in parts), 0 * point.vm_pu),
        )

    costless = replace(network, gens=replace(network.gens, cost=None, q_cost=None))
    result = opfcore.solve(costless, Settings(method=method), objective=cost)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum.cost, rel=COST_GAP))


@every_method
@pytest.mark.parametrize("cycles", [1, 2, 3])
def test_a_budget_that_ends_first_leaves_a_true_power_flow_within_the_bounds(method, cycles):
    network = edited(read("case14"), "branches", rate_mva={1: 80, 8: 15})
    result = opfcore.solve(network, Settings(method=method, max_cycles=cycles, **DEVICES))
    assert (result.status, result.cycles) == ("partial", cycles)
    assert result.buses.vm_pu == pytest.approx(judge_result(network, result).vm_pu, abs=1e-6)
    for control in opfcore.Sensitivity(result).controls:
        assert control.low - 1e-9 <= control.value <= control.high + 1e-9


@every_method
def test_a_limit_that_cannot_hold_gives_way_and_is_named(method):
    result = opfcore.solve(opfcore.read_case(CASES / "long_line.m"), Settings(method=method))
    (violation,) = result.violations
    assert (result.status, violation.kind, violation.element_id) == ("violated", "voltage_high", 2)
    assert result.buses.vm_pu == pytest.approx([0.98, 1.1136], abs=1e-4)


@every_method
def test_a_fixed_penalty_is_priced_at_its_slope(method):
    network, factor = edited(read("case9"), "branches", angle_max_deg={4: 1}), 5e4
    result = opfcore.solve(network, Settings(method=method, penalty=Penalty(mode="fixed", angle=factor)))
    (violation,) = result.violations
    excess = np.radians(violation.value - 1)
    assert (result.status, violation.penalty) == ("violated", pytest.approx(factor * excess**2))
    # With the limit moved to where the angle ended, its price as a hard limit is the penalty's slope.
    peer, limits = Ipopt(network, tol=1e-9), (violation.value - 0.01, violation.value + 0.01)
    tight, loose = (peer.solve(edited(network, "branches", angle_max_deg={4: at})).cost for at in limits)
    assert (tight - loose) / np.radians(0.02) == pytest.approx(2 * factor * excess, rel=0.01)


@every_method
def test_load_beyond_all_capacity_is_reported_as_unserved(method):
    result = opfcore.solve(
        edited(read("case9"), "gens", p_max_mw={1: 80, 2: 120, 3: 90}), Settings(method=method)
    )
    assert (result.status, {each.kind for each in result.violations}) == ("violated", {"load_unserved"})
    assert any("newton was used" in warning for warning in result.warnings) == (method != "newton")
