"""Loads the optimizer's kernels before they are needed, by tracking a network of two buses."""

from dataclasses import replace

from opfcore.jit import warm_up
from opfcore.model.settings import Settings
from opfcore.model.two_buses import two_buses
from opfcore.opf.newton.method import Newton
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem
from opfcore.results.report import report


@warm_up
def load_kernels() -> None:
    problem = Problem.of(two_buses(), Settings())
    method = Newton(problem)
    for load in (1.0, 1.01):
        solution = method.solve(replace(problem, demand=problem.demand * load), Budget(50))
    report(problem, solution, Budget(0))
