"""What a page is told of outages: the gravest of the last sweep, and the grid after a chosen one."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from opfd.bus.sockets import Message
from opfd.dashboard.flows import Conditions, columns, numbers
from opfd.dashboard.parts import dearest

KEEP_S = 1.0  # a daemon's answer serves all pages for so long
MOST_VIOLATIONS = 400  # of one outage, the gravest

_TRIPPED = {"branches": "branch", "gens": "gen", "dc_lines": "dc_line"}


def security_part(security: Message | None) -> Message | None:
    if security is None:
        return None
    table, violations = security["outages"], defaultdict(list)
    for each in security["violations"]:
        violations[each["outage"]].append(each)
    worst = [
        {key: each[key] for key in ("name", "text")}
        | {key: table[key][each["row"]] for key in ("status", "worst_loading", "lost_load_mw", "lost_gen_mw")}
        | {"violation": next(iter(violations[each["name"]]), None), "count": len(violations[each["name"]])}
        for each in security["worst"]
    ]
    return {key: security.get(key) for key in ("status", "at", "cost")} | {
        "worst": worst,
        "binding": dearest(security.get("binding") or []),
        "count": len(table["name"]),
        "standing": len(security["standing"]),
        "warnings": len(security["warnings"]),
    }


def with_sweep(status: Message, security: Message | None) -> Message:
    """A status comes once a second. This one tells of the sweep that is listed, so that the two agree."""
    if not (security and status.get("security")):
        return status
    verdicts = security["outages"]["status"]
    sweep = {name: verdicts.count(name) for name in ("violated", "unsolved")} | {
        "status": security["status"],
        "outages": len(verdicts),
        "age_s": security["age_s"] + max(status["time"] - security["time"], 0.0),
    }
    return status | {"security": status["security"] | sweep}


def outage_part(outage: Message, conditions: Conditions) -> Message:
    """`flow` is nil if the outage has no power flow. `limits` are those that hold after it."""
    part = {
        key: outage[key] for key in ("name", "text", "status", "at", "age_s", "lost_load_mw", "lost_gen_mw")
    }
    part["network_version"] = outage["network_version"]
    part["tripped"] = [
        {"element": element, "element_id": each}
        for table, element in _TRIPPED.items()
        for each in outage["tripped"][table]
    ]
    if outage["status"] == "unsolved":
        return part | {"flow": None, "limits": None}
    rating = numbers(outage["branches"]["rate_emergency_mva"])
    rating = np.where(rating > 0, rating, np.inf)
    flow = conditions.flow(outage, rating) | {"violations": outage["violations"][:MOST_VIOLATIONS]}
    limits = {"buses": columns(outage["buses"], "vm_min_pu", "vm_max_pu"), "branches": {"rate_mva": rating}}
    return part | {"flow": flow, "limits": conditions.limits | limits}


class OutageReplies:
    """Each costs the daemon a power flow. So it is asked for one at a time, however many pages there are."""

    def __init__(self, ask: Callable[[Message], Message]) -> None:
        self._ask, self._lock = ask, asyncio.Lock()
        self._kept: dict[str, tuple[float, Message]] = {}

    async def get(self, name: str) -> Message:
        async with self._lock:
            now = time.monotonic()
            self._kept = {key: kept for key, kept in self._kept.items() if now - kept[0] < KEEP_S}
            if name not in self._kept:
                reply = await asyncio.to_thread(self._ask, {"command": "outage", "outage": name})
                self._kept[name] = time.monotonic(), reply
            return self._kept[name][1]
