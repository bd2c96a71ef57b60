"""Who may read the page, and who may send commands from it.

Any web site that an operator visits can make their browser call this server, so being on loopback is not
enough. The Host header shows a name that was pointed here (DNS rebinding); the Origin header shows
another site's script.
"""

import hashlib
import hmac
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from opfcore import InputError, read_text
from opfd.bus.endpoints import is_loopback

SHORTEST_TOKEN = 16  # characters
MAX_TOKEN_FILE_BYTES = 1024


@dataclass(frozen=True)
class Access:
    token: str = field(repr=False)
    is_exposed: bool  # others than this machine's users can reach it: directly, or through a proxy
    commands: bool
    origins: tuple[str, ...] = ()  # a proxy's, beside the server's own

    @property
    def needs_token(self) -> bool:
        return self.is_exposed or self.commands

    @property
    def cookie(self) -> tuple[str, str]:
        """The name and value of a pass for reading. Other ports see a cookie, so it is not the token."""
        digest = hmac.new(self.token.encode(), b"read", hashlib.sha256).hexdigest()
        return f"opfd-{digest[:8]}", digest[8:]

    def is_token(self, offered: str) -> bool:
        return _equal(offered, self.token)

    def require_reader(self, request: web.Request) -> None:
        if "Origin" in request.headers:
            self._require_own_origin(request)
        if not self.is_exposed:
            if not is_loopback(_host_name(request.host)):
                raise web.HTTPForbidden(text="Open this dashboard as localhost, or start it with --origin.")
            return
        name, value = self.cookie
        offers = (request.query.get("token", ""), _bearer(request))
        if not (_equal(request.cookies.get(name, ""), value) or any(map(self.is_token, offers))):
            raise _no_token()

    def require_operator(self, request: web.Request) -> None:
        if not self.commands:
            raise web.HTTPForbidden(text="This dashboard is read-only: start it with --allow-commands.")
        self._require_own_origin(request)
        if not self.is_token(_bearer(request)):
            raise _no_token()

    def _require_own_origin(self, request: web.Request) -> None:
        origin = request.headers.get("Origin", "").lower()
        if origin not in (f"http://{request.host.lower()}", *self.origins):
            raise web.HTTPForbidden(
                text="Only the dashboard's own page may ask this; behind a proxy, see --origin."
            )


def choose_token(file: Path | None) -> str:
    if file is None:
        return secrets.token_urlsafe(24)
    token = read_text(file, MAX_TOKEN_FILE_BYTES).strip()
    if len(token) < SHORTEST_TOKEN or not (token.isascii() and token.isprintable()) or " " in token:
        raise InputError(f"{file}: a token is one word of at least {SHORTEST_TOKEN} ASCII characters")
    return token


def parse_origin(text: str) -> str:
    """The origin as a browser spells it."""
    try:
        url = urlsplit(text.lower())
        default_port = {"http": 80, "https": 443}[url.scheme]
        if not url.hostname or url.username or url.path.strip("/") or url.query:
            raise ValueError
        host = url.netloc.rpartition(":")[0] if url.port == default_port else url.netloc
    except (KeyError, ValueError):
        raise InputError(
            f"--origin {text!r} is not an origin: write https://HOST or http://HOST:PORT"
        ) from None
    return f"{url.scheme}://{host}"


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _bearer(request: web.Request) -> str:
    return request.headers.get("Authorization", "").removeprefix("Bearer ")


def _equal(offered: str, secret: str) -> bool:
    return offered.isascii() and hmac.compare_digest(offered, secret)


def _no_token() -> web.HTTPUnauthorized:
    text = "This needs the dashboard's token: open the page with ?token=TOKEN after its address."
    return web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
