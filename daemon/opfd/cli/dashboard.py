"""`opfd dashboard`"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from opfd.bus import endpoints
from opfd.cli import options


def dashboard(
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page; port 0 takes a free one.")
    ] = "127.0.0.1:5680",
    allow_commands: Annotated[
        bool,
        typer.Option("--allow-commands", help="Let those with the token command the daemon from the page."),
    ] = False,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the token from here, not a new one at each start."),
    ] = None,
    origin: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL", help="A proxy's address, as browsers see it. Reading then needs the token."
        ),
    ] = None,
    publish: options.EachPublish = options.LOCAL_PUBLISH,
    command: options.EachCommand = options.LOCAL_COMMAND,
    telemetry: options.UnusedTelemetry = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Serve the operator's live web page, and print its address."""
    import asyncio

    from opfd.bus.sockets import Commander
    from opfd.dashboard import server
    from opfd.dashboard.access import Access, choose_token, parse_origin
    from opfd.dashboard.broadcaster import Broadcaster
    from opfd.dashboard.mirror import Mirror
    from opfd.dashboard.routes import make_app

    keys = options.client_keys(key, server_key)
    token, origins = choose_token(token_file), tuple(map(parse_origin, origin or ()))
    with server.listen(http) as listener, Mirror(publish, command, keys, for_page=True) as mirror:
        is_local = endpoints.is_loopback(listener.getsockname()[0])
        access = Access(token, bool(origins) or not is_local, allow_commands, origins)
        if not is_local and not origins:
            options.say("the page and its token travel unencrypted; see --origin for a proxy")
        broadcaster = Broadcaster(mirror, commands=allow_commands)
        app = make_app(broadcaster, access, partial(Commander, command, keys))
        # A lasting token stays out of the output, which a service's log would keep.
        url = server.page_url(listener, access, with_token=token_file is None)
        asyncio.run(server.serve(app, broadcaster, listener, partial(print, url, flush=True)))
