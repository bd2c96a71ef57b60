"""Turns the true grid into telemetry: noisy, frozen, delayed, reordered and lost as the scenario asks."""

import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from opfcore import Network
from opfd.bus.sockets import Message
from opfd.simulation.profile.targets import element_rows
from opfd.simulation.rng import Stream
from opfd.simulation.scenario import Freeze, Lose, Scenario
from opfd.simulation.world import scope_of


class Meters:
    """Each message repeats all that has ever left the case's value, so that a lost one is soon made good."""

    def __init__(self, model: Network, scenario: Scenario) -> None:
        self._model, self._noise = model, scenario.telemetry.noise
        self._random = Stream.NOISE.seeded(scenario.seed)
        self._freezes: list[Freeze] = []
        self._loaded = (model.buses.p_load_mw != 0) | (model.buses.q_load_mvar != 0)
        self._switched, self._rated, self._derated = np.zeros(len(model.branches), dtype=bool), False, False
        self._last: NDArray[np.float64] | None = None

    def add(self, event: Freeze) -> None:
        self._freezes.append(event)

    def read(self, tick: int, truth: Network, p_mw: NDArray[np.float64] | None) -> Message:
        """The tables of one message. `p_mw` is the units' output, if the plant has a power flow."""
        model, first = self._model, self._last is None
        loads = self._loads(tick, truth)
        gens: Message = {"id": np.arange(1, len(model.gens) + 1), "in_service": truth.gens.in_service}
        error = self._error(len(model.gens))
        if p_mw is not None:
            gens["p_mw"] = p_mw * error
        self._derated |= not np.array_equal(truth.gens.p_max_mw, model.gens.p_max_mw)
        if self._derated:
            gens["p_max_mw"] = truth.gens.p_max_mw

        rerated = truth.branches.rate_mva != model.branches.rate_mva
        self._rated |= bool(rerated.any())
        self._switched |= rerated | (truth.branches.in_service != model.branches.in_service)
        # The first message names every branch: a daemon that was running may have outages from before.
        rows = np.flatnonzero(self._switched | first)
        branches = {"id": rows + 1, "in_service": truth.branches.in_service[rows]}
        if self._rated:
            branches["rate_mva"] = np.nan_to_num(truth.branches.rate_mva[rows], posinf=0)
        return {"loads": loads, "gens": gens, **({"branches": branches} if len(rows) else {})}

    def _loads(self, tick: int, truth: Network) -> Message:
        buses = truth.buses
        readings = np.array([buses.p_load_mw, buses.q_load_mvar]) * self._error((2, len(buses)))
        self._loaded |= buses.p_load_mw != 0
        freezes = [event for event in self._freezes if event.tick <= tick < event.tick + event.ticks]
        quality = np.full(len(buses), "good", dtype=object)
        for event in freezes if self._last is not None else ():
            rows = element_rows(truth, *scope_of(event))
            readings[:, rows], quality[rows] = self._last[:, rows], event.quality  # type: ignore[index]
        self._last = readings
        p_mw, q_mvar = readings[:, self._loaded]
        table = {"bus": buses.id[self._loaded], "p_mw": p_mw, "q_mvar": q_mvar}
        return table | {"quality": quality[self._loaded]} if freezes else table

    def _error(self, shape: int | tuple[int, int]) -> NDArray[np.float64]:
        return 1 + self._noise * self._random.standard_normal(shape)


class Channel:
    """Numbers the messages and carries them. The first gets through at once, so that the loop can start."""

    def __init__(self, scenario: Scenario) -> None:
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
            self._on_the_way.append({"seq": self._seq, "time": time.time(), **tables})
        message, overtaken, self._overtaken = self._on_the_way.popleft(), self._overtaken, []
        lost, late = self._random.random(2) < (self._faults.loss, self._faults.late)
        if first:
            return [message]
        if any(event.tick <= tick < event.tick + event.ticks for event in self._outages):
            return []
        if late and not lost:
            self._overtaken = [message]
        return overtaken if lost or late else [message, *overtaken]
