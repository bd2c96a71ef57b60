"""Builds the typer application from the commands' modules."""

from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer


def application(commands: Iterable[str]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_opfd)
    for name in commands:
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
