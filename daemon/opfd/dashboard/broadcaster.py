"""What all pages show: the newest of each part, packed once however many pages there are.

A page takes whatever has changed since it last asked. One that is slow therefore skips frames, and
nothing ever queues up for it.
"""

import asyncio
import time
from math import inf

from opfd.bus.sockets import Message
from opfd.dashboard.flows import Conditions
from opfd.dashboard.links import links_part
from opfd.dashboard.meters import estimate_part, meters_part
from opfd.dashboard.mirror import Mirror
from opfd.dashboard.outages import security_part, with_sweep
from opfd.dashboard.parts import network_part, pack, state_part
from opfd.dashboard.summary import event_row, listed_alarms, summarize, sweep_figures
from opfd.dashboard.trends import SAMPLE_S, Trends

REFRESH_S = 0.1
SHORTEST_FRAME_S = 0.25  # no one reads changing figures faster
BUSES_PER_S = 15_000  # drawn by a page with no GPU, in a small share of its time

_ON_NETWORK = (
    "limits",
    "state",
    "estimate",
    "meters",
    "security",
)  # the parts whose rows are those of the network


class Broadcaster:
    def __init__(self, mirror: Mirror, *, commands: bool) -> None:
        self.pages = 0
        self.conditions: Conditions | None = None  # of the state that pages have
        self._mirror, self._commands = mirror, commands
        # The order is that of sending: a page has a network before it has a state on it.
        self._parts = dict.fromkeys(
            ("network", *_ON_NETWORK, "imposed", "alarms", "events", "summary", "trends", "links", "link"),
            b"",
        )
        self._changed = asyncio.Event()
        self._trends = Trends()
        self._network: Message | None = None
        self._state: Message | None = None
        self._estimate: Message | None = None
        self._security: Message | None = None
        self._state_at = -inf
        self._shown: dict[str, object] = {}

    async def changes(self, sent: dict[str, bytes]) -> list[bytes]:
        """Wait for the parts that differ from those in `sent`, and enter them there."""
        while not (
            fresh := {name: part for name, part in self._parts.items() if part != sent.get(name, b"")}
        ):
            await self._changed.wait()
        if "network" in fresh:
            fresh = {name: part for name, part in self._parts.items() if part}
        sent.update(fresh)
        return list(fresh.values())

    async def keep_fresh(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._follow_network())
            while True:
                self._refresh(time.monotonic())
                await asyncio.sleep(REFRESH_S)

    async def _follow_network(self) -> None:
        while True:
            network = self._mirror.network
            if network is not None and network is not self._network:
                # Laying out a large network takes seconds, in which the alarms must go on.
                part = await asyncio.to_thread(network_part, network)
                self._network, self._state_at = network, -inf
                self._shown.pop("state", None)
                self._post("network", part)
                self._withdraw()
            await asyncio.sleep(REFRESH_S)

    def _refresh(self, now: float) -> None:
        mirror = self._mirror
        status = mirror.newest("status")
        if now - self._state_at >= self._frame_interval_s():
            (self._state, self._estimate), self._state_at = mirror.solution(), now
            self._post_state()
            self._post_security(status)
            if self._is_new("events", mirror.journal):
                self._post(
                    "events", mirror.journal and [event_row(entry) for entry in reversed(mirror.journal)]
                )
        if self._trends.is_due(now):
            self._trends.add(now, status if mirror.is_live else None, self._state)
            self._post("trends", self._trends.part())
        if self._is_new("alarms", alarms := mirror.newest("alarms")):
            self._post("alarms", listed_alarms(alarms))
        if status is not None:
            status = with_sweep(status, self._security)
            summary = summarize(status, self._state, alarms, self._estimate)
            tiles = {name: tile and tile._asdict() for name, tile in summary._asdict().items()}
            tiles["sweep"] = sweep_figures(status)
            self._post("summary", tiles | {"mode": status["mode"], "suspended": status["suspended"]})
            self._post(
                "imposed", {key: status[key] for key in ("overrides", "fixed") if key in status} or None
            )
        self._post("links", links_part(mirror.daemons, status if mirror.is_live else None))
        # The clock changes this part each second, which tells a page that the dashboard lives.
        link = {"live": mirror.is_live, "commands": self._commands, "clock": int(now)}
        silent_s = None if mirror.is_live or mirror.silent_s == inf else int(mirror.silent_s)
        problem = mirror.problem if mirror.is_live else mirror.refusal
        self._post("link", link | {"silent_s": silent_s, "problem": problem})

    def _frame_interval_s(self) -> float:
        buses = len(self._network["buses"]["id"]) if self._network else 0
        size = 2 if self._estimate else 1  # with the readings, it doubles what a page is sent
        return max(SHORTEST_FRAME_S if self.pages else SAMPLE_S, size * buses / BUSES_PER_S)

    def _post_state(self) -> None:
        state, estimate, network = self._state, self._estimate, self._network
        if not (self._is_new("state", state) | self._is_new("estimate", estimate)):
            return
        if state is None or network is None or state["network_version"] != network["version"]:
            self._withdraw()
            return
        self.conditions = conditions = Conditions(state, network)
        self._post("limits", conditions.limits)
        self._post("state", state_part(state, conditions))
        self._post("estimate", estimate_part(estimate, conditions))
        self._post("meters", meters_part(state, estimate, conditions))

    def _post_security(self, status: Message | None) -> None:
        security = self._mirror.newest("security") if status and status.get("security") else None
        if security and not (
            self.conditions and self.conditions.network["version"] == security["network_version"]
        ):
            security = None
        self._security = security
        if self._is_new("security", security):
            self._post("security", security_part(security))

    def _withdraw(self) -> None:
        self.conditions = None
        self._shown.pop("security", None)
        for name in _ON_NETWORK:
            self._post(name, None)

    def _is_new(self, name: str, message: object) -> bool:
        is_new = name not in self._shown or self._shown[name] is not message
        self._shown[name] = message
        return is_new

    def _post(self, name: str, content: object) -> None:
        part = pack(name, content)
        if part != self._parts[name]:
            self._parts[name] = part
            self._changed.set()
            self._changed.clear()
