"""ZeroMQ's sockets are not thread-safe, so only the holder of the turn may touch them."""

import threading

import pytest

from driving.live import PATIENCE_S
from opfd.service import loop_lock as module
from opfd.service.loop_lock import Turn


@pytest.fixture
def turn(monkeypatch):
    monkeypatch.setattr(module, "LONG_SOLVE_S", 0)
    turn = Turn()
    turn.take()
    return turn


def test_no_one_stands_in_for_a_holder_that_is_there(turn):
    done = []
    assert not turn.stand_in(lambda: done.append("early"))
    assert turn.away(lambda: turn.stand_in(lambda: done.append("meanwhile")))
    assert not turn.stand_in(lambda: done.append("late"))
    assert done == ["meanwhile"]


def test_the_holder_comes_back_only_when_its_stand_in_has_finished(turn):
    order, is_away, may_return, is_back = [], threading.Event(), threading.Event(), threading.Event()

    def holder():
        turn.away(lambda: (is_away.set(), may_return.wait(PATIENCE_S)))
        order.append("holder")
        is_back.set()

    def stand_in():
        may_return.set()
        is_back.wait(0.1)
        order.append("stand-in")

    threading.Thread(target=holder).start()
    is_away.wait(PATIENCE_S)
    turn.stand_in(stand_in)
    is_back.wait(PATIENCE_S)
    assert order == ["stand-in", "holder"]
