"""Learns how long the feed pauses between ticks, so that the solver can work ahead and delay none."""

from collections import deque
from math import inf

REMEMBERED = 4  # ticks: the shortest of their pauses counts, as several feeds may take turns
MIN_SOLVES = 6  # the length of a pause that is worth using, in solves: half of it holds a long one
SHARE = 0.5  # of the pause, after which the work begins: by then the state is published


class Pauses:
    def __init__(self) -> None:
        self._pauses_s: deque[float] = deque(maxlen=REMEMBERED)
        self._solves_s: deque[float] = deque(maxlen=REMEMBERED)
        self._ended = -inf
        self.prepare_at = inf  # steady

    def note(self, began: float, ended: float) -> None:
        """Of each solve."""
        self._pauses_s.append(began - self._ended)
        self._solves_s.append(ended - began)
        self._ended, pause_s = ended, min(self._pauses_s)
        self.prepare_at = ended + SHARE * pause_s if pause_s > MIN_SOLVES * min(self._solves_s) else inf

    def take(self, now: float) -> bool:
        """Whether it is time to prepare; true once in a pause."""
        if is_due := now >= self.prepare_at:
            self.prepare_at = inf
        return is_due
