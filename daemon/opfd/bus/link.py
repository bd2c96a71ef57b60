"""An outgoing connection that heals, and knows its state.

ZeroMQ reconnects by itself, except after a refused handshake or a protocol error, and then it says nothing.
A link therefore watches its socket, and replaces one that has been down for a second.
"""

import itertools
import logging
import time
import weakref
from collections.abc import Callable, Sequence
from math import ceil, inf
from typing import Literal, NamedTuple

import zmq
from zmq.utils.monitor import parse_monitor_message

from opfd.bus import endpoints
from opfd.bus.addresses import Addresses
from opfd.bus.errors import refuse

State = Literal["connecting", "up", "down", "refused", "unresolved"]

REDIAL_S = 1.0
TEND_EVERY_S = 0.1  # while waiting

_REFUSALS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the key is not listed",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one end has keys, or the other end is no such socket",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the handshake was not finished: is the server's key right?",
}
_EVENTS = (
    zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED
) | sum(_REFUSALS)
_monitor_numbers = itertools.count()


class LinkState(NamedTuple):
    endpoint: str
    state: State
    cause: str = ""  # unless it is up

    def __str__(self) -> str:
        return f"{self.endpoint} is {self.state}" + (f": {self.cause}" if self.cause else "")


def log_link(link: LinkState) -> None:
    """What a typed client does with a change, unless it is told otherwise."""
    logging.getLogger("opfd.bus").log(logging.INFO if link.state == "up" else logging.WARNING, "%s", link)


class BusLink:
    """`socket` is another object after a redial, so ask for it at each use. Use it from one thread."""

    socket: zmq.Socket
    _monitor: zmq.Socket
    _was_cut: bool

    def __init__(
        self,
        endpoint: str,
        new_socket: Callable[[], zmq.Socket],
        on_change: Callable[[LinkState], object] | None = None,
    ) -> None:
        endpoints.require_endpoint(endpoint)
        self.endpoint, self._new_socket, self._on_change = endpoint, new_socket, on_change
        self.state = LinkState(endpoint, "connecting")
        self.cuts = 0  # connections that ZeroMQ ended for a protocol error, such as a frame past its limit
        self._addresses = Addresses(endpoint)
        self._dial()

    @property
    def is_up(self) -> bool:
        return self.state.state == "up"

    def tend(self) -> bool:
        """Catch up with the connection's events, and redial if it is time. Says whether it did."""
        while int(self._monitor.get(zmq.EVENTS)) & zmq.POLLIN:
            self._note(parse_monitor_message(self._monitor.recv_multipart())["event"])
        if self._address is None:
            if self._addresses.failure:
                self._change("unresolved", self._addresses.failure)
            if self._addresses:
                self._redial_at = -inf
        if time.monotonic() < self._redial_at or self.socket.poll(0):  # what has arrived is read first
            return False
        self.cuts += self._was_cut
        self._addresses.refresh()
        self.close()
        self._dial()
        return True

    def close(self) -> None:
        self._close()

    def _dial(self) -> None:
        self.socket, self._address = self._new_socket(), self._addresses.next()
        self.socket.ipv6 = "[" in (self._address or "")
        self._redial_at, self._was_cut, self._was_connected = time.monotonic() + REDIAL_S, False, False
        name = f"inproc://opfd-link-{next(_monitor_numbers)}"
        self.socket.monitor(name, _EVENTS)
        self._monitor = self.socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a monitor that is full, or gone, blocks ZeroMQ's I/O thread
        self._monitor.connect(name)
        self._close = weakref.finalize(self, _close, self.socket, self._monitor)
        self._close.atexit = False
        try:
            if self._address is not None:
                self.socket.connect(self._address)
        except zmq.ZMQError as error:
            self.close()
            refuse(f"cannot connect to {self.endpoint}: {zmq.strerror(error.errno or 0)}")

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_CONNECTED:  # the handshake has a time limit of its own
            self._redial_at, self._was_connected = inf, True
        elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._change("up")
        elif event in _REFUSALS:
            self._change("refused", _REFUSALS[event])
        elif event == zmq.EVENT_DISCONNECTED:
            self._redial_at, self._was_cut = time.monotonic() + REDIAL_S, self.is_up
            if self.is_up:
                self._change("down", "the connection was lost")
        else:  # ZeroMQ will try again
            if not self._was_connected and self.state.state != "down":
                self._change("down", "nothing listens there, or it cannot be reached")
            self._was_cut = self._was_connected = False

    def _change(self, state: State, cause: str = "") -> None:
        before, self.state = self.state, LinkState(self.endpoint, state, cause)
        # The two ends race to hang up, so one refusal can have either of two causes.
        if self._on_change is not None and state != before.state:
            self._on_change(self.state)


def ready(links: Sequence[BusLink], deadline: float, event: int = zmq.POLLIN) -> list[BusLink]:
    """Those with the event, as soon as there is one; none at the deadline (monotonic clock)."""
    while True:
        for link in links:
            link.tend()
        wait_ms = ceil(1000 * max(0, min(deadline - time.monotonic(), TEND_EVERY_S)))
        woken = dict(zmq.zmq_poll([(link.socket, event) for link in links], wait_ms))
        if woken or time.monotonic() >= deadline:
            return [link for link in links if link.socket in woken]


def _close(socket: zmq.Socket, monitor: zmq.Socket) -> None:
    if not socket.closed:
        socket.monitor(None, 0)
    monitor.close(0)
    socket.close()
