"""A typed client for the `security` topic."""

from typing import Literal

import msgspec
from msgspec import Struct

from opfd.bus import endpoints
from opfd.bus.keys import ClientKeys
from opfd.bus.link import log_link
from opfd.bus.sockets import Endpoints, OnLink, Subscriber
from opfd.bus.topic_client import TopicClient

QUEUED = 50  # messages, each of which can be megabytes


class OutageColumns(Struct, frozen=True):
    """An outage that is `unsolved` has None for its loading and voltages."""

    name: list[str]
    status: list[Literal["secure", "violated", "unsolved"]]
    worst_loading: list[float | None]  # share of the emergency rating
    worst_branch: list[int]
    vm_min_pu: list[float | None]
    vm_max_pu: list[float | None]
    lost_load_mw: list[float | None]
    lost_gen_mw: list[float | None]


class ViolationAfterOutage(Struct, frozen=True):
    outage: str
    kind: str
    element: str
    element_id: int
    value: float
    limit: float
    unit: str
    penalty: float


class PairPrice(Struct, frozen=True):
    outage: str
    kind: str
    element: str
    element_id: int
    limit: float
    unit: str
    price: float


class SecurityMessage(Struct, frozen=True):
    run: str
    seq: int
    time: float
    mode: Literal["monitor", "enforce"]
    status: Literal["secure", "violated", "failed"]
    at: Literal["estimate", "setpoints"]
    based_on: dict[str, int]
    as_of: float  # Unix seconds: when the daemon had that telemetry
    age_s: float  # at `time`
    outdated: bool  # something has switched since
    solve_ms: float
    outages: OutageColumns
    violations: list[ViolationAfterOutage]
    # With `enforce`:
    watched: int = 0
    cost: float | None = None
    binding: list[PairPrice] = []


class SecurityClient(TopicClient[SecurityMessage]):
    """Iterate over it for the result of each sweep. Use it from one thread."""

    def __init__(
        self,
        endpoint: Endpoints = endpoints.PUBLISH,
        keys: ClientKeys | None = None,
        *,
        on_link: OnLink = log_link,
    ) -> None:
        self._subscriber = Subscriber(endpoint, ["security"], keys, on_link=on_link, queued=QUEUED)

    def receive(self, timeout_s: float | None = None) -> SecurityMessage | None:
        """The newest that has come, or None if none comes in time."""
        received = self._subscriber.receive(timeout_s)
        while received and (newer := self._subscriber.receive(0)):
            received = newer
        return msgspec.convert(received[1], SecurityMessage) if received else None
