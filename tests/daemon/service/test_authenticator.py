"""CURVE on a real daemon. A listed peer is served after each stranger, so that silence means refusal."""

from contextlib import ExitStack

import pytest
import zmq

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


@pytest.mark.parametrize("name", ["stranger", "no key", "screen", "scada"])
def test_a_key_that_is_not_listed_for_commands_gets_nothing_there(daemon, keys, name):
    with Commander(daemon.endpoints.command, keys[name], timeout_s=0.3) as commander, pytest.raises(NoAnswer):
        commander.ask("mode", mode="closed_loop")
    assert daemon.status["mode"] == "advisory"


def test_only_readers_keys_get_what_is_published(daemon, keys):
    with ExitStack() as stack:
        names = ("stranger", "no key", "scada", "screen", "desk")
        subscribers = {
            name: stack.enter_context(Subscriber(daemon.endpoints.publish, keys=keys[name])) for name in names
        }
        for name in ("screen", "desk"):
            subscribers.pop(name).wait_until_joined(PATIENCE_S)
        daemon.tick()
        assert [subscriber.receive(0.1) for subscriber in subscribers.values()] == [None] * 3


@pytest.mark.parametrize("name", ["stranger", "no key", "screen", "ann"])
def test_only_a_feeds_key_can_send_telemetry(daemon, keys, name):
    with Feed(daemon.endpoints.telemetry, name, keys[name]) as feed:
        with pytest.raises(NoAnswer):
            feed.wait_until_joined(0.2)
        feed.send()
        assert name not in daemon.tick()["based_on"]


def test_a_refused_key_is_logged(daemon, keys):
    def logged():
        with Subscriber(daemon.endpoints.publish, keys=keys["stranger"]) as subscriber:
            subscriber.receive(0.2)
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
            commander.ask("status")
    for path in listed:
        path.with_suffix(".off").rename(path)
    assert daemon.ask("reload")["ok"]
    assert "revoked" not in daemon.status["sources"]
