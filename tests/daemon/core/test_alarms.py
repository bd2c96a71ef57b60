from dataclasses import replace

import pytest

import opfcore
from driving.core import CASES, DEMO, MINE_ALARM, Core, mine
from opfcore import Violation
from opfd.core.alarms import MAX_ACTIVE, MAX_CLEARED, Condition, Refused
from opfd.core.grouping import MAX_OF_A_KIND, Grouper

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
    assert "bus 2 is 1.1136 pu" in alarm["text"]


def test_a_mild_excess_waits_out_its_delay_and_a_grave_one_does_not(core):
    core.tick(loads=LOW)
    core.wait(0.9)
    end_cause(core)
    assert history(core) == []
    core.tick(loads=FAR_TOO_LOW)
    assert core.alarms()[MINE_ALARM]["priority"] == "high"


def test_an_excess_that_comes_and_goes_is_one_alarm_with_one_id(alarmed):
    since = alarmed.alarms()[MINE_ALARM]["since"]
    for loads in [HOLDS, LOW] * 10:
        alarmed.tick(loads=loads)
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
    alarmed.tick(loads=mine(25.0, 8.0))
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
    assert f"{hidden_mw:.2f} MW of load not served" in flood["text"]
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
