"""Turns a method's solution into a result, in users' units. The status comes from the audit."""

from dataclasses import replace
from functools import partial

import numpy as np

from opfcore.grid.devices import DeviceKind
from opfcore.problem.method import LIMIT_TOLERANCE, MISMATCH_TOLERANCE, Solution
from opfcore.problem.problem import Limits, Problem
from opfcore.results import findings
from opfcore.results.audit import Audit, audit
from opfcore.results.result import BranchResults, BusResults, GenResults, Result, ShuntResults, Status

BOUND_ROUNDING = 1e-12  # per unit: how far arithmetic may put a control beyond its bound

_NO_IDS, _NO_VALUES = np.empty(0, np.int64), np.empty(0)
_NO_SHUNTS = ShuntResults(_NO_IDS, _NO_VALUES)


def report(
    problem: Problem, solution: Solution | None, *, cycles: int, factorizations: int, solve_ms: float
) -> Result:
    """The result of an optimization. A point that is no power flow within bounds is `failed`."""
    work = cycles, factorizations, solve_ms
    if solution is None:
        return _failure(problem, *work)
    checked = audit(problem, solution, problem.limits)
    if not (checked.mismatch < MISMATCH_TOLERANCE and checked.overrun <= BOUND_ROUNDING):
        return _failure(problem, *work)
    return _result(
        problem, solution, checked, problem.limits, None if solution.converged else "partial", *work
    )


def report_flow(
    problem: Problem, solution: Solution | None, *, cycles: int, factorizations: int, solve_ms: float
) -> Result:
    """The result of a power flow, in which any bus's voltage may break its limits."""
    work = cycles, factorizations, solve_ms
    buses, live = problem.network.buses, problem.topology.live_bus
    problem = replace(problem, warnings=problem.network.warnings, objective=problem.costs)
    if solution is None:
        return _failure(problem, *work)
    vm_min, vm_max = np.where(live, buses.vm_min_pu, -np.inf), np.where(live, buses.vm_max_pu, np.inf)
    limits = replace(problem.limits, vm_min=vm_min, vm_max=vm_max)
    checked = audit(problem, solution, limits)
    if not checked.mismatch < MISMATCH_TOLERANCE:
        return _failure(problem, *work)
    return _result(problem, solution, checked, limits, "solved", *work)


def _result(
    problem: Problem,
    solution: Solution,
    checked: Audit,
    limits: Limits,
    status: Status | None,
    cycles: int,
    factorizations: int,
    solve_ms: float,
) -> Result:
    network, topology, objective = problem.network, problem.topology, problem.objective
    base, running, live = network.base_mva, topology.live_gen, topology.live_branch
    vm, p, q = solution.vm, solution.p, solution.q
    violations = list(findings.unbalanced(problem, solution))
    if checked.excess > LIMIT_TOLERANCE:
        violations += findings.exceeded(problem, solution, checked.flows, limits)
    cost, losses_mw = problem.costs.value(p, q, vm, running), checked.losses * base
    value = (
        objective.value(p, q, vm, running)
        if objective.user
        else losses_mw
        if objective.name == "losses"
        else cost
    )
    price = objective.unit / base
    shunts, controlled = _NO_SHUNTS, _NO_IDS
    if len(devices := problem.devices):
        is_shunt = devices.kind == DeviceKind.SHUNT
        rows = devices.row[is_shunt]
        shunts = ShuntResults(
            network.buses.id[rows], solution.devices[is_shunt] * base * topology.live_bus[rows]
        )
        controlled = np.unique(devices.row[~is_shunt]) + 1
    p_mw = p * base
    if status != "solved":
        # Per unit and back can round a bound by its last digit.
        p_mw = np.minimum(np.maximum(p_mw, network.gens.p_min_mw), network.gens.p_max_mw) * running
    return Result(
        status=status or ("violated" if violations else "optimal"),
        cost=cost,
        losses_mw=losses_mw,
        objective=value,
        cycles=cycles,
        factorizations=factorizations,
        solve_ms=solve_ms,
        buses=BusResults(
            network.buses.id,
            vm.copy(),
            solution.va * findings.DEGREES,
            solution.price_p * price,
            solution.price_q * price,
        ),
        gens=GenResults(
            np.arange(1, len(p) + 1), network.gens.bus, p_mw, q * base, vm[topology.gen_bus] * running
        ),
        branches=BranchResults(
            np.arange(1, len(live) + 1),
            checked.circuit.tap * live,
            checked.circuit.shift * live * findings.DEGREES,
            *(checked.flows * base),
        ),
        shunts=shunts,
        controlled_branches=controlled,
        violations=tuple(sorted(violations, key=lambda violation: -violation.penalty)),
        warnings=problem.warnings,
        _problem=problem,
        _solution=solution,
        _find_binding=tuple
        if status == "solved"
        else partial(findings.binding, problem, solution, checked.flows),
    )


def _failure(problem: Problem, cycles: int, factorizations: int, solve_ms: float) -> Result:
    return Result(
        status="failed",
        cost=np.nan,
        losses_mw=np.nan,
        objective=np.nan,
        cycles=cycles,
        factorizations=factorizations,
        solve_ms=solve_ms,
        buses=BusResults(_NO_IDS, *[_NO_VALUES] * 4),
        gens=GenResults(_NO_IDS, _NO_IDS, *[_NO_VALUES] * 3),
        branches=BranchResults(_NO_IDS, *[_NO_VALUES] * 6),
        shunts=_NO_SHUNTS,
        controlled_branches=_NO_IDS,
        violations=(),
        warnings=problem.warnings,
        _problem=problem,
        _solution=None,
    )
