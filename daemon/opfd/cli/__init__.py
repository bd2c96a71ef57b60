"""The `opfd` command line. Only the module of the command that is asked for is imported."""

import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from opfd.cli.options import say
from opfd.exit_codes import BAD_INPUT

# In the order of the help page. Each names a module here, and in that a function or a typer.Typer.
_CASE_COMMANDS = ("demo", "simulate", "run", "solve", "flow", "estimate", "compare", "check")
COMMANDS = (*_CASE_COMMANDS, "dashboard", "watch", "ctl", "replay", "keygen")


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

        if not isinstance(error, InputError):
            raise
        say(str(error))
        sys.exit(BAD_INPUT)


def _app(wanted: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_opfd)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        command = getattr(import_module(f"opfd.cli.{name}"), name)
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
