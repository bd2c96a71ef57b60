"""An operator's value in place of a limit, a price or a reading."""

from dataclasses import replace

import numpy as np
import pytest

from driving.core import DEMO, MINE, Core, loads, mine
from opfd.core.alarms import Refused

RATING = {
    "table": "branches",
    "id": 12,
    "column": "rate_mva",
    "value": 60,
    "duration_s": 600,
    "reason": "ice",
}


@pytest.mark.parametrize(
    ("table", "key", "number", "column", "value", "meanwhile"),
    [
        ("branches", "id", 12, "rate_mva", 60.0, 200.0),
        ("branches", "id", 12, "in_service", False, True),
        ("branches", "id", 33, "tap", 1.05, 0.99),
        ("buses", "id", 2, "vm_max_pu", 1.0, 1.06),
        ("gens", "id", 2, "cost_per_mwh", 90.0, 5.0),
        ("loads", "bus", MINE, "p_mw", 3.0, 11.0),
    ],
)
def test_an_override_acts_as_telemetry_would_until_it_ends(table, key, number, column, value, meanwhile):
    core, twin = Core(), Core()
    core.command("override", table=table, id=number, column=column, value=value, duration_s=5, reason="why")
    assert core.dispatcher.wants_solve
    expected = twin.tick(**{table: {key: [number], column: [value]}})["cost"]
    later = {table: {key: [number], column: [meanwhile]}}
    for setpoints in (core.solve(), core.tick(**later), core.reload(), core.restart()):
        assert setpoints["cost"] == pytest.approx(expected, rel=1e-4)
    core.wait(5)
    assert core.dispatcher.wants_solve
    assert core.solve()["cost"] == pytest.approx(twin.tick(**later)["cost"], rel=1e-4)
    assert core.status["overrides"] == []


def test_an_override_is_shown_and_journalled_from_start_to_end():
    core = Core()
    until = core.command("override", **RATING, user="kim")["until"]
    assert core.status["overrides"] == [
        {key: RATING[key] for key in RATING if key != "duration_s"}
        | {"since": core.now.unix, "until": core.now.unix + 600, "user": "kim"}
    ]
    core.solve()
    assert (until, core.state["picture"]["branches"]["rate_mva"][11]) == (core.now.unix + 600, 60)
    core.command("release", table="branches", id=12, column="rate_mva")
    core.command("override", **RATING)
    core.wait(600)
    entries = [entry for entry in core.dispatcher.events.recent if entry.subject == "branch:12"]
    assert [entry.event for entry in entries] == ["override", "release", "override", "expired"]
    assert (entries[0].user, entries[0].reason) == ("kim", "ice")
    assert entries[0].text.endswith("is 60 for 600 s: ice")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"reason": " "}, "needs a `reason`"),
        ({"duration_s": 1e8}, "604800 s at most"),
        ({"value": -1}, "not zero or more"),
        ({"value": float("nan")}, "nan"),
        ({"value": float("inf")}, "cannot be inf"),
        ({"id": 999}, "branch 999, which"),
        ({"table": "lines"}, "there is no table 'lines'"),
        ({"column": "rating"}, "there are in_service, rate_mva"),
        ({"column": "tap", "value": 0}, "tap cannot be 0"),
        ({"column": "tap_position", "value": 3}, "no such position"),
        ({"table": "buses", "column": "vm_min_pu", "value": 1.2}, "above vm_max_pu"),
    ],
)
def test_a_bad_override_is_refused_with_its_cause(fields, cause):
    core = Core(solved=False)
    with pytest.raises(Refused, match=cause):
        core.command("override", **RATING | fields)
    assert core.status["overrides"] == []


def test_telemetry_that_crosses_an_overridden_limit_does_not_stop_the_solves():
    core = Core()
    core.command("override", **RATING | {"table": "buses", "id": 2, "column": "vm_max_pu", "value": 1.0})
    assert core.tick(buses={"id": [2], "vm_min_pu": [1.02]}) is not None
    assert core.state["buses"]["vm_pu"][1] == pytest.approx(1.0, abs=1e-3)


def test_an_overridden_load_is_no_longer_held():
    core = Core(telemetry__max_held_share=0.0)
    core.tick(loads=loads(1.0))
    core.tick(loads=mine(12, quality=["invalid"]))
    with pytest.raises(Refused, match="held"):
        core.command("mode", mode="closed_loop")
    core.command("override", **RATING | {"table": "loads", "id": MINE, "column": "p_mw", "value": 10})
    assert core.command("mode", mode="closed_loop") == {"mode": "closed_loop"}
    assert core.solve()["held"]["loads"] == []


def test_an_override_stays_with_its_element_when_a_reload_renumbers_it():
    core = Core()
    core.command("override", **RATING)
    core.command("override", **RATING | {"id": 2, "value": 500})
    kept = np.arange(len(DEMO.branches)) != 1
    columns = {
        name: np.asarray(column)[kept] if isinstance(column, np.ndarray) else None
        for name, column in vars(DEMO.branches).items()
    }
    core.reload(replace(DEMO, branches=replace(DEMO.branches, **columns)))
    assert [(each["id"], each["value"]) for each in core.status["overrides"]] == [(11, 60)]
    assert [entry.subject for entry in core.dispatcher.events.recent if entry.event == "dropped"] == [
        "branch:2"
    ]
