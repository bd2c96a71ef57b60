"""`fixed-hessian` and `quasi-newton` keep the limits in every cycle, and track with a few cycles a tick."""

from functools import cache

import numpy as np
import pytest

import opfcore
from equipped import edited, read
from opfcore import Settings, Tracker
from opfcore.opf.gradient.active_set.program import QuadraticProgram
from peers import variants
from peers.ipopt import Ipopt
from peers.misses import EXCESS, miss_against
from peers.pypower import judge_result

both = pytest.mark.parametrize("method", ["quasi-newton", "fixed-hessian"])


@cache
def judged_walk(name):
    network = read(name)
    peer = Ipopt(network)
    return network, [(step, peer.solve(step)) for step in variants.walk(network, ticks=8)]


@both
@pytest.mark.parametrize("name", ["case30_ieee", "case118_ieee"])
def test_four_cycles_a_tick_keep_every_limit_on_old_factors(name, method):
    network, walk = judged_walk(name)
    tracker, factorizations = Tracker(network, Settings(method=method)), 0
    assert tracker.solve().status == "optimal"
    for step, optimum in walk:
        tracker.update(**variants.loads(step))
        result = tracker.solve(max_cycles=4)
        verdict = judge_result(step, result)
        assert (result.method, verdict.cost) == (method, pytest.approx(optimum.cost, rel=1e-4))
        assert verdict.excess < EXCESS
        factorizations += result.factorizations
    assert factorizations <= 2


@both
def test_once_within_the_limits_no_cycle_leaves_them_or_raises_the_cost(method):
    network = read("case118_ieee")
    tracker = Tracker(network, Settings(method=method))
    verdicts = [judge_result(network, tracker.solve(max_cycles=min(cycle, 1))) for cycle in range(10)]
    within = [verdict.excess < EXCESS for verdict in verdicts]
    assert not within[0]
    first = within.index(True)
    assert all(within[first:])
    costs = np.array([verdict.cost for verdict in verdicts[first:]])
    assert (np.diff(costs) < 1e-5 * costs[0]).all()


@both
def test_four_cycles_give_most_of_the_loss_savings_within_limits(method):
    network, settings = read("case118"), {"objective": "losses"}
    start_mw, least_mw = opfcore.power_flow(network).losses_mw, 116.7324  # MATPOWER's optimum
    verdict = judge_result(network, opfcore.solve(network, Settings(method=method, max_cycles=4, **settings)))
    assert (start_mw - verdict.losses_mw) / (start_mw - least_mw) > 0.5
    assert verdict.excess < EXCESS


@both
def test_a_prepared_tick_needs_no_factorization_and_the_last_answer_stays(method):
    network, walk = judged_walk("case118_ieee")
    tracker = Tracker(network, Settings(method=method))
    result = tracker.solve()
    for step, optimum in walk:
        tracker.prepare()
        again = tracker.solve()
        assert (again.gens.p_mw.tolist(), again.binding) == (result.gens.p_mw.tolist(), result.binding)
        tracker.update(**variants.loads(step))
        result = tracker.solve()
        assert (miss_against(optimum, step, result), result.factorizations) == (None, 0)


@both
def test_a_wrong_forecast_does_no_harm(method):
    """The ramp stops short of a load that cannot be served, turns back, and meets a trip."""
    network = read("case30_ieee")
    steps = [variants.scaled(network, factor) for factor in (0.7, 0.85, 1.0, 1.0, 0.98, 0.96)]
    steps.append(variants.tripped(steps[-1], "branches", 20))
    tracker, peer = Tracker(network, Settings(method=method)), Ipopt(network, general=True)
    for step in steps:
        tracker.update(**variants.conditions(step))
        result = tracker.solve()
        assert (miss_against(peer.solve(step), step, result), result.method) == (None, method)
        tracker.prepare()


@both
def test_it_takes_over_from_newton_where_the_cases_own_setpoints_have_no_power_flow(method):
    network = read("case179_goc__api")
    tracker, (step,) = Tracker(network, Settings(method=method)), variants.walk(network, ticks=1)
    assert tracker.solve().warnings[-1].endswith("found no power flow within the bounds, so newton was used")
    tracker.update(**variants.loads(step))
    result = tracker.solve()
    assert (miss_against(Ipopt(step).solve(), step, result), result.method) == (None, method)


@both
def test_a_problem_with_only_the_slack_free_is_its_power_flow(method):
    network = edited(read("case9"), "buses", vm_min_pu=dict.fromkeys((1, 2, 3), 1.0))
    network = edited(network, "buses", vm_max_pu=dict.fromkeys((1, 2, 3), 1.0))
    result = opfcore.solve(network, Settings(method=method, objective="losses"))
    assert (result.status, result.method, result.cycles) == ("optimal", method, 0)
    assert result.losses_mw == pytest.approx(judge_result(network, result).losses_mw, abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_a_kept_quadratic_program_meets_the_kkt_conditions_as_it_changes(seed):
    random, size = np.random.default_rng(seed), 12
    root = random.standard_normal((size, size))
    inverse, scale = root @ root.T / size + 0.1 * np.eye(size), random.uniform(0.5, 2, size)
    program, matrix = QuadraticProgram(inverse.copy(), np.arange(size), scale), np.diag(scale)
    for _ in range(4):
        rows = random.standard_normal((20, size))
        rows[1] = rows[0]  # as of parallel branches
        program.add_rows(rows)
        matrix, a = np.vstack([matrix, rows]), random.standard_normal(size)
        program.update_inverse(a, 0.05 * a)
        inverse += 0.1 * np.outer(a, a)
        count, gradient = len(matrix), 3 * random.standard_normal(size)
        values = np.where(np.arange(count) < size, 0, random.standard_normal(count))
        low, high = np.where(random.random(count) < 0.3, -np.inf, -1), random.uniform(0.5, 2, count)
        cap = np.where(np.arange(count) < size, np.inf, random.uniform(0.1, 5, count))

        step = program.solve(gradient, values, low, high, cap)
        y, reached = program.y, values + matrix @ step
        assert np.linalg.solve(inverse, step) + gradient + y @ matrix == pytest.approx(0, abs=1e-8)
        assert (np.abs(y) <= cap).all()
        assert (y == cap)[reached > high + 1e-6].all()
        assert (y == -cap)[reached < low - 1e-6].all()
        assert (reached > high - 1e-6)[y > 0].all()
        assert (reached < low + 1e-6)[y < 0].all()
