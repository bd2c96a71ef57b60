"""Finds the messages that together are one reading of the grid, as when each station sends its own.

They repeat no meter, and come close together. Between two of them, some readings are from before the plant
moved and some from after, so nothing is alarmed or learnt until the batch is as large as usual.
"""

import numpy as np

from opfd.bus.columns import Bools

OF_PERIOD = 0.4  # a batch lasts at most this share of the time between the last two
WHOLE = 0.9  # of the readings of the smaller of the last two


class MessageBatch:
    def __init__(self, size: int) -> None:
        self.has = self.news = self._told = np.zeros(size, bool)
        self.after = self._began = self._last = -1.0  # `after` is the time of the scan before its first
        self.is_partial, self._period_s, self._scans = False, np.inf, 0
        self._earlier = [(0, 0), (0, 0)]  # the scans and the readings of the last two

    def add(self, is_fresh: Bools, now: float, *, has_switched: bool) -> None:
        """`news` are then the readings to judge: none while it is partial, and later all that waited."""
        repeats, since_s = (is_fresh & self.has).any(), now - self._began
        if repeats or has_switched or not is_fresh.any() or since_s > OF_PERIOD * self._period_s:
            if count := int(np.count_nonzero(self.has)):
                self._earlier = [self._earlier[1], (self._scans, count)]
            self._period_s = since_s if repeats else np.inf
            self.after, self._began, self._scans = self._last, now, 0
            self.has = self._told = np.zeros_like(is_fresh)
        self.has, self._scans, self._last = self.has | is_fresh, self._scans + 1, now
        scans, counts = zip(*self._earlier, strict=True)
        self.is_partial = max(scans) > 1 and np.count_nonzero(self.has) < WHOLE * min(counts)
        self.news = self.has & ~self._told & (not self.is_partial)
        self._told = self._told | self.news
