"""`fixed-hessian` and `quasi-newton` keep the limits in every cycle, and track with a few cycles a tick."""

from functools import cache

import numpy as np
import pytest

import opfcore
from equipped import read
from opfcore import Settings, Tracker
from opfcore.opf.gradient.active_set.program import QuadraticProgram
from peers import variants
from peers.ipopt import Ipopt
from peers.misses import EXCESS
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
