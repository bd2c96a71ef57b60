"""Links that heal: the daemon's own sockets and opfd's clients, on loopback."""

import errno
import socket
import sys
import threading
from contextlib import closing

import pytest
import zmq

from driving.core import DEMO, telemetry
from driving.live import raw_socket, until
from driving.relay import Relay, port_of
from operators.rig import opfd_here
from opfcore import InputError
from opfd.bus import endpoints, link
from opfd.bus.feed import FeedClient
from opfd.bus.keys import ClientKeys, KeyFolder, write_key_pair
from opfd.bus.sockets import Commander, NoAnswer, Subscriber
from opfd.config import BusConfig
from opfd.service.sockets import DaemonSockets
from opfd.simulation.launch import FREE_PORTS


@pytest.fixture(autouse=True)
def quick_redial(monkeypatch):
    monkeypatch.setattr(link, "REDIAL_S", 0.3)


def daemon_sockets(**config):
    return closing(DaemonSockets(BusConfig(**FREE_PORTS._asdict() | config), DEMO))


@pytest.fixture
def keys(tmp_path):
    for name, role in (("server", ""), ("ann", "read"), ("bob", "")):
        write_key_pair(tmp_path / role, name)
    return {path.stem: ClientKeys.read(path, tmp_path / "server.key") for path in tmp_path.rglob("*_secret")}


def hears(subscriber, daemon, text="hello"):
    daemon.publish(b"status", text.encode())
    return (received := subscriber.receive_undecoded(0.02)) and received[2] == text.encode()


def test_a_client_that_started_before_its_key_was_listed_says_so_and_gets_in_once_it_is(keys, tmp_path):
    changes = []
    with (
        daemon_sockets(keys=str(tmp_path)) as daemon,
        Subscriber(daemon.endpoints["publish"], keys=keys["bob"], on_link=changes.append) as subscriber,
    ):
        until(lambda: not hears(subscriber, daemon) and "not listed" in subscriber.hint)
        (tmp_path / "bob.key").rename(tmp_path / "read" / "bob.key")
        daemon.authenticator.adopt(KeyFolder.read(tmp_path))
        until(lambda: hears(subscriber, daemon))
    assert [change.state for change in changes] == ["refused", "up"]


def test_clients_that_met_a_daemon_without_keys_reach_the_next_that_has_them(keys, tmp_path):
    for role in ("feed", "command"):
        (tmp_path / role).mkdir()
        (tmp_path / role / "bob.key").write_bytes((tmp_path / "bob.key").read_bytes())
    with daemon_sockets() as daemon:
        bound, bob = daemon.endpoints, keys["bob"]
        subscriber, feed = Subscriber(bound["publish"], keys=bob), FeedClient(bound["telemetry"], keys=bob)
        commander = Commander(bound["command"], bob, 0.02)

        def states():
            hears(subscriber, daemon)
            feed.send()
            with pytest.raises(NoAnswer):
                commander.ask("status")
            return {client.links[0].state for client in (subscriber, feed, commander)}

        until(lambda: states() == {"refused"})
    with daemon_sockets(keys=str(tmp_path), **bound) as daemon, subscriber, feed, commander:
        until(lambda: states() == {"up"})
        until(lambda: (feed.send(), daemon.telemetry())[1])


@pytest.mark.parametrize("publish", ["tcp://127.0.0.1:*", "ipc://{}/p"])
def test_a_revoked_reader_loses_its_subscription_and_the_others_get_theirs_back(keys, tmp_path, publish):
    listed = (tmp_path / "bob.key").rename(tmp_path / "read" / "bob.key")
    with (
        daemon_sockets(keys=str(tmp_path), publish=publish.format(tmp_path)) as daemon,
        Subscriber(daemon.endpoints["publish"], keys=keys["ann"]) as ann,
        Subscriber(daemon.endpoints["publish"], keys=keys["bob"]) as bob,
    ):
        until(lambda: hears(ann, daemon) and hears(bob, daemon))
        listed.unlink()
        daemon.authenticator.adopt(KeyFolder.read(tmp_path))
        until(lambda: hears(ann, daemon, "secret"))
        while bob.links[0].state != "refused":
            assert not hears(bob, daemon, "secret")


@pytest.fixture
def names(monkeypatch):
    """Stands in for the resolver: a name's addresses, or an event that its lookup awaits in vain."""
    known, real = {}, socket.getaddrinfo

    def look_up(host, *arguments, **options):
        if host == "127.0.0.1":
            return real(host, *arguments, **options)
        if isinstance(found := known.get(host), list):
            return [(0, 0, 0, "", (address, 0)) for address in found]
        if found:
            found.wait()
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return known


def arrives(publisher, daemon):
    daemon.reconnect()
    publisher.poll(0)
    publisher.send_multipart([b"telemetry", telemetry()])
    return daemon.telemetry()


def test_a_lookup_that_hangs_holds_up_no_other_feed_and_its_own_heals(names):
    names.update({"slow.test": (answer := threading.Event()), "quick.test": ["127.0.0.1"]})
    with raw_socket(zmq.XPUB) as slow, raw_socket(zmq.XPUB) as quick:
        feeds = [
            f"tcp://{name}.test:{each.bind_to_random_port('tcp://127.0.0.1')}"
            for name, each in (("slow", slow), ("quick", quick))
        ]
        with daemon_sockets(feed=tuple(feeds)) as daemon:
            until(lambda: arrives(quick, daemon))
            answer.set()
            until(lambda: (daemon.reconnect(), daemon.feed_changes[-1].state == "unresolved")[1])
            assert "slow.test" in daemon.feed_changes[-1].cause
            names["slow.test"] = ["127.0.0.1"]
            until(lambda: (daemon.reconnect(), slow.poll(0))[1])


@pytest.mark.parametrize("addresses", [["::1"], ["::1", "127.0.0.1"]])
def test_a_name_is_reached_at_its_ipv6_address(names, addresses):
    names["six.test"] = addresses
    try:
        bound = daemon_sockets(publish="tcp://[::1]:*")
    except InputError:
        pytest.skip("this machine has no IPv6 loopback")
    with bound as daemon, Subscriber(f"tcp://six.test:{port_of(daemon.endpoints['publish'])}") as subscriber:
        until(lambda: hears(subscriber, daemon))


@pytest.mark.skipif(sys.platform != "linux", reason="drops packets with a socket filter of Linux")
def test_an_outage_ends_the_connection_and_the_first_message_after_it_is_the_present(monkeypatch):
    monkeypatch.setattr(endpoints, "DEAD_PEER_S", 3)
    with (
        daemon_sockets() as daemon,
        Relay(port_of(daemon.endpoints["telemetry"])) as relay,
        FeedClient(f"tcp://127.0.0.1:{relay.port}") as feed,
    ):
        until(lambda: (feed.send(), daemon.telemetry())[1])
        relay.drop_packets()
        until(lambda: (feed.send(), feed.links[0].state == "down")[1])
        feed.send(branches={"id": [7], "in_service": [False]})
        relay.pass_packets()
        until(lambda: (feed.send(), b"in_service" in (daemon.telemetry() or b""))[1])


def test_a_dealer_that_comes_back_under_its_identity_is_answered_though_its_old_connection_stands():
    with (
        daemon_sockets() as daemon,
        raw_socket(zmq.DEALER, identity=b"desk") as old,
        raw_socket(zmq.DEALER, identity=b"desk") as new,
    ):
        for dealer in (old, new):
            dealer.connect(daemon.endpoints["command"])
            dealer.send(b"question")
            daemon.reply(until(daemon.command)[0], b"answer")
            assert dealer.recv() == b"answer"


@pytest.mark.parametrize(("number", "code"), [(errno.EADDRNOTAVAIL, 75), (errno.EACCES, 2)])
def test_an_address_that_is_not_up_has_an_exit_code_of_its_own(monkeypatch, number, code):
    def bind(self, endpoint):
        raise zmq.ZMQError(number)

    def create_server(*arguments, **options):
        raise OSError(number, "")

    monkeypatch.setattr(zmq.Socket, "bind", bind)
    monkeypatch.setattr(socket, "create_server", create_server)
    with pytest.raises(InputError) as caught:
        daemon_sockets()
    assert getattr(caught.value, "exit_code", 2) == code
    assert opfd_here("dashboard", "--http", "127.0.0.1:0", *FREE_PORTS.flags) == code
