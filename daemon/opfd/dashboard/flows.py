"""A solution, an estimate and the grid after an outage, all in the one shape that a page draws.

It has telemetry's tables and columns, so that a page finds a reading and its estimate by the same names.
"""

import numpy as np
from numpy.typing import NDArray

from opfd.bus.columns import Floats
from opfd.bus.sockets import Message

FLOWS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"
_LIMITS = {
    "buses": ("vm_min_pu", "vm_max_pu"),
    "gens": ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar", "cost_per_mwh", "in_service"),
    "branches": ("rate_mva", "rate_emergency_mva", "in_service"),
}


def numbers(column: list[float | None]) -> Floats:
    """NaN stands for nil."""
    return np.array(column, np.float64)


def columns(table: Message, *names: str) -> dict[str, Floats]:
    """Those that the table has."""
    return {name: numbers(table[name]) for name in names if name in table}


def bus_rows(network: Message, ids: list[int]) -> NDArray[np.intp]:
    known = np.array(network["buses"]["id"])
    order = known.argsort()
    return order[known.searchsorted(ids, sorter=order)]


class Conditions:
    """The limits and states of one solve: the case's, as telemetry and overrides have changed them."""

    def __init__(self, state: Message, network: Message) -> None:
        self.network = network
        self.limits = {
            table: columns(network[table] | state["picture"].get(table, {}), *names)
            for table, names in _LIMITS.items()
        }
        rating = self.limits["branches"]["rate_mva"]
        rating[np.isnan(rating)] = np.inf
        self.ends = np.array([bus_rows(network, network["branches"][end]) for end in ("from_bus", "to_bus")])
        self._rates_current = state.get("ratings") == "current"

    def flow(self, result: Message, rate_mva: Floats | None = None) -> Message:
        """A branch that is out of service has a tap of zero in any result."""
        buses = columns(result["buses"], "vm_pu", "va_deg")
        branches = columns(result["branches"], *FLOWS)
        is_in = numbers(result["branches"]["tap"]) > 0
        runs = (self.limits["gens"]["in_service"] != 0) & (numbers(result["gens"].get("vm_pu", 1)) > 0)
        return {
            "buses": buses,
            "gens": columns(result["gens"], "p_mw", "q_mvar", "vm_pu") | {"in_service": runs},
            "branches": branches | self.loading(branches, buses["vm_pu"], rate_mva) | {"in_service": is_in},
            "violations": result["violations"],
        }

    def loading(self, flows: dict[str, Floats], vm_pu: Floats, rate_mva: Floats | None = None) -> Message:
        """`s_mva`, and `loading` in per cent of the rating, each at the more loaded of the known ends."""
        rating = self.limits["branches"]["rate_mva"] if rate_mva is None else rate_mva
        ends = np.array([flows.get(name, np.full(len(rating), np.nan)) for name in FLOWS])
        rated = mva = np.hypot(ends[::2], ends[1::2])
        if self._rates_current:
            rated = mva / np.where(vm_pu == 0, 1.0, vm_pu)[self.ends]
        share = np.fmax(*rated) / np.where(rating < np.inf, rating, np.nan)
        return {"s_mva": np.fmax(*mva), "loading": 100 * share}
