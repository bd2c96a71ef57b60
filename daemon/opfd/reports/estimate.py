"""An estimate for a person to read: the verdict, what cannot be trusted, then the state."""

import numpy as np
import typer

from opfcore import Estimate, Network
from opfd.logs import printable
from opfd.reports.layout import TextTable, chosen_rows, counted, figure, show

MOST_LISTED = 15  # on a line of the summary, unless all are asked for


def show_estimate(network: Network, estimate: Estimate, *, every_row: bool) -> None:
    is_doubtful = bool(estimate.bad or len(estimate.unobservable))
    colour = "red" if estimate.status == "failed" else "yellow" if is_doubtful else "green"
    verdict = typer.style(estimate.status, fg=colour, bold=True)
    typer.echo(f"{printable(network.name)}: {verdict} ({estimate.reason or 'the state was estimated'})")
    if estimate.status == "failed":
        return
    most = None if every_row else MOST_LISTED
    critical = [f"{element} {number} {quantity}" for element, number, quantity in estimate.critical]
    summary = {
        "Dropped": counted(len(estimate.bad), "reading") if estimate.bad else "nothing",
        "Unobservable": _listed(
            [f"bus {bus}" for bus in estimate.unobservable], most, "kept at the case's loads"
        ),
        "Critical": _listed(critical, most, "no other reading checks them"),
        "Model error": f"{estimate.model_error:.1%} of each impedance was allowed for"
        * bool(estimate.model_error),
        "Work": f"{figure(estimate.solve_ms, 1)} ms",
    }
    for label, text in summary.items():
        if text:
            typer.echo(f"  {label:<14}{text}")
    decimals = 2 if np.abs(network.buses.p_load_mw).sum() >= 100 else 4
    show(_bad(estimate))
    show(_buses(network, estimate, every_row, decimals))
    show(_branches(network, estimate, every_row, decimals))


def _listed(names: list[str], most: int | None, remark: str) -> str:
    more = f" and {len(names) - most:,} more" if most and len(names) > most else ""
    return f"{', '.join(names[:most])}{more} ({remark})" if names else ""


def _bad(estimate: Estimate) -> TextTable:
    rows = []
    for bad in estimate.bad:
        if bad.quantity == "in_service":
            cells = ["closed" if state else "open" for state in (bad.value, bad.estimate)]
            note = "the readings fit only the other state"
        else:
            cells = [figure(number, 4) for number in (bad.value, bad.estimate)]
            note = "or another reading near it" * bad.ambiguous
        rows.append([f"{bad.element} {bad.element_id}", bad.quantity, *cells, note])
    return TextTable("Bad readings", ["<Element", "<Quantity", "Read", "Estimate", "<Note"], rows)


def _buses(network: Network, estimate: Estimate, every_row: bool, decimals: int) -> TextTable:
    buses, loads, names = estimate.buses, estimate.loads, network.buses.name
    distance, unseen = np.abs(buses.vm_pu - 1) * (buses.vm_pu > 0), set(estimate.unobservable.tolist())
    chosen, note = chosen_rows(every_row, np.argsort(-distance, kind="stable"), "furthest from 1 pu")
    rows = [
        [
            *(str(buses.id[row]), names[row] if names else ""),
            *(figure(buses.vm_pu[row], 4), figure(buses.va_deg[row], 2)),
            *(figure(column[row], decimals) for column in (loads.p_mw, loads.q_mvar)),
            "unobservable" * (buses.id[row] in unseen),
        ]
        for row in chosen
    ]
    return TextTable(
        "Buses", ["Bus", "<Name", "V pu", "Angle deg", "Load MW", "Load MVAr", "<Note"], rows, note
    )


def _branches(network: Network, estimate: Estimate, every_row: bool, decimals: int) -> TextTable:
    flows, branches = estimate.branches, network.branches
    columns = flows.p_from_mw, flows.q_from_mvar, flows.p_to_mw, flows.q_to_mvar
    chosen, note = chosen_rows(
        every_row, np.argsort(-np.hypot(*columns[:2]), kind="stable"), "with most flow"
    )
    rows = [
        [
            *map(str, (row + 1, branches.from_bus[row], branches.to_bus[row])),
            *(figure(column[row], decimals) for column in columns),
        ]
        for row in chosen
    ]
    header = ["Branch", "From", "To", "From MW", "From MVAr", "To MW", "To MVAr"]
    return TextTable("Branches", header, rows, note)
