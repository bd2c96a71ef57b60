"""How far voltage setpoints and stepped devices move from one tick to the next."""

import numpy as np
import pytest

import opfcore
from equipped import CASES, edited
from opfcore import MoveLimit, Settings, SettingsError, Shifter, Shunt, Tap, Tracker
from peers import published, variants
from peers.ipopt import Ipopt
from peers.pypower import judge_result

STEP_PU = 0.005


def ticks(tracker, steps):
    results = []
    for step in steps:
        tracker.update(**variants.conditions(step))
        results.append(tracker.solve())
    return results


def largest_move(results):
    vm = np.array([result.gens.vm_pu for result in results])
    return np.abs(np.diff(vm, axis=0) * (vm[1:] * vm[:-1] > 0)).max()


@pytest.mark.parametrize("method", ["newton", "quasi-newton"])
def test_voltages_walk_to_the_optimum_within_the_limit(ring, method):
    steps = [variants.scaled(ring, 1.4)] + [variants.scaled(ring, 0.5)] * 45
    free = ticks(Tracker(ring, Settings(method=method)), steps[:2])
    results = ticks(Tracker(ring, Settings(method=method, move_limit=MoveLimit(vm_pu=STEP_PU))), steps)
    assert largest_move(results) <= STEP_PU + 1e-9 < largest_move(free) / 3
    assert judge_result(steps[1], results[1]).cost == pytest.approx(results[1].cost, rel=1e-6)
    assert results[-1].cost == pytest.approx(Ipopt(steps[-1]).solve().cost, rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "quasi-newton"])
def test_each_kind_of_device_walks_within_the_limit_and_waits_through_an_outage(ring, method):
    devices = {
        "taps": (Tap(branch=5, min=0.9, max=1.1, steps=21),),
        "shifters": (Shifter(branch=1, min_deg=-6, max_deg=6, steps=49),),
        "shunts": (Shunt(bus=2, min_mvar=0, max_mvar=60, steps=31),),
    }
    heavy = variants.scaled(ring, 1.4)
    steps = [ring, heavy, heavy, variants.tripped(heavy, "branches", 1), *[heavy] * 3]

    def moves(limit):
        results = ticks(Tracker(ring, Settings(method=method, move_limit=limit, **devices)), steps)
        at = [
            (r.branches.tap[4] / 0.01, r.branches.shift_deg[0] / 0.25, r.shunts.b_mvar[0] / 2)
            for r in results
        ]
        at[3] = at[3][0], at[2][1], at[3][2]  # the shifter is out of service
        assert np.round(at) == pytest.approx(np.array(at))
        return np.abs(np.diff(np.round(at), axis=0))

    assert moves(MoveLimit()).max() > 2
    assert moves(MoveLimit(steps=1)).max() == 1


def test_a_unit_that_returns_starts_from_the_voltage_of_its_bus():
    network = published.read("case14_ieee")
    out = variants.tripped(network, "gens", 4)
    *_, before, back = ticks(Tracker(out, Settings(move_limit=MoveLimit(vm_pu=STEP_PU))), [out, network])
    assert abs(back.gens.vm_pu[3] - before.buses.vm_pu[5]) <= STEP_PU + 1e-9


def test_the_limit_gives_way_before_load_or_a_reactive_limit_does_and_says_so():
    network = published.read("case14_ieee")
    light = variants.scaled(network, 0.5)
    tracker = Tracker(light, Settings(move_limit=MoveLimit(vm_pu=1e-4)))
    _, after, later = ticks(tracker, [light, network, network])
    assert not {each.kind for each in after.violations} & {"load_unserved", "reactive_high", "reactive_low"}
    assert "move_limit.vm_pu was relaxed" in after.warnings[-1]
    assert largest_move([after, later]) <= 1e-4 + 1e-9
    assert not later.warnings


def test_a_shortage_of_capacity_is_no_reason_to_relax_it(ring):
    tracker = Tracker(
        edited(ring, "branches", rate_mva={1: 150}), Settings(move_limit=MoveLimit(vm_pu=STEP_PU))
    )
    first = tracker.solve()
    tracker.update(p_max_mw=[100, 60])
    short = tracker.solve()
    assert "load_unserved" in {each.kind for each in short.violations}
    assert largest_move([first, short]) <= STEP_PU + 1e-9


def test_the_move_counts_from_the_setpoints_that_are_given_and_relief_names_it(ring):
    network = opfcore.read_case(CASES / "long_line.m")
    applied = opfcore.solve(edited(network, "buses", vm_min_pu={1: 1.0}))
    tracker = Tracker(network, Settings(move_limit=MoveLimit(vm_pu=0.005)))
    tracker.move_from(applied)
    result = tracker.solve()
    assert tracker.solve().gens.vm_pu == result.gens.vm_pu == pytest.approx(0.995, abs=1e-5)
    ((relief,),) = opfcore.find_relief(result, result.violations)
    assert str(relief) == "lower the voltage of bus 1 (stopped by its move limit at 0.995 pu)"
    tracker.move_from(opfcore.solve(ring))  # of another network
    assert tracker.solve().gens.vm_pu == pytest.approx(0.98, abs=1e-5)


def test_a_failed_solve_leaves_the_window_where_it_was(ring):
    tracker = Tracker(ring, Settings(move_limit=MoveLimit(vm_pu=0.001)))
    first = tracker.solve()
    tracker._method.solve, working = lambda *_: None, tracker._method.solve
    tracker.update(**variants.loads(variants.scaled(ring, 0.5)))
    assert tracker.solve().status == "failed"
    tracker._method.solve = working
    tracker.update()
    assert largest_move([first, tracker.solve()]) == pytest.approx(0.001, abs=1e-4)


@pytest.mark.parametrize("limit", [{"vm_pu": 0.0}, {"vm_pu": np.nan}, {"steps": 0}, {"steps": 1.5}])
def test_a_limit_that_allows_no_move_is_refused(ring, limit):
    with pytest.raises(SettingsError, match=f"move_limit.{next(iter(limit))} is"):
        Tracker(ring, Settings(move_limit=MoveLimit(**limit)))
