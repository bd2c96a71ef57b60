"""Hot standby on a real etcd. `bench standby` has the long version of the faults."""

import os
import signal

import pytest

from driving.cluster import FAULTS, Pair
from driving.core import MINE_ALARM
from driving.etcd import QUICK, EtcdProcess, certificates, free_port, require_programs
from driving.live import PATIENCE_S, until
from operators.rig import opfd_here
from opfcore import InputError
from opfd.bus.feed import FeedClient
from opfd.config import ClusterConfig
from opfd.core.checkpoint import DaemonState
from opfd.core.cluster import GridCopy, Member, SharedState
from opfd.dashboard.links import links_part
from opfd.dashboard.mirror import Mirror
from opfd.service.cluster.etcd import Etcd, EtcdError, EtcdServers
from opfd.service.cluster.keyspace import Keyspace
from opfd.service.recording import read_records
from opfd.service.replay import replay

A, B = Member("a", "north", "tcp://a:1"), Member("b", "south", "tcp://b:1", wants_grid=1)


@pytest.fixture(scope="module")
def etcd():
    require_programs("etcd")
    with EtcdProcess(*QUICK) as process:
        yield process


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return tmp_path_factory.mktemp("standby") / "late.rec"


@pytest.fixture(scope="module")
def pair(etcd, recording):
    """The second daemon joins after a trip that is never sent again."""
    with Pair(etcd, cluster__lease_s=2, telemetry__timeout_s=PATIENCE_S) as pair:
        first, second = pair.nodes
        first.start("--mode", "closed_loop")
        with FeedClient(first.endpoints.telemetry, "breakers") as feed:
            feed.wait_until_joined(PATIENCE_S)
            feed.send(branches={"id": [11], "in_service": [False]})
            until(lambda: "breakers" in first.status["sources"])
        second.start("--record", recording)
        yield pair


def test_a_late_standby_has_the_grid_state_and_refuses_changes_naming_the_active_daemon(pair):
    active, standby = pair.settled()
    until(lambda: not standby.ask("snapshot")["state"]["picture"]["branches"]["in_service"][10])
    for command, fields in (("mode", {"mode": "closed_loop"}), ("ack", {"alarm": MINE_ALARM})):
        reply = standby.ask(command, **fields)
        assert (reply["ok"], reply["active"]) == (False, active.endpoints.command)
        assert active.endpoints.command in reply["error"]
    assert standby.ask("snapshot")["setpoints"]["mode"] == "advisory"


def test_ctl_and_the_dashboard_follow_a_handover_and_commands_stay_in_force(pair, capsys, recording):
    active, standby = pair.settled()
    flags = [word for node in (standby, active) for word in ("--command", node.endpoints.command)]
    flags += ["--timeout", PATIENCE_S]
    with Mirror(pair.each("publish"), pair.each("command"), None, for_page=True) as mirror:
        until(lambda: (mirror.newest("state") or {}).get("run") == active.status["run"])
        assert opfd_here("ctl", *flags, "ack", MINE_ALARM, "--user", "ann") == 0
        assert opfd_here("ctl", *flags, "handover", "--to", "nowhere") == 1
        assert opfd_here("ctl", *flags, "handover") == 0
        until(lambda: (mirror.newest("state") or {}).get("run") == standby.status["run"])
        until(lambda: {each["role"]: each["shown"] for each in mirror.daemons} == {"active": 1, "standby": 0})
        header = f"Active · epoch {standby.status['epoch']}"
        until(lambda: links_part(mirror.daemons, mirror.newest("status"))["text"] == header)
    assert pair.settled() == (standby, active)
    assert opfd_here("ctl", *flags, "status") == 0
    assert f"Active: {standby.endpoints.command}" in capsys.readouterr().out
    assert {each["id"]: each["acknowledged"] for each in pair.ask("alarms")["alarms"]["active"]}[MINE_ALARM]
    assert ("ack", "ann") in [(entry["event"], entry["user"]) for entry in pair.ask("journal")["journal"]]


def test_through_each_fault_no_epoch_goes_back_and_no_command_is_lost(pair):
    pair.operate()
    for fault in FAULTS:
        pair.suffer(fault, 0.2 if fault in ("cut_standby", "restart_etcd") else 2.8)
    assert (pair.older_epochs, pair.overlaps, pair.lost) == (0, 0, 0)
    assert pair.commands > 0
    assert len({each.run for each in pair.taken}) >= 2


def test_a_daemon_that_is_stopped_passes_the_closed_loop_on_and_a_recording_replays(pair, recording):
    active, standby = pair.settled()
    active.process.send_signal(signal.SIGTERM)
    assert active.process.wait(PATIENCE_S) == 0
    until(lambda: pair.taken[-1].run == standby.status["run"])
    standby.stop()
    replayed = [each.is_same for each, _ in zip(replay(read_records(recording)), range(30), strict=False)]
    assert replayed == [True] * len(replayed) != []


def state(mode):
    return SharedState("a", 0.0, "", "", DaemonState("demo", mode, None, {}, None, []), [])


def test_a_write_that_arrives_late_changes_nothing(etcd):
    keyspace = Keyspace(etcd.client(), "late")
    vacant, leases = keyspace.read(), [keyspace.etcd.grant(60)[0] for _ in range(2)]
    assert keyspace.elect(A, leases[0], 1, vacant)
    assert not keyspace.elect(B, leases[1], 1, vacant)
    assert keyspace.share(state("advisory"), 2, term := keyspace.read())
    assert not keyspace.share(state("closed_loop"), 1, term)
    keyspace.etcd.revoke(leases[0])
    assert not keyspace.elect(B, leases[1], 1, vacant)
    assert not keyspace.share(state("closed_loop"), 3, term)
    assert (keyspace.read().state, keyspace.etcd.renew(leases[0])) == (state("advisory"), False)


def test_a_grid_state_larger_than_etcd_takes_at_once_arrives_whole(etcd):
    keyspace, grid = Keyspace(etcd.client(), "large"), GridCopy("", {}, {"p_mw": os.urandom(2_200_000)}, {})
    keyspace.elect(A, lease := keyspace.etcd.grant(60)[0], 1, keyspace.read())
    keyspace.send_grid(grid, B, lease, keyspace.read())
    assert (keyspace.take_grid(B), keyspace.take_grid(B)) == (grid, None)


def client(*urls, **files):
    return Etcd(EtcdServers(ClusterConfig(etcd=urls, **files), insecure=False), 10.0)


def test_a_member_of_etcd_that_is_down_is_passed_over(etcd):
    assert client(f"http://127.0.0.1:{free_port()},{etcd.url}").read("/nothing") == {}


def test_tls_checks_both_ends(tmp_path):
    require_programs("etcd", "openssl")
    with EtcdProcess(*QUICK, tls=certificates(tmp_path)) as etcd:
        assert etcd.client().renew(etcd.client().grant(5)[0])
        with pytest.raises(EtcdError):
            client(etcd.url, ca_file=etcd.files["ca_file"]).read("/")
        with pytest.raises(EtcdError, match="certificate verify failed"):
            client(etcd.url, **etcd.files | {"ca_file": None}).read("/")


@pytest.mark.parametrize(
    ("url", "files", "words"),
    [
        ("127.0.0.1:2379", {}, "must be http"),
        ("http://127.0.0.1:port", {}, "must be http"),
        ("http://etcd.invalid:2379", {}, "has no TLS"),
        ("http://127.0.0.1:1", {"ca_file": "ca.pem"}, "begins with https"),
        ("https://127.0.0.1:1", {"ca_file": "missing.pem"}, "cannot read cluster.ca_file missing.pem"),
        ("https://127.0.0.1:1", {"cert_file": __file__}, "give PEM files"),
    ],
)
def test_a_mistake_in_where_etcd_is_stops_the_start(url, files, words):
    with pytest.raises(InputError, match=words):
        EtcdServers(ClusterConfig(etcd=(url,), **files), insecure=False)
