"""`opfd estimate`: the state of a network, from a table of readings."""

import json
from pathlib import Path
from typing import Annotated

import typer

from opfd import exit_codes
from opfd.cli import options, results


def estimate(
    case: options.Case,
    readings: Annotated[
        Path,
        typer.Argument(
            metavar="READINGS.csv",
            help="A row for each reading: element, id, quantity, value and optionally sigma.",
            show_default=False,
        ),
    ],
    config: options.ConfigFile = None,
    as_json: options.Json = False,
    every_row: results.EveryRow = False,
) -> None:
    """Estimate the state from meters' readings, and name those that are bad."""
    import opfcore
    from opfd.readings_file import ReadingsFile
    from opfd.reports.estimate import show_estimate

    network, settings = options.load(case, config)
    table = ReadingsFile(readings, network)
    results.warn([*network.warnings, *table.warnings])
    options.load_kernels("estimate")
    estimator = opfcore.Estimator(network, settings.meters)
    result = estimator.scan(table.values, table.sigmas)
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        show_estimate(network, result, every_row=every_row)
    raise typer.Exit(exit_codes.BY_STATUS[result.status])
