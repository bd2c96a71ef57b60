"""`opfd contingencies`: the power flow after each outage of a list."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

import typer

from opfd import exit_codes
from opfd.cli import options, results


def contingencies(
    case: options.Case,
    config: options.ConfigFile = None,
    at: Annotated[
        Literal["optimum", "case"], typer.Option(help="Judge the case's optimum, or its own setpoints.")
    ] = "optimum",
    outages: Annotated[
        list[str] | None,
        typer.Option(
            metavar="WHAT",
            help="branches, gens, dc_lines, branch_pairs, one such as branch:12, or a file. Repeatable.",
        ),
    ] = None,
    workers: Annotated[int, typer.Option(metavar="N", min=0, help="Threads; 0 for all cores.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: options.Json = False,
    every_row: results.EveryRow = False,
    csv_folder: results.CsvFolder = None,
) -> None:
    """Solve the power flow after each outage, and name the emergency limits that it exceeds."""
    import opfcore
    from opfd.inputs import Inputs
    from opfd.reports import export
    from opfd.reports.outages import show_outages

    flags = {"security.outages": outages, "security.group": []} if outages else {}
    network, loaded = Inputs(case, config, flags).read()
    options.load_kernels("outages", *["opf"] * (at == "optimum"))
    with _progress_bar() as on_progress:
        result = opfcore.contingencies(
            network, loaded.settings, at=at, workers=workers, scheduler=scheduler, on_progress=on_progress
        )
    results.warn(result.warnings)
    try:
        if as_json:
            print(json.dumps(result.to_dict(), allow_nan=False))
        else:
            show_outages(network, result, every_row=every_row)
    finally:
        if csv_folder:
            export.write_outages_csv(result, csv_folder)
    raise typer.Exit(exit_codes.BY_STATUS[result.status])


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """On standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Outages", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
