"""The daemon's sockets. They are not thread-safe: the loop lock lets one thread at a time near them."""

import errno
import os
import socket as system_socket
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from opfcore import InputError, Network
from opfd.binding import bind_error
from opfd.bus import endpoints
from opfd.bus.commands import MAX_COMMAND_BYTES
from opfd.bus.keys import read_public_key
from opfd.bus.link import BusLink, LinkState
from opfd.bus.protocol import Rejected
from opfd.config import BusConfig
from opfd.service.authenticator import Authenticator

TOPIC = b"telemetry"

# ZeroMQ cuts a connection on a frame past its limit, and tells no one. Its limit is therefore well
# above ours, so that an ordinary oversized message is counted and its feed stays connected.
CUT_FACTOR = 16
MAX_SUBSCRIPTION_BYTES = 4096
QUEUE_BYTES = 16e6  # for each peer, in messages of the size that this network's have
QUEUED_COMMANDS = 100
MAX_ROUTE_FRAMES = 8

_IN, _MORE, _NOW, _EVENTS = int(zmq.POLLIN), int(zmq.SNDMORE), int(zmq.NOBLOCK), int(zmq.EVENTS)


class DaemonSockets:
    def __init__(self, config: BusConfig, network: Network) -> None:
        _require_safe(config)
        self._config = config
        self._context = zmq.Context()
        self._elements = len(network.buses) + len(network.gens) + len(network.branches)
        self._feed_keys = {feed: read_public_key(Path(file)) for feed, file in config.feed_keys.items()}
        self._inputs: list[zmq.Socket] = []
        self._feeds: list[BusLink] = []
        self.feed_changes: deque[LinkState] = deque(LinkState(feed, "connecting") for feed in config.feed)
        self.authenticator: Authenticator | None = None
        try:
            # Before any socket is bound: without it, CURVE lets in all who know the public key.
            self.authenticator = Authenticator(self._context, Path(config.keys)) if config.keys else None
            self._telemetry = self._bound(self._subscriber(), "telemetry")
            self._publish = self._bound(self._publisher(), "publish")
            self._command = self._bound(self._router(), "command")
            for feed in dict.fromkeys(config.feed):
                self._feeds.append(BusLink(feed, partial(self._feed_socket, feed), self.feed_changes.append))
        except BaseException:
            self.close()
            raise
        bound = {"telemetry": self._telemetry, "publish": self._publish, "command": self._command}
        self.endpoints = {name: socket.get_string(zmq.LAST_ENDPOINT) for name, socket in bound.items()}
        self._is_publishing = True
        self._list_inputs()

    def wait(self, timeout_s: float, wakeup: int) -> list[tuple[Any, int]]:
        """Sleep until a message comes, or the file `wakeup` can be read."""
        return zmq.zmq_poll([*self._polled, (wakeup, _IN)], int(timeout_s * 1000) + (timeout_s > 0))

    def telemetry(self) -> bytes | Rejected | None:
        """The next message, from each telemetry socket in turn."""
        for _ in self._inputs:
            socket = self._inputs[0]
            if len(self._inputs) > 1:
                self._inputs = [*self._inputs[1:], socket]
            if socket.get(_EVENTS) & _IN:  # type: ignore[operator]
                return self._read(socket)
        return None

    def publish(self, topic: bytes, payload: bytes) -> None:
        if self.authenticator is not None:
            self.drop_revoked_readers()
        self._publish.send(topic, _MORE)
        self._publish.send(payload)

    def command(self) -> tuple[list[bytes], list[bytes], bytes | None] | None:
        """The route back, the frames, and the sender's key."""
        if not self._command.get(_EVENTS) & _IN:  # type: ignore[operator]
            return None
        frames: list[bytes] = []
        last = None
        while last is None or last.more:
            last = self._command.recv(_NOW, copy=False)
            if len(frames) <= MAX_ROUTE_FRAMES:
                frames.append(last.bytes)
        # A REQ socket ends its route with an empty frame; a DEALER may.
        end = frames.index(b"") + 1 if b"" in frames[:-1] else 1
        return frames[:end], frames[end:], _key_of(last) if self.authenticator else None

    def reply(self, route: list[bytes], payload: bytes) -> None:
        self._command.send_multipart([*route, payload], _NOW)

    def reconnect(self) -> list[Rejected]:
        """Redial each feed that is down, and say which were cut off."""
        lost = []
        for feed in self._feeds:
            cuts = feed.cuts
            if feed.tend():
                self._list_inputs()
            if feed.cuts > cuts:
                cause = f"{feed.endpoint} sent a frame too large to read, or broke the protocol"
                lost.append(Rejected("oversized", cause))
        return lost

    def drop_revoked_readers(self) -> None:
        """ZeroMQ cannot close one peer's connection. So all are closed, and those still listed come back."""
        if self.authenticator is not None and self.authenticator.has_revoked_reader:
            self.authenticator.has_revoked_reader = self._is_publishing = False
            self._publish.close()
            self._publish = self._publisher()
            self._publish.ipv6 = "[" in self._config.publish
            self.authenticator.guard(self._publish, "publish")
        if not self._is_publishing:
            with suppress(zmq.ZMQError):  # the port is freed a moment later
                self._publish.bind(self.endpoints["publish"])
                self._is_publishing = True

    def close(self) -> None:
        for feed in self._feeds:
            feed.close()
        if self.authenticator is not None:
            self.authenticator.close()
        self._context.destroy()

    def _read(self, socket: zmq.Socket) -> bytes | Rejected:
        topic = last = socket.recv(_NOW, copy=False)
        count = 1
        while last.more:
            last, count = socket.recv(_NOW, copy=False), count + 1
        if count != 2:
            return Rejected("frames", f"a message has 2 frames, the topic and the map; this has {count}")
        if topic.bytes != TOPIC:
            return Rejected("frames", f"the topic is {topic.bytes[:40]!r}, not {TOPIC!r}")
        if (
            self.authenticator
            and socket.curve_server
            and not self.authenticator.keys.name_of(_key_of(last), "feed")
        ):
            return Rejected("key", "the sender's key is no longer listed")
        if len(last) > (most := round(self._config.max_message_mb * 1e6)):
            return Rejected("oversized", f"{len(last)} bytes are more than the limit of {most}")
        return last.bytes

    def _list_inputs(self) -> None:
        self._inputs = [self._telemetry, *(feed.socket for feed in self._feeds)]
        self._polled: list[tuple[Any, int]] = [(socket, _IN) for socket in (*self._inputs, self._command)]

    def _subscriber(self) -> zmq.Socket:
        socket = endpoints.new_socket(self._context, zmq.SUB)
        socket.maxmsgsize = round(CUT_FACTOR * self._config.max_message_mb * 1e6)
        socket.rcvhwm = _queue_length(message_bytes=10 * self._elements, least=32, most=10_000)
        socket.subscribe(TOPIC)
        return socket

    def _publisher(self) -> zmq.Socket:
        socket = endpoints.new_socket(self._context, zmq.PUB)
        socket.maxmsgsize = MAX_SUBSCRIPTION_BYTES
        socket.sndhwm = _queue_length(message_bytes=70 * self._elements, least=32, most=1000)
        socket.linger = 200  # ms, for the last messages to leave
        return socket

    def _router(self) -> zmq.Socket:
        socket = endpoints.new_socket(self._context, zmq.ROUTER)
        socket.maxmsgsize = CUT_FACTOR * MAX_COMMAND_BYTES
        socket.rcvhwm = socket.sndhwm = QUEUED_COMMANDS
        socket.router_handover = 1  # a peer that comes back under its identity replaces its dead connection
        socket.linger = 200
        return socket

    def _bound(self, socket: zmq.Socket, name: str) -> zmq.Socket:
        endpoint = getattr(self._config, name)
        socket.ipv6 = "[" in endpoint
        if self.authenticator is not None:
            self.authenticator.guard(socket, name)
        try:
            _require_unused_ipc(endpoint)
            socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except zmq.ZMQError as error:
            hint = ". Is another daemon running?" if error.errno == errno.EADDRINUSE else ""
            raise bind_error(
                error.errno, f"cannot bind --{name} to {endpoint}: {zmq.strerror(error.errno or 0)}{hint}"
            ) from None
        return socket

    def _feed_socket(self, endpoint: str) -> zmq.Socket:
        socket = self._subscriber()
        if self.authenticator is not None and endpoint in self._feed_keys:
            self.authenticator.trust(socket, self._feed_keys[endpoint])
        elif self.authenticator is not None:
            self.authenticator.guard(socket, "telemetry")
        return socket


def _key_of(frame: zmq.Frame) -> bytes:
    with suppress(zmq.ZMQError):
        return str(frame.get("User-Id")).encode()
    return b""


def _queue_length(message_bytes: int, least: int, most: int) -> int:
    return max(least, min(most, int(QUEUE_BYTES / message_bytes)))


def _require_safe(config: BusConfig) -> None:
    named = [(f"--{name}", getattr(config, name)) for name in ("telemetry", "publish", "command")]
    for flag, endpoint in named + [("--feed", feed) for feed in config.feed]:
        endpoints.require_endpoint(endpoint)
        if flag != "--feed" and not (config.keys or config.insecure or endpoints.is_local(endpoint)):
            raise InputError(
                f"{flag} {endpoint} can be reached from other machines, and there are no keys: "
                "give --keys (see `opfd keygen`), or --insecure to let anyone in"
            )
    for feed in config.feed_keys:
        if feed not in config.feed or not config.keys:
            raise InputError(f"bus.feed_keys names {feed}, which needs both --keys and --feed {feed}")


def _require_unused_ipc(endpoint: str) -> None:
    """ZeroMQ would remove whatever is at the path: a running daemon's socket, or a user's file."""
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or not os.path.exists(path):
        return
    if not Path(path).is_socket():
        raise zmq.ZMQError(errno.EEXIST)
    with system_socket.socket(system_socket.AF_UNIX) as probe:
        if probe.connect_ex(path) == 0:
            raise zmq.ZMQError(errno.EADDRINUSE)
