"""A typed client for the end of the loop: it hands over only setpoints that are fit to apply."""

import time
from collections import Counter, deque
from collections.abc import Callable
from math import inf
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import force_setattr

from opfd.bus import endpoints
from opfd.bus.keys import ClientKeys
from opfd.bus.link import LinkState, log_link
from opfd.bus.protocol import Mode
from opfd.bus.security import SecurityClient as SecurityClient
from opfd.bus.sockets import Endpoints, Message, OnLink, Subscriber
from opfd.bus.topic_client import TopicClient

REMEMBERED_RUNS = 100


class GenSetpoints(Struct, frozen=True):
    id: list[int]
    p_mw: list[float]
    q_mvar: list[float]
    vm_pu: list[float]
    in_service: list[bool] = []  # where false, the zeros beside it are no setpoints

    def __post_init__(self) -> None:
        if not self.in_service:  # from an earlier release of the daemon
            force_setattr(self, "in_service", [vm_pu > 0 for vm_pu in self.vm_pu])


class BranchSetpoints(Struct, frozen=True):
    id: list[int]
    tap: list[float]
    shift_deg: list[float]
    in_service: list[bool] = []
    # As the case file numbers them; None where it does not. An earlier release of the daemon gives none.
    tap_position: list[int | None] = []
    shift_position: list[int | None] = []

    def __post_init__(self) -> None:
        if not self.in_service:
            force_setattr(self, "in_service", [tap > 0 for tap in self.tap])


class ShuntSetpoints(Struct, frozen=True):
    bus: list[int]
    b_mvar: list[float]
    position: list[int | None] = []


class DcLineSetpoints(Struct, frozen=True):
    id: list[int] = []
    p_from_mw: list[float] = []
    p_to_mw: list[float] = []
    q_from_mvar: list[float] = []
    q_to_mvar: list[float] = []
    vm_from_pu: list[float] = []
    vm_to_pu: list[float] = []
    in_service: list[bool] = []
    controlled: list[bool] = []  # where false, the power is the line's own schedule


class Setpoints(Struct, frozen=True):
    run: str
    seq: int
    time: float
    valid_until: float
    mode: Mode
    status: Literal["optimal", "violated", "partial"]
    based_on: dict[str, int]
    cost: float
    gens: GenSetpoints
    branches: BranchSetpoints
    shunts: ShuntSetpoints
    withheld: bool = False  # advisory only because they are worse than the last, which stay in force
    revoked: str | None = None  # why the loop was opened, in the message that says so
    dc_lines: DcLineSetpoints = msgspec.field(default_factory=DcLineSetpoints)
    epoch: int = 0  # rises with each change of a cluster's active daemon; 0 from any other daemon
    manual: dict[str, list[int]] = {}  # by table, the ids of controls that someone else moves


class SetpointFilter:
    """Passes setpoints that are closed-loop, unexpired, in order, and from one run.

    It turns to a higher epoch at once, and never to a lower. Otherwise it turns to another run only when
    the last setpoints it passed have expired or were revoked, and never turns back.
    """

    def __init__(self) -> None:
        self.ignored: Counter[str] = Counter()  # by reason
        self._run: str | None = None
        self._seq, self._valid_until = 0, 0.0
        self._expires_at = -inf  # the same on the monotonic clock, for when the other is set back
        self._epoch = self._highest_epoch = 0  # of the last setpoints passed, and of all that were seen
        self._left: deque[str | None] = deque(maxlen=REMEMBERED_RUNS)

    def follows(self, setpoints: Setpoints) -> bool:
        """Whether they are from the run whose setpoints were last passed."""
        return setpoints.run == self._run

    def revokes(self, setpoints: Setpoints) -> bool:
        """Whether they say that the loop has been opened since the last setpoints passed."""
        is_newer = setpoints.seq > self._seq if self.follows(setpoints) else self._takes_over(setpoints)
        return is_newer and setpoints.mode != "closed_loop" and not setpoints.withheld

    def passes(self, setpoints: Setpoints, now: float) -> bool:
        reason, revokes = self._fault(setpoints, now), self.revokes(setpoints)
        self._highest_epoch = max(self._highest_epoch, setpoints.epoch)
        if reason is not None:
            self.ignored[reason] += 1
            if revokes:
                self._valid_until = 0.0
            if self.follows(setpoints):
                self._seq = max(self._seq, setpoints.seq)
            return False
        if not self.follows(setpoints):
            self._left.append(self._run)
        self._run, self._seq, self._epoch = setpoints.run, setpoints.seq, setpoints.epoch
        self._valid_until = setpoints.valid_until
        self._expires_at = time.monotonic() + setpoints.valid_until - max(now, setpoints.time)
        return True

    def left_s(self, now: float) -> float:
        """Until the last setpoints passed expire."""
        return min(self._valid_until - now, self._expires_at - time.monotonic())

    def _takes_over(self, setpoints: Setpoints) -> bool:
        if self._epoch:
            return setpoints.epoch > self._epoch and setpoints.epoch >= self._highest_epoch
        return setpoints.epoch > self._highest_epoch  # else a daemon alone has replaced that cluster

    def _fault(self, setpoints: Setpoints, now: float) -> str | None:
        if 0 < setpoints.epoch < self._highest_epoch:
            return "older_epoch"
        if self.follows(setpoints):
            if setpoints.seq <= self._seq:
                return "out_of_order"
        elif not self._takes_over(setpoints) and (self.left_s(now) >= 0 or setpoints.run in self._left):
            return "other_run"
        if setpoints.mode != "closed_loop":
            return "advisory"
        return None if now <= setpoints.valid_until else "expired"


class SetpointClient(TopicClient[Setpoints]):
    """Iterate over it, and apply each item. Use it from one thread.

    When the setpoints last handed over are revoked or expire, `on_revoke` is called with the reason,
    from within `receive` or the iteration.
    """

    def __init__(
        self,
        endpoint: Endpoints = endpoints.PUBLISH,
        keys: ClientKeys | None = None,
        *,
        on_revoke: Callable[[str], object] | None = None,
        on_link: OnLink = log_link,
    ) -> None:
        self._subscriber = Subscriber(endpoint, ["setpoints"], keys, on_link=on_link)
        self._filter, self._on_revoke = SetpointFilter(), on_revoke
        self._in_force: Setpoints | None = None
        self.ignored = self._filter.ignored

    @property
    def links(self) -> list[LinkState]:
        """The state of each endpoint's link, as of the last call that waited."""
        return self._subscriber.links

    def receive(self, timeout_s: float | None = None) -> Setpoints | None:
        """The newest setpoints that are fit to apply, or None if there are none in time."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        newest: Setpoints | None = None
        while True:
            left_s = inf if deadline is None else deadline - time.monotonic()
            expires_s = self._filter.left_s(time.time()) if self._in_force else inf
            wait_s = 0 if newest else min(left_s, expires_s)
            if (received := self._subscriber.receive(None if wait_s == inf else wait_s)) is not None:
                newest = self._take(received[1], newest)
            elif newest:
                self._in_force = newest
                return newest
            elif expires_s <= max(left_s, 0):
                self._revoke("The setpoints have expired")
            else:
                return None

    def _take(self, message: Message, newest: Setpoints | None) -> Setpoints | None:
        """The newest that are fit to apply, after this message."""
        try:
            setpoints = msgspec.convert(message, Setpoints)
        except msgspec.ValidationError:
            self.ignored["malformed"] += 1
            return newest
        revokes = self._filter.revokes(setpoints)
        if self._filter.passes(setpoints, time.time()):
            return setpoints
        if revokes:
            self._revoke(setpoints.revoked or "The loop is open")
        if newest and setpoints.epoch > newest.epoch:
            return None
        is_superseded = newest and setpoints.run == newest.run and setpoints.seq > newest.seq
        return None if is_superseded and not setpoints.withheld else newest

    def _revoke(self, reason: str) -> None:
        was_in_force, self._in_force = self._in_force, None
        if was_in_force and self._on_revoke is not None:
            self._on_revoke(reason)
