"""Serves the dashboard until it is told to stop."""

import asyncio
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlencode

from aiohttp import web

from opfcore import InputError
from opfd.binding import bind_error
from opfd.dashboard.access import Access
from opfd.dashboard.broadcaster import Broadcaster

SHUTDOWN_S = 0.2  # an open page never finishes by itself, so there is no use in waiting


def listen(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 2**16):
        raise InputError(f"--http {address!r} is not an address: write HOST:PORT, such as 127.0.0.1:5680")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "this machine has no such name"
        raise bind_error(number, f"cannot listen on {address}: {cause}; choose another with --http") from None


def page_url(listener: socket.socket, access: Access, *, with_token: bool) -> str:
    host, port = listener.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    origin = access.origins[0] if access.origins else f"http://{host}:{port}"
    return (
        f"{origin}/?{urlencode({'token': access.token})}"
        if access.needs_token and with_token
        else f"{origin}/"
    )


async def serve(
    app: web.Application, broadcaster: Broadcaster, listener: socket.socket, announce: Callable[[], None]
) -> None:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_S)
    await runner.setup()
    # Should the broadcaster ever fail, the server ends with it rather than serve a frozen picture.
    refreshing = asyncio.create_task(broadcaster.keep_fresh())
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, refreshing.cancel)
    try:
        await web.SockSite(runner, listener).start()
        announce()
        with suppress(asyncio.CancelledError):
            await refreshing
    finally:
        await runner.cleanup()
