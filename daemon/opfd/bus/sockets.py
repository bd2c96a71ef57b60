"""The client's side of the bus: a subscriber, a feed and a commander. Use each from one thread."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, Self

import msgspec
import zmq

from opfd.bus import endpoints
from opfd.bus.commands import READING
from opfd.bus.errors import refuse
from opfd.bus.keys import ClientKeys
from opfd.bus.link import BusLink, LinkState, ready
from opfd.bus.protocol import TOPICS, UNREADABLE, VERSION

Message = dict[str, Any]
Endpoints = str | Sequence[str]  # several are the daemons of one cluster
OnLink = Callable[[LinkState], object]

FIND_EVERY_S = 0.2  # how often several daemons are asked which is active
FIND_READER_S = 0.5

_DECODER = msgspec.msgpack.Decoder(Message)


class NoAnswer(TimeoutError):
    """The daemon is not there, or does not know this client's key."""


class Connection:
    """A link to each endpoint."""

    def __init__(
        self, kind: int, endpoint: Endpoints, keys: ClientKeys | None, on_link: OnLink | None, **options: int
    ) -> None:
        listed = [endpoint] if isinstance(endpoint, str) else list(dict.fromkeys(endpoint))
        if not listed:
            refuse("give at least one endpoint")
        self.endpoint = ", ".join(listed)
        new_socket = partial(self._new_socket, kind, keys, options)
        self._links = [BusLink(each, new_socket, on_link) for each in listed]

    @property
    def socket(self) -> zmq.Socket:
        """The first endpoint's, until its next redial."""
        return self._links[0].socket

    @property
    def links(self) -> list[LinkState]:
        """The state of each endpoint's link, as of the last call that sent or waited."""
        return [link.state for link in self._links]

    @property
    def refusal(self) -> str | None:
        """Why a link is not up, where that is more than a daemon that is down."""
        return next((link.cause for link in self.links if link.state in ("refused", "unresolved")), None)

    @property
    def hint(self) -> str:
        """The likely cause of a silence."""
        return self.refusal or "is the daemon running, and are the keys right?"

    def close(self) -> None:
        for link in self._links:
            link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _new_socket(self, kind: int, keys: ClientKeys | None, options: dict[str, int]) -> zmq.Socket:
        socket = endpoints.new_socket(zmq.Context.instance(), kind)
        for name, value in options.items():
            setattr(socket, name, value)
        if keys is not None:
            keys.secure(socket)
        return socket

    def _no_answer(self, timeout_s: float) -> NoAnswer:
        return NoAnswer(f"no answer from {self.endpoint} in {timeout_s:g} s: {self.hint}")


class Subscriber(Connection):
    """Receives what the daemon publishes. Only what is sent after it has joined reaches it."""

    def __init__(
        self,
        endpoint: Endpoints = endpoints.PUBLISH,
        topics: Iterable[str] = TOPICS,
        keys: ClientKeys | None = None,
        *,
        on_link: OnLink | None = None,
        queued: int = 1000,
    ) -> None:
        self._topics = {topic.encode() for topic in topics}
        self._turn = 0
        super().__init__(zmq.SUB, endpoint, keys, on_link, rcvhwm=queued)

    def receive(self, timeout_s: float | None = None) -> tuple[str, Message] | None:
        """The next topic and message, or None if the time runs out."""
        deadline = deadline_in(timeout_s)
        while received := self.receive_undecoded(deadline - time.monotonic()):
            if message := decode_message(received[2]):
                return received[1], message
        return None

    def receive_undecoded(self, timeout_s: float) -> tuple[str, str, bytes] | None:
        """The next message's endpoint, topic and payload."""
        deadline = deadline_in(timeout_s)
        while links := ready(self._links, deadline):
            self._turn += 1
            link = links[self._turn % len(links)]
            topic, *frames = link.socket.recv_multipart()
            if topic in self._topics and len(frames) == 1:  # ZeroMQ matches a topic by its prefix only
                return link.endpoint, topic.decode(), frames[0]
        return None

    def wait_until_joined(self, timeout_s: float = 10.0) -> Message:
        """Wait for a `status`, after which nothing is missed. What comes before it is discarded."""
        topics, deadline = self._topics, deadline_in(timeout_s)
        self._subscribe(topics | {b"status"})
        try:
            while received := self.receive(deadline - time.monotonic()):
                if received[0] == "status":
                    return received[1]
        finally:
            self._subscribe(topics)
        raise self._no_answer(timeout_s)

    def _subscribe(self, topics: set[bytes]) -> None:
        for link in self._links:
            for topic in topics - self._topics:
                link.socket.subscribe(topic)
            for topic in self._topics - topics:
                link.socket.unsubscribe(topic)
        self._topics = topics

    def _new_socket(self, kind: int, keys: ClientKeys | None, options: dict[str, int]) -> zmq.Socket:
        socket = super()._new_socket(kind, keys, options)
        for topic in self._topics:
            socket.subscribe(topic)
        return socket


class Feed(Connection):
    """Sends numbered telemetry as it is given. What is sent while no daemon listens is lost."""

    def __init__(
        self,
        endpoint: Endpoints = endpoints.TELEMETRY,
        source: str = "feed",
        keys: ClientKeys | None = None,
        *,
        on_link: OnLink | None = None,
    ) -> None:
        # Without `immediate`, the oldest messages would be queued for a daemon that is down.
        super().__init__(zmq.XPUB, endpoint, keys, on_link, immediate=1, xpub_verbose=1, xpub_nodrop=1)
        self.source = source
        self.seq = 0
        self.has_newcomer = False  # a daemon has subscribed since the last message
        self._joined: set[BusLink] = set()
        self._behind: set[BusLink] = set()  # those that have subscribed anew, or missed a message
        self._encoder = msgspec.msgpack.Encoder(enc_hook=lambda array: array.tolist())

    def wait_until_joined(self, timeout_s: float = 10.0) -> None:
        """Wait until a daemon has subscribed."""
        deadline = deadline_in(timeout_s)
        while self.note_subscriptions(0 if self._joined else deadline):
            pass
        if not self._joined:
            raise self._no_answer(timeout_s)

    def send(self, **fields: Any) -> int:
        """Send tables such as `loads={"bus": ..., "p_mw": ...}`, of lists or arrays. Returns the `seq`."""
        return self.deliver(self.encode(fields))

    def encode(self, fields: Message) -> bytes:
        """The next message."""
        header = {"v": VERSION, "source": self.source, "seq": self.seq + 1, "time": time.time()}
        return self._encoder.encode(header | fields)

    def deliver(self, payload: bytes, whole: Callable[[], bytes] | None = None) -> int:
        """Send the next message; to a daemon that may have missed any before it, `whole()` in its place."""
        while self.note_subscriptions(0):
            pass
        for link in self._joined:
            sent = whole() if whole and link in self._behind else payload
            try:
                link.socket.send(b"telemetry", zmq.SNDMORE | zmq.NOBLOCK)
            except zmq.Again:
                self._behind.add(link)
            else:
                link.socket.send(sent)
                self._behind.discard(link)
        self.seq, self.has_newcomer = self.seq + 1, False
        return self.seq

    def note_subscriptions(self, deadline: float) -> bool:
        """Wait for one to begin or end, and say whether any did."""
        links = ready(self._links, deadline)
        for link in links:
            if link.socket.recv().startswith(b"\x01"):
                self._joined.add(link)
                self._behind.add(link)
                self.has_newcomer = True
            else:
                self._joined.discard(link)
        return bool(links)


class Commander(Connection):
    """Sends commands, to the active one of several daemons. None is queued for a daemon that is down."""

    def __init__(
        self, endpoint: Endpoints = endpoints.COMMAND, keys: ClientKeys | None = None, timeout_s: float = 5.0
    ) -> None:
        # Relaxed and correlated: after a timeout the socket goes on, and the late reply is discarded.
        super().__init__(zmq.REQ, endpoint, keys, None, immediate=1, req_relaxed=1, req_correlate=1)
        self.timeout_s = timeout_s

    def ask(self, command: str, **fields: Any) -> Message:
        """The reply, whether `ok` or not. Raises `NoAnswer` if there is none in time.

        A command that may have been carried out is never sent again.
        """
        deadline = deadline_in(self.timeout_s)
        # A takeover is waited for, but what only reads can make do with a standby.
        patience = deadline_in(min(FIND_READER_S if command in READING else inf, 0.9 * self.timeout_s))
        while True:
            links = self._links if len(self._links) == 1 else self._active(patience, deadline)
            _, reply = next(_exchange(links, {"command": command, **fields}, deadline), (None, None))
            if reply is None:
                raise self._no_answer(self.timeout_s)
            if len(self._links) == 1 or reply.get("role") != "standby" or time.monotonic() >= patience:
                return reply

    def _active(self, patience: float, deadline: float) -> list[BusLink]:
        """The active daemon's link. Once patience is at an end, that of any daemon that has answered."""
        answered: list[BusLink] = []
        wait_s = FIND_EVERY_S
        while time.monotonic() < (patience if answered else deadline):
            until = min(deadline_in(wait_s), patience if answered else deadline)
            for link, reply in _exchange(self._links, {"command": "status"}, until):
                if reply["ok"] and reply["status"].get("role", "active") == "active":
                    return [link]
                answered = [link]
            time.sleep(max(0, min(until - time.monotonic(), FIND_EVERY_S)))
            wait_s = min(1.5 * wait_s, 1.0) if answered else 2 * wait_s  # for a daemon that is slow to answer
        return answered


def _exchange(links: list[BusLink], request: Message, deadline: float) -> Iterator[tuple[BusLink, Message]]:
    """Send a request on each link once it is up, and give the replies as they come."""
    unsent, waiting = list(links), list[BusLink]()
    while unsent or waiting:
        for link in ready(unsent, 0 if waiting else deadline, zmq.POLLOUT) if unsent else ():
            with suppress(zmq.Again):
                payload = msgspec.msgpack.encode({"v": VERSION, "time": time.time()} | request)
                link.socket.send(payload, zmq.NOBLOCK)
                unsent.remove(link)
                waiting.append(link)
        soon = min(deadline, deadline_in(0.005)) if unsent else deadline
        for link in ready(waiting, soon) if waiting else ():
            with suppress(zmq.Again):
                if reply := decode_message(link.socket.recv(zmq.NOBLOCK)):
                    waiting.remove(link)
                    yield link, reply
        if time.monotonic() >= deadline:
            return


def deadline_in(timeout_s: float | None) -> float:
    return inf if timeout_s is None else time.monotonic() + timeout_s


def decode_message(payload: bytes) -> Message | None:
    try:
        message = _DECODER.decode(payload)
    except UNREADABLE:
        return None
    return message if message.get("v") == VERSION else None
