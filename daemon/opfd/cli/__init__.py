"""The `opfd` command line. Only the module of the command that is asked for is imported."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from opfd.exit_codes import BAD_INPUT

# In the order of the help page. Each names a module here, and in it a function or a typer.Typer.
COMMANDS: dict[str, str] = {
    "demo": "demo:demo",
    "simulate": "simulate:simulate",
    "run": "run:run",
    "solve": "solve:solve",
    "flow": "flow:flow",
    "compare": "compare:compare",
    "check": "check:check",
    "dashboard": "dashboard:dashboard",
    "watch": "watch:watch",
    "ctl": "ctl:ctl",
    "replay": "replay:replay",
    "keygen": "keygen:keygen",
}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that its encoding lacks
    try:
        _app(sys.argv[1] if len(sys.argv) > 1 else "")(prog_name="opfd")
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except ValueError as error:
        from opfcore import InputError
        from opfd.logs import printable

        if not isinstance(error, InputError):
            raise
        print("opfd:", "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        sys.exit(BAD_INPUT)


def _app(wanted: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_opfd)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        module, attribute = COMMANDS[name].split(":")
        command = getattr(import_module(f"opfd.cli.{module}"), attribute)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("opfd", version("opfd"))
        raise typer.Exit


def _opfd(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A real-time AC optimal power flow daemon, and the tools around it."""
