"""The figures of a whole run, as `--json` prints them."""

from collections import Counter
from typing import Any

import msgspec
import numpy as np

from opfd.core.fields import NOUNS
from opfd.simulation.expectations import Verdict, judge, unanswered
from opfd.simulation.plan import Plan
from opfd.simulation.record import RunRecord, Tick

VERSION = 1
LISTED = 100  # violations, the worst first
LASTING = 0.25  # of the ticks: limits that are broken in so many are warned of

Summary = dict[str, Any]


def summarize(plan: Plan, record: RunRecord, *, complete: bool = True) -> Summary:
    """Totals are in $ for the cost objective, and in MWh for losses."""
    ticks, hours = record.ticks, plan.tick_s / 3600
    verdicts, gaps = judge(record, plan.scenario.expect), np.abs(column(ticks, "gap"))
    if not complete:
        verdicts.append(Verdict("the run reaches its end", f"cut short after tick {len(ticks)}", False))
    violations = sorted(record.violations.values(), key=lambda violation: -violation.excess_pu)
    return {
        "v": VERSION,
        "case": plan.network.name,
        "scenario": plan.name,
        "objective": plan.objective,
        "method": plan.config.method,
        "seed": plan.scenario.seed,
        "tick_s": plan.tick_s,
        "ticks": len(ticks),
        "unanswered": len(unanswered(ticks)),
        "passed": all(verdict.passed for verdict in verdicts),
        "outcomes": dict(Counter(row.outcome for row in ticks)),
        "statuses": dict(Counter(row.status for row in ticks if row.status)),
        "open_loop_ticks": sum(not row.applied for row in ticks),
        "total_cost": float(np.nansum(column(ticks, "cost")) * hours),
        "total_losses_mwh": float(np.nansum(column(ticks, "losses_mw")) * hours),
        "cost_gap": _largest_and_mean(gaps),
        "savings": {name: _savings(ticks, name, hours) for name in ("held", "periodic", "unsecured")},
        "excess_pu": _largest_and_mean(column(ticks, "excess_pu")),
        "violated_ticks": sum(row.violations > 0 for row in ticks),
        "collapsed_ticks": sum(row.excess_pu is None for row in ticks),
        "violations": msgspec.to_builtins(violations[:LISTED]),
        "movement": {
            name: sum(getattr(row, name) for row in ticks)
            for name in ("moved_mw", "moved_vm_pu", "device_moves")
        },
        "alarms": msgspec.to_builtins(record.episodes),
        "latency_ms": _percentiles(column(ticks, "latency_ms")),
        "expectations": msgspec.to_builtins(verdicts),
        "notes": record.notes,
        "warnings": _warnings(record),
        "unserved_mwh": float(np.nansum(column(ticks, "unserved_mw")) * hours),
        "surplus_mwh": float(np.nansum(column(ticks, "surplus_mw")) * hours),
        "security": {
            "mode": plan.config.security.mode,
            "insecure_ticks": sum(bool(row.insecure_outages) for row in ticks),
            **{name: _peak(ticks, name) for name in ("emergency_loading", "unsecured_emergency_loading")},
        },
    }


def _peak(ticks: list[Tick], name: str) -> dict[str, float] | None:
    if np.isnan(values := column(ticks, name)).all():
        return None
    return {"max": float(np.nanmax(values)), "tick": ticks[np.nanargmax(values)].tick}


def _warnings(record: RunRecord) -> list[str]:
    """What must be said beside the verdict, since a scenario that expects little is easily passed."""
    ticks, warnings = len(record.ticks), []
    if (violated := sum(row.violations > 0 for row in record.ticks)) >= LASTING * ticks > 0:
        longest = max(record.violations.values(), key=lambda each: (each.ticks, each.excess_pu))
        span = f"all {ticks:,}" if violated == ticks else f"{violated:,} of {ticks:,}"
        warnings.append(
            f"the plant broke a limit in {span} ticks: {longest.kind} at {NOUNS[longest.element]} "
            f"{longest.element_id} in {longest.ticks:,}, at worst {longest.value:,.5g} {longest.unit} "
            f"against {longest.limit:,.5g}"
        )
    if collapsed := sum(row.excess_pu is None for row in record.ticks):
        warnings.append(f"the plant had no power flow in {collapsed:,} of {ticks:,} ticks")
    return warnings


def column(ticks: list[Tick], name: str) -> np.ndarray:
    """With NaN for None."""
    return np.array([getattr(row, name) for row in ticks], dtype=float)


def _largest_and_mean(values: np.ndarray) -> dict[str, float] | None:
    known = values[~np.isnan(values)]
    return {"max": float(known.max()), "mean": float(known.mean())} if len(known) else None


def _percentiles(values: np.ndarray) -> dict[str, float] | None:
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    return dict(
        zip(("p50", "p90", "p99", "max"), np.percentile(known, (50, 90, 99, 100)).tolist(), strict=True)
    )


def _savings(ticks: list[Tick], name: str, hours: float) -> dict[str, Any] | None:
    """Over the ticks in which both have a power flow. A cheap alternative may be so by breaking limits."""
    theirs, ours = column(ticks, f"{name}_objective"), column(ticks, "objective")
    both = ~np.isnan(theirs) & ~np.isnan(ours)
    if not both.any():
        return None
    saved, spent = float((theirs - ours)[both].sum()), abs(float(theirs[both].sum()))
    excess = column(ticks, f"{name}_excess_pu")
    return {
        "amount": saved * hours,
        "share": saved / spent if spent else 0.0,
        "ticks": int(both.sum()),
        "max_excess_pu": float(np.nanmax(excess)),
        "violated_ticks": int((excess > 0).sum()),
    }
