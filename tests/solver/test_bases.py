"""The answer does not depend on the per-unit base, nor on the size of the grid."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from casefiles import FAULTS, append, five_bus
from opfcore import Penalty, Prices, Settings
from peers.pypower import judge_result

BASES_MVA = (0.01, 0.1, 1, 7, 100, 1000)


def seeded(seed, size_mw):
    """Twelve buses with about this load, on a base of that size. Odd seeds are radial; some overload."""
    random, count = np.random.default_rng(seed), 12
    load = random.uniform(0.02, 0.15, count) * size_mw
    bus = [[k + 1, 1, p, 0.3 * p, 0, 0, 1, 1, 0, 0, 1, 1.08, 0.92] for k, p in enumerate(load)]
    ends = [(random.integers(k) + 1, k + 1) for k in range(1, count)] + [(2, 12), (5, 9)] * (1 - seed % 2)
    branch = [
        [*pair, *random.uniform([0.005, 0.02, 0], [0.03, 0.05, 0.02]), 2 * size_mw, 0, 0, 0, 0, 1, -360, 360]
        for pair in ends
    ]
    branch[count - 2][5] = random.uniform(0.6, 1.6) * load[-1]
    gen, gencost = [], []
    for at, most, price in ((1, 2.0, 40), (4, 0.3, 20), (8, 0.3, 60)):
        bus[at - 1][1] = 3 if at == 1 else 2
        gen.append(
            [at, 0.1 * size_mw, 0, most * size_mw / 2, -most * size_mw / 2, 1.02, 0, 1, most * size_mw, 0]
        )
        gencost.append([2, 0, 0, 3, 10 / size_mw, price, 0])
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {"version": "2", "baseMVA": size_mw} | {
        name: np.array(rows, float) for name, rows in tables.items()
    }


def on_base(case, base_mva):
    branch, ratio = case["branch"].copy(), base_mva / case["baseMVA"]
    branch[:, 2:5] *= [ratio, ratio, 1 / ratio]
    return opfcore.from_pypower(case | {"baseMVA": base_mva, "branch": branch})


def named(result):
    return sorted((each.kind, each.element_id) for each in result.violations)


@pytest.mark.parametrize("objective", ["cost", "losses"])
@pytest.mark.parametrize("size_mw", [0.02, 0.4, 8, 150, 3000])
@pytest.mark.parametrize("seed", range(2))
def test_every_base_gives_the_same_answer(seed, size_mw, objective):
    case, settings = seeded(seed, size_mw), Settings(objective=objective)
    own = on_base(case, size_mw)
    expected, flow = opfcore.solve(own, settings), opfcore.power_flow(own, q_limits="all")
    assert expected.status in ("optimal", "violated")
    if not any(each.kind == "load_unserved" for each in expected.violations):
        assert judge_result(own, expected).vm_pu == pytest.approx(expected.buses.vm_pu, abs=1e-5)
    for network in (on_base(case, base) for base in BASES_MVA):
        result = opfcore.solve(network, settings)
        assert (result.status, named(result)) == (expected.status, named(expected))
        assert result.objective == pytest.approx(expected.objective, rel=1e-6)
        assert result.buses.price_p == pytest.approx(expected.buses.price_p, rel=1e-3)
        again = opfcore.power_flow(network, q_limits="all")
        assert (named(again), again.losses_mw) == (named(flow), pytest.approx(flow.losses_mw, rel=1e-6))


@pytest.mark.parametrize("size_mw", [0.02, 0.4, 8, 3000])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_smaller_copy_of_a_grid_has_the_same_answer_in_proportion(seed, size_mw):
    usual, copy = (opfcore.solve(on_base(seeded(seed, size), 100)) for size in (150, size_mw))
    assert (copy.status, named(copy)) == (usual.status, named(usual))
    assert copy.cost / size_mw == pytest.approx(usual.cost / 150, rel=1e-4)


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_a_fixed_penalty_is_in_the_per_unit_of_the_case(objective):
    case = five_bus()
    case["branch"][4, 5] = 25
    settings = Settings(objective=objective, penalty=Penalty(mode="fixed", overload=3.0))
    (found,) = (v for v in opfcore.solve(on_base(case, 10), settings).violations if v.element_id == 5)
    at_ends = np.array([found.value, np.hypot(30, 10)])
    in_mw = 10 if objective == "losses" else 1
    assert found.penalty == pytest.approx(3.0 * (((at_ends - 25) / 10) ** 2).sum() * in_mw, rel=1e-4)


def test_a_low_voltage_cable_is_overloaded_whatever_the_base():
    network = opfcore.read_case(FAULTS / "lv_feeder.m")
    serve_all = Settings(penalty=Penalty(prices=Prices(overload=2e3)))  # by default, load is shed at 120%
    assert named(opfcore.solve(network)) == [("load_unserved", 2), ("overload", 1)]
    for result in (opfcore.solve(network, serve_all), opfcore.power_flow(network)):
        (found,) = result.violations
        assert (found.value, found.limit) == pytest.approx((0.0472, 0.038), abs=5e-5)


@pytest.mark.parametrize("run", [opfcore.solve, opfcore.power_flow])
def test_a_small_cable_in_a_large_grid_has_a_tolerance_of_its_own_size(run):
    case = append(five_bus(), bus=[6, 1, 0.04, 0, 0, 0, 1, 1, 0, 0.4, 1, 1.1, 0.9])
    network = opfcore.from_pypower(append(case, branch=[5, 6, 25, 10, 0, 0.038, 0, 0, 0, 0, 1, -360, 360]))
    assert ("overload", 6) in named(run(network))
    rated = replace(network.branches, rate_mva=np.append(network.branches.rate_mva[:5], 0.041))
    assert not [each for each in named(run(replace(network, branches=rated))) if each[1] == 6]


def test_a_short_line_on_a_small_base_is_no_coupler():
    result = opfcore.solve(opfcore.read_case(FAULTS / "wind_farm.json"))
    assert (result.gens.p_mw.max(), result.cost) == pytest.approx((500, -27_482.7), rel=1e-5)
