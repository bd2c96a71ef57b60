"""The web application: the page's files, the socket that keeps it live, and its commands."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from opfd.bus.sockets import Commander, Message, NoAnswer
from opfd.dashboard.access import Access
from opfd.dashboard.broadcaster import Broadcaster
from opfd.dashboard.outages import OutageReplies, outage_part
from opfd.dashboard.parts import pack

STATIC = Path(__file__).parent / "static"

MOST_PAGES = 200
MAX_REQUEST_BYTES = 4096
PING_S = 30.0  # frees the place of a page whose machine has gone without a word

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


class PageCommand(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """All that a page may ask of the daemon."""

    command: Literal["ack", "shelve", "unshelve", "mode", "manual", "override", "release", "handover"]
    alarm: str | None = None
    duration_s: float | None = None
    reason: str | None = None
    mode: str | None = None
    table: str | None = None
    id: Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)] | None = None
    column: str | None = None
    value: bool | float | None = None
    manual: bool | None = None
    to: str | None = None


class _Routes:
    def __init__(self, broadcaster: Broadcaster, access: Access, connect: Callable[[], Commander]) -> None:
        self._broadcaster, self._access, self._connect = broadcaster, access, connect
        self._outages = OutageReplies(self._ask)

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._access.require_reader(request)
        return await handler(request)

    async def page(self, request: web.Request) -> web.StreamResponse:
        response = web.Response(body=(STATIC / "index.html").read_bytes(), content_type="text/html")
        if self._access.is_exposed:
            response.set_cookie(*self._access.cookie, httponly=True, samesite="Lax")
        return response

    async def live(self, request: web.Request) -> web.StreamResponse:
        """Each message from the page asks for the changes, so that it is sent no more than it can draw."""
        if self._broadcaster.pages >= MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{MOST_PAGES} pages are open already.")
        # Compression would be work for each page again.
        socket = web.WebSocketResponse(compress=False, heartbeat=PING_S, max_msg_size=MAX_REQUEST_BYTES)
        sent: dict[str, bytes] = {}
        self._broadcaster.pages += 1
        try:
            with suppress(ConnectionError):
                await socket.prepare(request)
                while (await socket.receive()).type is WSMsgType.TEXT:
                    for part in await self._broadcaster.changes(sent):
                        await socket.send_bytes(part)
                    await socket.send_str("")
        finally:
            self._broadcaster.pages -= 1
        return socket

    async def outage(self, request: web.Request) -> web.StreamResponse:
        """It changes nothing, so whoever may read may ask."""
        try:
            reply = await self._outages.get(request.query.get("name", ""))
        except NoAnswer as error:
            raise web.HTTPGatewayTimeout(text=str(error)) from None
        if not reply["ok"]:
            raise web.HTTPConflict(text=reply["error"])
        conditions = self._broadcaster.conditions
        if conditions is None or conditions.network["version"] != reply["outage"]["network_version"]:
            raise web.HTTPConflict(text="the network is changing")
        return web.Response(body=pack("outage", outage_part(reply["outage"], conditions)))

    async def command(self, request: web.Request) -> web.StreamResponse:
        self._access.require_operator(request)
        try:
            command = msgspec.json.decode(await request.read(), type=PageCommand)
            reply = await asyncio.to_thread(self._ask, msgspec.to_builtins(command))
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise web.HTTPBadRequest(text=f"Not a command: {error}") from None
        except NoAnswer as error:
            raise web.HTTPGatewayTimeout(text=str(error)) from None
        if not reply["ok"]:
            raise web.HTTPConflict(text=reply["error"])
        if command.manual is False and reply["manual"]:
            return web.Response(text="It stays manual, because telemetry says so.")
        return web.Response(status=204)

    def _ask(self, fields: Message) -> Message:
        # A connection of its own: no command waits behind another, to run later than its sender thinks.
        with self._connect() as commander:
            return commander.ask(**fields)


def make_app(broadcaster: Broadcaster, access: Access, connect: Callable[[], Commander]) -> web.Application:
    routes = _Routes(broadcaster, access, connect)
    app = web.Application(middlewares=[routes.admit], client_max_size=MAX_REQUEST_BYTES)
    app.router.add_get("/", routes.page)
    app.router.add_get("/live", routes.live)
    app.router.add_get("/outage", routes.outage)
    app.router.add_post("/command", routes.command)
    app.router.add_static("/static", STATIC)
    app.on_response_prepare.append(_add_headers)
    return app


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
