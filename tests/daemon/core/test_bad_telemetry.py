"""Telemetry that comes, but is misspelt, old, held or partly wrong."""

import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driving.core import DEMO, Core, loads, mine
from opfd.core.alarms import Refused
from opfd.core.decoder import MAX_NAME_LETTERS, MAX_UNKNOWN

TRIP = {"id": [11], "in_service": [False]}
WHOLE_LOAD = DEMO.buses.p_load_mw.sum()


def closed(**settings):
    return Core(mode="closed_loop", **settings)


def values(core, name):
    return core.dispatcher.intake.grid.values[name]


@pytest.mark.parametrize(
    ("tables", "unknown"),
    [
        ({"loads": {"bus": [4], "pMw": [40.0]}}, ["loads.pMw"]),
        ({"Loads": mine(9.0)}, ["Loads"]),
        ({"load": [{"bus": 4, "p_mw": 40.0}]}, ["load"]),
    ],
)
def test_a_misspelt_feed_is_accepted_and_named_but_never_closes_the_loop(tables, unknown):
    core = closed()
    for _ in range(11):
        assert core.tick(**tables)["mode"] == "advisory"
        core.wait(1)
    alarm = core.alarms()["telemetry_unknown"]
    assert (core.status["unknown"], alarm["priority"]) == (unknown, "high")
    assert unknown[0] in alarm["text"]
    assert "Feed lost" in core.status["suspended"]


@pytest.mark.parametrize("table", [{"bus": [4]}, {"bus": [4], "p_mw": [None]}, {"bus": [4], "p_mw": None}])
def test_rows_that_report_nothing_are_not_usable(table):
    assert closed().tick(loads=table)["mode"] == "advisory"


@pytest.mark.parametrize(
    "fields", [{}, {"gens": None}, {"gens": {"id": [], "p_mw": []}}, {"tags": [1], "meta": {"host": "a"}}]
)
def test_a_message_that_says_nothing_has_changed_is_usable(fields):
    core = closed()
    assert (core.tick(**fields)["mode"], core.alarms()) == ("closed_loop", {})


def test_an_unknown_column_beside_known_ones_is_one_alarm_until_a_mended_feed_is_heard():
    core = closed(telemetry__timeout_s=1e6)
    for _ in range(10):
        assert core.tick(loads=mine(9.0, colour=["red"]))["mode"] == "closed_loop"
        core.tick(loads=mine(9.0))
        core.wait(5)
    core.tick(loads=mine(9.0, colour=["red"]))
    core.wait(1000)
    assert core.alarms()["telemetry_unknown"]["priority"] == "medium"
    core.tick(loads=mine(9.0))
    core.wait(0)
    assert (core.alarms(), core.status["unknown"]) == ({}, [])
    assert [entry.event for entry in core.dispatcher.events.entries] == ["raised", "cleared"]


def test_unknown_names_are_bounded_in_count_and_length():
    core = Core(solved=False)
    for turn in range(5):
        names = {f"{turn} {number}" + "x" * 1000: [1] for number in range(100)}
        assert core.send(loads={"bus": [4], **names}, **{name: {"a": [1]} for name in names})
    assert [len(name) for name in core.status["unknown"]] == [MAX_NAME_LETTERS] * MAX_UNKNOWN
    assert len(core.alarms()["telemetry_unknown"]["text"]) < 2000


def with_invalid(buses):
    return loads(1.0, quality=["invalid" if bus in buses else "good" for bus in DEMO.buses.id])


def test_held_load_is_alarmed_by_its_share_and_beyond_the_limit_suspends_the_loop():
    core, by_size = closed(), DEMO.buses.id[np.argsort(DEMO.buses.p_load_mw)].tolist()
    core.tick(loads=with_invalid([30]))
    assert (core.status["held_load_share"], core.alarms()) == (pytest.approx(12 / WHOLE_LOAD), {})
    assert core.tick(loads=with_invalid(by_size[-2:]))["mode"] == "closed_loop"
    assert core.alarms()["points_held"]["priority"] == "medium"
    assert core.tick(loads=with_invalid(by_size[:-1]))["mode"] == "advisory"
    assert core.alarms()["points_held"]["priority"] == "high"
    with pytest.raises(Refused, match="of the load rests on held values"):
        core.dispatcher.set_mode("closed_loop", core.now)
    assert core.tick(loads=loads(1.0))["mode"] == "advisory"
    core.dispatcher.set_mode("closed_loop", core.now)
    core.wait(2)
    assert (core.tick()["mode"], core.alarms()) == ("closed_loop", {})


@pytest.mark.parametrize(
    ("share", "held", "mode"), [(0.001, [30], "advisory"), (1, range(30), "closed_loop")]
)
def test_the_share_that_suspends_the_loop_is_the_users(share, held, mode):
    core = closed(telemetry__max_held_share=share)
    assert core.tick(loads=with_invalid(held))["mode"] == mode
    assert "points_held" in core.alarms()


@pytest.mark.parametrize("max_age_s", [math.inf, 30])
@pytest.mark.parametrize(
    ("factor", "offset_s", "words"),
    [(1, -86_400, "86,400.0 s old"), (1, 3600, "ahead"), (1e3, 0, "milliseconds"), (1e9, 0, "nanoseconds")],
)
def test_a_time_far_from_the_clock_is_alarmed_and_rejected_only_if_asked(max_age_s, factor, offset_s, words):
    core = Core(telemetry__max_age_s=max_age_s)
    assert core.send(time=factor * core.now.unix + offset_s) == (max_age_s == math.inf)
    assert words in core.alarms()["telemetry_old"]["text"]
    assert list(core.alarms()) == ["telemetry_old"]
    core.wait(10)
    core.tick(time=core.now.unix - 20)
    assert not core.alarms()


def test_nil_is_not_reported_and_other_languages_numbers_and_times_are_taken():
    core = Core(solved=False, telemetry__max_age_s=1)
    core.send(loads={"bus": [4, 7], "p_mw": [40.0, 70.0]}, gens={"id": [1], "in_service": [False]})
    assert core.send(
        v=1.0,
        seq=2.0,
        time=msgpack.Timestamp.from_unix(core.now.unix + 0.5),
        loads={"bus": [4, 7], "p_mw": [None, 71], "q_mvar": None, "quality": [None, "good"]},
        gens={"id": [1, 2], "in_service": [None, False], "quality": None},
        branches=None,
    )
    assert values(core, "p_load_mw")[[3, 6]].tolist() == [40, 71]
    assert values(core, "gen_in_service")[:3].tolist() == [0, 0, 1]
    assert type(core.status["sources"]["scada"]["seq"]) is int
    assert (core.status["held_points"], core.alarms()) == (0, {})


BAD_ROWS = {
    "NaN": (30, math.nan, "good"),
    "infinity": (30, math.inf, "good"),
    "absurd": (30, 1e200, "good"),
    "text": (30, "5", "good"),
    "a map": (30, {"a": [1]}, "good"),
    "unknown quality": (30, 5.0, "fine"),
    "unknown bus": (31, 5.0, "good"),
    "id of nil": (None, 5.0, "good"),
    "id as fraction": (30.5, 5.0, "good"),
}


@pytest.mark.parametrize(("bus", "p_mw", "quality"), BAD_ROWS.values(), ids=BAD_ROWS)
def test_a_bad_row_is_skipped_alone_if_asked_and_the_trip_beside_it_is_kept(bus, p_mw, quality):
    table = {"bus": [4, bus], "p_mw": [40.0, p_mw], "q_mvar": [1.0, 1.0], "quality": ["good", quality]}
    assert not Core(solved=False).send(loads=table, branches=TRIP)
    core = Core(solved=False, telemetry__bad_rows="skip")
    assert core.send(loads=table, branches=TRIP)
    assert [values(core, name)[[3, 29]].tolist() for name in ("p_load_mw", "q_load_mvar")] == [
        [40, 12],
        [1, 4],
    ]
    assert not values(core, "branch_in_service")[10]
    status = core.status
    assert (status["skipped_rows"], status["rejected"], status["held_points"]) == (1, 0, bus == 30)
    assert status["last_rejection"] in core.alarms()["telemetry_rejected"]["text"]


@pytest.mark.parametrize(
    "tables",
    [
        {"gens": {"id": [3], "in_service": [False], "p_mw": [math.nan]}},
        {"gens": {"id": [3], "in_service": [False], "p_mw": ["n/a"]}},
        {"gens": {"id": [3], "in_service": [False], "p_min_mw": [50.0], "p_max_mw": [0.0]}},
        {"gens": {"id": [3, 3], "in_service": [False, False], "p_mw": [1.0, 2.0]}},
        {"gens": {"id": [3], "in_service": [False]}, "loads": loads(11.0)},
    ],
)
def test_a_trip_is_kept_even_from_a_row_that_is_skipped(tables):
    core = Core(solved=False, telemetry__bad_rows="skip")
    assert core.send(**tables)
    reported = core.dispatcher.intake.grid.reported.copy()
    assert reported.pop("gen_in_service")[2] == 0
    assert all(np.isnan(column).all() for column in reported.values())


def test_a_feed_whose_rows_are_all_skipped_suspends_the_loop():
    core = closed(telemetry__bad_rows="skip")
    core.tick(loads=loads(1.0))
    assert core.tick(loads=loads(math.nan))["mode"] == "advisory"


cells = st.floats(-50, 50) | st.sampled_from([None, math.nan, math.inf, 1e9, "text"])
tables = st.dictionaries(st.integers(1, 32), st.tuples(cells, cells), max_size=40)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(st.lists(tables, max_size=4))
def test_skipping_leaves_each_load_at_its_last_sound_reading(messages):
    core, skipped = Core(solved=False, telemetry__bad_rows="skip"), 0
    expected = np.array([DEMO.buses.p_load_mw, DEMO.buses.q_load_mvar])
    for rows in messages:
        p_mw, q_mvar = ([row[column] for row in rows.values()] for column in (0, 1))
        assert core.send(loads={"bus": list(rows), "p_mw": p_mw, "q_mvar": q_mvar})
        for bus, row in rows.items():
            if bus <= 30 and all(cell is None or (cell != "text" and abs(cell) <= 50) for cell in row):
                expected[:, bus - 1] = [
                    old if new is None else new for old, new in zip(expected[:, bus - 1], row, strict=True)
                ]
            else:
                skipped += 1
    np.testing.assert_array_equal([values(core, "p_load_mw"), values(core, "q_load_mvar")], expected)
    assert core.status["skipped_rows"] == skipped
