"""One daemon on real sockets: what it publishes and answers, and what it stands up to."""

import ast
import re
import select
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from driving.core import DEMO, MINE_ALARM, mine, telemetry
from driving.live import PATIENCE_S, live, raw_socket, until
from opfd.bus.client import SetpointClient
from opfd.config import load_config

MAX_MESSAGE = 10_000
CONFIG = {"bus.max_message_mb": MAX_MESSAGE / 1e6, "telemetry.timeout_s": 1e6, "metrics": "127.0.0.1:0"}
DOCS = Path(__file__).parents[3] / "docs"
MESSAGES_PAGE = (DOCS / "messages.md").read_text()


@pytest.fixture(scope="module")
def publisher():
    """A feed that was there before the daemon."""
    with raw_socket(zmq.XPUB, xpub_verbose=1) as socket:
        socket.bind("tcp://127.0.0.1:*")
        yield socket


@pytest.fixture(scope="module")
def daemon(publisher):
    config = load_config(
        flags=CONFIG | {"alarms.off_delay_s": 0, "bus.feed": [publisher.last_endpoint.decode()]}
    )
    with live(config=config) as running:
        yield running


def command(name, **fields):
    return msgpack.packb({"v": 1, "time": time.time(), "command": name} | fields)


def test_each_topic_is_numbered_and_stamped_and_has_its_documented_fields(daemon):
    daemon.tick(loads=mine(18.0))
    snapshot, messages = daemon.ask("snapshot"), []
    for topic in ("state", "alarms", "status", "setpoints"):
        daemon.feed.send()
        first = daemon.next(topic)
        daemon.feed.send()
        second = daemon.next(topic)
        assert (second["v"], second["run"], second["seq"]) == (1, snapshot["status"]["run"], first["seq"] + 1)
        assert second["time"] == pytest.approx(time.time(), abs=PATIENCE_S)
        assert second.keys() == snapshot[topic].keys()
        messages.append(second)
    network = daemon.ask("network")["network"]
    for message in (
        *messages,
        snapshot["alarms"]["active"][0],
        network,
        network["buses"],
        network["branches"],
    ):
        assert [key for key in message if not re.search(rf"`{key}[`.]", MESSAGES_PAGE)] == []


def test_setpoints_come_first_and_alarms_at_once_and_then_with_their_relief(daemon):
    daemon.tick(loads=mine(10.0))
    daemon.next("alarms", lambda message: not message["active"])
    seq, seen = daemon.feed.send(loads=mine(18.0)), set()
    while len(seen) < 3:
        topic, message = daemon.subscriber.receive(PATIENCE_S)
        if message.get("active") or message.get("based_on", {}).get("scada") == seq:
            assert topic == "setpoints" or "setpoints" in seen
            seen.add(topic)
    relief = until(lambda: daemon.alarms()[MINE_ALARM]["relief"])
    assert ("voltage", "raise", True) in [
        (each["control"], each["direction"], each["at_bound"]) for each in relief
    ]


def test_state_comes_at_most_ten_times_a_second_and_the_last_is_never_skipped(daemon):
    daemon.join()
    first, deadline = daemon.feed.seq + 1, time.monotonic() + 0.6
    while time.monotonic() < deadline:
        last = daemon.feed.send(loads=mine(8.0 + daemon.feed.seq % 3))
        time.sleep(0.005)
    states = [daemon.next("state", lambda message: message["based_on"].get("scada", 0) >= first)]
    while states[-1]["based_on"]["scada"] != last:
        states.append(daemon.next("state"))
    assert all(later["time"] - earlier["time"] > 0.099 for earlier, later in pairwise(states))


def test_a_burst_is_merged_and_no_trip_in_it_is_lost(daemon):
    daemon.join()
    before = daemon.status
    daemon.feed.send(branches={"id": [11], "in_service": [False]})
    for step in range(500):
        daemon.feed.send(loads=mine(5.0 + step / 100))
    picture = daemon.apply(loads=mine(7.0))["state"]["picture"]
    after = daemon.status
    daemon.apply(branches={"id": [11], "in_service": [True]})
    assert (picture["branches"]["in_service"].index(False), picture["loads"]["p_mw"][-1]) == (10, 7)
    assert after["accepted"] - before["accepted"] == 502
    assert after["solves"] - before["solves"] < 502


def test_a_late_joiner_gets_a_snapshot_and_nothing_is_repeated_to_the_others(daemon):
    setpoints = daemon.tick(loads=mine(9.0))
    with raw_socket(zmq.SUB) as joiner:
        joiner.connect(daemon.endpoints.publish)
        joiner.subscribe(b"")
        joiner.recv_multipart()
        snapshot = daemon.ask("snapshot")
    assert snapshot["setpoints"] == setpoints
    assert snapshot["state"]["based_on"] == setpoints["based_on"]
    daemon.feed.send()
    assert daemon.next("setpoints")["seq"] == setpoints["seq"] + 1


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([b"telemetry"], "frames"),
        ([b"telemetry", telemetry(source="x"), b""], "frames"),
        ([b"telemetry", *[b"x"] * 5000], "frames"),
        ([b"telemetry2", telemetry(source="x")], "frames"),
        ([b"telemetry", telemetry(source="x", padding=b"x" * MAX_MESSAGE)], "oversized"),
        ([b"telemetry", telemetry(source="x")[:-1]], "malformed"),
    ],
)
def test_a_bad_frame_is_counted_and_the_next_message_on_that_connection_is_served(daemon, frames, reason):
    before = daemon.status["rejected_by"].get(reason, 0)
    daemon.feed.socket.send_multipart(frames)
    assert "x" not in daemon.tick()["based_on"]
    assert daemon.status["rejected_by"][reason] == before + 1
    until(lambda: [line for line in daemon.logged("telemetry rejected") if line["reason"] == reason])


def served(daemon, socket, source):
    seq = daemon.status["sources"].get(source, {"seq": 0})["seq"]

    def got_through():
        socket.send_multipart([b"telemetry", telemetry(source=source, seq=seq + 1)])
        return daemon.status["sources"].get(source, {}).get("seq") == seq + 1

    return until(got_through)


def test_a_feed_that_was_cut_off_for_a_huge_frame_is_served_again(daemon):
    with raw_socket(zmq.XPUB) as feed:
        feed.connect(daemon.endpoints.telemetry)
        feed.recv()
        feed.send_multipart([b"telemetry", b"x" * (20 * MAX_MESSAGE)])
        assert served(daemon, feed, "cut")


def test_the_daemon_dials_a_publisher_again_after_zeromq_has_given_up_on_it(daemon, publisher):
    assert served(daemon, publisher, "dialled")
    before = daemon.status["rejected"]
    publisher.send_multipart([b"telemetry", b"x" * (20 * MAX_MESSAGE)])
    assert served(daemon, publisher, "dialled")
    assert daemon.status["rejected"] == before + 1


def test_a_subscriber_that_never_reads_loses_messages_and_holds_up_no_one(daemon):
    with raw_socket(zmq.SUB, rcvhwm=1, rcvbuf=1024) as slow:
        slow.connect(daemon.endpoints.publish)
        slow.subscribe(b"")
        slow.recv_multipart()
        answers = [daemon.tick() for _ in range(1500)]
    assert np.diff([answer["seq"] for answer in answers]).tolist() == [1] * 1499


@pytest.mark.parametrize(
    ("payload", "error"),
    [
        (b"\xc1", ""),
        (msgpack.packb([]), "object"),
        (b"x" * 70_000, "at most 64000 bytes"),
        ({"command": "explode"}, "unknown command"),
        ({"command": "snapshot", "v": 2}, "v is 2"),
        ({"command": "ack"}, "alarm"),
        ({"command": "ack", "alarm": "nothing"}, "no alarm 'nothing'"),
        ({"command": "shelve", "alarm": "x", "duration_s": float("nan")}, "duration_s"),
        ({"command": "journal", "after": -1}, "after"),
        ({"command": "mode", "mode": "open"}, "advisory or closed_loop"),
        ({"command": "mode", "mode": "closed_loop", "time": None}, "no `time`"),
        ({"command": "mode", "mode": "closed_loop", "time": 1e9}, "expired"),
        ({"command": "mode", "mode": "closed_loop", "time": 1e11}, "ahead of"),
        ({"command": "mode", "mode": "closed_loop", "time": float("nan")}, "expired"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_or_expired_command_is_refused_with_its_cause(daemon, payload, error):
    with raw_socket(zmq.REQ) as socket:
        socket.connect(daemon.endpoints.command)
        socket.send(payload if isinstance(payload, bytes) else command("", **payload))
        reply = msgpack.unpackb(socket.recv())
    assert reply["ok"] is False
    assert error in reply["error"]
    assert daemon.status["mode"] == "advisory"


@pytest.mark.parametrize("envelope", [[], [b""]])
def test_a_dealer_gets_its_replies_in_the_order_of_its_commands(daemon, envelope):
    with raw_socket(zmq.DEALER) as socket:
        socket.connect(daemon.endpoints.command)
        for name in ("snapshot", "network", "status"):
            socket.send_multipart([*envelope, command(name)])
        replies = [socket.recv_multipart() for _ in range(3)]
    assert [reply[:-1] for reply in replies] == [envelope] * 3
    snapshot, network, status = (msgpack.unpackb(reply[-1]) for reply in replies)
    assert snapshot["status"]["ready"]
    assert network["network"]["buses"]["name"] == list(DEMO.buses.name)
    assert network["network"]["version"] == status["status"]["network_version"]


def test_the_typed_client_gets_setpoints_only_while_the_loop_is_closed(daemon):
    with SetpointClient(daemon.endpoints.publish) as client:
        client.wait_until_joined(PATIENCE_S)
        daemon.tick()
        assert daemon.ask("mode", mode="closed_loop") == {"v": 1, "ok": True, "mode": "closed_loop"}
        sent = daemon.tick()
        applied = client.receive(PATIENCE_S)
        assert daemon.ask("mode", mode="advisory")["ok"]
    assert (applied.seq, applied.gens.p_mw) == (sent["seq"], sent["gens"]["p_mw"])
    assert client.ignored == {"advisory": 1}


def test_metrics_agree_with_the_status(daemon):
    daemon.tick(loads=mine(18.0))
    status, (ready,) = daemon.status, daemon.logged("ready")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def caught_up():
        text = direct.open(f"http://{ready['metrics']}/metrics").read().decode()
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
        solves = sum(value for key, value in values.items() if key[0] == "opfd_solves_total")
        return solves == status["solves"] and values

    values = until(caught_up)
    assert values["opfd_telemetry_messages_total", "accepted"] == status["accepted"]
    assert values["opfd_cost_dollars_per_hour",] == status["cost"]
    assert values["opfd_alarms_active", "high"] >= 1
    assert values["opfd_tick_seconds_count",] == status["solves"] - 1


@contextmanager
def example(daemon, page, name, imports):
    """A script of the manual as it stands, but for the daemon's ports."""
    code = re.search(rf"```python\n(# {name}\.py\n.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.MULTILINE)) <= imports
    ports = {
        "tcp://127.0.0.1:5601": daemon.endpoints.telemetry,
        "tcp://127.0.0.1:5602": daemon.endpoints.publish,
    }
    code = re.sub(r"tcp://[\w.:]+", lambda found: ports[found[0]], code).replace(
        '"scada"', f'"{time.time()}"'
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout
        finally:
            process.kill()


def test_the_manuals_subscriber_and_feed_need_only_pyzmq_and_msgpack(daemon):
    imports, before = {"msgpack", "zmq", "time", "itertools"}, daemon.status["rejected"]
    with (
        example(daemon, "messages.md", "subscriber", imports) as printed,
        example(daemon, "messages.md", "feed", imports),
    ):
        assert re.fullmatch(r"\{.*\} (optimal|violated) \[.*\]\n", printed.readline())
    assert 20 <= daemon.ask("snapshot")["state"]["picture"]["loads"]["p_mw"][2] < 30
    assert daemon.status["rejected"] == before


def test_the_manuals_typed_client_prints_each_units_power(daemon):
    assert daemon.ask("mode", mode="closed_loop")["ok"]
    with example(daemon, "daemon.md", "apply", {"opfd"}) as printed:
        until(lambda: daemon.tick() and select.select([printed], [], [], 0)[0])
        applied = ast.literal_eval(printed.readline())
    assert daemon.ask("mode", mode="advisory")["ok"]
    assert list(applied) == list(range(1, len(DEMO.gens) + 1))
