"""Turns a method's solution into a result, in users' units. The status comes from the audit."""

from functools import partial

import numpy as np

from opfcore.arrays import Floats
from opfcore.grid.devices import DeviceKind
from opfcore.model.limits import DEGREES, LIMIT_TOLERANCE
from opfcore.problem.method import MISMATCH_TOLERANCE, Budget, Solution
from opfcore.problem.problem import Problem
from opfcore.results.audit import audit
from opfcore.results.result import (
    NO_DC_LINES,
    BranchResults,
    BusResults,
    DcLineResults,
    GenResults,
    Result,
    ShuntResults,
    Status,
)
from opfcore.results.violations import beyond_capacity, binding, exceeded, unbalanced

_NO_IDS, _NO_VALUES = np.empty(0, np.int64), np.empty(0)
_NO_SHUNTS = ShuntResults(_NO_IDS, _NO_VALUES)


def report(problem: Problem, solution: Solution | None, spent: Budget, *, is_flow: bool = False) -> Result:
    """A point that is no power flow is `failed`, and so is an optimizer's that is beyond a bound."""
    if solution is None:
        return _failure(problem, spent)
    checked = audit(problem, solution)
    if not checked.mismatch < MISMATCH_TOLERANCE or (checked.overruns and not is_flow):
        return _failure(problem, spent)
    network, topology, objective = problem.network, problem.topology, problem.objective
    base, running, live = network.base_mva, topology.live_gen, topology.live_branch
    vm, p, q = solution.vm, solution.p, solution.q
    violations = list(unbalanced(problem, solution))
    if is_flow:
        violations += beyond_capacity(problem, p)
    for kind in checked.exceeded:
        violations += exceeded(problem, kind, p, checked.flow)
    status: Status = "partial" if not solution.converged else "violated" if violations else "optimal"
    cost, losses_mw = problem.costs.value(p, q, vm, running), checked.losses * base
    value = losses_mw if objective.name == "losses" else cost
    price = objective.unit / base
    shunts, controlled = _NO_SHUNTS, _NO_IDS
    if len(devices := problem.devices):
        is_shunt = devices.kind == DeviceKind.SHUNT
        rows = devices.row[is_shunt]
        b_mvar = solution.devices[is_shunt] * base * topology.live_bus[rows]
        shunts = ShuntResults(network.buses.id[rows], b_mvar)
        controlled = np.unique(devices.row[~is_shunt]) + 1
    p_mw = p * base
    setpoints = vm[problem.controls.measured]
    if not is_flow:
        # At a reactive limit, a unit's bus may be beyond the bounds of its setpoint.
        controls, bus = problem.controls, problem.controls.pilot
        held = vm[bus]
        setpoints = np.minimum(np.maximum(held, controls.vm_min[bus]), controls.vm_max[bus]) + (
            setpoints - held
        )
        # Per unit and back can round a bound by its last digit.
        p_mw = np.minimum(np.maximum(p_mw, network.gens.p_min_mw), network.gens.p_max_mw) * running
    voltages = vm.copy(), solution.va * DEGREES
    units, count = (p_mw, q * base, setpoints * running), len(problem.case.gens)
    dc_lines, cut_back = _dc_lines(problem, solution, setpoints, is_flow)
    at_from, at_to = (checked.flow.entering * base).reshape(2, -1)
    return Result(
        status="solved" if is_flow else status,
        cost=cost,
        losses_mw=losses_mw,
        objective=objective.value(p, q, vm, running) if objective.user else value,
        cycles=spent.cycles,
        factorizations=spent.factorizations,
        solve_ms=0.0,
        buses=BusResults(network.buses.id, *voltages, solution.price_p * price, solution.price_q * price),
        gens=GenResults(np.arange(1, count + 1), problem.case.gens.bus, *(each[:count] for each in units)),
        branches=BranchResults(
            np.arange(1, len(live) + 1),
            checked.circuit.tap * live,
            checked.circuit.shift * live * DEGREES,
            *(at_from.real, at_from.imag, at_to.real, at_to.imag),
        ),
        shunts=shunts,
        controlled_branches=controlled,
        violations=tuple(sorted(violations, key=lambda violation: -violation.penalty)),
        warnings=cut_back + problem.warnings,
        dc_lines=dc_lines,
        _problem=problem,
        _solution=solution,
        _find_binding=tuple if is_flow else partial(binding, problem, solution, checked.flow),
    )


def _dc_lines(
    problem: Problem, solution: Solution, setpoints: Floats, is_flow: bool
) -> tuple[DcLineResults, tuple[str, ...]]:
    """The table, and a warning for each line that is cut back."""
    links, lines, base = problem.dc_links, problem.network.dc_lines, problem.network.base_mva
    if not (links and lines):
        return NO_DC_LINES, ()
    p = links.schedule if solution.dc_p is None else solution.dc_p
    q, vm = np.array([links.q_from, links.q_to]), solution.vm[np.array([links.from_bus, links.to_bus])]
    for end, ids in enumerate((lines.from_gen, lines.to_gen)):
        if ids is not None:
            q[end, ids > 0] += solution.q[ids[ids > 0] - 1]
            vm[end, ids > 0] = setpoints[ids[ids > 0] - 1]
    powers = np.array([p, links.delivered(p), *q]) * base
    table = DcLineResults(np.arange(1, len(p) + 1), *powers, *vm * links.live)
    wanted = lines.p_from_mw / base * links.live if is_flow else p.clip(links.low, links.high)
    text = "DC line {} is cut back, as the island at one of its ends cannot balance otherwise"
    return table, tuple(map(text.format, table.id[np.abs(p - wanted) > LIMIT_TOLERANCE]))


def _failure(problem: Problem, spent: Budget) -> Result:
    return Result(
        status="failed",
        cost=np.nan,
        losses_mw=np.nan,
        objective=np.nan,
        cycles=spent.cycles,
        factorizations=spent.factorizations,
        solve_ms=0.0,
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
