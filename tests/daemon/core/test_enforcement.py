from copy import copy

import pytest

import opfcore
from driving.core import DEMO, loads
from driving.plant import Plant
from driving.sweeps import BY_SLACK, SweptCore, loading_after
from metered import with_column
from opfd.core.security import enforcement
from peers.ipopt import Ipopt

BRANCHES = 2, 4, 5, 34
ENFORCE = BY_SLACK | {"security__mode": "enforce", "security__outages": [f"branch:{k}" for k in BRANCHES]}
HELD = 1.001  # of an emergency rating


def worst_loading(setpoints, network=DEMO):
    return max(loading_after(network, setpoints, branch).max() for branch in BRANCHES)


def at(factor):
    buses = DEMO.buses
    return with_column(
        DEMO, "buses", p_load_mw=factor * buses.p_load_mw, q_load_mvar=factor * buses.q_load_mvar
    )


def test_the_loop_closes_only_on_secure_setpoints_whose_cost_and_prices_are_published():
    core = SweptCore(**ENFORCE, mode="closed_loop")
    early = core.tick()
    assert (early["mode"], core.status["ready"], worst_loading(early) > 1.5) == ("advisory", False, True)
    core.settle()
    secured = core.tick()
    assert (secured["mode"], secured["status"], core.status["ready"]) == ("closed_loop", "optimal", True)
    assert 0.99 < worst_loading(secured) < HELD
    core.settle()
    security = core.security
    assert security["status"] == "secure"
    assert security["cost"] == pytest.approx(secured["cost"] - Ipopt(DEMO).solve().cost, rel=5e-3)
    at_once = opfcore.solve(DEMO, core.dispatcher.model.config.settings)
    assert secured["cost"] == pytest.approx(at_once.cost, rel=1e-3)
    assert security["binding"][0]["outage"] == at_once.security.binding[0].outage


def test_the_pairs_follow_the_loads_and_a_switching_and_rest_when_nothing_moves():
    core = SweptCore(**ENFORCE)
    core.settle()
    assert worst_loading(core.tick(loads=loads(0.99)), at(0.99)) < 1.003  # before any refresh
    core.settle()
    core.tick()
    assert core.settle() == []
    tripped = with_column(at(0.99), "branches", in_service=[row != 10 for row in range(38)])
    assert worst_loading(core.tick(branches={"id": [11], "in_service": [False]}), tripped) > 1.01
    further = core.settle()
    assert further[-1]["based_on"] == {"scada": 3}
    assert worst_loading(further[-1], tripped) < HELD


def test_advice_is_secured_though_the_plant_that_is_swept_does_not_follow_it():
    settings = ENFORCE | {"security__outages": ["branch:4"]}
    safe = SweptCore(**settings | {"security__rating_factor": 1.1})
    plant = Plant(DEMO, safe.settle()[-1])
    plant.step()
    core = SweptCore(**settings, feedback__enabled=False)
    core.tick(**plant.telemetry(is_exact=True))
    advice = core.settle()[-1]
    assert (core.security["at"], max(core.security["outages"]["worst_loading"]) < 0.95) == ("estimate", True)
    assert loading_after(DEMO, advice, 4).max() < HELD


def test_a_reload_keeps_the_pairs_unless_the_controls_change():
    core = SweptCore(**ENFORCE)
    core.settle()
    assert worst_loading(core.reload(**ENFORCE, max_cycles=200)) < HELD
    assert core.reload(**ENFORCE, tap=[{"branch": 33, "min": 0.9, "max": 1.1}])["status"] == "optimal"
    assert core.status["security"]["watched"] == 0


def test_new_pairs_do_not_multiply_a_move_limit():
    core = SweptCore(**ENFORCE, move_limit__vm_pu=0.002)
    core.settle()
    core.tick(branches={"id": [11], "in_service": [False]})
    pairs = core.monitor.enforcement.pairs
    assert core.settle() == []
    assert core.monitor.enforcement.pairs is not pairs


def test_new_pairs_wait_for_the_next_message_of_a_quick_feed_but_not_for_ever():
    core = SweptCore(**ENFORCE)
    for _ in range(2):
        core.wait(0.1)
        core.tick()
    core.end(core.begin())
    assert core.refresh()
    core.wait(0.15)
    assert (core.dispatcher.wants_solve, core.status["security"]["settled"]) == (False, False)
    core.wait(0.1)
    assert core.dispatcher.wants_solve


def test_pairs_that_never_settle_move_the_controls_only_a_few_times_for_each_message(monkeypatch):
    monkeypatch.setattr(enforcement, "MAX_ROUNDS", 5)
    core = SweptCore(**ENFORCE)
    core.end(core.begin())
    refresher = core.analysis.refresher
    pairs = refresher.refresh(core.analysis.sweep.base, [1])
    monkeypatch.setattr(refresher, "refresh", lambda *_: copy(pairs))
    counts = [len(core.settle())]
    for tables in ({}, {"branches": {"id": [18], "in_service": [False]}}):
        core.wait(1)
        core.tick(**tables)
        counts.append(len(core.settle()))
    assert counts == [5, 2, 5]


def test_a_start_whose_sweep_never_comes_ends_all_the_same():
    core = SweptCore(**ENFORCE)
    core.wait(29)
    assert not core.status["ready"]
    core.wait(2)
    assert core.status["ready"]


def test_a_feed_that_waits_for_a_slow_start_is_not_lost():
    core = SweptCore(**ENFORCE, mode="closed_loop")
    core.wait(15)
    core.settle()
    assert (core.status["ready"], core.status["suspended"]) == (True, None)
    core.wait(11)
    assert core.status["feed_lost"]
