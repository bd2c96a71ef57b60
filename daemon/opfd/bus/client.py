"""A typed client for the end of the loop: it hands over only setpoints that are fit to apply."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from typing import Literal, Self

import msgspec
from msgspec import Struct

from opfd.bus import endpoints
from opfd.bus.keys import ClientKeys
from opfd.bus.protocol import Mode
from opfd.bus.sockets import Subscriber

REMEMBERED_RUNS = 100


class GenSetpoints(Struct, frozen=True):
    id: list[int]
    p_mw: list[float]
    q_mvar: list[float]
    vm_pu: list[float]


class BranchSetpoints(Struct, frozen=True):
    id: list[int]
    tap: list[float]
    shift_deg: list[float]


class ShuntSetpoints(Struct, frozen=True):
    bus: list[int]
    b_mvar: list[float]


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


class SetpointFilter:
    """Passes setpoints that are closed-loop, unexpired, in order, and from one run.

    It turns to another run only when the last setpoints it passed have expired, and never turns back.
    """

    def __init__(self) -> None:
        self.ignored: Counter[str] = Counter()  # by reason
        self._run: str | None = None
        self._seq, self._valid_until = 0, 0.0
        self._left: deque[str | None] = deque(maxlen=REMEMBERED_RUNS)

    def follows(self, setpoints: Setpoints) -> bool:
        """Whether they are from the run whose setpoints were last passed."""
        return setpoints.run == self._run

    def passes(self, setpoints: Setpoints, now: float) -> bool:
        if (reason := self._fault(setpoints, now)) is not None:
            self.ignored[reason] += 1
            if self.follows(setpoints):
                self._seq = max(self._seq, setpoints.seq)
            return False
        if not self.follows(setpoints):
            self._left.append(self._run)
        self._run, self._seq, self._valid_until = setpoints.run, setpoints.seq, setpoints.valid_until
        return True

    def _fault(self, setpoints: Setpoints, now: float) -> str | None:
        if self.follows(setpoints):
            if setpoints.seq <= self._seq:
                return "out_of_order"
        elif now <= self._valid_until or setpoints.run in self._left:
            return "other_run"
        if setpoints.mode != "closed_loop":
            return "advisory"
        return None if now <= setpoints.valid_until else "expired"


class SetpointClient:
    """Iterate over it, and apply each item. Use it from one thread."""

    def __init__(self, endpoint: str = endpoints.PUBLISH, keys: ClientKeys | None = None) -> None:
        self._subscriber = Subscriber(endpoint, ["setpoints"], keys)
        self._filter = SetpointFilter()
        self.ignored = self._filter.ignored

    def wait_until_joined(self, timeout_s: float = 10.0) -> None:
        self._subscriber.wait_until_joined(timeout_s)

    def receive(self, timeout_s: float | None = None) -> Setpoints | None:
        """The newest setpoints that are fit to apply, or None if there are none in time."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        newest: Setpoints | None = None
        while True:
            left_s = 0 if newest else deadline and deadline - time.monotonic()
            if (received := self._subscriber.receive(left_s)) is None:
                return newest
            try:
                setpoints = msgspec.convert(received[1], Setpoints)
            except msgspec.ValidationError:
                self.ignored["malformed"] += 1
                continue
            if self._filter.passes(setpoints, time.time()):
                newest = setpoints
            elif newest and setpoints.run == newest.run and setpoints.seq > newest.seq:
                newest = None  # the loop was opened since

    def __iter__(self) -> Iterator[Setpoints]:
        while (setpoints := self.receive()) is not None:
            yield setpoints

    def close(self) -> None:
        self._subscriber.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
