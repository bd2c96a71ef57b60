"""`opfd check`: what a case file holds, and everything that is wrong with it."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import typer

from opfd.cli import options
from opfd.exit_codes import BAD_INPUT

if TYPE_CHECKING:
    from opfcore import Network


def check(case: options.Case, as_json: options.Json = False) -> None:
    """Summarize a case file, and list all its problems at once."""
    import opfcore
    from opfd.inputs import Inputs
    from opfd.logs import printable

    report = opfcore.check_case(Inputs(case, None, {}).case_source)
    summary = _summary(report.network) if report.network else None
    if as_json:
        found = {"errors": report.errors, "warnings": report.warnings}
        print(json.dumps({"ok": not report.errors, "summary": summary, **found}, allow_nan=False))
    else:
        lines = [*_describe(summary), ""] if summary else []
        lines += [f"error: {error}" for error in report.errors]
        lines += [f"warning: {warning}" for warning in report.warnings]
        lines.append(f"{_count(len(report.errors), 'error')}, {_count(len(report.warnings), 'warning')}")
        print("\n".join(map(printable, lines)))
    if report.errors:
        raise typer.Exit(BAD_INPUT)


def _summary(network: "Network") -> dict[str, Any]:
    """Powers are those of what is in service. A figure that is not finite is None."""
    import numpy as np

    from opfcore import BusKind, PiecewiseLinear

    buses, gens, branches = network.buses, network.gens, network.branches
    used, ranges = buses.kind != BusKind.ISOLATED, branches.tap_ranges
    levels = buses.base_kv[buses.base_kv > 0]
    piecewise = sum(isinstance(curve, PiecewiseLinear) for curve in gens.cost or ())
    with np.errstate(all="ignore"):
        figures = {
            "base_mva": network.base_mva,
            "lowest_kv": levels.min(initial=np.inf),
            "highest_kv": levels.max(initial=-np.inf),
            "load_mw": buses.p_load_mw[used].sum(),
            "load_mvar": buses.q_load_mvar[used].sum(),
            "scheduled_mw": gens.p_mw[gens.in_service].sum(),
            "capacity_mw": gens.p_max_mw[gens.in_service].sum(),
        }
    return {
        "name": network.name,
        "buses": len(buses),
        "buses_in_service": int(used.sum()),
        "buses_without_base_kv": len(buses) - len(levels),
        "gens": len(gens),
        "gens_in_service": int(gens.in_service.sum()),
        "branches": len(branches),
        "branches_in_service": int(branches.in_service.sum()),
        "rated_branches": int(np.isfinite(branches.rate_mva).sum()),
        "transformers": int(branches.is_transformer.sum()),
        "tap_ranges": 0 if ranges is None else int((ranges.min < ranges.max).sum()),
        "dc_lines": 0 if network.dc_lines is None else len(network.dc_lines.from_bus),
        "polynomial_costs": len(gens.cost or ()) - piecewise,
        "piecewise_costs": piecewise,
        "reactive_costs": len(gens.q_cost or ()),
        **{key: float(value) if math.isfinite(value) else None for key, value in figures.items()},
    }


def _describe(summary: dict[str, Any]) -> Iterator[str]:
    def stock(key: str) -> str:
        idle = summary[key] - summary[f"{key}_in_service"]
        return f"{summary[key]:,}" + (f" ({idle:,} out of service)" if idle else "")

    def figure(key: str, unit: str, otherwise: str = "unknown") -> str:
        return otherwise if summary[key] is None else f"{summary[key]:,.6g} {unit}"

    voltages = dict.fromkeys(figure(key, "kV", "no base voltage") for key in ("lowest_kv", "highest_kv"))
    costs = [
        f"{summary[f'{kind}_costs']:,} {kind}"
        for kind in ("polynomial", "piecewise", "reactive")
        if summary[f"{kind}_costs"]
    ]
    rows = {
        "base power": figure("base_mva", "MVA"),
        "buses": f"{stock('buses')}, {' to '.join(voltages)}",
        "generators": stock("gens"),
        "branches": f"{stock('branches')}, {summary['rated_branches']:,} with a rating",
        "transformers": f"{summary['transformers']:,}, {summary['tap_ranges']:,} with a tap range",
        "DC lines": f"{summary['dc_lines']:,}",
        "load": f"{figure('load_mw', 'MW')}, {figure('load_mvar', 'MVAr')}",
        "generation": f"{figure('scheduled_mw', 'MW')} scheduled, "
        f"{figure('capacity_mw', 'MW', 'unlimited')} capacity",
        "costs": ", ".join(costs) or "none, so losses are minimized",
    }
    yield summary["name"]
    yield from (f"  {title:<14}{text}" for title, text in rows.items())


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"
