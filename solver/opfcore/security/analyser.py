"""Analyses the outages of a list at one operating point."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from time import perf_counter

import numpy as np
from msgspec import structs
from numpy.typing import ArrayLike

from opfcore.arrays import Floats
from opfcore.errors import InputError
from opfcore.model.network import Network
from opfcore.model.settings import Penalty, Settings
from opfcore.model.settings_checks import check_settings
from opfcore.powerflow.at_controls import moved_controls
from opfcore.problem.method import Solution
from opfcore.problem.problem import Problem
from opfcore.results.result import Result
from opfcore.results.security import OutageResults, SecurityResult, verdict
from opfcore.security.findings import NO_FINDINGS, Findings
from opfcore.security.lists import list_outages
from opfcore.security.outages import Members, Outage
from opfcore.security.solver import OutageSolver

CHUNK = 256  # outages: enough to hide the cost of a call, and about 0.3 s on 10,000 buses
_STATUS = np.array(["secure", "violated", "unsolved"], dtype=object)


class Analyser:
    """`at` is an optimum, or a network or its power flow for the network's own setpoints.

    The settings are by default those of the result, and the outages those that the settings list.
    Nothing in it changes, so several threads may sweep at once.
    """

    def __init__(
        self, at: Result | Network, settings: Settings | None = None, outages: Sequence[Outage] | None = None
    ) -> None:
        if isinstance(at, Network):
            solver = OutageSolver(_as_scheduled(at, settings or Settings()), None, None)
        elif at.status == "solved":
            problem = _as_scheduled(at._problem.case, settings or at._problem.settings)
            solver = OutageSolver(problem, None, at._solution)
        else:
            solver = OutageSolver(_with_security(at._problem, settings), at._solution, at._solution)
            if at.status == "failed":
                solver.has_flow, vars(self)["base"] = False, at
        warnings: tuple[str, ...] = ()
        if outages is None:
            outages, warnings = list_outages(solver.problem.case, solver.problem.settings)
        self._prepare(solver, outages, warnings)

    @classmethod
    def _at(
        cls, problem: Problem, solution: Solution, outages: Sequence[Outage], near: float = 0.0
    ) -> "Analyser":
        """For an optimizer. Its results' `_excesses` are also those within the share `near` of a limit."""
        analyser = cls.__new__(cls)
        analyser._prepare(OutageSolver(problem, solution, solution, near), outages, ())
        return analyser

    @classmethod
    def near(
        cls, result: Result, outages: Sequence[Outage], **controls: ArrayLike | None
    ) -> "Analyser | None":
        """At an optimum's conditions, with the controls where they are measured or estimated to be.

        The keywords are those of `Tracker.flow_at`. It is None if that state has no power flow.
        """
        if result._solution is None:
            return None
        problem = result._problem
        analyser = cls._at(problem, moved_controls(problem, result._solution, controls), outages)
        return analyser if analyser._solver.has_flow else None

    @property
    def ratings_mva(self) -> Floats:
        """The emergency rating of each branch; infinite where there is none."""
        return self._solver.limits.rating * self._solver.problem.network.base_mva

    def _prepare(self, solver: OutageSolver, outages: Sequence[Outage], warnings: tuple[str, ...]) -> None:
        self.outages, self._solver, problem = tuple(outages), solver, solver.problem
        for table in Outage._fields[1:]:
            Members.of(outages, table, problem.case)  # for its check of the ids
        self._names = np.array([outage.name for outage in outages], dtype=object)
        self._standing = tuple(solver.thresholds.standing.violations(problem)) if solver.has_flow else ()
        self._warnings = (*problem.warnings, *warnings)

    @cached_property
    def base(self) -> Result:
        """The power flow before any outage."""
        return self._solver.flows.base.result()

    def state(self, outage: int | Outage) -> Result:
        """The power flow after one outage: a row of `outages`, or any other. It may have `failed`."""
        if not self._solver.has_flow:
            return self.base
        return self._solver.flows.solve(
            outage if isinstance(outage, Outage) else self.outages[outage]
        ).result()

    def sweep(self, rows: ArrayLike | None = None, chunk: int = CHUNK) -> Iterator[SecurityResult]:
        """Results for these rows of `outages`, or for all: at least one part, each of at most `chunk`.

        The chunks are taken in the order of the rows, and no work is done ahead. An outage that needs a
        power flow of its own comes as a part of its own, after its chunk.
        """
        began, count = perf_counter(), len(self.outages)
        chosen = np.arange(count) if rows is None else np.asarray(rows, dtype=np.int64).ravel()
        if chunk < 1 or ((chosen < 0) | (chosen >= count)).any():
            raise InputError(f"a sweep needs rows from 0 to {count - 1}, and a chunk of 1 or more")
        if not (self._solver.has_flow and len(chosen)):
            yield self._report(NO_FINDINGS, 0.0)
            return
        chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
        for own in np.split(chosen, range(chunk, len(chosen), chunk)):
            for findings in self._solver.findings(own, [self.outages[row] for row in own.tolist()]):
                yield self._report(findings, perf_counter() - began)
                began = perf_counter()

    def _report(self, findings: Findings, seconds: float) -> SecurityResult:
        problem, order = self._solver.problem, findings.rows.argsort()
        rows, (loading, branch, vm_min, vm_max, *lost) = findings.rows[order], findings.figures[order].T
        found = self._solver.thresholds.excesses(findings.outage, findings.place, findings.value)
        status = 2 * np.isnan(loading)
        status[rows.searchsorted(found.outage[found.violated])] = 1
        table = OutageResults(
            *(self._names[rows], _STATUS[status], loading, branch.astype(np.int64) + 1, vm_min, vm_max),
            *(each * problem.network.base_mva for each in lost),
        )
        return SecurityResult(
            status=verdict(table) if self._solver.has_flow else "failed",
            solve_ms=1000 * seconds,
            outages=table,
            rows=rows,
            standing=self._standing,
            warnings=self._warnings,
            _excesses=found,
            _problem=problem,
        )


def _as_scheduled(network: Network, settings: Settings) -> Problem:
    """Without the settings that make controls, which would move a device into its range."""
    penalty = Penalty(prices=settings.penalty.prices)
    own = Settings(
        ratings=settings.ratings, security=settings.security, costs=settings.costs, penalty=penalty
    )
    return replace(Problem.of(network, own), warnings=network.warnings)


def _with_security(problem: Problem, settings: Settings | None) -> Problem:
    if settings is None:
        return problem
    check_settings(Settings(security=settings.security), problem.case)
    return replace(problem, settings=structs.replace(problem.settings, security=settings.security))
