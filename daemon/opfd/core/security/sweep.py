"""One pass over the outages at one base case, and the messages that tell of it."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from opfcore import LIVE_FIELDS, Analyser, Network, Outage, SecurityResult
from opfd.bus.columns import Bools, Ints
from opfd.core.model import NetworkModel
from opfd.core.security.base_case import BaseCase

MOST_WORST, MOST_VIOLATIONS = 100, 10_000  # in a message
_TABLES = {
    "branches": ("branch", "branch_in_service"),
    "gens": ("gen", "gen_in_service"),
    "dc_lines": ("dc_line", "dc_in_service"),
}


class Sweep:
    """At the estimated state if there is one, and else at the setpoints."""

    def __init__(self, model: NetworkModel, base: BaseCase, last: SecurityResult | None) -> None:
        """`last` is the newest whole sweep's result, whose worst outages this one takes first."""
        self.model, self.base, self._last, optimum = model, base, last, base.optimum
        analyser = None
        if base.estimated is not None:
            analyser = Analyser.near(optimum.under(**base.limits), model.outages, **base.estimated)
        self.at = "estimate" if analyser else "setpoints"
        self.analyser = analyser or Analyser(optimum, outages=model.outages)
        self._is_possible = _possible(model.outages, optimum.network)
        self._parts: list[SecurityResult] = []

    def run(self) -> Iterator[None]:
        """Pauses after each part."""
        for part in self.analyser.sweep(self._order()):
            self._parts.append(part)
            yield

    def found(self) -> SecurityResult:
        self._parts = [SecurityResult.joined(self._parts)]
        return self._parts[0]

    def known(self) -> SecurityResult:
        """With the last sweep's findings for the outages that this one has not reached."""
        return SecurityResult.joined([self._last, *self._parts] if self._last else self._parts)

    def message(self) -> dict[str, Any]:
        found, outages = self.found(), self.model.outages
        worst = ((place, outages[found.rows[place]]) for place in found.ranking()[:MOST_WORST].tolist())
        return {
            "mode": self.model.config.security.mode,
            "status": found.status,
            "at": self.at,
            "solve_ms": found.solve_ms,
            "outages": _columns(found.outages),
            "worst": [
                outage._asdict() | {"text": outage_text(self.model, outage), "row": place}
                for place, outage in worst
            ],
            "violations": found.violations[:MOST_VIOLATIONS],
            "violation_count": len(found.violations),
            "standing": found.standing,
            "warnings": self.model.outage_warnings,
            "network_version": self.model.version,
        }

    def after(self, row: int) -> dict[str, Any]:
        """The grid as it would be after this outage of the list."""
        outage, state = self.model.outages[row], self.analyser.state(row)
        found = SecurityResult.joined(self.analyser.sweep([row]))
        figures = {name: (cells or [None])[0] for name, cells in found.outages.to_dict().items()}
        tables = {
            name: _columns(getattr(state, name))
            for name in ("buses", "gens", "branches", "shunts", "dc_lines")
        }
        ratings = np.nan_to_num(self.analyser.ratings_mva, posinf=0.0)
        tables["branches"]["rate_emergency_mva"] = ratings[: len(state.branches.id)]
        buses, margin = state.network.buses, self.model.config.security.voltage_margin_pu
        band = {"vm_min_pu": buses.vm_min_pu - margin, "vm_max_pu": buses.vm_max_pu + margin}
        tables["buses"] |= {name: limit[: len(state.buses.id)] for name, limit in band.items()}
        return figures | {
            "name": outage.name,
            "status": figures["status"] or "unsolved",
            "text": outage_text(self.model, outage),
            "tripped": {table: getattr(outage, table) for table in _TABLES},
            "at": self.at,
            **tables,
            "violations": found.violations,
            "network_version": self.model.version,
        }

    def _order(self) -> Ints:
        """Those that were insecure, then any that were not analysed, and then the rest by their loading."""
        rows = np.arange(len(self.model.outages))
        if last := self._last:
            ranked = last.rows[last.ranking()]
            insecure = np.count_nonzero(last.outages.status != "secure")
            rows = np.concatenate([ranked[:insecure], np.setdiff1d(rows, ranked), ranked[insecure:]])
        return rows[self._is_possible[rows]]


def outage_text(model: NetworkModel, outage: Outage) -> str:
    """As an operator knows it. One that a list has named keeps that name."""
    for table, (element, _) in _TABLES.items():
        if (ids := getattr(outage, table)) and outage.name == f"{element}:{ids[0]}":
            return model.label(element, ids[0])
    return outage.name


def _possible(outages: tuple[Outage, ...], network: Network) -> Bools:
    """Whether each has an element that is in service."""
    branches, gens, lines = (
        set((np.flatnonzero(LIVE_FIELDS[field].of(network)) + 1).tolist()) for _, field in _TABLES.values()
    )
    are_all_out = (
        branches.isdisjoint(each.branches) and gens.isdisjoint(each.gens) and lines.isdisjoint(each.dc_lines)
        for each in outages
    )
    return ~np.fromiter(are_all_out, bool, len(outages))


def _columns(table: Any) -> dict[str, Any]:
    return {column.name: getattr(table, column.name) for column in fields(table)}
