"""The work that is done beside the tick. It has no clock, so a replay can repeat it."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from opfcore import SecurityResult
from opfd.bus.columns import encode
from opfd.core.alarms import Condition
from opfd.core.model import NetworkModel
from opfd.core.security.base_case import BaseCase
from opfd.core.security.outage_alarms import outage_conditions, outage_relief
from opfd.core.security.sweep import Sweep

Reliefs = list[dict[str, Any]]


class SweepSummary(NamedTuple):
    status: str
    outages: int
    violated: int
    unsolved: int
    worst_loading: float
    solve_ms: float

    @classmethod
    def of(cls, found: SecurityResult) -> "SweepSummary":
        table = found.outages
        violated, unsolved = (
            int(np.count_nonzero(table.status == each)) for each in ("violated", "unsolved")
        )
        worst = float(np.nanmax(table.worst_loading, initial=0.0))
        return cls(found.status, len(found.rows), violated, unsolved, worst, found.solve_ms)


class SweepReport(NamedTuple):
    """Of a sweep so far. Only that of a whole one has a message."""

    number: int  # of its job
    summary: SweepSummary
    insecure: frozenset[str]  # the names of the outages
    conditions: list[Condition]  # for the gravest of those
    relief: dict[str, Reliefs]  # by alarm; one that is left out keeps what it has
    message: dict[str, bytes] | None  # each value encoded


class Analysis:
    """Of one case and configuration."""

    def __init__(self, model: NetworkModel) -> None:
        self.model = model
        self.sweep: Sweep | None = None  # the newest, whole or not
        self._last: SecurityResult | None = None  # of the newest whole one
        self._alarmed: set[str | None] = set()

    def begin(self, base: BaseCase) -> Sweep:
        self.sweep = Sweep(self.model, base, self._last)
        return self.sweep

    def conclude(self) -> dict[str, Any]:
        """The message of a sweep that has run to its end."""
        assert self.sweep
        if (found := self.sweep.found()).status != "failed":
            self._last = found
        return self.sweep.message()

    def report(self, number: int, relieved: Collection[str], *, is_whole: bool) -> SweepReport:
        """Relief takes a power flow and a factorization, so none is found for the alarms `relieved`."""
        sweep = self.sweep
        assert sweep
        found = sweep.found() if is_whole else sweep.known()
        has_deadband = sweep.at == "estimate" or self.model.config.security.mode == "enforce"
        listed = outage_conditions(self.model, found, self._alarmed, has_deadband=has_deadband)
        relief = {
            condition.id: outage_relief(sweep.analyser, row, worst) if worst else []
            for condition, row, worst in listed
            if condition.id not in relieved
        }
        message = encoded_fields(self.conclude()) if is_whole else None
        conditions = [each.condition for each in listed]
        self._alarmed = {condition.outage for condition in conditions}
        insecure = frozenset(found.outages.name[found.outages.status != "secure"])
        return SweepReport(number, SweepSummary.of(found), insecure, conditions, relief, message)


def encoded_fields(message: dict[str, Any]) -> dict[str, bytes]:
    """So that the daemon adds its own fields, and sends it, without looking at a single row."""
    return {key: encode(value) for key, value in message.items()}
