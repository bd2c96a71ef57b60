"""The addresses behind an endpoint's host name.

ZeroMQ would look a name up on its one I/O thread, where a slow answer stops every other connection, and
for one address family only. So it is given numeric addresses alone.
"""

import ipaddress
import re
import socket
import threading

FIRST_LOOKUP_S = 0.1  # a name that is known at once is dialled at once

_NAMED = re.compile(r"(?P<head>tcp://(?:[^;]*;)?)(?P<host>[\w.-]+):(?P<port>\d+)")


class Addresses:
    """Gives each address in turn. A lookup runs on a thread of its own, and one that fails loses nothing."""

    def __init__(self, endpoint: str) -> None:
        self.failure: str | None = None  # of the last lookup
        self._named = (
            named if (named := _NAMED.fullmatch(endpoint)) and not _is_numeric(named["host"]) else None
        )
        self._known = [] if self._named else [endpoint]
        self._last: str | None = None
        self._lookup: threading.Thread | None = None
        self.refresh()
        if self._lookup is not None:
            self._lookup.join(FIRST_LOOKUP_S)

    def __len__(self) -> int:
        return len(self._known)

    def next(self) -> str | None:
        """The endpoint to try now. None until the name has been found."""
        if known := self._known:
            self._last = known[(known.index(self._last) + 1) % len(known) if self._last in known else 0]
        return self._last

    def refresh(self) -> None:
        if self._named and not (self._lookup and self._lookup.is_alive()):
            self._lookup = threading.Thread(target=self._look_up, args=self._named.groups(), daemon=True)
            self._lookup.start()

    def _look_up(self, head: str, host: str, port: str) -> None:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            self.failure = f"cannot look up {host}: {getattr(error, 'strerror', None) or error}"
            return
        # IPv4 first, since a daemon that is bound to 0.0.0.0 or to localhost has no other.
        hosts = sorted(dict.fromkeys(str(entry[4][0]) for entry in found), key=lambda each: ":" in each)
        self._known = [f"{head}[{each}]:{port}" if ":" in each else f"{head}{each}:{port}" for each in hosts]
        self.failure = None


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
