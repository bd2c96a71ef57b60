"""Under stress, an answer is one that a plant can follow, and the cheapest at the stated prices."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import opfcore
from opfcore import Penalty, Polynomial, Prices, Settings, SettingsError, Tracker, Unit
from peers import published, variants
from peers.ipopt import Ipopt
from peers.plant import plant_state
from peers.priced import priced_optimum

PRICED = Settings(penalty=Penalty(mode="priced"))
NETWORKS = ("case14_ieee", "case24_ieee_rts", "case30_ieee", "case39_epri", "case57_ieee", "case118_ieee")


def kinds(result):
    return {violation.kind for violation in result.violations}


def named(result, kind):
    return sum(violation.value for violation in result.violations if violation.kind == kind)


def total(result):
    return result.objective + sum(violation.penalty for violation in result.violations)


def follow(network, levels, settings=None):
    tracker, results = Tracker(variants.scaled(network, levels[0]), settings), []
    for level in levels:
        tracker.update(**variants.loads(variants.scaled(network, level)))
        results.append(tracker.solve())
    return results


@pytest.mark.parametrize("seed", range(36))
def test_a_power_flow_at_the_setpoints_with_reactive_limits_gives_the_published_state(seed):
    random, network = np.random.default_rng(seed), published.read(NETWORKS[seed % len(NETWORKS)])
    level = random.uniform(0.3, 2) * random.uniform(0.9, 1.1, len(network.buses))
    network = variants.stressed(network, level, level * random.uniform(1, 4))
    outages = variants.single_outages(network)
    network = variants.tripped(network, *outages[random.integers(len(outages))])
    tracker = Tracker(network, PRICED if seed % 5 == 0 else None)
    for step in [network, *variants.walk(network, ticks=2)]:
        tracker.update(**variants.loads(step))
        result = tracker.solve()
        assert result.status in ("optimal", "violated")
        if kinds(result) & {"reactive_high", "reactive_low"}:
            assert not priced_optimum(step).solved
        else:
            assert plant_state(step, result) == pytest.approx(result.buses.vm_pu, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "real", "reactive"),
    [("case39_epri", 1, 3), ("case30_ieee", 1.15, 1.15), ("case118_ieee", 1, 4), ("case118_ieee", 1.6, 1.6)],
)
def test_cost_penalties_and_prices_are_ipopts(name, real, reactive):
    network = variants.stressed(published.read(name), real, reactive)
    optimum, result = priced_optimum(network), opfcore.solve(network, PRICED)
    assert optimum.solved
    assert total(result) == pytest.approx(optimum.total, rel=1e-5)
    assert named(result, "load_unserved") == pytest.approx(optimum.unserved_mw, abs=0.1)
    assert result.buses.price_p == pytest.approx(optimum.price_p, rel=1e-2, abs=1)
    assert total(opfcore.solve(network)) == pytest.approx(optimum.total, rel=1e-3)


def test_stated_steps_are_paid_while_tracking_with_taps_as_controls(case118):
    stated = {"overload": ((0, 100), (0.05, 900), (0.1, 5e4)), "voltage": ((0, 1e4), (0.01, 1e6))}
    taps = tuple(opfcore.Tap(branch=branch, min=0.9, max=1.1) for branch in published.transformers(case118))
    settings = Settings(penalty=Penalty(mode="priced", prices=Prices(**stated, unserved=3e3)), taps=taps)
    network = variants.stressed(case118, 1.45, 2.5)
    tracker = Tracker(network, settings)
    for step in variants.walk(network, ticks=4):
        tracker.update(**variants.loads(step))
        result = tracker.solve()
    assert {"overload", "voltage_low", "load_unserved"} <= kinds(result)
    assert total(result) == pytest.approx(
        priced_optimum(step, settings, **stated, unserved=3e3).total, rel=1e-4
    )


def test_a_rising_price_of_lost_load_spreads_the_shedding(ring):
    prices = Prices(unserved=((0, 1e3), (0.15, 1e4)))
    network = variants.scaled(
        replace(ring, branches=replace(ring.branches, rate_mva=np.full(5, np.inf))), 2.7
    )
    result = opfcore.solve(network, Settings(penalty=Penalty(mode="priced", prices=prices)))
    shed = [violation for violation in result.violations if violation.kind == "load_unserved"]
    shares = [each.value / network.buses.p_load_mw[each.element_id - 1] for each in shed]
    assert len(shares) > 1
    assert max(shares) == pytest.approx(0.15, abs=1e-4)
    assert sum(each.penalty for each in shed) == pytest.approx(1e3 * named(result, "load_unserved"), rel=1e-3)


def test_a_limit_that_can_hold_gives_way_at_its_price_only_in_the_priced_mode(case118):
    cheap = Prices(overload=0.5)
    assert kinds(opfcore.solve(case118, Settings(penalty=Penalty(mode="priced", prices=cheap)))) == {
        "overload"
    }
    held = opfcore.solve(case118, Settings(penalty=Penalty(prices=cheap)))
    assert (held.status, held.cost) == ("optimal", pytest.approx(Ipopt(case118).solve().cost, rel=1e-5))


@pytest.mark.parametrize("factor", [1e-3, 1e3, 1e6])
def test_the_default_prices_follow_the_currency_of_the_costs(factor):
    network = variants.stressed(published.read("case39_epri"), 1, 3)
    costs = tuple(Polynomial(tuple(factor * c for c in curve.coefficients)) for curve in network.gens.cost)
    other = opfcore.solve(replace(network, gens=replace(network.gens, cost=costs)))
    assert total(other) == pytest.approx(factor * priced_optimum(network).total, rel=1e-5)


def test_a_unit_at_its_reactive_limit_lets_its_voltage_go_before_the_limit_gives_way(ring):
    gens = replace(ring.gens, q_min_mvar=np.array([-300.0, 80]), q_max_mvar=np.array([300.0, 100]))
    network = replace(ring, gens=replace(gens, vm_pu=np.array([1.05, 1.0])))
    result = opfcore.solve(network, Settings(units=(Unit(id=1, hold=True), Unit(id=2, hold=True))))
    assert not kinds(result) & {"reactive_high", "reactive_low"}
    assert (result.gens.vm_pu[1], result.gens.q_mvar[1]) == pytest.approx((1.0, 80), abs=1e-2)
    assert plant_state(network, result) == pytest.approx(result.buses.vm_pu, abs=1e-4)
    assert result.buses.vm_pu[network.buses.rows(gens.bus)[1]] > 1.01


def test_a_reactive_limit_that_no_power_flow_keeps_is_named_and_no_load_is_shed_for_it():
    network = variants.scaled(published.read("case39_epri"), 0.1)  # the lines make more than the units take
    result = opfcore.solve(network)
    assert "reactive_low" in kinds(result)
    assert not kinds(result) & {"load_unserved", "overload"}
    assert not priced_optimum(network).solved


@pytest.mark.parametrize("name", ["case39_epri", "case57_ieee", "case118_ieee"])
def test_a_shortage_pushes_no_voltage_out_of_its_band_to_save_losses(name):
    result = opfcore.solve(variants.scaled(published.read(name), 2.5))
    assert "load_unserved" in kinds(result)
    assert "voltage_high" not in kinds(result)


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case73_ieee_rts", "case200_activ"])
def test_load_sinks_through_minimum_generation_with_no_step_in_losses_or_voltages(name):
    network = published.read(name)
    floor = network.gens.p_min_mw * network.gens.in_service
    levels = floor.sum() / network.buses.p_load_mw.sum() * np.arange(1.05, 0.94, -0.01)
    results = follow(network, levels)
    assert (kinds(results[0]), kinds(results[-1])) == (set(), {"generation_surplus"})
    for before, after in pairwise(results):
        assert after.losses_mw == pytest.approx(before.losses_mw, rel=0.15)
        assert after.gens.vm_pu == pytest.approx(before.gens.vm_pu, abs=0.02)
    assert results[-1].gens.p_mw == pytest.approx(floor, abs=0.05)
    assert results[-1].buses.price_p == pytest.approx(0, abs=0.5)
    assert plant_state(variants.scaled(network, levels[-1]), results[-1]) == pytest.approx(
        results[-1].buses.vm_pu, abs=1e-4
    )


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_a_surplus_at_the_edge_of_the_ramp_limits_is_named_and_not_burnt(case118, objective):
    network = replace(case118, gens=replace(case118.gens, p_mw=opfcore.solve(case118).gens.p_mw))
    tracker = Tracker(network, Settings(objective=objective))
    before = tracker.solve()
    floor = np.maximum(before.gens.p_mw - 1, network.gens.p_min_mw)
    tracker.update(**variants.loads(variants.scaled(network, 0.98)), p_min_mw=floor)
    after = tracker.solve()
    assert kinds(after) == {"generation_surplus"}
    assert before.losses_mw * 0.85 < after.losses_mw < before.losses_mw
    assert after.gens.vm_pu == pytest.approx(before.gens.vm_pu, abs=0.02)


def test_a_negative_price_that_a_units_own_cost_sets_stays(ring):
    network = replace(ring, gens=replace(ring.gens, cost=(Polynomial((0.0, -30.0)), ring.gens.cost[1])))
    result, optimum = opfcore.solve(network), Ipopt(network).solve()
    assert result.status == "optimal"
    assert result.buses.price_p == pytest.approx(optimum.price_p, rel=1e-3)
    assert result.buses.price_p.min() < -29


def test_noise_at_the_edge_does_not_switch_between_the_held_and_the_priced_answer():
    network, peer = (case := published.read("case57_ieee")), Ipopt(case)
    low, high = 1.0, 1.2
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (middle, high) if peer.solve(variants.scaled(network, middle)).solved else (low, middle)
    noise = 1 + 0.002 * np.random.default_rng(0).standard_normal(40)
    levels = low * np.array([1.002, *noise, 0.98, 1.01, *np.linspace(0.998, 0.997, 25)])
    results, priced = follow(network, levels), follow(network, levels, PRICED)
    assert [total(each) for each in results[:41]] == pytest.approx(
        [total(each) for each in priced[:41]], rel=1e-4
    )
    # Well inside the edge, the limits hold again at once; just inside it, only after a while.
    assert [each.status for each in results[41:44]] == ["optimal", "violated", "violated"]
    assert results[-1].status == "optimal"
    assert results[-1].cost == pytest.approx(peer.solve(variants.scaled(network, 0.997 * low)).cost, rel=1e-4)


def test_a_stressed_solve_goes_on_across_small_budgets_to_the_same_answer():
    network = variants.stressed(published.read("case30_ieee"), 1.15, 1.15)
    tracker = Tracker(network)
    results = [tracker.solve(max_cycles=3) for _ in range(30)]
    assert total(results[-1]) == pytest.approx(priced_optimum(network).total, rel=1e-5)
    assert results[-1].status == "violated"


@pytest.mark.parametrize(
    ("price", "cause"),
    [
        (0, "above zero"),
        (np.nan, "above zero"),
        (((0.1, 5),), "from an excess of 0"),
        (((0, 5), (0, 6)), "larger excess"),
        (((0, 5), (0.1, 4)), "must not fall"),
        ((), "a number, or steps"),
        (tuple((k, 1) for k in range(11)), "10 at most"),
    ],
)
def test_a_price_that_makes_no_sense_is_refused_by_name(ring, price, cause):
    with pytest.raises(SettingsError, match=f"penalty.prices.overload .*{cause}"):
        opfcore.solve(ring, Settings(penalty=Penalty(prices=Prices(overload=price))))


@pytest.mark.parametrize(("name", "branch", "bus"), [("case14_ieee", 14, 8), ("case118_ieee", 9, 10)])
def test_a_unit_that_is_cut_off_alone_has_no_price(name, branch, bus):
    network = variants.tripped(published.read(name), "branches", branch)
    result = opfcore.solve(network, PRICED)
    assert result.buses.price_p[result.buses.id == bus] == 0
    assert np.abs(result.buses.price_p).max() < 1e4  # that of lost load, of which there is none
