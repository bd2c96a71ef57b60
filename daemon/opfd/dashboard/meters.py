"""What a page is told of the plant: the estimate, the readings, and those that are bad or missing."""

import numpy as np

from opfd.bus.sockets import Message
from opfd.dashboard.flows import FLOWS, Conditions, bus_rows, columns

MOST_POINTS = 1000  # of the bad ones, and of the missing ones

_READINGS = {
    "buses": ("vm_pu",),
    "loads": ("p_mw", "q_mvar"),
    "gens": ("p_mw", "q_mvar"),
    "branches": (*FLOWS, "tap", "shift_deg"),
    "shunts": ("b_mvar",),
}
_TABLES = {"bus": "buses", "branch": "branches", "switch": "switches"}  # the others add an s
_OFFSET_UNITS = {"buses": "pu", "gens": "mvar", "branches": "mva"}


def estimate_part(estimate: Message | None, conditions: Conditions) -> Message | None:
    """Where the readings determine nothing, the estimator's guess is left out."""
    if estimate is None or estimate["status"] == "failed":
        return None
    flow = conditions.flow(estimate) | {"loads": columns(estimate["loads"], "p_mw", "q_mvar")}
    if estimate["unobservable"]:
        unseen = np.isin(conditions.network["buses"]["id"], estimate["unobservable"])
        gen_buses = bus_rows(conditions.network, conditions.network["gens"]["bus"])
        rows = {"gens": unseen[gen_buses], "branches": unseen[conditions.ends].any(axis=0)}
        for table in ("buses", "loads", "gens", "branches"):
            for name in flow[table].keys() - {"in_service"}:
                flow[table][name][rows.get(table, unseen)] = np.nan
    return flow


def meters_part(state: Message, estimate: Message | None, conditions: Conditions) -> Message:
    """Without an estimate, the readings are the last that were reported, whatever their age."""
    given = estimate["readings"] if estimate else state["picture"] | {"loads": {}}
    readings = {table: columns(given.get(table, {}), *names) for table, names in _READINGS.items()}
    if readings["branches"].keys() & FLOWS:
        vm_pu = readings["buses"].get("vm_pu", np.full(len(conditions.network["buses"]["id"]), np.nan))
        readings["branches"] |= conditions.loading(readings["branches"], vm_pu)
    bad = [_point(each) for each in estimate["bad"]] if estimate else []
    held = {(table, each) for table, ids in state["held"].items() for each in ids}
    silent = [_point(each) for each in estimate["missing"]] if estimate else []
    missing = [{"table": table, "id": each} for table, each in sorted(held)]
    missing += [each for each in silent if (each["table"], each["id"]) not in held]
    unseen = estimate["unobservable"] if estimate else []
    missing += [{"table": "buses", "id": each, "is_unobservable": True} for each in unseen]
    unlisted = sum(len(points[MOST_POINTS:]) for points in (bad, missing))
    part = {"readings": readings, "bad": bad[:MOST_POINTS], "missing": missing[:MOST_POINTS]}
    if estimate is None:
        return part | {"unlisted": unlisted}
    unlisted += estimate["missing_count"] - len(silent)
    return part | {
        "unlisted": unlisted,
        "is_tested": estimate["status"] == "solved",
        "offsets": {
            table: {name: np.array(offsets[f"{name}_{unit}"], float) for name in ("offset", "back_off")}
            for table, unit in _OFFSET_UNITS.items()
            if (offsets := estimate["offsets"].get(table))
        },
        "note": _note(estimate, unlisted),
    }


def _point(reading: Message) -> Message:
    """As an override names it."""
    rest = dict(reading)
    element, number, quantity = (rest.pop(key) for key in ("element", "element_id", "quantity"))
    return {"table": _TABLES.get(element, f"{element}s"), "id": number, "column": quantity} | rest


def _note(estimate: Message, unlisted: int) -> str:
    if estimate["status"] == "failed":
        return f"No estimate: {estimate['reason']}."
    critical, error = estimate["critical_count"], estimate["model_error"]
    notes = (
        f"Readings that no other checks: {critical:,}."
        if critical
        else "Every reading is checked by others.",
        f"Allowed for wrong impedances: {error:.1%} of each." if error else "",
        f"Not listed: {unlisted:,}." if unlisted else "",
    )
    return " ".join(filter(None, notes))
