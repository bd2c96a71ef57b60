"""Each way out of closed loop, and bad telemetry, as a subscriber and an operator see them."""

import math
import time
from datetime import UTC, datetime

import pytest

from driving.core import VALLEY_TRANSFORMER, loads, mine
from driving.live import PATIENCE_S, json_lines, live, opfd, until
from opfd.bus.client import SetpointClient
from opfd.config import load_config

SETTINGS = {"telemetry.timeout_s": math.inf, "telemetry.bad_rows": "skip", "setpoints.valid_s": 600}


def closed(*flags, **settings):
    return live("demo", "--mode", "closed_loop", *flags, config=load_config(flags=SETTINGS | settings))


def require_revoked(daemon, last, reason):
    revocation = daemon.next("setpoints")
    assert (last["mode"], revocation["mode"], revocation["seq"]) == (
        "closed_loop",
        "advisory",
        last["seq"] + 1,
    )
    assert reason in revocation["revoked"]
    assert revocation["valid_until"] <= time.time()
    assert (revocation["gens"], revocation["based_on"]) == (last["gens"], last["based_on"])
    return revocation


def test_an_operator_held_load_and_a_stop_each_revoke_and_all_of_it_replays(tmp_path):
    reasons, published = [], []
    with (
        closed("--record", tmp_path / "recording") as daemon,
        SetpointClient(daemon.endpoints.publish, on_revoke=reasons.append) as client,
    ):
        client.wait_until_joined(PATIENCE_S)
        published.append(
            daemon.tick(loads=mine(None), gens={"id": [3], "in_service": [False], "p_mw": [math.nan]})
        )
        assert client.receive(PATIENCE_S).gens.in_service == [True, True, False, *[True] * 5]
        for mode in ("advisory", "advisory", "closed_loop"):
            assert daemon.ask("mode", mode=mode)["ok"]
        published.append(require_revoked(daemon, published[-1], "operator"))
        until(lambda: client.receive(0.01) or reasons)
        assert reasons == [published[-1]["revoked"]]

        published.append(daemon.tick(v=1.0, time=datetime.now(UTC), weather={"t": [1]}))
        daemon.feed.send(loads=loads(1.0, quality=["invalid"] * 29 + ["good"]))
        published.append(require_revoked(daemon, published[-1], "held values"))
        published += daemon.next("setpoints"), daemon.tick(loads=loads(0.9))
        assert {"points_held", "telemetry_unknown", "telemetry_rejected"} <= {
            entry["subject"] for entry in daemon.ask("journal")["journal"]
        }

        assert daemon.ask("mode", mode="closed_loop")["ok"]
        published.append(daemon.tick())
        daemon.process.terminate()
        published.append(require_revoked(daemon, published[-1], "stopping"))
        assert daemon.process.wait(PATIENCE_S) == 0
    ended = opfd("replay", tmp_path / "recording")
    assert "6 solves replayed; all are the same" in ended.stderr
    untimed = {"solve_ms": None}
    assert [each | untimed for each in json_lines(ended.stdout)[1:]] == [each | untimed for each in published]


def test_a_lost_feed_revokes(tmp_path):
    config = tmp_path / "opfd.toml"
    config.write_text("[telemetry]\ntimeout_s = inf\n")
    with live("demo", "--mode", "closed_loop", "--config", config) as daemon:
        daemon.tick()
        config.write_text("[telemetry]\ntimeout_s = 0.01\n")
        assert daemon.ask("reload")["ok"]
        assert (
            "Feed lost" in daemon.next("setpoints", lambda message: message["mode"] == "advisory")["revoked"]
        )


def test_a_partial_answer_that_is_worse_than_holding_goes_out_advisory_with_the_loop_closed():
    with closed(method="gradient", max_cycles=1) as daemon:
        daemon.join()
        daemon.feed.send(loads=loads(1.0))
        withheld = daemon.next("setpoints", lambda message: message["withheld"])
        assert (withheld["mode"], withheld["status"], withheld["revoked"]) == ("advisory", "partial", None)
        assert daemon.status["mode"] == "closed_loop"


@pytest.mark.parametrize("has_folder", [False, True])
def test_the_journal_can_be_followed_and_says_who_and_why(tmp_path, has_folder):
    with closed(*["--state-dir", tmp_path] * has_folder) as daemon:
        daemon.join()
        seen = until(lambda: daemon.status["journal_id"])
        daemon.tick(branches={"id": [VALLEY_TRANSFORMER], "in_service": [False]})
        assert daemon.ask("ack", alarm="islanded", user="ann", reason="crew sent")["ok"]
        newest = daemon.status["journal_id"]
        daemon.next("status", lambda message: message["journal_id"] == newest)
        entries = daemon.ask("journal", after=seen)["journal"]
        assert [entry["id"] for entry in entries] == list(range(seen + 1, newest + 1))
        assert (entries[0]["event"], entries[0]["subject"]) == ("tripped", f"branch:{VALLEY_TRANSFORMER}")
        assert (entries[-1]["user"], entries[-1]["reason"]) == ("ann", "crew sent")
        assert daemon.ask("journal", after=seen, limit=10_000)["journal"] == entries
