"""Solves any outages at one operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfcore.arrays import Ints
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.security.emergency_limits import EmergencyLimits, Thresholds
from opfcore.security.findings import Findings
from opfcore.security.full_flow import FullFlows
from opfcore.security.outages import Outage


class OutageSolver:
    """The first three are as for `FullFlows`, and `near` is as for `Thresholds`."""

    def __init__(
        self, problem: Problem, setpoints: Solution | None, start: Solution | None, near: float = 0.0
    ) -> None:
        self.problem, self._given = problem, (setpoints, start, near)
        self.flows, self.limits = FullFlows(problem, setpoints, start), EmergencyLimits.of(problem)
        before, network = self.flows.base.quantities(), problem.network
        self.has_flow = before is not None
        if before is None:
            before = np.full(len(network.branches) + len(network.buses) + len(network.gens), np.nan)
        self.thresholds = Thresholds(problem, self.limits, before, near)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes it anew, as factors cannot be pickled. It needs no objective or prices."""
        *solutions, near = self._given
        bare = (each and replace(each, limit_prices=dict) for each in solutions)
        return OutageSolver, (replace(self.problem, objective=self.problem.costs), *bare, near)

    def findings(self, rows: Ints, outages: Sequence[Outage]) -> Iterator[Findings]:
        """`rows` are the numbers by which these outages go. There must be a power flow before them."""
        for row, outage in zip(rows.tolist(), outages, strict=True):
            yield self.flows.findings(row, outage, self.limits, self.thresholds)
