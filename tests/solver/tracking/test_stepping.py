"""Devices with steps: real positions, near the best of them, and no hunting."""

from itertools import product

import numpy as np
import pytest

import opfcore
from equipped import edited
from opfcore import MoveCost, Penalty, Prices, Settings, Shifter, Shunt, Tap, Tracker
from peers import published, variants
from peers.controls import free_taps
from peers.ipopt import Ipopt
from peers.plant import plant_state
from peers.priced import priced_optimum
from peers.pypower import judge_result

SHIFTS, BANKS = np.linspace(-6, 6, 13), (0.0, 15.0, 30.0)


def controls(low_deg, high_deg, low_mvar, high_mvar, steps=(None, None)):
    return Settings(
        shifters=(Shifter(branch=1, min_deg=low_deg, max_deg=high_deg, steps=steps[0]),),
        shunts=(Shunt(bus=2, min_mvar=low_mvar, max_mvar=high_mvar, steps=steps[1]),),
    )


def taps_along(network, factors, **settings):
    tracker = Tracker(network, Settings(objective="losses", taps=free_taps(network, steps=33), **settings))
    taps = []
    for factor in factors:
        tracker.update(**variants.loads(variants.scaled(network, factor)))
        taps.append(tracker.solve().branches.tap)
    return np.array(taps)


def test_coarse_steps_follow_the_load_to_the_best_of_all_positions(ring):
    steps = [variants.scaled(ring, factor) for factor in (1.0, 1.15, 1.3, 1.1, 0.9)]
    peers = [Ipopt(ring, controls(shift, shift, bank, bank)) for shift, bank in product(SHIFTS, BANKS)]
    tracker = Tracker(ring, controls(-6, 6, 0, 30, steps=(len(SHIFTS), len(BANKS))))
    for step in steps:
        for wobble in np.linspace(1.0001, 1, 6):  # a move that saves 0.1% may wait five ticks
            tracker.update(**variants.loads(variants.scaled(step, wobble)))
            result = tracker.solve()
        least = min(optimum.cost for optimum in (peer.solve(step) for peer in peers) if optimum.solved)
        assert result.status == "optimal"
        assert np.isclose(result.branches.shift_deg[0], SHIFTS).any()
        assert np.isclose(result.shunts.b_mvar[0], BANKS).any()
        assert judge_result(step, result).cost == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("name", ["case14", "case57", "case118"])
def test_noise_in_the_load_does_not_make_taps_hunt(name):
    network = published.read(name)
    noise = 1 + 0.003 * np.random.default_rng(0).standard_normal((60, len(network.buses)))
    for moves in np.diff(taps_along(network, noise), axis=0).T:
        ticks = np.flatnonzero(moves)
        reversals = np.diff(np.sign(moves[ticks])) != 0
        assert (np.diff(ticks)[reversals] > 10).all()


def test_a_cost_for_each_step_keeps_taps_where_moving_would_save_less():
    network, falling = published.read("case57"), np.linspace(1, 0.9, 12)
    assert np.diff(taps_along(network, falling), axis=0).any()
    assert not np.diff(taps_along(network, falling, move_cost=MoveCost(per_step=1.0)), axis=0).any()


@pytest.mark.parametrize("mode", ["adaptive", "priced"])
def test_a_position_that_holds_every_limit_beats_a_cheaper_one_unless_the_mode_is_priced(ring, mode):
    # Without a shift, branch 1 cannot keep its rating. With the next one it can, at a higher cost.
    network = edited(ring, "branches", rate_mva={1: 50})
    network = edited(network, "gens", p_max_mw={2: 40})
    shifter = Shifter(branch=1, min_deg=0, max_deg=14, steps=2)
    settings = Settings(shifters=(shifter,), penalty=Penalty(mode=mode, prices=Prices(overload=0.01)))
    result = opfcore.solve(network, settings)
    expected = ("optimal", 14) if mode == "adaptive" else ("violated", 0)
    assert (result.status, round(result.branches.shift_deg[0])) == expected


@pytest.mark.parametrize("method", ["newton", "quasi-newton"])
@pytest.mark.parametrize("reactive", [2.5, 4])
def test_under_stress_the_position_is_the_best_by_the_prices_and_a_plant_can_follow(reactive, method):
    network, banks = variants.stressed(published.read("case14_ieee"), 1, reactive), (0, 8, 16)
    settings = Settings(method=method, shunts=(Shunt(bus=14, min_mvar=0, max_mvar=16, steps=3),))
    result = opfcore.solve(network, settings)
    with_bank = {mvar: edited(network, "buses", b_shunt_mvar={14: mvar}) for mvar in banks}
    paid = result.cost + sum(violation.penalty for violation in result.violations)
    assert paid == pytest.approx(min(priced_optimum(each).total for each in with_bank.values()), rel=1e-3)
    state = plant_state(with_bank[round(result.shunts.b_mvar[0])], result)
    assert state == pytest.approx(result.buses.vm_pu, abs=1e-4)


def test_a_small_budget_gives_real_positions_too(ring):
    tracker = Tracker(ring, Settings(taps=(Tap(branch=5, min=0.9, max=1.1, steps=5),)))
    results = [tracker.solve(max_cycles=2) for _ in range(30)]
    assert (results[0].status, results[-1].status) == ("partial", "optimal")
    assert all(np.isclose(result.branches.tap[4], np.linspace(0.9, 1.1, 5)).any() for result in results)


def test_a_device_survives_the_trip_of_its_branch(ring):
    settings = controls(-6, 6, 0, 30, steps=(13, 3))
    tracker = Tracker(ring, settings)
    first = tracker.solve()
    tracker.update(branch_in_service=[0, 1, 1, 1, 1])
    assert tracker.solve().branches.shift_deg[0] == 0
    tracker.update(branch_in_service=[1] * 5)
    assert tracker.solve().cost == pytest.approx(first.cost, rel=1e-3)
    assert first.cost == opfcore.solve(ring, settings).cost
