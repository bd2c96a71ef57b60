"""The default endpoints, and what every socket on the bus has in common."""

import ipaddress
from typing import TYPE_CHECKING

from opfd.bus.errors import refuse

if TYPE_CHECKING:
    import zmq

TELEMETRY = "tcp://127.0.0.1:5601"
PUBLISH = "tcp://127.0.0.1:5602"
COMMAND = "tcp://127.0.0.1:5603"

# A peer that acknowledges nothing for this long is dropped. Otherwise TCP doubles its pause at each
# retransmission, and stays silent after an outage for about as long as the outage lasted.
DEAD_PEER_S = 5
_KEEPALIVE_IDLE_S, _KEEPALIVE_INTERVAL_S = 2, 1
_MAX_RECONNECT_MS = 400


def new_socket(context: "zmq.Context", kind: int) -> "zmq.Socket":
    """A socket that never blocks an exit, and notices a dead peer.

    It uses TCP keepalive: ZeroMQ's own heartbeats can abort the process when a queue is full.
    """
    socket = context.socket(kind)
    socket.linger = 0
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = _KEEPALIVE_IDLE_S
    socket.tcp_keepalive_intvl = _KEEPALIVE_INTERVAL_S
    socket.tcp_keepalive_cnt = (DEAD_PEER_S - _KEEPALIVE_IDLE_S) // _KEEPALIVE_INTERVAL_S
    socket.tcp_maxrt = socket.handshake_ivl = 1000 * DEAD_PEER_S
    socket.reconnect_ivl_max = _MAX_RECONNECT_MS
    return socket


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host in ("localhost", "lo", "lo0")


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach a socket that is bound there."""
    transport, _, address = endpoint.partition("://")
    return transport == "ipc" or (transport == "tcp" and is_loopback(address.rpartition(":")[0]))


def require_endpoint(endpoint: str) -> None:
    """ZeroMQ takes a port of 70000 or of 5601x for some other port, so the form is checked here."""
    transport, _, address = endpoint.partition("://")
    host, _, port = address.rpartition(":")
    is_port = port == "*" or (port.isascii() and port.isdigit() and int(port) < 2**16)
    if not ((transport == "ipc" and address) or (transport == "tcp" and host and is_port)):
        refuse(f"{endpoint!r} is not an endpoint: write tcp://HOST:PORT or ipc://PATH")
