"""Contingency analysis in one call, at a network's optimum or at its own setpoints."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Literal

from msgspec import structs

from opfcore.errors import SettingsError
from opfcore.model.network import Network
from opfcore.model.settings import Settings
from opfcore.opf.tracker import solve
from opfcore.results.result import Result
from opfcore.results.security import SecurityResult
from opfcore.security.analyser import Analyser
from opfcore.security.findings import Findings
from opfcore.security.lists import list_outages
from opfcore.security.outages import Outage
from opfcore.security.workers import in_threads, on_dask


def contingencies(
    network: Network,
    settings: Settings | None = None,
    *,
    at: Literal["optimum", "case"] | Result = "optimum",
    outages: Sequence[Outage] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], object] | None = None,
) -> SecurityResult:
    """Solve the power flow after each outage: those given, or else those that the settings list.

    `workers` is a number of threads, or 0 for all cores. `scheduler` is the address of a Dask cluster.
    `on_progress` is told how many outages are done, and how many there are.
    """
    if not isinstance(at, Result) and at not in ("optimum", "case"):
        raise SettingsError(f"at is {at!r}, but must be optimum or case")
    settings = settings or (at._problem.settings if isinstance(at, Result) else Settings())
    warnings: tuple[str, ...] = ()
    if outages is None:
        outages, warnings = list_outages(network, settings)
    if at == "optimum":
        unwatched = structs.replace(settings, security=structs.replace(settings.security, mode="off"))
        at = solve(network, settings if settings.security.mode == "enforce" else unwatched)
        if at.status in ("violated", "partial"):
            warnings += (f"before any outage, the status of the optimum is {at.status}",)
    analyser = Analyser(at if isinstance(at, Result) else network, settings, outages)

    began, solver, parts, done = perf_counter(), analyser._solver, [], 0
    found = on_dask(solver, outages, scheduler) if scheduler else in_threads(solver, outages, workers)
    for part in found if solver.has_flow else ():
        parts.append(part)
        done += len(part.rows)
        if on_progress:
            on_progress(done, len(outages))
    result = analyser._report(Findings.joined(parts), perf_counter() - began)
    return replace(result, warnings=result.warnings + warnings)
