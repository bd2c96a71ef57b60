"""Carries telemetry to the daemon: delayed, reordered and lost as the scenario asks."""

import time
from collections import deque

from opfd.bus.sockets import Message
from opfd.simulation.rng import Stream
from opfd.simulation.scenario import Lose, Scenario


class Channel:
    """Numbers the messages and carries them. The first gets through at once, so that the loop can start."""

    def __init__(self, scenario: Scenario, tick_s: float | None = None) -> None:
        """With `tick_s`, messages have the simulated time, which starts now; else the clock's."""
        self._tick_s, self._start = tick_s, time.time()
        self._faults = scenario.telemetry
        self._random = Stream.DELIVERY.seeded(scenario.seed)
        self._outages: list[Lose] = []
        self._on_the_way: deque[Message] = deque()
        self._overtaken: list[Message] = []
        self._seq = 0

    def add(self, event: Lose) -> None:
        self._outages.append(event)

    def carry(self, tick: int, tables: Message) -> list[Message]:
        """What reaches the daemon in this tick, in the order of arrival."""
        first = self._seq == 0
        # The grid is taken to have stood still before the first tick.
        for _ in range(1 + self._faults.delay_ticks if first else 1):
            self._seq += 1
            read_at = self._start + (tick - 1) * self._tick_s if self._tick_s else time.time()
            self._on_the_way.append({"seq": self._seq, "time": read_at, **tables})
        message, overtaken, self._overtaken = self._on_the_way.popleft(), self._overtaken, []
        lost, late = self._random.random(2) < (self._faults.loss, self._faults.late)
        if first:
            return [message]
        if any(event.tick <= tick < event.tick + event.ticks for event in self._outages):
            return []
        if late and not lost:
            self._overtaken = [message]
        return overtaken if lost or late else [message, *overtaken]
