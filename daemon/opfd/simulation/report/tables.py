"""A summary put into words, for the terminal and the web page alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from opfcore import Network
from opfd.core.fields import NOUNS
from opfd.simulation.summary import Summary

ALTERNATIVES = {
    "held": "holding the first setpoints",
    "periodic": "re-solving every 15 min",
    "unsecured": "no security",
}


class ReportTable(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    more: int = 0  # rows left out


def headline(summary: Summary) -> str:
    scenario = f", scenario {summary['scenario']}" if summary["scenario"] else ""
    return f"{summary['case']}{scenario}: {summary['ticks']:,} ticks of {duration(summary['tick_s'])}"


def verdict(summary: Summary) -> str:
    count, failed = len(summary["expectations"]), sum(not one["passed"] for one in summary["expectations"])
    if failed:
        return f"Failed: {failed} of {count} expectations not met"
    return f"Passed all {count} expectations" + ", with a warning" * bool(summary["warnings"])


def duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:.4g} {unit}"


def figures(summary: Summary) -> list[tuple[str, str]]:
    statuses = ", ".join(f"{count:,} {status}" for status, count in summary["statuses"].items())
    open_loop, gap, latency = summary["open_loop_ticks"], summary["cost_gap"], summary["latency_ms"]
    moves = "{moved_mw:,.1f} MW, {moved_vm_pu:,.3f} pu of voltage, {device_moves:,} device moves"
    texts = {
        "Setpoints": f"{statuses or 'none'}; {summary['unanswered']:,} unanswered",
        "Open loop": open_loop and f"no new setpoints applied in {open_loop:,} ticks",
        "Cost": "${total_cost:,.2f}, with {total_losses_mwh:,.3f} MWh of losses".format(**summary),
        "Gap to a full solve": gap and "{max:.1e} at most, {mean:.1e} on average".format(**gap),
        **{f"Against {words}": _savings(summary, name) for name, words in ALTERNATIVES.items()},
        "Limits": _limits(summary),
        "Outages": _outages(summary),
        "Before controls move": _emergency(summary["security"]),
        "Load unserved": round(summary["unserved_mwh"], 3) and f"{summary['unserved_mwh']:,.3f} MWh",
        "Surplus curtailed": round(summary["surplus_mwh"], 3) and f"{summary['surplus_mwh']:,.3f} MWh",
        "Control movement": moves.format(**summary["movement"]),
        "Latency": latency
        and "{p50:.1f} ms median, {p99:.1f} ms at 99%, {max:.1f} at most".format(**latency),
    }
    return [(name, text) for name, text in texts.items() if text]


def _savings(summary: Summary, name: str) -> str | None:
    saved = summary["savings"][name]
    if saved is None:
        return None
    size = abs(saved["amount"])
    amount = f"${size:,.2f}" if summary["objective"] == "cost" else f"{size:,.3f} MWh"
    text = f"{amount} ({abs(saved['share']):.2%}) {'saved' if saved['amount'] >= 0 else 'more'}"
    if saved["ticks"] < summary["ticks"]:
        text += f" in the {saved['ticks']:,} ticks in which both have a power flow"
    if saved["violated_ticks"]:
        text += "; it exceeds limits in {violated_ticks:,} ticks, by up to {max_excess_pu:.2g} pu".format(
            **saved
        )
    return text


def _outages(summary: Summary) -> str | None:
    if (security := summary["security"])["mode"] == "off":
        return None
    found = (
        "some insecure in {insecure_ticks:,} ticks" if security["insecure_ticks"] else "none found insecure"
    )
    return ("{mode}: " + found).format(**security)


def _emergency(security: dict[str, Any]) -> str | None:
    ours, unsecured = security["emergency_loading"], security["unsecured_emergency_loading"]
    text = ours and "flows reach {max:.1%} of an emergency rating (tick {tick})".format(**ours)
    if text and unsecured:
        text += "; with no security, {max:.1%} (tick {tick})".format(**unsecured)
    return text


def _limits(summary: Summary) -> str:
    parts = []
    if summary["violated_ticks"]:
        parts += ["exceeded in {violated_ticks:,} ticks, by up to {excess_pu[max]:.2g} pu".format(**summary)]
    if summary["collapsed_ticks"]:
        parts += [f"no power flow in {summary['collapsed_ticks']:,} ticks"]
    return "; ".join(parts) or "held"


def expectations(summary: Summary) -> ReportTable:
    rows = [
        ("pass" if one["passed"] else "FAIL", one["expected"], one["found"])
        for one in summary["expectations"]
    ]
    return ReportTable("Expectations", ("Result", "Expected", "Found"), rows)


def alarms(summary: Summary, most: int) -> ReportTable:
    raised = [alarm for alarm in summary["alarms"] if not alarm["part_of"]]
    rows = [
        (
            str(alarm["raised_tick"]),
            str(alarm["cleared_tick"] or "still on"),
            alarm["priority"],
            alarm["text"],
        )
        for alarm in raised[:most]
    ]
    return ReportTable(
        "Alarms", ("Raised at tick", "Cleared", "Priority", "Alarm"), rows, len(raised) - len(rows)
    )


def violations(summary: Summary, network: Network, most: int) -> ReportTable:
    rows = [
        (
            one["kind"],
            element_name(network, one["element"], one["element_id"]),
            _amount(one, "value"),
            _amount(one, "limit"),
            str(one["worst_tick"]),
            f"{one['ticks']:,}",
        )
        for one in summary["violations"][:most]
    ]
    header = ("Kind", "Where", "Worst", "Limit", "At tick", "Ticks")
    return ReportTable("Limits exceeded in the plant", header, rows, len(summary["violations"]) - len(rows))


def element_name(network: Network, element: str, number: int) -> str:
    names = {"bus": network.buses.name, "gen": network.gens.name, "branch": network.branches.name}.get(
        element
    )
    row = int(network.buses.rows([number])[0]) if element == "bus" else number - 1
    return f"{NOUNS[element]} {number}" + (f" ({names[row]})" if names and names[row] else "")


def _amount(violation: dict[str, Any], key: str) -> str:
    return f"{violation[key]:,.{4 if violation['unit'] == 'pu' else 2}f} {violation['unit']}"
