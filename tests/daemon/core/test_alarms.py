from dataclasses import replace

import pytest

import opfcore
from driving.core import CASES, DEMO, MINE_ALARM, VALLEY_TRANSFORMER, Core, loads, mine
from opfcore import Violation
from opfd.core.alarms import MAX_ACTIVE, MAX_CLEARED, Condition, Refused
from opfd.core.grouping import MAX_OF_A_KIND, Grouper
from opfd.core.relief import find_relief
from peers.variants import tripped

HOLDS, LOW, FAR_TOO_LOW = mine(12.0), mine(13.8), mine(17.0)


@pytest.fixture
def core():
    return Core(telemetry__timeout_s=1e6)


@pytest.fixture
def alarmed(core):
    core.tick(loads=LOW)
    core.wait(1)
    assert list(core.alarms()) == [MINE_ALARM]
    return core


def history(core):
    return [entry.event for entry in core.dispatcher.events.entries if entry.subject == MINE_ALARM]


def end_cause(core):
    core.tick(loads=HOLDS)
    core.wait(2)


def test_the_long_line_has_one_alarm_at_its_far_end():
    core = Core(opfcore.read_case(CASES / "long_line.m"))
    (alarm,) = core.alarms().values()
    assert (core.first["status"], core.first["gens"]["vm_pu"]) == (
        "violated",
        [pytest.approx(0.98, abs=1e-5)],
    )
    assert alarm["value"] == pytest.approx(1.1136, abs=1e-4)
    expected = {"id": "voltage_high:bus:2", "kind": "voltage_high", "element": "bus", "element_id": 2}
    expected |= {
        "limit": 1.05,
        "unit": "pu",
        "priority": "high",
        "acknowledged": False,
        "since": core.now.unix,
    }
    assert {key: alarm[key] for key in expected} == expected
    assert alarm["penalty"] > 0
    assert "bus 2 would be 1.1136 pu" in alarm["text"]


def test_a_mild_excess_waits_out_its_delay_and_a_grave_one_does_not(core):
    core.tick(loads=LOW)
    core.wait(0.9)
    end_cause(core)
    assert history(core) == []
    core.tick(loads=FAR_TOO_LOW)
    assert core.alarms()[MINE_ALARM]["priority"] == "high"


def test_an_excess_that_comes_and_goes_is_one_alarm_with_one_id(alarmed):
    since = alarmed.alarms()[MINE_ALARM]["since"]
    for load in [HOLDS, LOW] * 10:
        alarmed.tick(loads=load)
        alarmed.wait(1.5)
    assert history(alarmed) == ["raised"]
    assert alarmed.alarms()[MINE_ALARM]["since"] == since


def test_an_excess_within_the_deadband_neither_raises_an_alarm_nor_clears_one():
    core = Core(alarms={"deadband_pu": 0.02, "on_delay_s": 0, "off_delay_s": 0})
    assert core.tick(loads=LOW)["status"] == "violated"
    assert not core.alarms()
    core.tick(loads=FAR_TOO_LOW)
    core.tick(loads=LOW)
    assert MINE_ALARM in core.alarms()
    core.tick(loads=HOLDS)
    assert not core.alarms()


def test_an_alarm_that_clears_unacknowledged_stays_until_it_is(alarmed):
    end_cause(alarmed)
    alarmed.wait(1000)
    assert not alarmed.alarms()
    assert alarmed.alarms("cleared")[MINE_ALARM]["cleared_at"] < alarmed.now.unix
    alarmed.dispatcher.alarms.acknowledge(MINE_ALARM)
    assert not alarmed.alarms("cleared")


def test_an_acknowledged_alarm_stays_while_it_stands_and_comes_back_unacknowledged(alarmed):
    alarmed.dispatcher.alarms.acknowledge(MINE_ALARM)
    alarmed.tick(loads=LOW)
    assert alarmed.alarms()[MINE_ALARM]["acknowledged"]
    end_cause(alarmed)
    assert alarmed.alarms() == alarmed.alarms("cleared") == {}
    alarmed.tick(loads=FAR_TOO_LOW)
    assert not alarmed.alarms()[MINE_ALARM]["acknowledged"]


def test_an_alarm_that_grows_graver_asks_for_attention_again(alarmed):
    alarmed.dispatcher.alarms.acknowledge(MINE_ALARM)
    alarmed.dispatcher.alarms.shelve(MINE_ALARM, 600, alarmed.now)
    alarmed.tick(loads=FAR_TOO_LOW)
    assert not alarmed.alarms()[MINE_ALARM]["acknowledged"]
    assert history(alarmed) == ["raised", "escalated"]


def test_a_shelved_alarm_is_hidden_through_its_comings_and_goings_until_its_time_is_up(alarmed):
    alarmed.dispatcher.alarms.shelve(MINE_ALARM, 60, alarmed.now)
    end_cause(alarmed)
    alarmed.tick(loads=LOW)
    alarmed.wait(57)
    assert (list(alarmed.alarms()), list(alarmed.alarms("shelved"))) == ([], [MINE_ALARM])
    alarmed.wait(1)
    assert not alarmed.alarms()[MINE_ALARM]["acknowledged"]


def test_an_alarm_that_ended_on_the_shelf_does_not_come_back(alarmed):
    alarmed.dispatcher.alarms.shelve(MINE_ALARM, 60, alarmed.now)
    end_cause(alarmed)
    alarmed.wait(60)
    assert not any(alarmed.dispatcher.alarms.lists().values())


def test_an_unknown_alarm_and_an_endless_shelving_are_refused(alarmed):
    alarms = alarmed.dispatcher.alarms
    with pytest.raises(Refused, match="no alarm 'overload:branch:1'"):
        alarms.acknowledge("overload:branch:1")
    with pytest.raises(Refused, match="86400 s at most"):
        alarms.shelve(MINE_ALARM, float("inf"), alarmed.now)
    with pytest.raises(Refused, match="not shelved"):
        alarms.unshelve(MINE_ALARM)


def test_bad_data_does_not_clear_an_alarm():
    core = Core()
    core.tick(loads=FAR_TOO_LOW)
    core.tick(loads=mine(0.0, quality=["invalid"]))
    assert not core.send(loads=mine(float("nan")))
    core.fail()
    core.wait(100)
    assert {MINE_ALARM, "feed_lost", "solve_failed"} <= core.alarms().keys()


def test_an_alarm_does_not_clear_while_its_own_bus_is_held(alarmed):
    relief = {"bus": [28, 29, 30], "p_mw": [0.0, 0.0, 0.0], "quality": ["good", "good", "stale"]}
    assert alarmed.tick(loads=relief)["status"] == "optimal"
    alarmed.wait(100)
    assert MINE_ALARM in alarmed.alarms()
    alarmed.tick(loads=LOW)
    alarmed.wait(2)
    assert not alarmed.alarms()


def test_a_failed_solve_stops_an_alarm_that_was_about_to_clear(alarmed):
    alarmed.tick(loads=HOLDS)
    alarmed.fail()
    alarmed.wait(100)
    assert MINE_ALARM in alarmed.alarms()


def test_a_sagging_valley_is_one_alarm_that_keeps_its_id_as_it_spreads(alarmed):
    alarmed.tick(loads={"bus": [28, 29, 30], "p_mw": [12.0, 0.0, 0.0], "q_mvar": [30.0, 0.0, 0.0]})
    alarmed.wait(5)
    sagging = {each["element_id"] for each in alarmed.state["violations"] if each["kind"] == "voltage_low"}
    (alarm,) = [alarm for alarm in alarmed.alarms().values() if alarm["kind"] == "voltage_low"]
    assert len(sagging) >= 3
    assert alarm["id"] == MINE_ALARM
    assert {each["element_id"] for each in alarm["related"]} == sagging - {30}


def conditions(core, buses, known=()):
    """For a result in which these buses' voltages are low, the later the lower."""
    low = [
        Violation("voltage_low", "bus", bus, 0.949 - 0.005 * n, 0.95, "pu", 1) for n, bus in enumerate(buses)
    ]
    answer = core.dispatcher.answer
    answer = replace(answer, result=replace(answer.result, violations=tuple(low)))
    return {each.id: each for each in Grouper(core.dispatcher.model).conditions(answer, known)}


def test_a_standing_alarm_keeps_leading_its_group_when_a_neighbour_becomes_worse(core):
    assert list(conditions(core, [28, 29, 30])) == [MINE_ALARM]
    assert list(conditions(core, [30, 29, 28], known={MINE_ALARM})) == [MINE_ALARM]


def test_trouble_elsewhere_is_not_hidden_under_a_group(core):
    assert conditions(core, [19, 28, 29, 30]).keys() == {MINE_ALARM, "voltage_low:bus:19"}


def test_scattered_trouble_fills_a_short_list_and_one_flood_alarm_and_nothing_is_dropped(core):
    scattered = [1, 3, 7, 10, 13, 15, 19, 21, 24, 26, 28, 30]
    found = conditions(core, scattered)
    flood = found.pop("alarm_flood")
    assert [each.violation.element_id for each in found.values()] == scattered[: -MAX_OF_A_KIND - 1 : -1]
    assert {each.element_id for each in flood.related} == set(scattered[:-MAX_OF_A_KIND])


def test_a_grid_that_falls_apart_gives_ten_alarms_at_most_and_they_account_for_all_lost_load(core):
    core.tick(
        branches={"id": list(range(1, len(DEMO.branches) + 1)), "in_service": [False] * len(DEMO.branches)}
    )
    core.wait(2)
    alarms, violations = core.alarms(), core.state["violations"]
    flood = alarms.pop("alarm_flood")
    hidden_mw = sum(each["value"] for each in flood["related"] if each["kind"] == "load_unserved")
    shown_mw = sum(each["value"] for each in alarms.values() if each["kind"] == "load_unserved")
    assert len(alarms) <= 9 < len(violations)
    assert f"{hidden_mw:.2f} MW of load that cannot be served" in flood["text"]
    assert shown_mw + hidden_mw == pytest.approx(
        sum(each["value"] for each in violations if each["kind"] == "load_unserved")
    )


def test_trouble_of_many_kinds_lists_the_gravest(core):
    scattered = [1, 3, 7, 10, 13]
    mild = [
        Violation(kind, "bus", bus, 1.0, 1.002, "pu", 1)
        for kind in ("voltage_low", "voltage_high")
        for bus in scattered
    ]
    grave = Violation("overload", "branch", 1, 200.0, 100.0, "MVA", 1)
    answer = core.dispatcher.answer
    answer = replace(answer, result=replace(answer.result, violations=(*mild, grave)))
    found = Grouper(core.dispatcher.model).conditions(answer, ())
    assert (len(found), found[0].id, found[-1].related_count) == (10, "overload:branch:1", 2)


def test_trouble_that_moves_faster_than_the_off_delay_does_not_flood_the_list(core):
    alarms = core.dispatcher.alarms
    for tick in range(5):
        found = [Condition(f"{tick}.{place}", "test", "high", "") for place in range(4)]
        alarms.observe(
            found, core.now, at_once=["high"], has_bad_data=lambda alarm: alarm.condition.id == "0.0"
        )
        core.wait(0.1)
    assert len(core.alarms()) == MAX_ACTIVE
    assert {"0.0", "3.0", "4.3"} <= core.alarms().keys()
    assert len(core.alarms("cleared")) == 20 - MAX_ACTIVE


def test_the_list_of_cleared_alarms_is_bounded(core):
    for number in range(MAX_CLEARED + 20):
        core.dispatcher.alarms.raise_now(Condition(str(number), "test", "low", ""), core.now)
        core.dispatcher.alarms.clear_now(str(number), core.now)
        core.wait(1)
    assert sorted(map(int, core.alarms("cleared"))) == list(range(20, MAX_CLEARED + 20))


def test_alarms_name_elements_as_the_case_does(alarmed):
    assert DEMO.buses.name[-1] in alarmed.alarms()[MINE_ALARM]["text"]


def observe(core, *violations):
    """As if a solve had found these."""
    dispatcher = core.dispatcher
    result, task = (
        replace(dispatcher.answer.result, status="violated", violations=violations),
        dispatcher.begin(core.now),
    )
    dispatcher.setpoints(task, result, core.now)
    dispatcher.review(task, result, core.now)
    core.wait(1)


def test_the_gravest_has_its_own_alarm_and_comes_first_in_a_flood_that_stood_before_it(core):
    flood = [Violation("overload", "branch", row, 150.0, 100.0, "MVA", 1) for row in range(1, 38, 6)]
    flood += [Violation("voltage_low", "bus", bus, 0.9, 0.95, "pu", 1) for bus in (1, 3, 7, 10, 13, 15, 19)]
    observe(core, *flood)
    assert list(core.alarms())[-1] == "alarm_flood"
    flood.append(Violation("overload", "branch", 35, 400.0, 100.0, "MVA", 1))
    observe(core, *flood)
    assert next(iter(core.alarms())) == "overload:branch:35"
    observe(core, *flood, Violation("load_unserved", "bus", 4, 60.0, 0.0, "MW", 0))
    first, second, *others = core.alarms().values()
    assert first["text"].startswith("60.00 MW of load cannot be served at bus 4")
    assert (second["id"], others[-1]["id"], len(others)) == (
        "overload:branch:35",
        "alarm_flood",
        MAX_ACTIVE - 2,
    )


def test_an_alarm_that_loses_its_place_is_not_called_cleared_and_the_daemons_own_take_no_place(core):
    flood = [Violation("overload", "branch", row, 150.0, 100.0, "MVA", 1) for row in range(1, 38, 6)]
    flood += [Violation("voltage_low", "bus", bus, 0.9, 0.95, "pu", 1) for bus in (1, 3, 7, 10, 13, 15, 19)]
    observe(core, *flood)
    before = core.alarms().keys()
    assert not core.send(v=2)
    observe(core, *flood)
    assert core.alarms().keys() == before | {"telemetry_rejected"}
    observe(core, *flood, Violation("load_unserved", "bus", 4, 60.0, 0.0, "MW", 0))
    core.wait(5)
    absorbed = {entry.subject for entry in core.dispatcher.events.entries if entry.event == "absorbed"}
    assert (len(absorbed), absorbed, core.alarms("cleared")) == (1, before - core.alarms().keys(), {})


def test_a_grave_violation_does_not_hide_behind_the_alarm_of_a_mild_neighbour(core):
    def sag(*vm_pu):
        observe(
            core, *(Violation("voltage_low", "bus", 28 + n, vm, 0.95, "pu", 1) for n, vm in enumerate(vm_pu))
        )

    sag(0.948, 0.947, 0.945)
    sag(0.93, 0.947, 0.945)
    assert "the worst 0.9300 pu at bus 28" in core.alarms()[MINE_ALARM]["text"]
    sag(0.85, 0.947, 0.945)
    assert list(core.alarms()) == ["voltage_low:bus:28", MINE_ALARM]


@pytest.mark.parametrize(
    ("penalty", "priority"),
    [({}, "high"), ({"mode": "fixed", "voltage": 7.5}, "high"), ({"mode": "fixed", "reactive": 9.0}, "low")],
)
def test_a_reactive_limit_that_gives_way_is_grave_unless_the_user_put_a_penalty_on_it(penalty, priority):
    core = Core(penalty=penalty)
    observe(core, Violation("reactive_high", "gen", 3, 61.0, 60.0, "MVAr", 1))
    assert core.alarms()["reactive_high:gen:3"]["priority"] == priority


def test_relief_tells_a_ramp_window_from_a_units_own_bound():
    core = Core(setpoints__ramp_percent_per_min=1)
    measured = core.first["gens"]["p_mw"]
    core.tick(loads=loads(1.2), gens={"id": list(range(1, 9)), "p_mw": measured})
    answer, kinds = core.dispatcher.answer, set()
    unserved = [each for each in answer.result.violations if each.kind == "load_unserved"]
    for relief in find_relief(answer, unserved)[0]:
        row = relief["element_id"] - 1
        is_ramp = measured[row] + 0.01 * DEMO.gens.p_max_mw[row] < DEMO.gens.p_max_mw[row]
        assert (relief["bound_name"] == "ramp window") == ("ramp window" in relief["text"]) == is_ramp
        assert ("maximum" in relief["text"]) != is_ramp
        kinds.add(is_ramp)
    assert kinds == {True, False}


def test_islanding_is_alarmed_while_it_lasts_and_a_mere_trip_is_not(core):
    core.tick(branches={"id": [11], "in_service": [False]})
    assert "islanded" not in core.alarms()
    core.tick(branches={"id": [VALLEY_TRANSFORMER], "in_service": [False]})
    alarm = core.alarms()["islanded"]
    assert alarm["priority"] == "high"
    assert alarm["text"].endswith("and 3 more, with 25.00 MW of load and no units in service")
    core.tick(branches={"id": [VALLEY_TRANSFORMER], "in_service": [True]})
    assert "islanded" in core.alarms("cleared")


def test_an_island_that_serves_itself_is_alarmed_but_not_one_that_the_case_has():
    network = opfcore.read_case("pglib:case14_ieee")  # its branch 14 alone joins bus 8, which has a unit
    core = Core(network)
    core.tick(branches={"id": [14], "in_service": [False]})
    assert "bus 8, with 0.00 MW of load and 1 unit" in core.alarms()["islanded"]["text"]
    assert "islanded" not in Core(tripped(network, "branches", 14)).alarms()


def test_a_bus_with_nothing_on_it_is_no_island():
    core = Core(opfcore.read_case(CASES / "long_line.m"))
    core.tick(branches={"id": [1], "in_service": [False]})
    assert "islanded" not in core.alarms()


def test_each_trip_and_return_is_journalled_once_even_within_a_burst(core):
    for state in (True, False, False, True):
        core.send(branches={"id": [11], "in_service": [state]}, gens={"id": [3], "in_service": [False]})
    core.send(seq=1, time=0, branches={"id": [12], "in_service": [False]})
    assert [(entry.id, entry.event, entry.subject) for entry in core.dispatcher.events.entries] == [
        (1, "tripped", "gen:3"),
        (2, "tripped", "branch:11"),
        (3, "returned", "branch:11"),
    ]
