"""CURVE on the daemon's sockets: which listed keys each of them lets in."""

import logging
from collections import deque
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from opfd.bus.keys import ClientKeys, KeyFolder
from opfd.core.handlers import Sender

ROLES_AT = {"telemetry": ("feed",), "publish": ("read", "query", "command"), "command": ("query", "command")}


class Authenticator:
    def __init__(self, context: zmq.Context, folder: Path) -> None:
        self.keys = KeyFolder.read(folder)
        self.refused: deque[tuple[str, str]] = deque(maxlen=100)  # the socket and the key
        self.has_revoked_reader = False  # who may still be connected
        self._readers: set[bytes] = set()  # the keys that have been let in to subscribe
        self._public, self._secret = self.keys.public, self.keys.secret
        quiet = logging.getLogger(__name__)
        quiet.disabled = True
        self._thread = ThreadAuthenticator(context, log=quiet)
        self._thread.start()
        # A domain for each socket, by name: '*' matches only a socket that has none.
        for name in ROLES_AT:
            self._thread.configure_curve_callback(name, self)

    def adopt(self, keys: KeyFolder) -> bool:
        """Take the lists, and say whether the daemon's own pair, which cannot change live, is the same."""
        self.keys = keys
        if revoked := {key for key in self._readers.copy() if not keys.name_of(key, *ROLES_AT["publish"])}:
            self._readers -= revoked
            self.has_revoked_reader = True
        return keys.public == self._public

    def guard(self, socket: zmq.Socket, name: str) -> None:
        socket.curve_secretkey, socket.curve_server = self._secret, True
        socket.zap_domain = name.encode()

    def trust(self, socket: zmq.Socket, publisher_key: bytes) -> None:
        """Connect as a client, to a publisher that is a CURVE server itself."""
        ClientKeys(self._public, self._secret, publisher_key).secure(socket)

    def callback(self, domain: str, key: bytes) -> bool:
        """Asked by the authenticator, on its thread, at each handshake."""
        if self.keys.name_of(key, *ROLES_AT[domain]) is None:
            self.refused.append((domain, key.decode()))
            return False
        if domain == "publish":
            self._readers.add(key)
        return True

    def sender(self, key: bytes) -> Sender | None:
        """None for a key that was taken off the lists after it connected."""
        name = self.keys.name_of(key, "command", "query")
        return None if name is None else Sender(key.decode(), name, key in self.keys.names["command"])

    def close(self) -> None:
        self._thread.stop()
