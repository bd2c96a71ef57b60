"""The client's side of the bus: a subscriber, a feed and a commander. Use each from one thread."""

import time
from collections.abc import Iterable
from typing import Any, Self

import msgspec
import zmq

from opfd.bus import endpoints
from opfd.bus.errors import refuse
from opfd.bus.keys import ClientKeys
from opfd.bus.protocol import TOPICS, UNREADABLE, VERSION

Message = dict[str, Any]

_DECODER = msgspec.msgpack.Decoder(Message)


class NoAnswer(TimeoutError):
    """The daemon is not there, or does not know this client's key."""


class _Connection:
    def __init__(self, kind: int, endpoint: str, keys: ClientKeys | None, **options: int) -> None:
        endpoints.require_endpoint(endpoint)
        self.endpoint = endpoint
        self.socket = endpoints.new_socket(zmq.Context.instance(), kind, endpoint)
        for name, value in options.items():
            setattr(self.socket, name, value)
        if keys is not None:
            keys.secure(self.socket)
        try:
            self.socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            refuse(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}")

    def close(self) -> None:
        self.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wait(self, deadline: float | None, event: int = zmq.POLLIN) -> bool:
        left_ms = None if deadline is None else max(0, round(1000 * (deadline - time.monotonic())))
        return bool(self.socket.poll(left_ms, event))

    def _no_answer(self, timeout_s: float) -> NoAnswer:
        return NoAnswer(
            f"no answer from {self.endpoint} in {timeout_s:g} s: is the daemon running, with these keys?"
        )


class Subscriber(_Connection):
    """Receives what the daemon publishes. Only what is sent after it has joined reaches it."""

    def __init__(
        self,
        endpoint: str = endpoints.PUBLISH,
        topics: Iterable[str] = TOPICS,
        keys: ClientKeys | None = None,
    ) -> None:
        super().__init__(zmq.SUB, endpoint, keys)
        self._topics = {topic.encode() for topic in topics}
        for topic in self._topics:
            self.socket.subscribe(topic)

    def receive(self, timeout_s: float | None = None) -> tuple[str, Message] | None:
        """The next topic and message, or None if the time runs out."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        while self._wait(deadline):
            topic, *frames = self.socket.recv_multipart()
            # ZeroMQ matches a topic by its prefix only.
            if topic in self._topics and len(frames) == 1 and (message := decode_message(frames[0])):
                return topic.decode(), message
        return None

    def wait_until_joined(self, timeout_s: float = 10.0) -> Message:
        """Wait for a `status`, after which nothing is missed. What comes before it is discarded."""
        topics, self._topics = self._topics, {b"status"}
        self.socket.subscribe(b"status")
        try:
            received = self.receive(timeout_s)
        finally:
            self._topics = topics
            self.socket.unsubscribe(b"status")
        if received is None:
            raise self._no_answer(timeout_s)
        return received[1]


class Feed(_Connection):
    """Sends numbered telemetry. What is sent while no daemon listens is lost."""

    def __init__(
        self, endpoint: str = endpoints.TELEMETRY, source: str = "feed", keys: ClientKeys | None = None
    ) -> None:
        super().__init__(zmq.XPUB, endpoint, keys)
        self.source = source
        self.seq = 0
        self._joined = False
        self._encoder = msgspec.msgpack.Encoder(enc_hook=lambda array: array.tolist())

    def wait_until_joined(self, timeout_s: float = 10.0) -> None:
        """Wait until the daemon has subscribed."""
        deadline = time.monotonic() + timeout_s
        while self._wait(0 if self._joined else deadline):
            self._joined = self.socket.recv().startswith(b"\x01")
        if not self._joined:
            raise self._no_answer(timeout_s)

    def send(self, **fields: Any) -> int:
        """Send tables such as `loads={"bus": ..., "p_mw": ...}`, of lists or arrays. Returns the `seq`."""
        self.seq += 1
        header = {"v": VERSION, "source": self.source, "seq": self.seq, "time": time.time()}
        payload = self._encoder.encode(header | fields)
        self.socket.send(b"telemetry", zmq.SNDMORE)
        self.socket.send(payload)
        return self.seq


class Commander(_Connection):
    """Sends commands. One that finds no daemon is not queued for the next that comes."""

    def __init__(
        self, endpoint: str = endpoints.COMMAND, keys: ClientKeys | None = None, timeout_s: float = 5.0
    ) -> None:
        # Relaxed and correlated: after a timeout the socket goes on, and the late reply is discarded.
        super().__init__(zmq.REQ, endpoint, keys, immediate=1, req_relaxed=1, req_correlate=1)
        self.timeout_s = timeout_s

    def ask(self, command: str, **fields: Any) -> Message:
        """The reply, whether `ok` or not. Raises `NoAnswer` if there is none in time."""
        deadline, sent = time.monotonic() + self.timeout_s, False
        while not sent and self._wait(deadline, zmq.POLLOUT):
            request = {"v": VERSION, "time": time.time(), "command": command, **fields}
            try:
                self.socket.send(msgspec.msgpack.encode(request), zmq.NOBLOCK)
                sent = True
            except zmq.Again:
                if time.monotonic() > deadline:
                    break
        while sent and self._wait(deadline):
            try:
                if reply := decode_message(self.socket.recv(zmq.NOBLOCK)):
                    return reply
            except zmq.Again:
                continue
        raise self._no_answer(self.timeout_s)


def decode_message(payload: bytes) -> Message | None:
    try:
        message = _DECODER.decode(payload)
    except UNREADABLE:
        return None
    return message if message.get("v") == VERSION else None
