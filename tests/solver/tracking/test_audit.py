"""A method's word is not taken: the status comes from the audit of its numbers."""

from dataclasses import replace

import numpy as np
import pytest

from opfcore import Settings
from opfcore.opf.newton.method import Newton
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem
from opfcore.results.report import report


@pytest.fixture
def solved(ring):
    problem = Problem.of(ring, Settings())
    return problem, Newton(problem).solve(problem, Budget(50))


def judged(problem, solution):
    return report(problem, solution, Budget(0))


@pytest.mark.parametrize("column", ["vm", "va", "p", "q"])
@pytest.mark.parametrize("error", [2e-6, np.nan, np.inf])
def test_a_point_that_is_no_power_flow_has_no_setpoints(solved, column, error):
    problem, solution = solved
    assert judged(problem, solution).status == "optimal"
    values = getattr(solution, column).copy()
    values[1] += error
    result = judged(problem, replace(solution, **{column: values}))
    assert (result.status, result.to_dict()["cost"], len(result.gens.p_mw)) == ("failed", None, 0)


def test_a_control_beyond_its_bound_has_no_setpoints(solved):
    problem, solution = solved
    tighter = replace(problem.controls, p_max=solution.p - 1e-9)
    assert judged(replace(problem, controls=tighter), solution).status == "failed"


def stale(problem, table, **columns):
    """The problem as it was, though its network has changed."""
    changed = replace(getattr(problem.network, table), **columns)
    return replace(problem, network=replace(problem.network, **{table: changed}))


@pytest.mark.parametrize("excess", [0.9e-4, 1.1e-4])
@pytest.mark.parametrize("kind", ["voltage_high", "reactive_low", "overload", "angle"])
def test_a_limit_that_the_problem_has_missed_is_found_in_the_network(solved, kind, excess):
    problem, solution = solved
    flows, topology = judged(problem, solution).branches, problem.topology
    mva = np.hypot([flows.p_from_mw, flows.p_to_mw], [flows.q_from_mvar, flows.q_to_mvar]).max(axis=0)
    angle = solution.va[topology.from_bus] - solution.va[topology.to_bus]
    table, column, limits = {
        "voltage_high": ("buses", "vm_max_pu", solution.vm - excess),
        "reactive_low": ("gens", "q_min_mvar", 100 * (solution.q + excess)),
        "overload": ("branches", "rate_mva", mva - 100 * excess),
        "angle": ("branches", "angle_max_deg", np.degrees(angle - excess)),
    }[kind]
    result = judged(stale(problem, table, **{column: limits}), solution)
    assert result.status == ("violated" if excess > 1e-4 else "optimal")
    assert [violation.kind for violation in result.violations] == [kind] * len(limits) * (excess > 1e-4)


def test_a_unit_beyond_a_bound_that_the_problem_has_missed_has_no_setpoints(solved):
    problem, solution = solved
    assert judged(stale(problem, "gens", p_max_mw=100 * solution.p - 0.001), solution).status == "failed"
