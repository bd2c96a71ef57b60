"""The gradient methods between ticks, in a tracker and in the daemon."""

from functools import cache
from typing import get_args

import numpy as np
import pytest

import opfcore
from driving.live import live
from equipped import read
from opfcore import Settings, Tracker
from opfcore.model.settings import MethodName
from peers import published, variants
from peers.ipopt import Ipopt
from peers.misses import miss_against
from peers.pypower import judge, judge_result

gradient_methods = pytest.mark.parametrize("method", get_args(MethodName)[1:])
CASE = "case14_ieee"


@cache
def judged(changes):
    network = read(CASE)
    peer = Ipopt(network, general=True)
    return [(step, peer.solve(step)) for step in changes(network)]


def walk(network):
    return variants.walk(network, ticks=12)


def upsets(network):
    changes = (variants.scaled(network, variants.DROP), variants.tripped(network, "branches", 7))
    changes += (variants.tripped(network, "gens", 4), variants.scaled(network, 3.0))
    return [step for change in changes for step in (change, network)]


def started(method):
    tracker = Tracker(read(CASE), Settings(method=method))
    assert tracker.solve().status == "optimal"
    return tracker


@gradient_methods
def test_a_few_cycles_a_tick_follow_the_walk_on_old_factors(method):
    tracker, factorizations = started(method), 0
    for step, optimum in judged(walk):
        tracker.update(**variants.loads(step))
        result = tracker.solve(max_cycles=4)
        verdict = judge_result(step, result)
        assert result.cycles <= 4
        assert verdict.cost == pytest.approx(optimum.cost, rel=1e-4)
        assert verdict.excess < 0.005
        factorizations += result.factorizations
    assert factorizations <= 2


@pytest.mark.parametrize("method", ["quasi-newton", "fixed-hessian"])
def test_units_on_their_bounds_stay_there_and_do_not_jam_a_second_order_step(method):
    network = read("case24_ieee_rts")
    tracker, factorizations = Tracker(network, Settings(method=method)), 0
    p_mw = tracker.solve().gens.p_mw
    on_bound = np.isclose(p_mw, network.gens.p_min_mw) | np.isclose(p_mw, network.gens.p_max_mw)
    assert on_bound.sum() > 10
    steps = variants.walk(network, ticks=8)
    tracker.update(**variants.loads(steps[0]))
    assert tracker.solve(max_cycles=0).gens.p_mw[on_bound].tolist() == p_mw[on_bound].tolist()
    for step in steps:
        tracker.update(**variants.loads(step))
        result = tracker.solve(max_cycles=4)
        factorizations += result.factorizations
    assert result.cost == pytest.approx(Ipopt(steps[-1]).solve().cost, rel=1e-4)
    assert factorizations < len(steps)


@gradient_methods
def test_sudden_changes_and_their_restorations_end_at_the_optimum(method):
    tracker = started(method)
    for step, optimum in judged(upsets):
        tracker.update(**variants.conditions(step))
        assert miss_against(optimum, step, tracker.solve()) is None


@gradient_methods
def test_the_optimum_returns_soon_after_limits_that_could_not_hold(method):
    tracker, network = started(method), read(CASE)
    tracker.update(**variants.loads(variants.scaled(network, 1.25)))
    assert tracker.solve(max_cycles=60).violations
    tracker.update(**variants.loads(network))
    assert miss_against(judged(upsets)[-1][1], network, tracker.solve(max_cycles=100)) is None


@gradient_methods
def test_cycles_taken_in_parts_lead_where_they_lead_at_once(method):
    settings = Settings(method=method, max_cycles=6)
    tracker = Tracker(read(CASE), settings)
    parts = [tracker.solve(max_cycles=2) for _ in range(3)]
    assert parts[-1].gens.vm_pu.tolist() == opfcore.solve(read(CASE), settings).gens.vm_pu.tolist()


@gradient_methods
def test_an_unchanged_problem_takes_no_work(method):
    again = started(method).solve()
    assert (again.status, again.cycles, again.factorizations) == ("optimal", 0, 0)


@pytest.mark.parametrize("method", ["mixed", "fixed-hessian"])
def test_the_daemon_answers_within_its_cycles_and_goes_on_to_the_optimum(method):
    step, optimum = judged(upsets)[0]
    loads = {"bus": step.buses.id, "p_mw": step.buses.p_load_mw, "q_mvar": step.buses.q_load_mvar}
    with live(str(published.case_path(CASE)), "--method", method, "--max-cycles", 1) as daemon:
        first = daemon.tick(loads={name: column.tolist() for name, column in loads.items()})
        last = daemon.next("setpoints", lambda message: message["status"] == "optimal")
    assert (first["status"], first["cycles"]) == ("partial", 1)
    verdict = judge(step, last["gens"]["p_mw"], last["gens"]["vm_pu"])
    assert verdict.cost == pytest.approx(optimum.cost, rel=1e-4)
    assert verdict.excess < 1e-4
