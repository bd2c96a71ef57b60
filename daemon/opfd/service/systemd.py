"""Tells systemd that the daemon is starting, ready or alive. Outside systemd it does nothing."""

import os
import socket
from contextlib import suppress
from math import inf

START_EXTENSION_US = 30_000_000  # asked for again each second, while kernels compile and the first solve runs


class SystemdNotifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period_us, watched = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
        is_watched = period_us.isdigit() and watched in (None, str(os.getpid()))
        self._period_s = min(int(period_us) / 4e6, 1.0) if is_watched else inf
        self._pinged_at = -inf

    def starting(self) -> None:
        self._send(f"EXTEND_TIMEOUT_USEC={START_EXTENSION_US}")

    def ready(self) -> None:
        self._send("READY=1")

    def alive(self, steady: float) -> None:
        if self._period_s < inf and steady - self._pinged_at >= self._period_s:
            self._pinged_at = steady
            self._send("WATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)
