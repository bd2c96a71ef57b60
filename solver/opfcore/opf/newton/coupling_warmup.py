"""Loads the kernels of the border, which interfaces, watched pairs and a surplus need."""

from dataclasses import replace

import numpy as np

from opfcore.jit import warm_up
from opfcore.model.settings import Settings
from opfcore.model.two_buses import two_buses
from opfcore.opf.newton.method import Newton
from opfcore.problem.coupling import CouplingRows
from opfcore.problem.method import Budget
from opfcore.problem.problem import Problem


@warm_up
def load_kernels() -> None:
    problem, first, one = Problem.of(two_buses(), Settings()), np.zeros(1, np.int64), np.ones(1)
    slope, constant = np.ones((1, 1), np.complex128), np.zeros(1, np.complex128)
    row = CouplingRows(first, one > 0, first, first, slope, constant, -np.inf * one, one, one)
    Newton(problem).solve(replace(problem, coupling=row), Budget(1))
