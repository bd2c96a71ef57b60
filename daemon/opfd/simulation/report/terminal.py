"""Prints a run's summary."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from opfcore import Network
from opfd.logs import printable
from opfd.simulation.report import tables
from opfd.simulation.summary import Summary

MOST_ROWS = 8  # of a list; the reports have more


def plain(text: str, style: str = "") -> Text:
    """Text that is shown as it is: neither markup nor escapes take effect."""
    return Text(printable(text), style)


def print_summary(console: Console, summary: Summary, network: Network, *, judged: bool = True) -> None:
    console.print(plain(tables.headline(summary), "bold"))
    figures = Table.grid(padding=(0, 2))
    figures.add_column(max_width=console.width // 3)
    for name, text in tables.figures(summary):
        figures.add_row(plain(name, "dim"), plain(text))
    console.print(figures)
    lists = [tables.alarms(summary, MOST_ROWS), tables.violations(summary, network, MOST_ROWS)]
    for listed in [*lists, tables.expectations(summary)] if judged else lists:
        if not listed.rows:
            continue
        table = Table(*listed.header, box=None, pad_edge=False, header_style="dim")
        for row in listed.rows:
            table.add_row(*map(plain, row), style="bold red" if row[0] == "FAIL" else None)
        console.print()
        console.print(plain(listed.title, "bold"))
        console.print(table)
        if listed.more:
            console.print(plain(f"and {listed.more:,} more", "dim"))
    if judged:
        console.print()
        console.print(plain(tables.verdict(summary), "bold" if summary["passed"] else "bold red"))
        for warning in summary["warnings"]:
            console.print(plain(f"WARNING: {warning}", "bold black on yellow"))
