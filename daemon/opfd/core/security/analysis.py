"""The work that is done beside the tick. It has no clock, so a replay can repeat it."""

from collections.abc import Collection
from typing import Any

from opfcore import SecurityResult
from opfd.bus.columns import encode
from opfd.core.model import NetworkModel
from opfd.core.security.base_case import BaseCase
from opfd.core.security.outage_alarms import outage_conditions, outage_relief
from opfd.core.security.refresher import Refresher
from opfd.core.security.reports import SweepReport, SweepSummary
from opfd.core.security.sweep import Sweep


class Analysis:
    """Of one case and configuration."""

    def __init__(self, model: NetworkModel) -> None:
        self.model = model
        self.refresher = Refresher(model) if model.config.security.mode == "enforce" else None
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
        message, base = self.sweep.message(), self.sweep.base
        if self.refresher:
            message |= {"watched": base.watched, "binding": base.binding, "cost": self.refresher.cost(base)}
        return message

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
