from dataclasses import replace

import numpy as np
import pytest

import opfcore
from driving.core import CASES, DEMO, MINE_ALARM, VALLEY_TRANSFORMER, Core, loads, mine, model
from equipped import with_zip_loads
from opfd.core.alarms import Refused
from peers.ipopt import Ipopt
from peers.pypower import judge
from peers.variants import scaled, tripped


def require_optimal_for(network, setpoints):
    verdict = judge(network, np.array(setpoints["gens"]["p_mw"]), np.array(setpoints["gens"]["vm_pu"]))
    assert setpoints["status"] == "optimal"
    assert verdict.excess < 1e-3
    assert verdict.cost == pytest.approx(Ipopt(network).solve().cost, rel=1e-4)
    assert setpoints["cost"] == pytest.approx(verdict.cost, rel=1e-5)


def test_a_burst_gets_one_answer_in_which_no_later_load_has_undone_a_trip():
    core = Core()
    core.send(branches={"id": [11], "in_service": [False]}, source="breakers")
    for factor in (1.0, 0.95, 0.9):
        core.send(loads=loads(factor))
    setpoints = core.solve()
    assert (setpoints["seq"], setpoints["based_on"]) == (2, {"breakers": 1, "scada": 4})
    assert not core.dispatcher.wants_solve
    require_optimal_for(tripped(scaled(DEMO, 0.9), "branches", 11), setpoints)


def test_a_message_that_changes_nothing_is_answered():
    core = Core()
    assert core.send()
    assert core.dispatcher.wants_solve
    assert core.solve()["gens"] == core.first["gens"]


def test_telemetry_that_comes_during_a_solve_is_left_for_the_next():
    core = Core()
    core.send(loads=loads(0.9))
    task = core.dispatcher.begin(core.now)
    core.send(loads=loads(0.8))
    setpoints = core.dispatcher.setpoints(task, core.solver.solve(task.grid), core.now)
    assert setpoints["based_on"] == {"scada": 1}
    assert core.state["load_mw"] == pytest.approx(0.9 * DEMO.buses.p_load_mw.sum())
    assert core.dispatcher.wants_solve


def test_losing_the_slack_units_is_handled_and_their_return_restores_the_optimum():
    core, light = Core(), scaled(DEMO, 0.7)
    setpoints = core.tick(loads=loads(0.7), gens={"id": [1, 2], "in_service": [False, False]})
    assert setpoints["gens"]["p_mw"][:2] == [0, 0]
    require_optimal_for(tripped(tripped(light, "gens", 1), "gens", 2), setpoints)
    require_optimal_for(light, core.tick(gens={"id": [1, 2], "in_service": [True, True]}))


def test_ratings_and_available_power_change_and_a_rating_of_zero_is_none():
    core = Core()
    setpoints = core.tick(gens={"id": [8], "p_max_mw": [20.0]}, branches={"id": [4, 7], "rate_mva": [100, 0]})
    rate_mva, p_max_mw = DEMO.branches.rate_mva.copy(), DEMO.gens.p_max_mw.copy()
    rate_mva[[3, 6]], p_max_mw[7] = (100, np.inf), 20
    changed = {
        "gens": replace(DEMO.gens, p_max_mw=p_max_mw),
        "branches": replace(DEMO.branches, rate_mva=rate_mva),
    }
    require_optimal_for(replace(DEMO, **changed), setpoints)
    assert core.state["picture"]["branches"]["rate_mva"][6] is None


def test_availability_below_a_units_minimum_lowers_the_minimum_only_while_it_lasts():
    core = Core()
    assert core.tick(gens={"id": [5], "p_max_mw": [4.0]})["gens"]["p_mw"][4] == pytest.approx(4)
    core.tick(gens={"id": [5], "p_max_mw": [130.0]})
    assert core.state["picture"]["gens"]["p_min_mw"][4] == DEMO.gens.p_min_mw[4]


def test_a_dead_island_is_alarmed_with_the_load_it_lost_and_the_rest_is_dispatched():
    core = Core()
    setpoints = core.tick(branches={"id": [VALLEY_TRANSFORMER], "in_service": [False]})
    alarm, islanded = core.alarms().values()
    assert (setpoints["status"], islanded["id"]) == ("violated", "islanded")
    assert (alarm["kind"], alarm["priority"]) == ("load_unserved", "high")
    assert alarm["value"] == pytest.approx(DEMO.buses.p_load_mw[26:].sum())
    assert {each["element_id"]: each["value"] for each in alarm["related"]} == {27: 5, 28: 4, 29: 4, 30: 12}
    require_optimal_for(DEMO, core.tick(branches={"id": [VALLEY_TRANSFORMER], "in_service": [True]}))


def test_load_that_cannot_be_served_is_named_with_every_unit_inside_its_bounds():
    core = Core(mode="closed_loop")
    setpoints = core.tick(loads=loads(3.0))
    unserved = sum(each["value"] for each in core.state["violations"] if each["kind"] == "load_unserved")
    assert (setpoints["status"], setpoints["mode"]) == ("violated", "closed_loop")
    assert unserved >= 3 * DEMO.buses.p_load_mw.sum() - DEMO.gens.p_max_mw.sum()
    assert (DEMO.gens.p_min_mw <= setpoints["gens"]["p_mw"]).all()
    assert (DEMO.gens.p_max_mw >= setpoints["gens"]["p_mw"]).all()
    assert [alarm["kind"] for alarm in core.alarms().values()].count("load_unserved") == 1
    require_optimal_for(DEMO, core.tick(loads=loads(1.0)))


@pytest.mark.parametrize("value", [0.0, 1e30, float("nan"), None])
@pytest.mark.parametrize("quality", ["stale", "invalid"])
def test_a_bad_point_keeps_its_last_good_value_and_is_listed_as_held(quality, value):
    core = Core()
    good = core.tick(loads=mine(9.0, 2.0))
    held = core.tick(
        loads=mine(value, value, quality=[quality]),
        gens={"id": [3], "in_service": [False], "quality": [quality]},
    )
    assert held["cost"] == good["cost"]
    assert held["held"] == core.state["held"] == {"loads": [30], "gens": [3], "branches": []}
    assert core.tick(loads=mine(8.0, quality=["substituted"]))["held"]["loads"] == []


def test_what_a_message_leaves_out_keeps_its_value():
    core = Core()
    core.tick(loads={"bus": [7], "p_mw": [60.0]})
    core.tick(loads={"bus": [8], "q_mvar": [3.0]})
    picture, p_mw, q_mvar = core.state["picture"], DEMO.buses.p_load_mw.copy(), DEMO.buses.q_load_mvar.copy()
    p_mw[6], q_mvar[7] = 60, 3
    assert (picture["loads"]["p_mw"], picture["loads"]["q_mvar"]) == (p_mw.tolist(), q_mvar.tolist())
    assert picture["gens"]["p_mw"] == [None] * 8


def test_ramp_limits_are_bounds_inside_the_optimization():
    core = Core(ramp=[{"gen": 3, "mw_per_min": 20}], setpoints__ramp_horizon_s=30)
    assert core.first["gens"]["p_mw"][2] > 150  # never measured, so not limited
    setpoints = core.tick(gens={"id": [3], "p_mw": [100.0]})
    p_min_mw, p_max_mw = DEMO.gens.p_min_mw.copy(), DEMO.gens.p_max_mw.copy()
    p_min_mw[2], p_max_mw[2] = 90, 110
    require_optimal_for(
        replace(DEMO, gens=replace(DEMO.gens, p_min_mw=p_min_mw, p_max_mw=p_max_mw)), setpoints
    )
    assert 109.9 < setpoints["gens"]["p_mw"][2] <= 110
    assert core.tick(gens={"id": [3], "p_mw": [110.0]})["gens"]["p_mw"][2] == pytest.approx(120, abs=0.1)


@pytest.mark.parametrize(("case_ramps", "most_mw"), [(True, 112), (False, 200)])
def test_the_cases_ramp_rates_count_on_request(case_ramps, most_mw):
    rates = np.where(np.arange(8) == 2, 12, np.inf)
    core = Core(
        replace(DEMO, gens=replace(DEMO.gens, ramp_mw_per_min=rates)), setpoints__case_ramps=case_ramps
    )
    free_mw = core.first["gens"]["p_mw"][2]
    p_mw = core.tick(gens={"id": [3], "p_mw": [100.0]})["gens"]["p_mw"][2]
    assert p_mw == pytest.approx(min(most_mw, free_mw), abs=0.5)


def test_a_reading_of_a_load_that_depends_on_voltage_is_its_power_at_the_present_voltage():
    core = Core(with_zip_loads(DEMO))
    buses, vm = DEMO.buses, np.array(core.state["buses"]["vm_pu"])
    p_mw = buses.p_load_mw * (0.2 + 0.3 * vm + 0.5 * vm**2)
    q_mvar = buses.q_load_mvar * (0.2 + 0.5 * vm + 0.3 * vm**2)
    assert abs(p_mw.sum() / buses.p_load_mw.sum() - 1) > 0.005
    setpoints = core.tick(loads={"bus": buses.id.tolist(), "p_mw": p_mw.tolist(), "q_mvar": q_mvar.tolist()})
    assert setpoints["cost"] == pytest.approx(core.first["cost"], rel=1e-4)


def test_a_ramp_never_takes_a_unit_beyond_what_is_available():
    core = Core(setpoints__ramp_percent_per_min=10)
    setpoints = core.tick(gens={"id": [7, 8], "p_mw": [10.0, 80.0], "p_max_mw": [50.0, 30.0]})
    assert setpoints["gens"]["p_mw"][6:] == pytest.approx([15, 30], abs=0.05)


@pytest.mark.parametrize(("factor", "kind"), [(0.6, "generation_surplus"), (1.2, "load_unserved")])
def test_a_step_that_the_ramps_cannot_follow_is_named_and_no_unit_leaves_its_window(factor, kind):
    core = Core(setpoints__ramp_percent_per_min=2)
    measured = np.array(core.first["gens"]["p_mw"])
    setpoints = core.tick(loads=loads(factor), gens={"id": list(range(1, 9)), "p_mw": measured.tolist()})
    assert setpoints["status"] == "violated"
    assert kind in [alarm["kind"] for alarm in core.alarms().values()]
    assert (np.abs(setpoints["gens"]["p_mw"] - measured) <= 0.02 * DEMO.gens.p_max_mw + 1e-9).all()
    assert core.tick(loads=loads(1.0))["cost"] == pytest.approx(core.first["cost"], rel=1e-4)


def test_a_ramp_on_a_missing_unit_is_refused_by_name():
    with pytest.raises(opfcore.InputError, match="generator 9, which demo does not have"):
        model(ramp=[{"gen": 9, "mw_per_min": 1}])


def test_a_cost_of_moving_calms_the_units():
    def movement(**settings):
        core = Core(**settings)
        before = core.tick(gens={"id": [3], "p_max_mw": [120.0]})
        after = core.tick(gens={"id": [3], "p_max_mw": [200.0]})
        return np.abs(np.subtract(after["gens"]["p_mw"], before["gens"]["p_mw"])).sum()

    assert movement(move_cost={"per_mw_squared": 5.0}) < movement() / 5


def test_measured_output_is_the_schedule_when_losses_are_minimized():
    core = Core(opfcore.read_case(CASES / "three_bus.m"), objective="losses")
    assert core.state["losses_mw"] == pytest.approx(10.945, abs=0.002)
    assert core.tick(gens={"id": [2], "p_mw": [150.0]})["gens"]["p_mw"][1] == pytest.approx(150)


def test_setpoints_are_numbered_and_expire_a_set_time_after_their_telemetry_came():
    core = Core(setpoints__valid_s=7)
    core.send()
    core.wait(2)
    setpoints = core.solve()
    assert (setpoints["run"], setpoints["seq"]) == ("run", core.first["seq"] + 1)
    assert setpoints["valid_until"] == pytest.approx(core.now.unix + 5, abs=1e-3)


def test_a_short_budget_says_partial_and_goes_on_to_the_optimum_by_true_power_flows():
    core = Core(max_cycles=2)
    answers = [core.first]
    while core.dispatcher.wants_solve:
        answers.append(core.solve())
    assert len(answers) > 1
    for partial in answers[:-1]:
        assert (partial["status"], partial["settled"]) == ("partial", False)
        flow = judge(DEMO, np.array(partial["gens"]["p_mw"]), np.array(partial["gens"]["vm_pu"]))
        assert flow.cost == pytest.approx(partial["cost"], rel=1e-4)
    assert answers[-1]["settled"]
    require_optimal_for(DEMO, answers[-1])


def test_the_time_budget_spares_the_first_solve_after_a_start_and_after_a_reload():
    core = Core(solved=False, setpoints__budget_ms=5)
    for _ in range(2):
        assert [core.dispatcher.begin(core.now).max_ms for _ in range(2)] == [None, 5]
        core.dispatcher.adopt(core.dispatcher.model, core.now)


def test_a_method_that_stalls_is_not_run_for_ever():
    core = Core(max_cycles=1)
    stalled, dispatcher = core.dispatcher.answer.result, core.dispatcher
    settled = [
        dispatcher.setpoints(dispatcher.begin(core.now), stalled, core.now)["settled"] for _ in range(25)
    ]
    assert (settled[0], settled[-1], dispatcher.wants_solve) == (False, True, False)


def test_the_daemon_starts_advisory_and_an_operator_closes_the_loop():
    core = Core()
    assert core.tick()["mode"] == "advisory"
    core.dispatcher.set_mode("closed_loop", core.now)
    assert core.tick()["mode"] == "closed_loop"


def test_setpoints_for_the_case_files_own_loads_are_never_closed_loop():
    core = Core(mode="closed_loop", telemetry__sources=["scada", "wind"])
    assert (core.first["mode"], core.status["mode"]) == ("advisory", "closed_loop")
    assert core.tick()["mode"] == "advisory"
    assert core.tick(source="wind")["mode"] == "closed_loop"


def test_a_silent_feed_raises_one_alarm_and_suspends_the_loop_until_an_operator_resumes():
    core = Core(mode="closed_loop")
    core.tick()
    core.wait(9)
    assert not core.alarms()
    for _ in range(50):
        core.wait(2)
    assert list(core.alarms()) == ["feed_lost"]
    assert [entry.event for entry in core.dispatcher.events.entries] == ["raised", "suspended"]
    assert not core.dispatcher.wants_solve
    with pytest.raises(Refused, match="Feed lost"):
        core.dispatcher.set_mode("closed_loop", core.now)
    assert core.tick()["mode"] == "advisory"
    assert not core.alarms()
    assert "Feed lost" in core.status["suspended"]
    core.dispatcher.set_mode("closed_loop", core.now)
    assert (core.tick()["mode"], core.status["suspended"]) == ("closed_loop", None)


@pytest.mark.parametrize(
    "noise", [{"v": 2}, {"seq": 1, "time": 0}, {"loads": mine(1.0, quality=["invalid"])}, {"source": "other"}]
)
def test_a_feed_that_says_nothing_usable_is_lost_all_the_same(noise):
    core = Core(telemetry__sources=["scada"])
    core.tick()
    for _ in range(11):
        core.send(**noise)
        core.wait(1)
    assert "from scada" in core.alarms()["feed_lost"]["text"]


def test_a_feed_that_never_came_is_missed_only_in_closed_loop():
    core = Core()
    core.wait(100)
    core.dispatcher.set_mode("closed_loop", core.now)
    core.wait(9)
    assert not core.alarms()
    core.wait(2)
    assert (list(core.alarms()), core.status["mode"]) == (["feed_lost"], "advisory")


def test_a_failed_solve_suspends_the_loop_and_says_why():
    core = Core(mode="closed_loop")
    core.tick()
    core.fail()
    status = core.status
    assert (status["mode"], status["solve_status"], status["cost"]) == ("advisory", "failed", None)
    assert "it broke" in status["suspended"]
    with pytest.raises(Refused, match="it broke"):
        core.dispatcher.set_mode("closed_loop", core.now)
    assert core.tick()["mode"] == "advisory"
    assert list(core.alarms("cleared")) == ["solve_failed"]


def test_the_state_has_all_of_the_result():
    core = Core()
    core.tick(loads=mine(18.0))
    state, result = core.state, core.dispatcher.answer.result.to_dict()
    assert {key: state[key] for key in result} == result
    assert state["based_on"] == {"scada": 1}


def test_a_reload_keeps_the_grid_state_and_the_alarms_and_the_closed_loop():
    core = Core(mode="closed_loop")
    core.tick(loads=mine(18.0), branches={"id": [11], "in_service": [False]})
    core.dispatcher.alarms.acknowledge(MINE_ALARM)
    setpoints = core.reload(replace(DEMO, gens=replace(DEMO.gens, p_max_mw=0.95 * DEMO.gens.p_max_mw)))
    assert setpoints["network_version"] != core.first["network_version"]
    assert (setpoints["mode"], setpoints["gens"]["p_mw"][2]) == ("closed_loop", pytest.approx(190, abs=0.1))
    assert core.state["picture"]["branches"]["in_service"].index(False) == 10
    assert core.alarms()[MINE_ALARM]["acknowledged"]


def test_a_trip_follows_its_branch_when_a_reload_moves_the_rows_and_the_loop_is_opened():
    core = Core(mode="closed_loop")
    core.tick(branches={"id": [11], "in_service": [False]})
    columns = {
        name: np.roll(column, 1)
        for name, column in vars(DEMO.branches).items()
        if isinstance(column, np.ndarray)
    }
    setpoints = core.reload(replace(DEMO, branches=replace(DEMO.branches, **columns)))
    assert core.state["picture"]["branches"]["in_service"].index(False) == 11
    assert setpoints["mode"] == "advisory"
    assert "numbers its elements differently" in core.status["suspended"]


def test_nothing_of_the_grid_state_is_carried_to_another_grid():
    core = Core()
    core.tick(loads={"bus": [3, 30], "p_mw": [1.0, 18.0]})
    core.reload(opfcore.read_case(CASES / "three_bus.m"))
    core.wait(3)
    assert core.state["picture"]["loads"]["p_mw"] == [0, 0, 200]
    assert not core.alarms()
