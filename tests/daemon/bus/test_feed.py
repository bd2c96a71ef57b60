import msgpack
import numpy as np
import pytest
import zmq

from driving.live import PATIENCE_S, raw_socket, until
from opfcore import InputError
from opfd.bus import feed as feed_module
from opfd.bus.feed import FeedClient
from opfd.bus.picture import Picture

TRIP = {"id": [7], "in_service": [False]}


def listen(socket, endpoint="tcp://127.0.0.1:*"):
    socket.subscribe(b"telemetry")

    def is_bound():  # a port is freed a moment after its socket is closed
        try:
            return socket.bind(endpoint)
        except zmq.ZMQError:
            return False

    until(is_bound)
    return socket.last_endpoint.decode()


def first(socket, act):
    until(lambda: (act(), socket.poll(20))[1])
    return msgpack.unpackb(socket.recv_multipart()[1])


def test_a_daemon_that_comes_back_gets_the_present_picture_and_none_of_the_past():
    with raw_socket(zmq.SUB) as daemon, FeedClient(endpoint := listen(daemon)) as feed:
        assert first(daemon, lambda: feed.send(loads={"bus": [3, 4], "p_mw": np.array([1.0, 2.0])}))
        daemon.close()
        until(lambda: (feed.wait(0.01), feed.links[0].state == "down")[1])
        for p_mw in range(1500):
            feed.send(loads={"bus": [3], "p_mw": [p_mw]}, branches=TRIP if p_mw == 1200 else None)
        with raw_socket(zmq.SUB) as daemon:
            listen(daemon, endpoint)
            message = first(daemon, feed.send)
            assert (message["loads"], message["branches"]) == ({"bus": [3, 4], "p_mw": [1499, 2.0]}, TRIP)
            assert "loads" not in first(daemon, feed.send)


def test_a_waiting_feed_answers_a_subscription_at_once_unless_its_picture_is_old(monkeypatch):
    monkeypatch.setattr(feed_module, "FRESH_S", PATIENCE_S)
    with raw_socket(zmq.SUB) as one, raw_socket(zmq.SUB) as other:
        other.bind("tcp://127.0.0.1:*")
        with FeedClient([listen(one), other.last_endpoint.decode()]) as feed:
            feed.send(branches=TRIP, time=12.5)
            message = first(one, lambda: feed.wait(0.01))
            assert (message["branches"], message["time"]) == (TRIP, 12.5)
            monkeypatch.setattr(feed_module, "FRESH_S", 0)
            other.subscribe(b"telemetry")
            for _ in range(10):
                feed.wait(0.01)
                assert not other.poll(10)
            assert first(other, feed.send)["branches"] == TRIP


def test_a_change_that_a_full_queue_dropped_comes_with_the_picture():
    with raw_socket(zmq.SUB, rcvhwm=1, rcvbuf=4096) as daemon, FeedClient(listen(daemon)) as feed:
        first(daemon, feed.send)
        for _ in range(4000):
            feed.send(loads={"name": ["a load with a long name" * 200], "p_mw": [1.0]})
        last = feed.send(branches=TRIP)
        message = {}
        while "branches" not in message:
            assert feed.send() < last + 100_000
            message = msgpack.unpackb(daemon.recv_multipart()[1])
        assert message["seq"] > last


def test_the_picture_keeps_the_last_usable_value_of_each_cell():
    picture = Picture()
    picture.update("loads", {"bus": [1, 2, None], "name": [None, None, "Mill"], "p_mw": [1.0, 2.0, 3.0]})
    picture.update("loads", {"bus": [1, 2], "p_mw": [9e9, 9e9], "quality": ["invalid", "stale"]})
    picture.update("loads", {"bus": [1, 2], "p_mw": [float("nan"), None], "q_mvar": [0.5, None]})
    assert picture.tables()["loads"] == {
        "bus": [1, 2, None],
        "name": [None, None, "Mill"],
        "p_mw": [1.0, 2.0, 3.0],
        "q_mvar": [0.5, None, None],
        "quality": ["good", "stale", "good"],
    }


@pytest.mark.parametrize(
    ("table", "words"), [({"p_mw": [1]}, "which elements"), ({"id": [1], "p_mw": [1, 2]}, "p_mw has 2")]
)
def test_a_misshapen_table_is_refused(table, words, tmp_path):
    with FeedClient(f"ipc://{tmp_path}/t") as feed, pytest.raises(InputError, match=words):
        feed.send(gens=table)
