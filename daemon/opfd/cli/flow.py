"""`opfd flow`: one power flow at the case's own setpoints."""

from typing import Annotated

import typer

from opfd.cli import options, results


def flow(
    case: options.Case,
    enforce_q_limits: Annotated[
        bool,
        typer.Option(
            "--enforce-q-limits", help="Let a bus's voltage go when its units reach their reactive limits."
        ),
    ] = False,
    as_json: options.Json = False,
    every_row: results.EveryRow = False,
    csv_folder: results.CsvFolder = None,
    solved_case: results.SolvedCase = None,
) -> None:
    """Solve one Newton power flow at the case's own setpoints."""
    import opfcore

    output = results.Output(case, as_json, every_row, csv_folder, solved_case)
    network, _ = options.load(case)
    options.load_kernels()
    output.finish(network, opfcore.power_flow(network, enforce_q_limits=enforce_q_limits))
