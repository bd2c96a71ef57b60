"""What gives way when not everything can hold, and that the rest is still optimized."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import opfcore
from opfcore import Penalty, Settings, Tracker
from peers import variants
from peers.ipopt import Ipopt
from peers.priced import UNSERVED, priced_optimum

CASES = Path(__file__).parents[2] / "cases"


def kinds(result):
    return {violation.kind for violation in result.violations}


def total(result, kind):
    return sum(violation.value for violation in result.violations if violation.kind == kind)


def with_branches(network, **columns):
    return replace(
        network, branches=replace(network.branches, **{k: np.array(v) for k, v in columns.items()})
    )


def test_the_long_line_is_left_as_little_too_high_as_its_control_allows():
    result = opfcore.solve(opfcore.read_case(CASES / "long_line.m"))
    (violation,) = result.violations
    assert (result.status, violation.kind, violation.element_id) == ("violated", "voltage_high", 2)
    assert (result.gens.vm_pu[0], violation.value) == pytest.approx((0.98, 1.1136), abs=1e-4)


def test_a_rating_gives_way_by_a_fifth_and_then_load_does(ring):
    network = with_branches(ring, rate_mva=[80.0, 150, 150, 150, 20])
    result = opfcore.solve(network)
    unserved, overload = result.violations
    assert (overload.kind, overload.element_id, overload.value) == ("overload", 5, pytest.approx(24))
    assert (unserved.kind, unserved.element_id) == ("load_unserved", 5)
    assert unserved.value == pytest.approx(priced_optimum(network).unserved_mw, abs=1e-3)


def test_a_fixed_penalty_on_a_rating_is_reported_for_both_ends(ring):
    network = with_branches(ring, rate_mva=[np.inf] * 4 + [20.0])
    result = opfcore.solve(network, Settings(penalty=Penalty(mode="fixed", overload=1000.0)))
    flows = result.branches
    ends = np.hypot([flows.p_from_mw[4], flows.p_to_mw[4]], [flows.q_from_mvar[4], flows.q_to_mvar[4]])
    assert result.violations[0].penalty == pytest.approx(1000 * np.sum(((ends - 20) / 100) ** 2))


def test_load_beyond_the_units_is_shed_by_the_megawatt_with_every_unit_at_its_bound(ring):
    result = opfcore.solve(variants.scaled(with_branches(ring, rate_mva=[np.inf] * 5), 2.7))
    shunt_mw = result.buses.vm_pu[3] ** 2
    assert result.gens.p_mw == pytest.approx([300, 200], abs=1e-3)
    assert total(result, "load_unserved") == pytest.approx(540 + shunt_mw + result.losses_mw - 500, abs=1e-3)


def test_output_that_no_load_can_take_is_named_and_no_limit_is_broken_to_burn_it(ring):
    tracker = Tracker(ring)
    tracker.update(p_min_mw=[150, 150])
    result = tracker.solve()
    assert kinds(result) == {"generation_surplus"}
    assert total(result, "generation_surplus") == pytest.approx(100 - result.losses_mw, abs=1.5)
    tracker.update(p_min_mw=[0, 0])
    assert tracker.solve().cost == pytest.approx(Ipopt(ring).solve().cost, rel=1e-4)


def test_a_dead_island_loses_its_load_at_the_price_of_shedding(ring):
    (violation,) = opfcore.solve(variants.tripped(ring, "branches", 5)).violations
    assert (violation.kind, violation.element_id, violation.value) == ("load_unserved", 5, 30)
    assert violation.penalty == pytest.approx(30 * UNSERVED)


def test_with_no_unit_at_all_the_whole_load_is_named(ring):
    tracker = Tracker(ring)
    tracker.update(gen_in_service=[False, False])
    result = tracker.solve()
    assert (result.status, total(result, "load_unserved")) == ("violated", 200)


def test_an_island_that_sheds_does_not_blunt_the_dispatch_of_the_rest(case118):
    # Branch 183 alone feeds bus 116, whose only unit is given a little free power.
    gens = replace(case118.gens, p_max_mw=case118.gens.p_max_mw + (case118.gens.bus == 116))
    split = variants.tripped(replace(case118, gens=gens), "branches", 183)
    elsewhere = case118.buses.id != 116
    tracker, peer = Tracker(split), Ipopt(case118, general=True)
    for step in variants.walk(split, ticks=6):
        tracker.update(**variants.loads(step))
        result, optimum = tracker.solve(), peer.solve(variants.scaled(step, elsewhere))
        assert [(violation.kind, violation.element_id) for violation in result.violations] == [
            ("load_unserved", 116)
        ]
        assert result.cost == pytest.approx(optimum.cost, rel=1e-4)


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_a_large_surplus_is_not_burnt_in_the_lines_nor_raised_by_a_unit_with_no_cost(ring, objective):
    free = (opfcore.Polynomial((0.0, 0.0)), ring.gens.cost[1])
    gens = replace(ring.gens, cost=free, p_min_mw=np.array([0.0, 150]))
    network = variants.scaled(replace(ring, gens=gens), 0.5)
    result = opfcore.solve(network, Settings(objective=objective))
    assert result.gens.p_mw == pytest.approx([0, 150], abs=0.05)
    assert result.losses_mw < 2
    assert total(result, "generation_surplus") == pytest.approx(50, abs=3)
