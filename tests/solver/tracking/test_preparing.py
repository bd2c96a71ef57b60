"""Working ahead between ticks saves cycles, and changes no answer beyond the tolerances."""

from dataclasses import replace

import numpy as np
import pytest

import opfcore
from opfcore import Settings, Tap, Tracker
from opfcore.opf.load_trend import LoadTrend
from opfcore.problem.problem import Problem
from peers import published, variants
from peers.ipopt import Ipopt
from peers.misses import miss_against


def follow(network, steps, settings=None, prepares=True):
    tracker = Tracker(network, settings)
    tracker.solve()
    for step in steps:
        if prepares:
            tracker.prepare()
        tracker.update(**variants.conditions(step), rate_mva=step.branches.rate_mva)
        yield tracker.solve()


def test_on_a_ramp_a_prepared_tick_takes_one_cycle_and_no_factorization():
    network = published.read("case1354_pegase")
    steps = variants.walk(network)
    prepared, plain = (list(follow(network, steps, prepares=each)) for each in (True, False))
    assert np.median([result.factorizations for result in prepared]) == 0
    assert sum(result.cycles for result in prepared) < 0.6 * sum(result.cycles for result in plain)
    assert [result.cost for result in prepared] == pytest.approx([result.cost for result in plain], rel=3e-5)


@pytest.mark.parametrize("name", ["case30_ieee", "case118_ieee"])
def test_a_wrong_forecast_does_no_harm(name):
    """The ramp turns back, stops, jumps, and meets a trip and a lower rating."""
    network = published.read(name)
    steps = [variants.scaled(network, k) for k in (0.97, 0.94, 0.91, 0.94, 0.97, 0.97, 0.96, 0.95, 0.8, 0.81)]
    steps.append(variants.tripped(variants.scaled(network, 0.82), *variants.single_outages(network)[-1]))
    derated = replace(network, branches=replace(network.branches, rate_mva=0.98 * network.branches.rate_mva))
    steps += [variants.scaled(derated, k) for k in (0.83, 0.84)]
    peer = Ipopt(network, general=True)
    for step, result in zip(steps, follow(network, steps), strict=True):
        assert not miss_against(peer.solve(step), step, result)


def test_a_forecast_beyond_what_the_grid_can_serve_is_dropped(case118):
    steps = [variants.scaled(case118, k) for k in (1.05, 1.11, 1.18, 1.25, 1.25, 1.24)]
    for step, result in zip(steps, follow(case118, steps), strict=True):
        cold = opfcore.solve(step)
        assert (result.status, result.cost) == (cold.status, pytest.approx(cold.cost, rel=1e-4))


def test_preparing_leaves_the_last_answer_as_it_was(case118):
    tracker = Tracker(case118)
    for factor in (0.99, 0.98, 0.97):
        tracker.update(**variants.loads(variants.scaled(case118, factor)))
        result = tracker.solve()
        tracker.prepare()
    again = tracker.solve()
    assert np.array_equal(again.gens.p_mw, result.gens.p_mw)
    assert again.binding == result.binding


@pytest.mark.parametrize(
    "settings",
    [Settings(method="mixed"), Settings(taps=(Tap(branch=8, min=0.9, max=1.1, steps=33),))],
    ids=["gradient", "steps"],
)
def test_where_there_is_nothing_to_prepare_it_changes_nothing(settings):
    network = published.read("case14_ieee")
    steps = variants.walk(network, ticks=4)
    prepared, plain = ([r.cost for r in follow(network, steps, settings, each)] for each in (True, False))
    assert prepared == plain


@pytest.mark.parametrize(
    ("totals", "expected"),
    [((1, 1.01, 1.03), 1.01), ((1, 0.98, 0.9702), 0.99), ((1, 1.02, 1.01), 1), ((1, 1, 0.8), 1), ((1, 2), 1)],
)
def test_the_forecast_follows_a_ramp_and_not_a_step_or_a_turn(ring, totals, expected):
    trend, problems = LoadTrend(), [Problem.of(variants.scaled(ring, k), Settings()) for k in totals]
    *_, forecast = map(trend.after, problems)
    assert forecast.demand == pytest.approx(expected * problems[-1].demand)
