"""The recent past of four figures. The dashboard keeps it, so that a page has it from its first moment."""

from collections import deque
from math import nan

import numpy as np

from opfd.bus.sockets import Message

SAMPLE_S = 1.0
SPAN_S = 900.0

_FROM_STATE = ("load_mw", "cost", "losses_mw")


class Trends:
    def __init__(self) -> None:
        self._samples: deque[tuple[float, ...]] = deque(maxlen=round(SPAN_S / SAMPLE_S))

    def is_due(self, now: float) -> bool:
        return not self._samples or now - self._samples[-1][0] >= SAMPLE_S

    def add(self, now: float, status: Message | None, state: Message | None) -> None:
        """With no daemon or no feed there is a gap: the last values are not the present ones."""
        if status is None or state is None or status["feed_lost"]:
            self._samples.append((now, nan, nan, nan, nan))
            return
        tick_ms = status["latency_ms"] and status["latency_ms"]["last"]
        self._samples.append((now, *(state[name] for name in _FROM_STATE), tick_ms))

    def part(self) -> Message:
        times, *columns = np.array(self._samples, np.float64).T
        return {"age_s": times[-1] - times, **dict(zip((*_FROM_STATE, "tick_ms"), columns, strict=True))}
