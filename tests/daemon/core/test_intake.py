import math
import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driving.core import DEMO, EPOCH, Core, mine, telemetry
from opfd.core.sources import MAX_SOURCES

WHOLE_LOAD = float(DEMO.buses.p_load_mw.sum())
ALL_BUSES = DEMO.buses.id.tolist()
GOOD = {"loads": mine(11.0), "branches": {"id": [3], "in_service": [False], "rate_mva": [100.0]}}

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def reported(core, name):
    return core.dispatcher.intake.grid.reported[name]


def unsolved(**settings):
    return Core(solved=False, **settings)


def gens(**columns):
    """With good tables before and after it, which must not be applied either."""
    return telemetry(**GOOD, gens={"id": [1], **columns})


BAD = {
    "empty": (b"", "malformed", "truncated"),
    "not msgpack": (b"\xc1", "malformed", ""),
    "cut": (telemetry(**GOOD)[:-3], "malformed", "truncated"),
    "trailing bytes": (telemetry(**GOOD) + b"\0", "malformed", "trailing"),
    "not a map": (msgpack.packb([1, 2]), "malformed", "object"),
    "integer keys": (msgpack.packb({1: 2}), "malformed", ""),
    "deeply nested": (b"\x81\xa1x" + b"\x91" * 100_000 + b"\x00", "malformed", ""),
    "other version": (telemetry(v=2), "version", "v is 2"),
    "other version and shape": (msgpack.packb({"v": 2, "seq": "one"}), "version", "v is 2"),
    "no version": (msgpack.packb({"source": "a", "seq": 1, "time": 0}), "malformed", "`v`"),
    "no source": (msgpack.packb({"v": 1, "seq": 1, "time": 0}), "malformed", "source"),
    "source not UTF-8": (telemetry(source="ab").replace(b"ab", b"\xff\xfe"), "malformed", ""),
    "long source": (telemetry(source="x" * 1000), "malformed", "source"),
    "seq as text": (telemetry(seq="1"), "malformed", "seq"),
    "negative seq": (telemetry(seq=-1), "malformed", "seq"),
    "time is NaN": (telemetry(time=math.nan), "value", "time"),
    "table as list": (telemetry(loads=[1]), "malformed", "loads"),
    "no first column": (telemetry(loads={"p_mw": [1.0]}), "malformed", "bus"),
    "column as number": (gens(p_mw=5.0), "malformed", "gens.p_mw is not an array"),
    "number as text": (gens(p_mw=["5"]), "malformed", "gens.p_mw"),
    "number as flag": (gens(p_mw=[True]), "malformed", "gens.p_mw"),
    "flag as text": (gens(in_service=["no"]), "malformed", "gens.in_service"),
    "flag of 2": (gens(in_service=[2]), "value", "not true or false"),
    "flag of a half": (gens(in_service=[0.5]), "value", "not true or false"),
    "flag of NaN": (gens(in_service=[math.nan]), "value", "unit 1"),
    "id of nil": (telemetry(loads={"bus": [None], "p_mw": [1.0]}), "malformed", "loads.bus"),
    "nil for the ids": (telemetry(loads={"bus": None, "p_mw": [1.0]}), "malformed", "bus"),
    "seq as fraction": (telemetry(seq=1.5), "malformed", "seq"),
    "version as fraction": (telemetry(v=1.5), "version", "v is 1.5"),
    "id as fraction": (telemetry(loads={"bus": [1.5]}), "malformed", "loads.bus"),
    "id of NaN": (telemetry(loads={"bus": [math.nan]}), "malformed", "loads.bus"),
    "id of infinity": (telemetry(loads={"bus": [math.inf]}), "malformed", "loads.bus"),
    "id as flag": (telemetry(loads={"bus": [True]}), "malformed", "loads.bus"),
    "huge id": (telemetry(loads={"bus": [2**64 - 1]}), "malformed", "loads.bus"),
    "unknown quality": (telemetry(loads=mine(1.0, quality=["fine"])), "malformed", "loads.quality"),
    "unequal columns": (gens(p_mw=[1.0, 2.0]), "malformed", "has 2 values"),
    "unknown bus": (telemetry(loads={"bus": [31], "p_mw": [1.0]}), "element", "bus 31"),
    "row zero": (telemetry(branches={"id": [0], "in_service": [False]}), "element", "branch 0"),
    "negative row": (telemetry(gens={"id": [-1], "p_mw": [1.0]}), "element", "unit -1"),
    "named twice": (telemetry(loads={"bus": [4, 4], "p_mw": [1.0, 2.0]}), "element", "bus 4 twice"),
    "NaN": (gens(p_mw=[math.nan]), "value", "not a number"),
    "infinity": (gens(p_max_mw=[math.inf]), "value", "not a number"),
    "NaN beside nil": (telemetry(loads={"bus": [4, 30], "p_mw": [None, math.nan]}), "value", "bus 30"),
    "absurd load": (telemetry(loads=mine(10.1 * WHOLE_LOAD)), "value", "absurd"),
    "load whose square overflows": (telemetry(loads=mine(1e200)), "value", "absurd"),
    "absurd negative load": (telemetry(loads=mine(1.0, -1e9)), "value", "absurd"),
    "absurd sum": (telemetry(loads={"bus": ALL_BUSES, "p_mw": [WHOLE_LOAD] * 30}), "value", "sum"),
    "absurd sum of a few": (telemetry(loads={"bus": [4, 7], "p_mw": [5 * WHOLE_LOAD] * 2}), "value", "sum"),
    "absurd output": (gens(p_mw=[1e9]), "value", "absurd"),
    "absurd rating": (telemetry(branches={"id": [1], "rate_mva": [1e6]}), "value", "absurd"),
    "negative rating": (telemetry(branches={"id": [1], "rate_mva": [-1.0]}), "value", "not zero or more"),
    "reversed bounds": (gens(p_min_mw=[80.0], p_max_mw=[60.0]), "value", "above p_max_mw 60"),
    "minimum above the case's maximum": (gens(p_min_mw=[500.0]), "value", "above p_max_mw 220"),
    "negative availability": (gens(p_max_mw=[-5.0]), "value", "p_max_mw -5"),
}


@pytest.mark.parametrize(("payload", "reason", "cause"), BAD.values(), ids=BAD)
def test_a_bad_message_is_rejected_whole_counted_and_logged_and_the_next_is_served(payload, reason, cause):
    core = unsolved()
    before = core.dispatcher.intake.grid
    assert not core.dispatcher.take(payload, core.now)
    assert core.dispatcher.intake.grid is before
    assert all(np.isnan(column).all() for column in before.reported.values())
    status, (line, _) = core.status, core.dispatcher.events.take_lines()
    assert (status["received"], status["rejected_by"], status["sources"]) == (1, {reason: 1}, {})
    assert cause in line.fields["cause"]
    assert line.fields["cause"] in core.alarms()["telemetry_rejected"]["text"]
    assert core.send(**GOOD)


def test_a_flood_of_bad_messages_makes_one_log_line_a_second():
    core = unsolved()
    for _ in range(250):
        core.dispatcher.take(b"\xc1", core.now)
        core.wait(1 / 64)
    lines = core.dispatcher.events.take_lines()
    assert lines.pop(1).event == "alarm raised"
    assert [line.fields.get("not_logged") for line in lines] == [None, 63, 63, 63]
    assert core.status["rejected"] == 250


@pytest.mark.parametrize("where", ["bus", "p_mw", "unknown"])
def test_a_declared_length_allocates_nothing(where):
    core = unsolved()
    payload = telemetry(loads={"bus": [4], where: "HERE"})
    payload = payload.replace(b"\xa4HERE", b"\xdd" + struct.pack(">I", 2**31 - 1) + b"\x01" * 50)
    tracemalloc.start()
    accepted = core.dispatcher.take(payload, core.now)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not accepted
    assert peak < 100 * len(payload) + 100_000


def test_a_tripling_of_the_load_is_real():
    core = unsolved()
    assert core.send(loads={"bus": ALL_BUSES, "p_mw": (3 * DEMO.buses.p_load_mw).tolist()})


def test_the_usual_ways_to_write_no_rating_are_not_absurd():
    assert unsolved().send(branches={"id": [1, 2, 3, 4], "rate_mva": [0, 9900, 9999, 99_999]})


def test_unknown_keys_whole_numbers_and_empty_tables_are_fine():
    core = unsolved()
    loads, states = {"bus": [4], "p_mw": [40], "colour": ["red"]}, {"id": [2], "in_service": [0]}
    assert core.send(loads=loads, gens=states, branches={"id": [], "rate_mva": []}, later={"a": 1})
    assert (reported(core, "p_load_mw")[3], reported(core, "gen_in_service")[1]) == (40, 0)


def test_ids_and_states_may_be_doubles_as_in_a_matpower_table():
    core = unsolved()
    assert core.send(branches={"id": [2.0, 1], "in_service": [0.0, 1.0]})
    assert reported(core, "branch_in_service")[:2].tolist() == [1, 0]


def test_telemetry_too_far_from_the_clock_is_rejected_where_a_limit_is_set():
    core = unsolved(telemetry__max_age_s=30)
    assert not core.send(time=core.now.unix - 31)
    assert not core.send(time=core.now.unix + 31)
    assert core.send(time=core.now.unix - 29)
    assert core.status["rejected_by"] == {"time": 2}


policies = st.sampled_from(["reject", "skip"])
anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=4,
)


def require_all_or_nothing(payload, bad_rows):
    core = unsolved(telemetry__bad_rows=bad_rows)
    before = core.dispatcher.intake.grid
    if core.dispatcher.take(payload, core.now):
        for name, column in core.dispatcher.intake.grid.reported.items():
            assert not (np.abs(column) > (99_999 if name == "rate_mva" else 10 * WHOLE_LOAD)).any()
    else:
        assert core.dispatcher.intake.grid is before
        assert core.status["rejected"] == 1
    assert msgpack.unpackb(msgpack.packb(core.status))["received"] == 1


@seeded
@given(st.data())
def test_fuzzed_bytes_are_served_or_rejected_whole(data):
    payload = bytearray(
        telemetry(**GOOD, gens={"id": [1, 2], "p_max_mw": [90.0, 80], "quality": ["good"] * 2})
    )
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(payload) - 1))
        payload[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    require_all_or_nothing(bytes(payload), data.draw(policies))


@seeded
@given(st.data(), anything | st.lists(anything, min_size=1, max_size=1))
def test_any_value_in_any_field_is_served_or_rejected_whole(data, value):
    message = msgpack.unpackb(gens(in_service=[True], p_mw=[1.0], p_min_mw=[0.0], quality=["good"]))
    holder = data.draw(st.sampled_from([message, message["loads"], message["gens"], message["branches"]]))
    holder[data.draw(st.sampled_from(sorted(holder)))] = value
    require_all_or_nothing(msgpack.packb(message), data.draw(policies))


points = st.tuples(st.floats(-50, 50), st.sampled_from(["good", "substituted", "stale", "invalid"]))


@settings(seeded, max_examples=60)
@given(st.lists(st.dictionaries(st.sampled_from(ALL_BUSES), points, min_size=1), max_size=6))
def test_the_grid_state_is_each_points_last_good_value(messages):
    core, values, held = unsolved(), {}, set()
    for points in messages:
        p_mw, quality = zip(*points.values(), strict=True)
        assert core.send(loads={"bus": list(points), "p_mw": p_mw, "quality": quality})
        good = {bus: value for bus, (value, quality) in points.items() if quality in ("good", "substituted")}
        values, held = values | good, (held | points.keys()) - good.keys()
    np.testing.assert_array_equal(reported(core, "p_load_mw"), [values.get(bus, np.nan) for bus in ALL_BUSES])
    assert core.status["held_points"] == len(held)


def verdicts(core, *messages):
    return [core.send(seq=seq, time=EPOCH + after_s) for seq, after_s in messages]


def test_duplicates_and_late_messages_are_dropped_and_gaps_counted():
    core = unsolved()
    sent = verdicts(core, (5, 0), (5, 0), (9, 4), (7, 2), (9, 4.1), (8, 4.2), (10, 5))
    assert sent == [True, False, True, False, False, False, True]
    status = core.status
    assert [status[name] for name in ("duplicates", "late", "gaps", "rejected", "received")] == [
        2,
        2,
        3,
        0,
        7,
    ]


def test_a_late_message_changes_nothing():
    core = unsolved()
    core.send(seq=2, loads=mine(11.0))
    core.send(seq=1, time=EPOCH, loads=mine(5.0))
    assert reported(core, "p_load_mw")[-1] == 11


@pytest.mark.parametrize("restart", [(0, 0.1), (1, 0.1), (7, 0.1)])
def test_a_feed_that_restarts_its_numbering_is_accepted(restart):
    core = unsolved()
    assert verdicts(core, (500, 0), restart, (restart[0] + 1, 4)) == [True] * 3
    assert core.status["restarts"] == 1


def test_a_late_message_that_is_stamped_anew_after_a_pause_is_still_late():
    core = unsolved()
    assert verdicts(core, (5, 0), (5, 3), (4, 6), (3, 9), (6, 12)) == [True, False, False, False, True]
    assert (core.status["late"], core.status["restarts"]) == (2, 0)


@pytest.mark.parametrize("first_heard", [3, 450])
def test_a_numbering_that_falls_a_little_is_believed_at_its_second_message(first_heard):
    core, last = unsolved(), first_heard + 50
    sent = verdicts(core, (last, 0), (first_heard, 3), (first_heard + 1, 4), (first_heard + 2, 5))
    assert (sent, core.status["restarts"]) == ([True, False, True, True], 1)


@pytest.mark.parametrize(("last", "first_heard"), [(0, 0), (1, 1), (50, 3)])
def test_a_feed_that_restarts_with_the_daemon_is_served_at_once(last, first_heard):
    before, after = unsolved(), unsolved()
    verdicts(before, (last, 0))
    checkpoint = before.dispatcher.checkpoint(before.now)
    after.dispatcher.restore(checkpoint, after.now)
    assert verdicts(after, (last, 0), (first_heard, 0.5), (first_heard, 0.6)) == [False, True, False]


def test_the_same_number_with_a_new_stamp_is_a_duplicate_unless_a_script_was_run_again():
    assert verdicts(unsolved(), (500, 0), (500, 3), (501, 4)) == [True, False, True]
    assert verdicts(unsolved(), (1, 0), (1, 0.1), (1, 3)) == [True, False, True]


def test_a_straggler_from_before_a_restart_is_late():
    assert verdicts(unsolved(), (500, 0), (1, 5), (501, 1), (2, 6)) == [True, True, False, True]


def test_a_feed_whose_clock_went_back_with_its_numbering_is_not_locked_out():
    core = unsolved()
    assert verdicts(core, (500, 1000), (1, 0), (2, 1), (3, 2)) == [True, False, False, False]
    core.wait(11)
    assert verdicts(core, (4, 13), (5, 14)) == [True, True]


def test_a_feed_that_is_stuck_on_one_message_is_never_taken_for_a_new_one():
    core = unsolved()
    core.send(seq=5, time=EPOCH)
    for _ in range(10):
        core.wait(11)
        assert not core.send(seq=5, time=EPOCH)


def test_sources_are_numbered_apart_and_their_count_is_bounded():
    core = unsolved()
    for number in range(MAX_SOURCES + 10):
        core.wait(0.001)
        assert core.send(source=f"rtu {number}", seq=1)
    assert list(core.status["sources"]) == [f"rtu {number}" for number in range(10, MAX_SOURCES + 10)]


def test_gaps_of_any_size_can_still_be_published():
    core = unsolved()
    for after_s in range(0, 8, 2):
        verdicts(core, (0, after_s), (2**64 - 1, after_s + 1))
    assert msgpack.unpackb(msgpack.packb(core.status))["gaps"] > 0
