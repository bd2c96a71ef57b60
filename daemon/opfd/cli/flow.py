"""`opfd flow`: one power flow at the case's own setpoints."""

from dataclasses import replace
from typing import Annotated, Literal

import typer

from opfd.cli import options, results


def flow(
    case: options.Case,
    q_limits: Annotated[
        Literal["none", "all", "except-slack"] | None,
        typer.Option(help="Where a bus lets its voltage go when its units reach their reactive limits."),
    ] = None,
    enforce_q_limits: Annotated[bool, typer.Option("--enforce-q-limits", help="As --q-limits all.")] = False,
    ratings: Annotated[Literal["power", "current"], typer.Option(help="What the ratings limit.")] = "power",
    as_json: options.Json = False,
    every_row: results.EveryRow = False,
    csv_folder: results.CsvFolder = None,
    solved_case: results.SolvedCase = None,
) -> None:
    """Solve one Newton power flow at the case's own setpoints."""
    import opfcore

    output = results.Output(case, as_json, every_row, csv_folder, solved_case)
    network, _ = options.load(case)
    options.load_kernels("flow")
    result = opfcore.power_flow(
        network, enforce_q_limits=enforce_q_limits, q_limits=q_limits, ratings=ratings
    )
    passes_limit = any(violation.kind.startswith("reactive") for violation in result.violations)
    if passes_limit and not (q_limits or enforce_q_limits) and case.lower().endswith((".raw", ".rawx")):
        advice = "a unit passes its reactive limit; RAW cases are usually solved with --q-limits except-slack"
        result = replace(result, warnings=(*result.warnings, advice))
    output.finish(network, result)
