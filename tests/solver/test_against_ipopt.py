"""`newton` against PGLib's optima and Ipopt, with PYPOWER applying its setpoints."""

from functools import cache

import numpy as np
import pytest

import opfcore
from opfcore import Settings, Shunt
from peers import published, variants
from peers.controls import free_shifters, free_taps
from peers.ipopt import Ipopt
from peers.misses import COST_GAP, EXCESS, HELD, find_miss, miss_against
from peers.pypower import judge_result

SPREAD = [name for name, case in published.pglib_cases().items() if case.buses <= 600]
SPREAD += ["case1354_pegase", "case1888_rte__sad", "case2000_goc__api", "case2869_pegase"]
SPREAD += ["case5658_epigrids"]  # twenty units with no reactive range share one bus


def track(network, steps, peer):
    """The misses of one tracker that is led through these variants of the network."""
    tracker, misses = opfcore.Tracker(network), {}
    tracker.solve()
    optimum = cache(peer.solve)  # the intact network comes back again and again
    for index, step in enumerate(steps):
        tracker.update(**variants.conditions(step))
        if miss := miss_against(optimum(step), step, tracker.solve()):
            misses[index] = miss
    return misses


@pytest.mark.parametrize("name", SPREAD)
def test_a_cold_start_reaches_the_published_optimum(name):
    network = published.read(name)
    assert find_miss(network, opfcore.solve(network), published.pglib_cases()[name].cost, excess=HELD) is None


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case39_epri", "case89_pegase", "case118_ieee__sad"])
def test_shuffled_loads_and_costs_reach_ipopts_optimum(name):
    network = published.read(name)
    peer, shuffles = Ipopt(network, general=True), [variants.shuffled(network, seed) for seed in range(6)]
    assert [miss_against(peer.solve(each), each, opfcore.solve(each)) for each in shuffles] == [None] * 6


@pytest.mark.parametrize(
    ("name", "every"),
    [
        ("case14_ieee", 1),
        ("case24_ieee_rts", 3),
        ("case30_ieee", 1),
        ("case39_epri", 1),
        ("case118_ieee", 15),
    ],
)
def test_outages_and_their_restorations_reach_ipopts_optimum(name, every):
    network = published.read(name)
    outages = [variants.tripped(network, *outage) for outage in variants.single_outages(network)[::every]]
    steps = [step for outage in outages for step in (outage, network)]
    assert track(network, steps, Ipopt(network, general=True)) == {}


@pytest.mark.parametrize("name", ["case73_ieee_rts", "case118_ieee", "case300_ieee"])
def test_the_walks_and_a_sudden_drop_stay_at_ipopts_optimum(name):
    network = published.read(name)
    small = variants.walk(network, size=variants.SMALL_WALK, ticks=4)
    steps = [*small, *variants.walk(network, ticks=8), variants.scaled(network, variants.DROP), network]
    assert track(network, steps, Ipopt(network)) == {}


@pytest.mark.parametrize("name", ["case14_ieee", "case57_ieee"])
def test_a_load_beyond_reach_is_answered_and_the_optimum_returns_after_it(name):
    network = published.read(name)
    peer, steps = Ipopt(network), [variants.scaled(network, factor) for factor in (1.3, 3.0, 1.0)]
    assert not peer.solve(steps[1]).solved
    assert track(network, steps, peer) == {}


@pytest.mark.parametrize("name", ["case10ba", "case16ci", "case17me", "case85", "case94pi"])
def test_a_feeder_on_which_matpower_finds_no_optimum_says_what_cannot_hold(name):
    network = published.read(name)
    result = opfcore.solve(network)
    assert result.status == "violated"
    assert find_miss(network, result, None) is None


@pytest.mark.parametrize(
    ("name", "fixed_mw", "free_mw"),
    [("case14", 13.4975, 13.4115), ("case57", 26.3480, 24.4533), ("case118", 116.7324, 114.8723)],
)
def test_least_losses_with_taps_fixed_free_and_in_steps(name, fixed_mw, free_mw):
    network = published.read(name)
    for taps, least_mw, gap in (
        ((), fixed_mw, 5e-4),
        (free_taps(network), free_mw, 5e-4),
        (free_taps(network, steps=33), free_mw, 5e-3),
    ):
        result = opfcore.solve(network, Settings(objective="losses", taps=taps))
        verdict = judge_result(network, result)
        assert result.status == "optimal"
        assert verdict.losses_mw == pytest.approx(least_mw, rel=gap)
        assert verdict.excess < EXCESS
    positions = (result.branches.tap[network.branches.is_transformer] - 0.9) / (0.2 / 32)
    assert positions == pytest.approx(positions.round(), abs=1e-6)


def test_phase_shifters_reach_ipopts_cost():
    network = published.read("case118_ieee")
    result = opfcore.solve(network, Settings(shifters=free_shifters(network)))
    assert find_miss(network, result, 96_537.38) is None


def test_taps_shifters_and_shunts_together_reach_ipopts_cost():
    network = published.read("case57_ieee")
    shunts = tuple(Shunt(bus=bus, min_mvar=-10, max_mvar=30) for bus in (18, 31, 53))
    settings = Settings(taps=free_taps(network), shifters=free_shifters(network)[::3], shunts=shunts)
    assert miss_against(Ipopt(network, settings).solve(), network, opfcore.solve(network, settings)) is None


@pytest.mark.parametrize(
    ("name", "matpower_cost"), [("case30pwl", 5835.07), ("case30Q", 623.006), ("case_RTS_GMLC", 231_536.19)]
)
def test_piecewise_linear_and_reactive_costs_reach_matpowers_optimum(name, matpower_cost):
    network = published.read(name)
    result = opfcore.solve(network)
    assert find_miss(network, result, matpower_cost) is None
    assert result.cost == pytest.approx(matpower_cost, rel=COST_GAP)


@pytest.mark.parametrize("name", ["case5_pjm", "case30_ieee", "case118_ieee", "case30pwl", "case30Q"])
def test_prices_agree_with_ipopts_multipliers(name):
    network = published.read(name)
    optimum, buses = Ipopt(network, tol=1e-8).solve(), opfcore.solve(network).buses
    assert buses.price_p == pytest.approx(optimum.price_p, rel=5e-3)
    # Many reactive prices are zero, so theirs is measured against the largest.
    assert buses.price_q == pytest.approx(optimum.price_q, abs=5e-3 * np.abs(optimum.price_q).max())
