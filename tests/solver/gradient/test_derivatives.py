"""The reduced gradient (13) and the reduced Hessian (53), against differences between power flows."""

from dataclasses import replace

import numpy as np
import pytest

from equipped import EVERY_CONTROL, edited, read
from opfcore import Interface, ObjectiveValue, Penalty, PiecewiseLinear, Polynomial, Settings, Tie, Variables
from opfcore.opf.gradient import make_method
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem

STEP = 1e-5  # in scaled controls
KINDS = ("power", "reactive", "voltage", "tap", "shift", "shunt")
PENALTIES = Penalty(mode="fixed", voltage=3e5, reactive=1e4, overload=5e3, angle=2e5)


def roomy():
    """Every control starts between its bounds, and some limit of each kind is exceeded."""
    network = edited(read("case14"), "gens", p_mw={2: 40, 3: 30, 4: 20, 5: 10}, q_max_mvar={2: 5})
    network = edited(network, "buses", vm_max_pu=dict.fromkeys((1, 2, 3, 8), 1.15) | {9: 1.0})
    network = replace(network, interfaces=(Interface(name="west", branches=(2, -7), max_mw=30),))
    return edited(network, "branches", rate_mva={1: 80, 8: 10, 10: 20}, angle_max_deg={2: 3})


def with_curves():
    """Cubic and piecewise linear costs of both powers, and a dispatchable load."""
    network = roomy()
    broken = PiecewiseLinear(((-50, 100), (-30, 0), (70, 2000), (200, 9000)))
    network = edited(
        network,
        "gens",
        cost={2: Polynomial((0, 20, 0.1, 0.002)), 3: broken},
        p_mw={5: -10},
        p_min_mw={5: -30},
        p_max_mw={5: 0},
    )
    q_cost = (Polynomial((0, 1, 0.05)), Polynomial((0, -2, 0.1, 0.001)), *[Polynomial((0, 3, 0.2))] * 3)
    q_per_p = np.array([*[np.nan] * 4, 0.2])
    return replace(network, gens=replace(network.gens, q_cost=q_cost, q_per_p=q_per_p))


def flat_profile(point):
    p, q, off = point.p_mw, point.q_mvar, point.vm_pu - 1
    return ObjectiveValue(
        0.01 * p @ p + 0.02 * q @ q + 1e4 * off @ off,
        Variables(0.02 * p, 0.04 * q, 2e4 * off),
        Variables(0.02 + 0 * p, 0.04 + 0 * q, 2e4 + 0 * off),
    )


PROBLEMS = {
    "cost": lambda: Problem.of(roomy(), Settings(penalty=PENALTIES, **EVERY_CONTROL)),
    "curves": lambda: Problem.of(with_curves(), Settings(penalty=PENALTIES, **EVERY_CONTROL)),
    "losses": lambda: Problem.of(
        roomy(), Settings(objective="losses", ties=(Tie(branch=7, angle_deg=1),), **EVERY_CONTROL)
    ),
    "user": lambda: Problem.of(roomy(), Settings(**EVERY_CONTROL), flat_profile),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def start(request):
    problem = PROBLEMS[request.param]()
    method = make_method("gradient", problem)
    method.solve(problem, Budget(0))
    return method._reduced, method._point


def unit_steps(space, kind):
    places = np.arange(len(space.low))
    by_kind = [places[part] for part in (space.p, space.q, space.vm)]
    by_kind += [places[space.devices][part] for part in (space.taps, space.shifters, space.shunts)]
    chosen = by_kind[KINDS.index(kind)]
    return np.eye(len(places))[chosen[space.movable[chosen]]]


def neighbours(reduced, point, step):
    return [reduced.move(point, sign * STEP * step) for sign in (1, -1)]


def test_the_start_exceeds_a_limit_of_each_kind(start):
    reduced, point = start
    space = reduced.space
    for rows in space.rows.values():
        assert point.limit_prices[rows].any()


@pytest.mark.parametrize("kind", KINDS)
def test_each_gradient_component_is_the_slope_between_two_power_flows(start, kind):
    reduced, point = start
    steps = unit_steps(reduced.space, kind)
    assert len(steps)
    for step in steps:
        ahead, behind = neighbours(reduced, point, step)
        slope = (ahead.value - behind.value) / (2 * STEP)
        assert point.gradient @ step == pytest.approx(slope, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_reduced_hessian_is_the_change_of_the_gradient(start, kind):
    reduced, point = start
    movable = np.eye(len(point.x))[reduced.space.movable]
    balanced = np.array([reduced.balanced(point, step) for step in movable])
    for step in unit_steps(reduced.space, kind):
        ahead, behind = (reduced.linearize(trial, point.prices) for trial in neighbours(reduced, point, step))
        moved, change = ahead.x - behind.x, ahead.gradient - behind.gradient
        assert balanced @ reduced.curvature(point, moved) / STEP == pytest.approx(
            balanced @ change / STEP, rel=2e-3, abs=2e-3
        )


def test_old_factors_give_the_same_multipliers_as_new_ones(start):
    reduced, point = start
    point.linear.make_exact()
    before = reduced.jacobian.factorizations
    near = reduced.linearize(
        reduced.move(point, 1e-3 * point.downhill / np.abs(point.downhill).max()), point.prices
    )
    assert reduced.jacobian.factorizations == before
    near.linear.make_exact()
    assert near.prices == pytest.approx(reduced.linearize(near, 0 * near.prices).prices, abs=1e-6)
