"""How a run is judged."""

import pytest

from opfd.simulation.expectations import judge
from opfd.simulation.record import RunRecord, Tick
from opfd.simulation.scenario import Expect, ExpectedAlarm

LOW = {"id": "voltage_low:bus:30", "kind": "voltage_low", "element_id": 30, "priority": "low", "text": ""}


def record(alarms="", **columns):
    """A run with these columns, in which an alarm is on wherever `alarms` has an x."""
    run = RunRecord()
    for row in range(max([len(alarms), *map(len, columns.values())])):
        quiet = dict.fromkeys(Tick.__struct_fields__, 0) | {"tick": row + 1, "outcome": "answered"}
        run.ticks.append(Tick(**quiet | {name: values[row] for name, values in columns.items()}))
        run.note_alarms(row + 1, [LOW] if alarms[row : row + 1] == "x" else [])
    return run


def passes(run, **expect):
    return all(verdict.passed for verdict in judge(run, Expect(**expect)))


@pytest.mark.parametrize(
    ("alarms", "passed"),
    [
        ("..xx...", True),
        ("....x..", True),
        (".....x.", False),
        (".xxx...", False),
        ("..xxxxx", False),
        ("..x.xxx", False),
        ("..xxxx.", False),
        ("..x...x", True),
        (".......", False),
        ("..", False),
    ],
)
def test_an_alarm_must_be_raised_in_its_window_and_be_over_in_time(alarms, passed):
    alarm = ExpectedAlarm(kind="voltage_low", element_id=30, after_tick=3, within_ticks=2, cleared_by_tick=6)
    assert passes(record(alarms), alarms=(alarm,)) is passed


def test_an_alarm_elsewhere_does_not_count_unless_it_stands_for_this_one():
    run, expected = record("x"), (ExpectedAlarm(kind="voltage_low", element_id=29),)
    assert not passes(run, alarms=expected)
    run.note_alarms(1, [LOW | {"related": [{"kind": "voltage_low", "element": "bus", "element_id": 29}]}])
    assert passes(run, alarms=expected, max_alarms=1)
    assert not passes(run, max_alarms=0)


def test_the_largest_excess_and_gap_count_from_the_given_tick():
    run = record(excess_pu=[0.5, 0.01, 0], gap=[0.2, 0, -0.001])
    assert passes(run, from_tick=2, max_excess_pu=0.01, max_cost_gap=0.001)
    assert not passes(run, max_excess_pu=0.01)
    assert not passes(run, from_tick=2, max_cost_gap=0.0009)


def test_what_was_not_measured_does_not_pass():
    assert not passes(record(gap=[0, None]), max_cost_gap=1)
    assert not passes(record(excess_pu=[0, None]))
    assert not passes(record(gap=[0]), from_tick=2, max_cost_gap=1)


def test_a_tick_without_telemetry_needs_no_answer():
    assert passes(record(outcome=["answered", "silent"]))
    run = record(outcome=["failed", "rejected", "timeout"])
    assert (passes(run, max_unanswered=2), passes(run, max_unanswered=3)) == (False, True)


@pytest.mark.parametrize(
    ("key", "column"),
    [
        ("max_loading", "loading"),
        ("max_unserved_mw", "unserved_mw"),
        ("max_vm_step_pu", "vm_step_pu"),
        ("max_state_error_pu", "state_error_pu"),
        ("max_price", "price"),
    ],
)
def test_a_bound_on_a_column_holds_at_every_tick(key, column):
    run = record(**{column: [1, 3, 2]})
    assert (passes(run, **{key: 3}), passes(run, **{key: 2.9})) == (True, False)


def test_losses_rise_from_the_first_judged_tick_and_a_fall_is_no_rise():
    run = record(losses_mw=[5, 10, 2, 11])
    assert passes(run, from_tick=2, max_losses_rise=0.11)
    assert not passes(run, from_tick=2, max_losses_rise=0.09)


@pytest.mark.parametrize(("share", "passed"), [(1, False), (0.95, False), (0.9, True)])
def test_a_bound_may_be_asked_of_a_share_of_the_ticks(share, passed):
    run = record(loading=[1.0] * 9 + [1.2, 1.1] + [0.9] * 9)
    assert passes(run, max_loading=1.003, share_of_ticks=share) is passed
