"""The options and the ending that `solve` and `flow` share."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from opfd import exit_codes

if TYPE_CHECKING:
    from collections.abc import Iterable

    from opfcore import Network, Result

EveryRow = Annotated[bool, typer.Option("--all", help="Print every row of long tables.")]
CsvFolder = Annotated[
    Path | None, typer.Option("--csv", metavar="DIR", help="Write the tables as CSV files.")
]
SolvedCase = Annotated[
    Path | None, typer.Option("--save", metavar="FILE", help="Write the solved MATPOWER case, .m or .mat.")
]


@dataclass(frozen=True)
class Output:
    case: str
    as_json: bool
    every_row: bool
    csv_folder: Path | None
    solved_case: Path | None

    def __post_init__(self) -> None:
        target = self.solved_case
        if target and target.suffix.lower() not in (".m", ".mat"):
            raise typer.BadParameter("the name of a MATPOWER case ends in .m or .mat", param_hint="--save")
        if target and target.exists() and Path(self.case).exists() and target.samefile(self.case):
            raise typer.BadParameter(f"{target} is the case itself: choose another name", param_hint="--save")

    def finish(self, network: "Network", result: "Result", *, minimized_losses: bool = False) -> NoReturn:
        """Show the result, write its files, and exit with the code of its status."""
        from opfd.reports import export, tables

        warn(result.warnings)
        try:
            if self.as_json:
                print(json.dumps(export.as_json(result), allow_nan=False))
            else:
                tables.show_result(
                    network, result, minimized_losses=minimized_losses, every_row=self.every_row
                )
                if result.security:
                    from opfd.reports.outages import show_security

                    unit = "MW" if minimized_losses else "$/h"
                    show_security(result.security, unit, every_row=self.every_row)
        finally:
            # A reader that leaves early, as `head` does, must not cost the user the files.
            self._write_files(network, result)
        raise typer.Exit(exit_codes.BY_STATUS[result.status])

    def _write_files(self, network: "Network", result: "Result") -> None:
        import opfcore
        from opfd.reports import export

        if result.status == "failed":
            warn(
                f"there is no solution, so {path} was not written"
                for path in (self.csv_folder, self.solved_case)
                if path
            )
            return
        if self.csv_folder:
            export.write_csv(network, result, self.csv_folder)
            if result.security:
                export.write_outages_csv(result.security, self.csv_folder / "security")
        if self.solved_case:
            warn(f"{self.solved_case}: {lost}" for lost in opfcore.write_case(result, self.solved_case))


def warn(warnings: "Iterable[str]") -> None:
    from opfd.logs import printable

    for warning in warnings:
        print("opfd: warning:", printable(warning), file=sys.stderr)
