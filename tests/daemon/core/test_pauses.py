from math import inf

import pytest

from opfd.core.pauses import Pauses


def after(*pauses_s, solve_s=0.01):
    pauses, now = Pauses(), 0.0
    for pause_s in (0, *pauses_s):
        pauses.note(now + pause_s, now := now + pause_s + solve_s)
    return pauses, now


def test_the_solver_works_ahead_once_in_the_middle_of_a_pause():
    pauses, now = after(2, 2)
    assert [pauses.take(now + seconds) for seconds in (0.9, 1.01, 1.02)] == [False, True, False]


def test_of_feeds_that_take_turns_the_shorter_pause_counts():
    pauses, now = after(0.2, 1.8, 0.2, 1.8)
    assert pauses.prepare_at == pytest.approx(now + 0.1)


@pytest.mark.parametrize("pauses_s", [(), (0, 0, 0), (0.03, 0.03), (2, 2, 0.001, 2)])
def test_a_feed_that_may_come_meanwhile_is_not_kept_waiting(pauses_s):
    assert after(*pauses_s)[0].prepare_at == inf
