import time

import msgpack
import msgspec
import pytest
import zmq

from driving.live import PATIENCE_S, raw_socket, until
from opfcore import InputError
from opfd.bus.client import SetpointClient, SetpointFilter, Setpoints
from opfd.bus.sockets import Commander, NoAnswer, Subscriber


def message(run="a", seq=1, mode="closed_loop", valid_until=100.0):
    return {
        **{"v": 1, "run": run, "seq": seq, "time": 0.0, "mode": mode, "valid_until": valid_until},
        **{"status": "optimal", "based_on": {}, "cost": 1.0, "a_later_field": 1},
        "gens": {"id": [1], "p_mw": [5.0], "q_mvar": [1.0], "vm_pu": [1.0]},
        "branches": {"id": [], "tap": [], "shift_deg": []},
        "shunts": {"bus": [], "b_mvar": []},
    }


def passes(chooser, now=50.0, **fields):
    return chooser.passes(msgspec.convert(message(**fields), Setpoints), now)


def test_only_fresh_closed_loop_setpoints_pass_and_only_in_order():
    chooser = SetpointFilter()
    assert not passes(chooser, seq=1, mode="advisory")
    assert passes(chooser, seq=3)
    assert not passes(chooser, seq=3)
    assert not passes(chooser, seq=2)
    assert not passes(chooser, seq=4, now=100.1)
    assert not passes(chooser, seq=6, mode="advisory")
    assert not passes(chooser, seq=5)
    assert passes(chooser, seq=7)
    assert chooser.ignored == {"advisory": 2, "out_of_order": 3, "expired": 1}


def test_a_second_run_is_followed_only_after_the_first_has_expired_and_the_first_never_again():
    chooser = SetpointFilter()
    assert passes(chooser, run="a", seq=9)
    assert not passes(chooser, run="b", seq=10, valid_until=200.0)
    assert passes(chooser, run="b", seq=1, now=101.0, valid_until=200.0)
    assert not passes(chooser, run="a", seq=10, now=201.0, valid_until=300.0)


@pytest.fixture
def publisher():
    with raw_socket(zmq.XPUB) as socket:
        socket.bind("tcp://127.0.0.1:*")
        yield socket


def test_the_client_hands_over_typed_setpoints_and_nothing_else(publisher):
    later = time.time() + 600
    with SetpointClient(publisher.last_endpoint.decode()) as client:
        publisher.recv()
        for topic, payload in (
            (b"setpoints", b"\xc1"),
            (b"setpoints", msgpack.packb({"v": 1})),
            (b"setpoints", msgpack.packb(message(seq=7, valid_until=later) | {"v": 2})),
            (b"setpoints-draft", msgpack.packb(message(seq=8, valid_until=later))),
            (b"setpoints", msgpack.packb(message(seq=1, valid_until=time.time() - 1))),
            (b"setpoints", msgpack.packb(message(seq=2, valid_until=later))),
        ):
            publisher.send_multipart([topic, payload])
        setpoints = next(iter(client))
        assert (setpoints.seq, setpoints.gens.p_mw) == (2, [5.0])
        assert client.receive(0.05) is None


def publish(publisher, **fields):
    extra = {key: fields.pop(key) for key in ("withheld", "revoked") if key in fields}
    sent = message(**{"valid_until": time.time() + 600} | fields) | extra
    publisher.send_multipart([b"setpoints", msgpack.packb(sent)])


def test_the_client_tells_once_of_each_revocation_and_of_nothing_else(publisher):
    reasons = []
    with SetpointClient(publisher.last_endpoint.decode(), on_revoke=reasons.append) as client:
        publisher.recv()
        for seq, others, told in (
            (1, [{"seq": 0, "mode": "advisory"}], []),
            (
                3,
                [
                    {"seq": 2, "mode": "advisory", "withheld": True},
                    {"seq": 9, "run": "b", "mode": "advisory"},
                ],
                [],
            ),
            (6, [{"seq": 4, "mode": "advisory", "revoked": "Why"}, {"seq": 5, "mode": "advisory"}], ["Why"]),
            (8, [{"seq": 7, "mode": "advisory"}], ["Why", "The loop is open"]),
        ):
            for fields in (*others, {"seq": seq}):
                publish(publisher, **fields)
            assert (client.receive(PATIENCE_S).seq, reasons) == (seq, told)


def test_the_client_wakes_to_tell_of_setpoints_that_expire(publisher):
    def on_revoke(reason):
        raise TimeoutError(reason)

    with SetpointClient(publisher.last_endpoint.decode(), on_revoke=on_revoke) as client:
        publisher.recv()
        publish(publisher, valid_until=time.time() + 2)
        setpoints = client.receive(PATIENCE_S)
        assert client.receive(0) is None
        with pytest.raises(TimeoutError, match="expired"):
            client.receive()
        assert time.time() > setpoints.valid_until - 0.01


def test_a_revoked_run_is_left_for_the_next_at_once():
    chooser = SetpointFilter()
    assert passes(chooser, run="a", seq=9)
    assert not passes(chooser, run="a", seq=10, mode="advisory")
    assert passes(chooser, run="b", seq=1)


def test_an_earlier_daemons_setpoints_get_their_in_service_column():
    gens = {"id": [1, 2], "p_mw": [5.0, 0.0], "q_mvar": [1.0, 0.0], "vm_pu": [1.0, 0.0]}
    assert msgspec.convert(message() | {"gens": gens}, Setpoints).gens.in_service == [True, False]


def test_a_command_for_a_daemon_that_is_down_is_not_delivered_when_it_comes_up(tmp_path):
    endpoint = f"ipc://{tmp_path}/c"
    with Commander(endpoint, timeout_s=0.1) as commander, raw_socket(zmq.ROUTER) as daemon:
        with pytest.raises(NoAnswer, match="no answer from ipc://"):
            commander.ask("mode", mode="closed_loop")
        daemon.bind(endpoint)

        def delivered():
            with pytest.raises(NoAnswer):
                commander.ask("status")
            return daemon.poll(100)

        until(delivered)
        assert msgpack.unpackb(daemon.recv_multipart()[-1])["command"] == "status"


def test_client_sockets_never_linger_and_use_tcp_keepalive_in_place_of_heartbeats(publisher):
    with Subscriber(publisher.last_endpoint.decode()) as subscriber:
        socket = subscriber.socket
        assert (socket.linger, socket.tcp_keepalive, socket.heartbeat_ivl) == (0, 1, 0)
        assert publisher.poll(1000 * PATIENCE_S)


@pytest.mark.parametrize("endpoint", ["127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "ipc://"])
def test_a_misspelt_endpoint_is_refused_by_name(endpoint):
    with pytest.raises(InputError, match="is not an endpoint"):
        Subscriber(endpoint)


def test_a_clock_that_is_set_back_does_not_prolong_the_old_run(publisher, monkeypatch):
    reasons, then = [], time.time()
    monkeypatch.setattr(time, "time", lambda: then)
    with SetpointClient(publisher.last_endpoint.decode(), on_revoke=reasons.append) as client:
        publisher.recv()
        publish(publisher, valid_until=then + 0.2)
        assert client.receive(PATIENCE_S).run == "a"
        then -= 3600
        until(lambda: client.receive(0.05) or reasons)
        publish(publisher, run="b")
        assert client.receive(PATIENCE_S).run == "b"


def test_the_highest_epoch_is_followed_at_once_and_a_lower_never():
    def taken(run, seq, epoch, now=50.0, **fields):
        return chooser.passes(msgspec.convert(message(run, seq, **fields) | {"epoch": epoch}, Setpoints), now)

    chooser = SetpointFilter()
    assert taken("a", 1, epoch=1)
    assert not taken("b", 1, epoch=0, mode="advisory")
    assert taken("b", 2, epoch=2)
    assert not taken("a", 2, epoch=1, now=101.0, valid_until=200.0)
    assert taken("a", 3, epoch=3)
    assert not taken("b", 3, epoch=4, mode="advisory")
    assert not taken("a", 4, epoch=3)
    assert taken("b", 4, epoch=4)
    assert not taken("alone", 1, epoch=0)
    assert taken("alone", 2, epoch=0, now=101.0, valid_until=200.0)
    assert chooser.ignored["older_epoch"] == 2
