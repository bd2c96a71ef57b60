"""Solves any outages at one operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfcore.arrays import Ints
from opfcore.jit import warm_up
from opfcore.model.settings import Settings
from opfcore.model.two_buses import two_buses
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.security.batch.solver import BatchSolver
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
        self._batches = BatchSolver.of(self.flows, self.limits, self.thresholds) if self.has_flow else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes it anew, as factors cannot be pickled. It needs no objective or prices."""
        *solutions, near = self._given
        bare = (each and replace(each, limit_prices=dict) for each in solutions)
        return OutageSolver, (replace(self.problem, objective=self.problem.costs), *bare, near)

    def findings(self, rows: Ints, outages: Sequence[Outage]) -> Iterator[Findings]:
        """`rows` are the numbers by which these outages go. There must be a power flow before them."""
        done = np.zeros(len(rows), dtype=bool)
        if self._batches:
            findings, done = self._batches.findings(rows, outages)
            if done.any():
                yield findings
        for k in np.flatnonzero(~done).tolist():
            yield self.flows.findings(int(rows[k]), outages[k], self.limits, self.thresholds)


@warm_up
def load_kernels() -> None:
    """In single precision. Those in double precision are loaded by the first network that needs them."""
    OutageSolver(Problem.of(two_buses(), Settings()), None, None)
