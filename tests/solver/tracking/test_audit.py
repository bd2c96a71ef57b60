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
    return report(problem, solution, cycles=0, factorizations=0, solve_ms=0.0)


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


@pytest.mark.parametrize(("excess", "status"), [(0.9e-4, "optimal"), (1.1e-4, "violated")])
def test_a_limit_that_the_method_overlooked_is_found(solved, excess, status):
    problem, solution = solved
    tighter = replace(problem.limits, vm_max=np.where(np.arange(5) == 4, solution.vm - excess, np.inf))
    assert judged(replace(problem, limits=tighter), solution).status == status
