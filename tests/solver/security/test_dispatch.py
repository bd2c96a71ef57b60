"""Secure dispatch finds the extensive form's optimum, and its verdict is that of single power flows."""

import numpy as np
import pytest
from msgspec import structs

import opfcore
from equipped import read
from opfcore import Penalty, Prices, Security, Settings, Tap
from peers import variants
from peers.extensive import extensive_optimum
from peers.outages import at_setpoints, loadings, single_flow

CASE5, CASE14, CASE39 = read("case5_pjm"), read("case14_ieee"), read("case39_epri")
OF_CASE39 = (
    "branch:1",
    "branch:3",
    "branch:13",
    "branch:23",
    "branch:28",
    "branch:35",
    "branch:38",
    "branch:42",
)


def enforced(*outages, **security):
    return Settings(security=Security(mode="enforce", outages=outages or ("branches",), **security))


def merit(result):
    return result.cost + sum(each.penalty for each in (*result.violations, *result.security.violations))


@pytest.mark.parametrize(
    ("network", "outages", "sharing"),
    [
        (CASE5, (), "slack"),
        (variants.scaled(CASE5, 1.2), (), "slack"),
        (CASE14, ("branch:1", "branch:2", "branch:10"), "slack"),
        (read("case30_as"), ("branch:1", "branch:2", "branch:5", "branch:36", "gen:2"), "capacity"),
        (CASE39, OF_CASE39, "slack"),
    ],
)
def test_cost_plus_penalties_is_the_extensive_forms(network, outages, sharing):
    settings = enforced(*outages, q_limits=False, sharing=sharing)
    peer = extensive_optimum(network, settings, opfcore.list_outages(network, settings)[0])
    result = opfcore.solve(network, settings)
    assert peer.solved
    assert (result.status, result.warnings) == ("optimal", ())
    assert merit(result) == pytest.approx(peer.merit, rel=1e-3)
    assert result.security.cost == pytest.approx(result.cost - opfcore.solve(network).cost)
    assert result.security.binding


def test_bus_prices_are_the_extensive_forms_and_their_parts_add_up():
    settings = enforced(q_limits=False, sharing="slack")
    buses = opfcore.solve(CASE5, settings).buses
    peer = extensive_optimum(CASE5, settings, opfcore.list_outages(CASE5, settings)[0])
    assert buses.price_p == pytest.approx(peer.price_p, rel=0.01)
    assert buses.price_energy + buses.price_congestion + buses.price_loss == pytest.approx(buses.price_p)


def test_a_pairs_price_is_what_a_higher_rating_saves():
    result, eased = (opfcore.solve(CASE5, enforced(rating_factor=factor)) for factor in (1.2, 1.21))
    gain = sum(pair.price * pair.limit * 0.01 / 1.2 for pair in result.security.binding)
    assert result.cost - eased.cost == pytest.approx(gain, rel=0.02)


def test_single_flows_exceed_only_what_is_named_and_far_less_than_before():
    settings = enforced(*OF_CASE39)
    result = opfcore.solve(CASE39, settings)
    assert not result.warnings
    network = at_setpoints(CASE39, result)
    for outage in opfcore.list_outages(CASE39, settings)[0]:
        shares = loadings(network, single_flow(network, outage, settings), settings)
        own = [each for each in result.security.violations if each.outage == outage.name]
        assert set(np.flatnonzero(shares > 1.001) + 1) <= {v.element_id for v in own if v.kind == "overload"}
        assert all(shares[v.element_id - 1] > 1 for v in own if v.kind == "overload")
    monitor = structs.replace(settings, security=structs.replace(settings.security, mode="monitor"))
    assert merit(result) < 0.5 * merit(opfcore.solve(CASE39, monitor))


def test_an_outage_with_no_power_flow_gets_one_if_relief_brings_it_back():
    network, settings = variants.scaled(CASE14, 0.9), enforced("branch:1")
    (outage,) = opfcore.list_outages(network, settings)[0]
    before, after = (at_setpoints(network, opfcore.solve(network, each)) for each in (None, settings))
    assert [single_flow(each, outage, settings).status for each in (before, after)] == ["failed", "solved"]


def test_monitor_judges_the_unsecured_optimum():
    result = opfcore.solve(CASE5, Settings(security=Security(mode="monitor")))
    assert result.cost == opfcore.solve(CASE5).cost
    assert result.security.violations == opfcore.contingencies(CASE5).violations != ()
    assert "cost" not in result.to_dict()["security"]
    assert "security" not in opfcore.solve(CASE5).to_dict()


@pytest.mark.parametrize("price", [2e3, 1e7])
def test_no_price_after_an_outage_breaks_the_base_case(price):
    settings = enforced("branch:1", "branch:2", rating_factor=1.0, q_limits=False)
    result = opfcore.solve(
        CASE14, structs.replace(settings, penalty=Penalty(prices=Prices(post_outage=price)))
    )
    assert (result.status, result.security.status) == ("optimal", "violated")
    assert result.security.cost > 100
    for each in result.security.violations:
        assert each.penalty == pytest.approx(price * (each.value - each.limit))


def test_where_the_base_case_gives_way_many_low_voltages_do_not_deepen_it():
    network, settings = variants.scaled(read("case57_ieee"), 1.1), Settings()
    tracker, watch = opfcore.Tracker(network), opfcore.Watch(opfcore.list_outages(network, settings)[0])
    results = [tracker.solve()]
    for _ in range(3):
        tracker.watch(watch.refresh(results[-1]))
        results.append(tracker.solve())
    first, *others = (sum(each.penalty for each in result.violations) for result in results)
    assert 0 < max(others) < 1.01 * first


def test_a_low_price_buys_nothing():
    settings = structs.replace(enforced(), penalty=Penalty(prices=Prices(post_outage=0.01)))
    security = opfcore.solve(CASE5, settings).security
    assert (security.status, security.cost) == ("violated", pytest.approx(0, abs=1))


def test_a_budget_that_ends_is_partial_and_more_calls_go_on():
    tracker, whole = opfcore.Tracker(CASE5, enforced()), opfcore.solve(CASE5, enforced())
    results = [tracker.solve(max_cycles=4)]
    while results[-1].status != "optimal" and len(results) < 20:
        results.append(tracker.solve(max_cycles=4))
    assert len(results) > 3
    assert all(each.status == "partial" and each.cycles <= 4 for each in results[:-1])
    assert results[-1].security.status == "secure"
    assert results[-1].cost == pytest.approx(whole.cost, rel=1e-3)


@pytest.mark.parametrize(
    "changes", [{"method": "mixed"}, {"taps": (Tap(branch=6, min=0.95, max=1.05, steps=5),)}], ids=str
)
def test_it_works_with_other_methods_and_with_steps(changes):
    result = opfcore.solve(CASE5, structs.replace(enforced(), **changes))
    assert (result.status, result.security.status) == ("optimal", "secure")
    assert ("mixed cannot secure outages, so newton was used" in result.warnings) == ("method" in changes)
