"""CURVE on a real daemon. Silence proves nothing, so each refusal is seen by something that arrives."""

from contextlib import ExitStack

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from driving.core import telemetry
from driving.live import PATIENCE_S, live, raw_socket, until
from opfd.bus.keys import ClientKeys, read_key_pair, write_key_pair
from opfd.bus.sockets import Commander, Feed, NoAnswer, Subscriber
from opfd.config import load_config

HOLDERS = {"scada": "feed", "spare": "feed", "screen": "read", "desk": "query", "ann": "command"}
HOLDERS |= {"bob": "command", "stranger": "unlisted", "upstream": "publishers"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    write_key_pair(folder, "server")
    for name, role in HOLDERS.items():
        write_key_pair(folder / role, name)
    return folder


@pytest.fixture(scope="module")
def keys(folder):
    server = folder / "server.key"
    listed = {
        name: ClientKeys.read(folder / role / f"{name}.key_secret", server) for name, role in HOLDERS.items()
    }
    return listed | {"no key": None}


@pytest.fixture(scope="module")
def publishers(folder, keys):
    """Feeds that the daemon dials: a CURVE server, a listed client, and one with no key."""
    with ExitStack() as stack:
        sockets = {
            name: stack.enter_context(raw_socket(zmq.XPUB)) for name in ("upstream", "spare", "no key")
        }
        sockets["upstream"].curve_secretkey = read_key_pair(folder / "publishers" / "upstream.key_secret")[1]
        sockets["upstream"].curve_server = True
        keys["spare"].secure(sockets["spare"])
        for socket in sockets.values():
            socket.bind("tcp://127.0.0.1:*")
        yield {name: (socket, socket.last_endpoint.decode()) for name, socket in sockets.items()}


@pytest.fixture(scope="module")
def daemon(folder, keys, publishers):
    flags = {
        "bus.feed": [endpoint for _, endpoint in publishers.values()],
        "bus.feed_keys": {publishers["upstream"][1]: str(folder / "publishers" / "upstream.key")},
        "telemetry.timeout_s": 1e6,
    }
    options = {"config": load_config(flags=flags), "feed_keys": keys["scada"], "command_keys": keys["ann"]}
    with live("demo", "--keys", folder, "--state-dir", folder / "state", **options) as running:
        yield running


def is_let_in(kind, endpoint, keys):
    """How the handshake ends. With none, no message passes in either direction."""
    ends = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
    with raw_socket(kind) as socket, socket.get_monitor_socket(ends) as monitor:
        monitor.rcvtimeo = socket.rcvtimeo
        if keys:
            keys.secure(socket)
        socket.connect(endpoint)
        event = recv_monitor_message(monitor)["event"]
        socket.disable_monitor()
    return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


@pytest.mark.parametrize(
    ("socket", "kind", "listed"),
    [
        ("command", zmq.REQ, {"desk", "ann", "bob"}),
        ("publish", zmq.SUB, {"screen", "desk", "ann", "bob"}),
        ("telemetry", zmq.XPUB, {"scada", "spare"}),
    ],
)
def test_each_socket_lets_in_only_the_keys_of_its_roles(daemon, keys, socket, kind, listed):
    endpoint = getattr(daemon.endpoints, socket)
    assert {name for name in keys if is_let_in(kind, endpoint, keys[name])} == listed


def test_a_readers_key_gets_what_is_published(daemon, keys):
    with Subscriber(daemon.endpoints.publish, keys=keys["screen"]) as subscriber:
        assert subscriber.wait_until_joined(PATIENCE_S)["ready"]


def test_a_refused_key_is_logged(daemon, keys):
    def logged():  # the log takes one refusal a second
        assert not is_let_in(zmq.SUB, daemon.endpoints.publish, keys["stranger"])
        return keys["stranger"].public.decode() in [line["key"] for line in daemon.logged("key refused")]

    assert until(logged)


def test_the_feeds_that_the_daemon_dials_need_curve_too(daemon, publishers):
    def heard():
        for name, (socket, _) in publishers.items():
            socket.poll(0)
            socket.send_multipart([b"telemetry", telemetry(source=name)])
        return {"upstream", "spare"} <= daemon.status["sources"].keys()

    until(heard)
    assert "no key" not in daemon.status["sources"]


def test_a_query_key_may_ask_but_not_change(daemon, keys):
    with Commander(daemon.endpoints.command, keys["desk"], PATIENCE_S) as commander:
        assert commander.ask("snapshot")["status"]["ready"]
        for reply in (commander.ask("mode", mode="closed_loop"), commander.ask("reload")):
            assert reply == {"v": 1, "ok": False, "error": "this key may only read"}


def test_a_command_is_journalled_with_its_key(daemon, keys):
    assert daemon.ask("mode", mode="advisory")["ok"]
    (entry,) = daemon.ask("journal", limit=1)["journal"]
    assert (entry["event"], entry["key"], entry["key_name"]) == ("mode", keys["ann"].public.decode(), "ann")


def test_a_key_taken_off_its_list_loses_its_open_connection_at_the_next_reload(daemon, keys, folder):
    listed = [folder / "command" / "bob.key", folder / "feed" / "spare.key"]
    with (
        Commander(daemon.endpoints.command, keys["bob"], PATIENCE_S) as commander,
        Feed(daemon.endpoints.telemetry, "revoked", keys["spare"]) as feed,
    ):
        feed.wait_until_joined(PATIENCE_S)
        for path in listed:
            path.rename(path.with_suffix(".off"))
        assert commander.ask("reload")["ok"]
        feed.send()
        until(lambda: daemon.status["rejected_by"].get("key"))
        commander.timeout_s = 0.3
        with pytest.raises(NoAnswer):
            commander.ask("mode", mode="closed_loop")
        for path in listed:
            path.with_suffix(".off").rename(path)
        assert daemon.ask("reload")["ok"]
        # One connection keeps its order, so this reply comes after the fate of the refused command.
        commander.timeout_s = PATIENCE_S
        status = commander.ask("status")["status"]
    assert (status["mode"], "revoked" in status["sources"]) == ("advisory", False)
