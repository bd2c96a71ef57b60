"""What a tracker keeps between solves, and what it does when a budget ends."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import opfcore
from opfcore import InputError, MoveCost, Settings, Tracker
from peers import published, variants
from peers.ipopt import Ipopt
from peers.misses import miss_against
from peers.pypower import judge_result


def follow(network, steps, settings=None):
    tracker = Tracker(network, settings)
    results = [tracker.solve()]
    for step in steps:
        tracker.update(**variants.loads(step))
        results.append(tracker.solve())
    return results


def mishaps(network, seed, ticks):
    """Trips, restorations, jumps of load, and deratings of units and branches, in random order."""
    random, outages = np.random.default_rng(seed), variants.single_outages(network)
    factor, out, gens, branches = 1.0, None, network.gens, network.branches
    for kind in random.integers(0, 4, ticks):
        if kind == 0:
            out = None if out else outages[random.integers(len(outages))]
        elif kind == 1:
            factor = min(factor * random.uniform(0.93, 1.05), 1.0)
        elif kind == 2:
            share = np.where(random.random(len(gens)) < 0.2, random.uniform(0.5, 1), 1)
            gens = replace(gens, p_max_mw=np.maximum(network.gens.p_max_mw * share, gens.p_min_mw))
        else:
            share = np.where(random.random(len(branches)) < 0.05, random.uniform(0.6, 1), 1)
            branches = replace(branches, rate_mva=network.branches.rate_mva * share)
        step = variants.scaled(replace(network, gens=gens, branches=branches), factor)
        yield variants.tripped(step, *out) if out else step


@pytest.mark.parametrize("name", ["case3_lmbd", "case5_pjm", "case14_ieee", "case30_ieee", "case30pwl"])
def test_no_history_of_mishaps_leaves_the_tracker_short_of_ipopts_optimum(name):
    network = published.read(name)
    tracker, peer = Tracker(network), Ipopt(network, general=True)
    for tick, step in enumerate(mishaps(network, seed=0, ticks=60)):
        tracker.update(
            **variants.conditions(step), p_max_mw=step.gens.p_max_mw, rate_mva=step.branches.rate_mva
        )
        assert miss_against(peer.solve(step), step, tracker.solve()) is None, tick


def test_a_walk_takes_few_cycles_and_a_small_one_mostly_no_factorization():
    network = published.read("case1354_pegase")
    assert np.median([result.cycles for result in follow(network, variants.walk(network))]) <= 4
    small = follow(network, variants.walk(network, size=variants.SMALL_WALK))
    assert np.mean([result.factorizations == 0 for result in small]) >= 0.5
    assert {result.status for result in small} == {"optimal"}


def test_an_unchanged_problem_is_answered_again_without_a_cycle(case118):
    first, again = follow(case118, [case118])
    assert (again.status, again.cost, again.cycles, again.factorizations) == ("optimal", first.cost, 0, 0)


def test_the_same_changes_give_the_same_setpoints(case118):
    one, other = (follow(case118, variants.walk(case118))[-1] for _ in range(2))
    np.testing.assert_array_equal(one.gens.p_mw, other.gens.p_mw)


def test_a_result_is_not_changed_by_later_solves(case118):
    early = follow(case118, variants.walk(case118))[3].to_dict()
    alone = follow(case118, variants.walk(case118)[:3])[3].to_dict()
    assert early | {"solve_ms": 0} == alone | {"solve_ms": 0}


@pytest.mark.parametrize("cycles", [1, 3])
def test_a_spent_budget_gives_true_power_flows_until_the_optimum_is_reached(case118, cycles):
    tracker = Tracker(case118)
    results = [tracker.solve(max_cycles=cycles) for _ in range(30)]
    assert (results[0].status, results[-1].status) == ("partial", "optimal")
    assert results[-1].cost == pytest.approx(published.pglib_cases()["case118_ieee"].cost, rel=1e-4)
    for result in (result for result in results if result.status == "partial"):
        assert result.cycles == cycles
        assert judge_result(case118, result).cost == pytest.approx(result.cost, rel=1e-6)
        assert (result.gens.p_mw <= case118.gens.p_max_mw).all()


def test_the_time_budget_follows_the_given_clock(case118):
    result = Tracker(case118, clock=count(step=0.001).__next__).solve(max_ms=3.5)
    assert (result.status, result.cycles) == ("partial", 4)


def test_an_unfinished_solve_goes_on_under_new_loads(case118):
    tracker, steps = Tracker(case118), variants.walk(case118, size=variants.SMALL_WALK)
    for step in steps:
        tracker.update(**variants.loads(step))
        result = tracker.solve(max_cycles=2)
    assert miss_against(Ipopt(steps[-1]).solve(), steps[-1], result) is None


def test_a_cost_of_moving_calms_the_units_and_leaves_the_optimum_in_reach():
    network = published.read("case73_ieee_rts")
    swing = [variants.scaled(network, 1 - 0.02 * np.random.default_rng(k).random(73)) for k in range(10)]
    free, calm = (
        follow(network, swing + [network] * 40, Settings(move_cost=MoveCost(per_mw_squared=weight)))
        for weight in (0, 0.05)
    )
    moves = [np.sum(np.diff([result.gens.p_mw for result in run], axis=0) ** 2) for run in (free, calm)]
    assert moves[1] < 0.9 * moves[0]
    assert calm[-1].cost == pytest.approx(published.pglib_cases()["case73_ieee_rts"].cost, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"p_load_mw": [1, 2]}, "p_load_mw must be 5 numbers, one for each bus"),
        ({"q_load_mvar": list("abcde")}, "q_load_mvar must be 5 numbers"),
        ({"q_load_mvar": [0, 0, np.nan, 0, 0]}, "q_load_mvar of bus 3 cannot be nan"),
        ({"gen_in_service": [1, 2]}, "in_service of generator 2 cannot be 2"),
        ({"rate_mva": [80, -1, 0, 0, 0]}, "rate_mva of branch 2 cannot be -1"),
        ({"p_min_mw": [0, 250]}, "generator 2 at bus 3 would have p_min_mw 250 above p_max_mw 200"),
    ],
)
def test_a_bad_update_is_named_and_changes_nothing(ring, change, words):
    tracker = Tracker(ring)
    with pytest.raises(InputError, match=words):
        tracker.update(**{"p_load_mw": 2 * ring.buses.p_load_mw} | change)
    assert tracker.network is ring


def test_an_update_keeps_its_own_copy_of_the_callers_array(ring):
    tracker, load = Tracker(ring), 0.9 * ring.buses.p_load_mw
    tracker.update(p_load_mw=load)
    load[:] = 0
    result = tracker.solve()
    assert result.gens.p_mw.sum() - result.losses_mw == pytest.approx(180, abs=1.5)  # and a 1 MW shunt


def test_a_negative_budget_is_refused(ring):
    with pytest.raises(opfcore.SettingsError, match="cannot be negative"):
        Tracker(ring).solve(max_ms=-1)
