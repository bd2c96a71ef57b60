"""Turns the true grid into telemetry: noisy, frozen, delayed, reordered and lost as the scenario asks."""

import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from opfcore import LIVE_FIELDS, Network
from opfd.bus.sockets import Message
from opfd.simulation.disturbances import scope_of
from opfd.simulation.profile.targets import element_rows
from opfd.simulation.rng import Stream
from opfd.simulation.scenario import Freeze, Lose, Scenario


class PlantMeters:
    """Each message repeats all that has ever left the case's value, so that a lost one is soon made good."""

    def __init__(self, model: Network, scenario: Scenario) -> None:
        self._model, self._noise = model, scenario.telemetry.noise
        self._random = Stream.NOISE.seeded(scenario.seed)
        self._freezes: list[Freeze] = []
        self._loaded = (model.buses.p_load_mw != 0) | (model.buses.q_load_mvar != 0)
        # The rows that are repeated, and the fields. A daemon that was running may have outages from before.
        self._rows = {"gens": np.ones(len(model.gens), bool), "branches": np.zeros(len(model.branches), bool)}
        for table in ("switches", "dc_lines"):
            if count := len(getattr(model, table) or ()):
                self._rows[table] = np.zeros(count, bool)
        self._fields = {name for name, field in LIVE_FIELDS.items() if not field.unit}
        self._last: NDArray[np.float64] | None = None

    def add(self, event: Freeze) -> None:
        self._freezes.append(event)

    def read(self, tick: int, truth: Network, p_mw: NDArray[np.float64] | None) -> Message:
        """The tables of one message. `p_mw` is the units' output, if the plant has a power flow."""
        first, tables = self._last is None, {"loads": self._loads(tick, truth)}
        fields = {name: field for name, field in LIVE_FIELDS.items() if field.table in self._rows}
        for name, field in fields.items():
            if (changed := field.differs(truth, self._model)).any():
                self._fields.add(name)
                self._rows[field.table] |= changed
        for name, field in fields.items():
            if (
                name in self._fields
                and field.reported_as
                and len(rows := np.flatnonzero(self._rows[field.table] | first))
            ):
                table, column = field.reported_as
                # Only a rating is ever infinite here, and telemetry gives that as zero.
                tables.setdefault(table, {"id": rows + 1})[column] = np.nan_to_num(
                    field.of(truth)[rows], posinf=0
                )
        error = self._error(len(truth.gens))
        if p_mw is not None:
            tables["gens"]["p_mw"] = p_mw * error
        return tables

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
