"""`opfd gateway`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opfd.bus import endpoints
from opfd.cli import options

if TYPE_CHECKING:
    from opfd.gateways.gateway import Gateway


def gateway(
    map_file: Annotated[Path, typer.Argument(metavar="MAP.toml", help="The point map.", show_default=False)],
    check: Annotated[
        bool, typer.Option("--check", help="List the map's mistakes, and connect to nothing.")
    ] = False,
    draft: Annotated[
        str | None, typer.Option(metavar="CASE", help="Write a new map and its table for this case, and end.")
    ] = None,
    protocol: Annotated[str | None, typer.Option(metavar="iec104|modbus", help="Of a draft.")] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The daemon's settings, for a draft's controls.")
    ] = None,
    telemetry: Annotated[
        list[str] | None,
        typer.Option(metavar="ENDPOINT", help="Where the daemon takes telemetry; once for each daemon."),
    ] = None,
    publish: Annotated[
        list[str] | None, typer.Option(metavar="ENDPOINT", help="Where the daemon publishes; likewise.")
    ] = None,
    command: Annotated[list[str] | None, typer.Option(hidden=True)] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log each command that is written.")] = False,
) -> None:
    """Connect the daemon to an IEC 60870-5-104 or Modbus TCP station."""
    import asyncio
    import logging

    from opfd.gateways.draft import write_draft
    from opfd.gateways.gateway import Gateway
    from opfd.gateways.point_map import read_map
    from opfd.logs import configure_logs, printable

    if (draft is None) != (protocol is None) or (config and not draft):
        raise typer.BadParameter("--draft and --protocol go together, and --config with them")
    if draft is not None and protocol is not None:
        network, settings = options.load(draft, config)
        table = write_draft(map_file, protocol, draft, network, settings.settings)
        print(
            printable(
                f"Wrote {map_file} and {table}. Give each point its station's address, or delete its row."
            )
        )
        return
    point_map = read_map(map_file)
    if check:
        writing = "on" if point_map.settings.write.enabled else "off"
        counts = f"{len(point_map.readings):,} readings and {len(point_map.setpoints):,} setpoints"
        print(printable(f"{map_file}: {counts}; writing is {writing}"))
        return
    configure_logs("debug" if verbose else "info")
    for library in ("hat", "pymodbus"):  # they would tell of each failed attempt, with a traceback
        logging.getLogger(library).setLevel(logging.CRITICAL)
    keys = options.client_keys(key, server_key)
    asyncio.run(
        _serve(Gateway(point_map, telemetry or [endpoints.TELEMETRY], publish or [endpoints.PUBLISH], keys))
    )


async def _serve(gateway: "Gateway") -> None:
    import asyncio
    import signal
    from contextlib import suppress

    running = asyncio.create_task(gateway.run())
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    with suppress(asyncio.CancelledError):
        await running
