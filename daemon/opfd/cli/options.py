"""Options that several commands share. Importing this module loads neither numpy nor the solver."""

import itertools
import os
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from opfd.bus import endpoints
from opfd.exit_codes import INTERRUPTED

if TYPE_CHECKING:
    from opfcore import Network
    from opfd.bus.keys import ClientKeys
    from opfd.config import Config

_ERASE_TO_END = "\x1b[K"

Case = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A case file, pglib:NAME, or 'demo' for the built-in network.",
        show_default=False,
    ),
]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Settings in TOML; a flag overrides the file.")
]
Objective = Annotated[
    str | None, typer.Option("--objective", metavar="cost|losses", help="What to minimize.")
]
Method = Annotated[
    str | None,
    typer.Option(
        "--method",
        metavar="NAME",
        help="newton (default), gradient, optimum-gradient, partan, diagonal, mixed, quasi-newton "
        "or fixed-hessian.",
    ),
]
MaxCycles = Annotated[
    int | None, typer.Option("--max-cycles", metavar="N", min=1, help="The most cycles in one solve.")
]
Security = Annotated[
    str | None,
    typer.Option(
        "--security",
        metavar="off|monitor|enforce",
        help="Analyse the outages, or also dispatch so as to survive them.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_TELEMETRY = typer.Option("--telemetry", metavar="ENDPOINT", help="Where the daemon takes telemetry.")
_PUBLISH = typer.Option("--publish", metavar="ENDPOINT", help="Where the daemon publishes.")
_COMMAND = typer.Option("--command", metavar="ENDPOINT", help="Where the daemon takes commands.")
Telemetry = Annotated[str, _TELEMETRY]
Publish = Annotated[str, _PUBLISH]
Command = Annotated[str, _COMMAND]
_EACH = " Repeat it for each daemon of a cluster, and the active one is followed."
EachPublish = Annotated[
    list[str], typer.Option("--publish", metavar="ENDPOINT", help=f"{_PUBLISH.help}{_EACH}")
]
EachCommand = Annotated[
    list[str], typer.Option("--command", metavar="ENDPOINT", help=f"{_COMMAND.help}{_EACH}")
]
LOCAL_PUBLISH, LOCAL_COMMAND = [endpoints.PUBLISH], [endpoints.COMMAND]
OptionalTelemetry = Annotated[str | None, _TELEMETRY]
OptionalPublish = Annotated[str | None, _PUBLISH]
OptionalCommand = Annotated[str | None, _COMMAND]
# Taken by a client that has no use for them, so that one set of flags serves every command.
UnusedTelemetry = Annotated[str | None, typer.Option("--telemetry", hidden=True)]
UnusedPublish = Annotated[str | None, typer.Option("--publish", hidden=True)]

Key = Annotated[
    Path | None,
    typer.Option(
        "--key", metavar="FILE", envvar="OPFD_KEY", help="This client's secret key, NAME.key_secret."
    ),
]
ServerKey = Annotated[
    Path | None,
    typer.Option(
        "--server-key", metavar="FILE", envvar="OPFD_SERVER_KEY", help="The daemon's public key, server.key."
    ),
]


def say(text: str) -> None:
    """To standard error. What a file or a peer wrote cannot drive the terminal."""
    from opfd.logs import printable

    print("opfd:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


def load(
    case: str,
    config: Path | None = None,
    objective: str | None = None,
    method: str | None = None,
    max_cycles: int | None = None,
    security: str | None = None,
) -> tuple["Network", "Config"]:
    """The network, and the configuration with the flags laid over it."""
    from opfd.inputs import Inputs

    flags = {"objective": objective, "method": method, "max_cycles": max_cycles, "security.mode": security}
    return Inputs(case, config, flags).read()


def load_kernels(*parts: str) -> None:
    """Load these parts' kernels, or the optimizer's. If they must be compiled, say so and show progress."""
    import opfcore
    from opfd.logs import COMPILING

    began, numbers, handler = time.monotonic(), itertools.count(1), signal.getsignal(signal.SIGINT)

    def announce() -> None:
        say(COMPILING)
        if callable(handler):  # the compiler would swallow what a command's own handler raises
            signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
            undo.callback(signal.signal, signal.SIGINT, handler)
        undo.callback(_show_progress, "")

    def advance(kernel: str) -> None:
        _show_progress(f"opfd: kernel {next(numbers)} after {time.monotonic() - began:.0f} s: {kernel}")

    with ExitStack() as undo:
        opfcore.compile_kernels(announce, parts=parts or ("opf",), on_kernel=advance)


def _show_progress(line: str) -> None:
    if sys.stderr.isatty():
        print(line, end=f"{_ERASE_TO_END}\r", file=sys.stderr, flush=True)


def client_keys(key: Path | None, server_key: Path | None) -> "ClientKeys | None":
    from opfd.bus.keys import ClientKeys

    if key is None and server_key is None:
        return None
    if key is None or server_key is None:
        raise typer.BadParameter("--key and --server-key go together: give both or neither")
    return ClientKeys.read(key, server_key)
