"""ZeroMQ's sockets are not thread-safe, so only the holder of the lock may touch them."""

import threading

import pytest

from driving.live import PATIENCE_S
from opfd.service import loop_lock as module
from opfd.service.loop_lock import LoopLock


@pytest.fixture
def lock(monkeypatch):
    monkeypatch.setattr(module, "LONG_SOLVE_S", 0)
    lock = LoopLock()
    lock.acquire()
    return lock


def test_nothing_else_runs_while_the_loop_holds_the_lock(lock):
    done = []
    assert not lock.run_if_free(lambda: done.append("early"))
    assert lock.released_for(lambda: lock.run_if_free(lambda: done.append("meanwhile")))
    assert not lock.run_if_free(lambda: done.append("late"))
    assert done == ["meanwhile"]


def test_the_loop_gets_the_lock_back_only_when_the_other_thread_has_finished(lock):
    order, is_away, may_return, is_back = [], threading.Event(), threading.Event(), threading.Event()

    def holder():
        lock.released_for(lambda: (is_away.set(), may_return.wait(PATIENCE_S)))
        order.append("holder")
        is_back.set()

    def other():
        may_return.set()
        is_back.wait(0.1)
        order.append("other")

    threading.Thread(target=holder).start()
    is_away.wait(PATIENCE_S)
    lock.run_if_free(other)
    is_back.wait(PATIENCE_S)
    assert order == ["other", "holder"]
