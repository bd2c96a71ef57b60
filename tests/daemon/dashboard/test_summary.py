"""The four answers must never sound better than the facts."""

import pytest

from opfd.dashboard.links import links_part
from opfd.dashboard.summary import event_row, summarize

STATUS = {
    "ready": True,
    "mode": "closed_loop",
    "suspended": None,
    "solve_status": "optimal",
    "solving_s": None,
    "telemetry_age_s": 0.42,
    "feed_lost": False,
    "held_points": 0,
    "accepted": 5,
    "rejected": 0,
}
STATE = {"status": "optimal", "cost": 12345.6, "load_mw": 600.0, "losses_mw": 9.0, "violations": []}
MEMBER = {"command": "ipc://a", "host": "north", "epoch": 3, "unfit": None}


def violated(*kinds):
    return {
        "status": "violated",
        "violations": [
            {"kind": kind, "element": "bus", "element_id": 7, "value": 2.5, "unit": "MW"} for kind in kinds
        ],
    }


def test_a_healthy_loop_shows_nothing_abnormal():
    summary = summarize(STATUS, STATE)
    assert summary.outages is None
    assert [answer.text for answer in summary[:4]] == ["Within limits", "Closed", "0.4 s", "12,346 $/h"]
    assert {answer.level for answer in summary[:4]} == {"normal"}


@pytest.mark.parametrize(
    ("status", "state", "question", "text", "level"),
    [
        ({}, violated("overload"), "limits", "1 limit exceeded", "alarm"),
        (
            {},
            violated("voltage_low", "angle") | {"status": "partial"},
            "limits",
            "2 limits exceeded",
            "alarm",
        ),
        (
            {},
            violated("overload", "load_unserved", "load_unserved"),
            "limits",
            "5.0 MW short",
            "alarm",
        ),
        ({}, violated("generation_surplus", "generation_surplus"), "limits", "5.0 MW surplus", "alarm"),
        ({"solve_status": "failed"}, {}, "limits", "No solution", "alarm"),
        ({"solve_status": "failed"}, {}, "cost", "Not known", "normal"),
        ({}, {"cost": 0.0}, "cost", "No costs", "normal"),
        ({"feed_lost": True}, {}, "limits", "Not known", "warning"),
        ({"feed_lost": True}, violated("overload"), "limits", "Not known", "alarm"),
        ({"solving_s": 40.0}, {}, "limits", "Within limits", "warning"),
        ({"mode": "advisory"}, {}, "loop", "Open", "normal"),
        ({"mode": "advisory", "suspended": "the feed was lost"}, {}, "loop", "Suspended", "alarm"),
        ({"telemetry_age_s": None}, {}, "loop", "Closed", "warning"),
        ({"telemetry_age_s": None}, {}, "age", "No telemetry", "warning"),
        ({"telemetry_age_s": 600.0, "feed_lost": True}, {}, "age", "10 min", "alarm"),
        ({"held_points": 3}, {}, "age", "0.4 s", "warning"),
    ],
)
def test_trouble_shows_in_its_answer(status, state, question, text, level):
    answer = getattr(summarize(STATUS | status, STATE | state), question)
    assert (answer.text, answer.level) == (text, level)


def test_the_note_names_the_bus_that_lost_most_and_admits_an_unfinished_solve():
    state = STATE | violated("load_unserved", "load_unserved") | {"status": "partial"}
    state["violations"][1] |= {"element_id": 9, "value": 40.0}
    assert summarize(STATUS, state).limits.note == "not yet optimal: cannot be served at bus 9, and 1 more"


def test_a_limit_that_the_plant_breaks_shows_whatever_the_model_says_and_counts_once():
    estimate = {"status": "solved", "unobservable": [], "violations": violated("overload")["violations"]}
    for state, text in ((STATE, "1 limit"), (STATE | violated("angle", "overload"), "2 limits")):
        tile = summarize(STATUS, state, None, estimate).limits
        assert (tile.text, tile.level) == (f"{text} exceeded", "alarm")
        assert tile.note.startswith("measured: overload at bus 7")


@pytest.mark.parametrize("change", [{"status": "failed"}, {"unobservable": [4]}])
def test_the_plant_is_said_to_be_within_limits_only_if_all_of_it_is_seen(change):
    estimate = {"status": "solved", "unobservable": [], "violations": []}
    assert "measured" in summarize(STATUS, STATE, None, estimate).limits.note
    assert "measured" not in summarize(STATUS, STATE, None, estimate | change).limits.note


@pytest.mark.parametrize(
    ("cluster", "feed", "text"),
    [
        ({}, "up", "Active · epoch 3"),
        ({}, "refused", "Active · epoch 3 · 1 fault"),
        ({"standbys": []}, "up", "Active · epoch 3 · 1 fault"),
        (
            {"standbys": [MEMBER | {"unfit": "its feed is lost"}], "etcd_error": "gone"},
            "up",
            "Active · epoch 3 · 2 faults",
        ),
    ],
)
def test_the_header_counts_each_link_that_is_down_and_a_standby_that_is_not_ready(cluster, feed, text):
    cluster = {"name": "grid", "etcd_error": None, "active": MEMBER, "standbys": [MEMBER]} | cluster
    feeds = [{"endpoint": "ipc://feed", "state": feed, "cause": ""}]
    sources = {"scada": {"age_s": 0.5}, "restored": {"age_s": None}}
    status = {"role": "active", "epoch": 3, "cluster": cluster, "feeds": feeds, "sources": sources}
    links = links_part([], status)
    assert (links["text"], links["is_sound"]) == (text, "fault" not in text)


@pytest.mark.parametrize(
    ("sweep", "status", "text", "level"),
    [
        ({}, {}, "Secure", "normal"),
        ({"status": "violated", "violated": 2, "unsolved": 1}, {}, "3 insecure", "warning"),
        ({"status": None, "age_s": None}, {}, "Not known yet", "normal"),
        ({"status": "failed"}, {}, "Not known", "warning"),
        ({"stale": True}, {}, "Not known", "warning"),
        ({"outdated": True}, {}, "Not known", "warning"),
        ({}, {"feed_lost": True}, "Not known", "warning"),
    ],
)
def test_the_grid_is_called_secure_only_by_a_sweep_that_still_holds(sweep, status, text, level):
    sound = {"mode": "monitor", "status": "secure", "outages": 40, "violated": 0, "unsolved": 0, "age_s": 2.0}
    sweep = sound | {"stale": False, "outdated": False} | sweep
    tile = summarize(STATUS | status | {"security": sweep}, STATE).outages
    assert (tile.text, tile.level) == (text, level)


def test_nothing_is_claimed_before_the_first_solution():
    summary = summarize(STATUS | {"ready": False, "solve_status": None}, None)
    assert summary.limits.text.startswith("Not known")
    assert summary.cost.text == "Not known"


@pytest.mark.parametrize(
    ("kind", "tile", "level"),
    [
        ("telemetry_old", "age", "warning"),
        ("bad_measurement", "age", "warning"),
        ("setpoints_withheld", "loop", "alarm"),
    ],
)
def test_a_fault_shows_in_its_tile_until_it_clears_even_if_shelved(kind, tile, level):
    def level_with(state, cleared_at):
        alarm = {"kind": kind, "text": "words", "cleared_at": cleared_at}
        return getattr(
            summarize(STATUS, STATE, {"active": [], "cleared": [], "shelved": []} | {state: [alarm]}), tile
        ).level

    assert [level_with("active", None), level_with("shelved", None), level_with("cleared", 5.0)] == [
        level,
        level,
        "normal",
    ]


def test_an_event_names_who_gave_a_command_and_why_and_leads_to_its_element():
    entry = {
        "id": 4,
        "time": 1.0,
        "kind": "command",
        "event": "ack",
        "subject": "overload:branch:12",
        "text": "",
    }
    row = event_row(entry | {"ok": True, "key_name": "desk", "user": "ann", "reason": "crew sent"})
    assert row["text"] == "overload:branch:12 by ann with key desk (crew sent)"
    assert (row["element"], row["element_id"]) == ("branch", 12)
