"""A contingency analysis for a person to read: the verdict, the worst outages, and what they violate."""

from collections import Counter
from collections.abc import Sequence

import typer

from opfcore import BindingPair, Network, SecurityResult, Violation
from opfd.logs import printable
from opfd.reports.layout import NOTABLE_ROWS, SHORT_TABLE, TextTable, counted, figure, show

_VERDICTS = {
    "secure": ("green", "no outage exceeds an emergency limit"),
    "violated": ("yellow", "an outage exceeds an emergency limit, or has no power flow"),
    "failed": ("red", "there is no power flow before any outage"),
}


def show_outages(network: Network, result: SecurityResult, *, every_row: bool) -> None:
    _show(printable(network.name), result, "$/h", every_row)


def show_security(result: SecurityResult, objective_unit: str, *, every_row: bool) -> None:
    """Below the solve that it belongs to."""
    _show("\nSecurity", result, objective_unit, every_row)


def _show(title: str, result: SecurityResult, objective_unit: str, every_row: bool) -> None:
    table, (colour, meaning) = result.outages, _VERDICTS[result.status]
    typer.echo(f"{title}: {typer.style(result.status, fg=colour, bold=True)} ({meaning})")
    if result.status == "failed":
        return
    counts = Counter(table.status.tolist())
    tally = ", ".join(f"{counts[status]:,} {status}" for status in ("secure", "violated", "unsolved"))
    typer.echo(f"  {'Outages':<14}{len(table.name):,}: {tally}")
    if cutting := int((table.lost_load_mw > 0).sum()):
        most = figure(table.lost_load_mw.max(), 2)
        typer.echo(f"  {'Lost load':<14}after {counted(cutting, 'outage')}, up to {most} MW")
    if result.cost is not None:
        typer.echo(f"  {'Cost':<14}{figure(result.cost, 2)} {objective_unit} above the unsecured optimum")
    typer.echo(f"  {'Work':<14}{figure(result.solve_ms, 1)} ms")
    show(_outages(result, every_row))
    show(_violations("Violations", result.violations, every_row))
    show(_binding(result.binding, objective_unit, every_row))
    show(_violations("Beyond an emergency limit before any outage", result.standing, every_row))


def _shown(count: int, every_row: bool) -> tuple[int, str]:
    if every_row or count <= SHORT_TABLE:
        return count, ""
    return NOTABLE_ROWS, f"The {NOTABLE_ROWS} gravest, of {count:,}; --all shows every row."


def _outages(result: SecurityResult, every_row: bool) -> TextTable:
    table, rows = result.outages, []
    count, note = _shown(len(table.name), every_row)
    for row in result.ranking()[:count]:
        branch, is_solved = table.worst_branch[row], table.status[row] != "unsolved"
        rows.append(
            [
                *(table.name[row], table.status[row]),
                *((f"{table.worst_loading[row]:.1%}", str(branch)) if branch else ("", "")),
                *(figure(vm[row], 4) * is_solved for vm in (table.vm_min_pu, table.vm_max_pu)),
                *(figure(mw[row], 2) if mw[row] else "" for mw in (table.lost_load_mw, table.lost_gen_mw)),
            ]
        )
    header = ["<Outage", "<Status", "Loading", "On branch", "Least V pu", "Most V pu", "Lost load MW"]
    return TextTable("Outages", [*header, "Lost gen MW"], rows, note)


def _violations(title: str, violations: Sequence[Violation], every_row: bool) -> TextTable:
    count, note = _shown(len(violations), every_row)
    rows = [
        [
            *(getattr(each, "outage", ""), each.kind, f"{each.element} {each.element_id}"),
            *(figure(number, 4 if each.unit == "pu" else 2) for number in (each.value, each.limit)),
            each.unit,
        ]
        for each in violations[:count]
    ]
    return TextTable(title, ["<Outage", "<Kind", "<Element", "Value", "Limit", "<Unit"], rows, note)


def _binding(pairs: Sequence[BindingPair], objective_unit: str, every_row: bool) -> TextTable:
    count, note = _shown(len(pairs), every_row)
    rows = [
        [
            *(each.outage, each.kind, f"{each.element} {each.element_id}"),
            *(figure(each.limit, 4 if each.unit == "pu" else 2), each.unit),
            *(figure(each.price, 2), f"{objective_unit} per {each.unit}"),
        ]
        for each in pairs[:count]
    ]
    header = ["<Outage", "<Kind", "<Element", "Limit", "<Unit", "Price", "<Saved"]
    return TextTable("Binding after an outage", header, rows, note)
